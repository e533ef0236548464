//! What is known about one data node.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::naming::Naming;
use super::{Belonging, Endpoint, Health, Kinship, NodeKey, Orders, Source};
use crate::net::Address;
use crate::report::{Target, Trouble};
use crate::resp::{AttachedReplica, Info, ServerRole, Upstream, UpstreamLink};
use crate::sentinel::monitor::context::Context;
use crate::sentinel::monitor::messages::{Destination, Order, Pong, Request};
use crate::sentinel::state::MasterRun;

/// What a fenced node is told to follow. Nothing can listen on port 0.
pub const NOWHERE: (&str, u16) = ("127.0.0.1", 0);

/// Whether a node may have lost writes that it once acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Memory {
    Whole,
    /// It started, or dropped its data, at about this time, and has not synced since.
    LostAt(Instant),
    /// As before, and the master's offset has since been read: all it lost lies below.
    LostBelow(u64),
}

/// The run that the master was in according to the state file.
#[derive(Debug)]
struct Recalled {
    run: MasterRun,
    /// Another run is taken to have been accepted while we were away, if a replica follows it.
    yields_to_a_sync: bool,
}

#[derive(Debug)]
pub struct Node {
    key: NodeKey,
    endpoint: Endpoint,
    naming: Naming,
    belonging: Belonging,
    health: Health,
    orders: Orders,
    /// Until it has answered.
    recalled: Option<Recalled>,
    /// Empty until it has answered.
    info: Box<Info>,
    /// When the probe was sent that `info` answers.
    info_at: Option<Instant>,
    /// Its last `INFO` before a restart, until it has synced or been found intact.
    past: Option<Box<Info>>,
    memory: Memory,
    /// We first found it as a master with a parent history. It may have been promoted, or have
    /// restarted from a snapshot.
    is_presumed_whole: bool,
    /// Since it restarted, it has been seen to sync from a node other than the master.
    has_synced_second_hand: bool,
    /// Kept here because a master does not tell it.
    priority: u32,
    /// When its role, or whom it follows, last changed.
    placed_at: Instant,
    /// Since when it has been behind the master without advancing.
    stalled_since: Option<Instant>,
    /// The latest `INFO` that had every section, and when it was asked for.
    whole_info: Option<(Instant, Bytes)>,
    /// It was replaced as master, and has not answered since.
    is_deposed: bool,
}

impl Node {
    pub(super) fn new(key: NodeKey, to: Destination, source: Source, now: Instant) -> Self {
        Self {
            key,
            endpoint: Endpoint::new(Target::Node, to, now),
            naming: Naming::new(source),
            belonging: Belonging::default(),
            health: Health::default(),
            orders: Orders::default(),
            recalled: None,
            info: Box::default(),
            info_at: None,
            past: None,
            memory: Memory::Whole,
            is_presumed_whole: false,
            has_synced_second_hand: false,
            priority: Upstream::default().priority,
            placed_at: now,
            stalled_since: None,
            whole_info: None,
            is_deposed: false,
        }
    }

    pub fn key(&self) -> NodeKey {
        self.key
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    pub fn endpoint_mut(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    pub fn belonging(&self) -> &Belonging {
        &self.belonging
    }

    pub fn belonging_mut(&mut self) -> &mut Belonging {
        &mut self.belonging
    }

    pub fn health(&self) -> &Health {
        &self.health
    }

    pub fn orders(&self) -> &Orders {
        &self.orders
    }

    pub fn is_member(&self) -> bool {
        self.belonging.is_member()
    }

    /// A member, or a seed that has never answered and so may be one.
    pub fn may_be_member(&self) -> bool {
        self.is_member() || (self.belonging.is_presumed() && self.info_at.is_none())
    }

    pub(super) fn set_kinship(&mut self, kinship: Kinship) {
        self.belonging.set_kinship(kinship, self.info_at.map(|_| &*self.info));
    }

    pub fn trouble(&self) -> Option<&Trouble> {
        self.endpoint.trouble().or(self.health.trouble()).or(self.orders.trouble())
    }

    pub fn is_live(&self) -> bool {
        self.endpoint.is_live()
    }

    pub fn is_down(&self) -> bool {
        self.endpoint.is_down()
    }

    pub fn info(&self) -> &Info {
        &self.info
    }

    pub fn info_at(&self) -> Option<Instant> {
        self.info_at
    }

    pub fn whole_info(&self) -> Option<&(Instant, Bytes)> {
        self.whole_info.as_ref()
    }

    /// It is down, and not merely busy with a script that a client could still kill.
    pub fn is_unresponsive(&self, cx: &Context) -> bool {
        self.is_down() && !(self.health.is_busy(cx) && self.endpoint.has_answered())
    }

    pub fn past(&self) -> Option<&Info> {
        self.past.as_deref()
    }

    pub fn memory(&self) -> Memory {
        self.memory
    }

    pub fn is_presumed_whole(&self) -> bool {
        self.is_presumed_whole
    }

    pub fn has_synced_second_hand(&self) -> bool {
        self.has_synced_second_hand
    }

    pub fn note_second_hand_sync(&mut self) {
        self.has_synced_second_hand = true;
    }

    pub fn priority(&self) -> u32 {
        self.priority
    }

    pub fn placed_at(&self) -> Instant {
        self.placed_at
    }

    pub fn stalled_since(&self) -> Option<Instant> {
        self.stalled_since
    }

    pub fn is_deposed(&self) -> bool {
        self.is_deposed
    }

    /// The address that we dial.
    pub fn address(&self) -> &Address {
        self.endpoint.address()
    }

    /// The address under which the fleet knows it, or the best that we have.
    pub fn fleet_address(&self) -> Address {
        self.naming.fleet_address(&self.endpoint)
    }

    pub fn source(&self) -> Source {
        self.naming.source()
    }

    /// By an address that others may mean it by.
    pub fn is_at(&self, host: &str, port: u16) -> bool {
        self.endpoint.is_at(host, port) || self.naming.has_alias(host, port)
    }

    pub fn was_reached_by(&self, seed: &Address) -> bool {
        self.is_at(&seed.host, seed.port) || self.naming.was_reached_by(seed)
    }

    pub(super) fn note_use(&mut self, address: &Address, source: Source) {
        self.naming.note_use(&self.endpoint, address, source);
    }

    /// Takes over an entry that turned out to be the same process, and keeps the better address.
    pub(super) fn absorb(&mut self, cx: &mut Context, mut twin: Self) {
        let own_merit = self.naming.merit(&self.endpoint, &twin.endpoint);
        if twin.naming.merit(&twin.endpoint, &self.endpoint) > own_merit {
            std::mem::swap(&mut self.endpoint, &mut twin.endpoint);
            std::mem::swap(&mut self.naming, &mut twin.naming);
        }
        twin.endpoint.close(cx);
        self.belonging.absorb(&twin.belonging);
        self.naming.absorb(&self.endpoint, twin.naming, &twin.endpoint);
    }

    /// Its address now leads to other processes too. Returns whether it had another to turn to.
    pub(super) fn fall_back(&mut self, cx: &mut Context) -> bool {
        let Some(destination) = self.naming.fall_back(&self.endpoint) else { return false };
        self.endpoint.move_to(cx, destination);
        true
    }

    /// From the state file.
    pub fn recall_as_master(&mut self, config_file: Option<&str>) {
        self.belonging.note_mastership();
        self.belonging.recall_config_file(config_file);
    }

    /// With `ack-replicas` a sync proves nothing: it may have come before any peer did.
    pub fn recall_run(&mut self, cx: &Context, run: Option<MasterRun>) {
        let yields_to_a_sync = !cx.policy().is_strict();
        self.recalled = run.map(|run| Recalled { run, yields_to_a_sync });
    }

    /// The run that it was in when it was last fit to serve.
    pub fn run(&self) -> Option<MasterRun> {
        let info = self.past().unwrap_or(&self.info);
        let (run_id, replication_id) = (info.run_id.clone(), info.replication_id.clone());
        let recalled = || self.recalled.as_ref().map(|recalled| recalled.run.clone());
        self.info_at.map(|_| MasterRun { run_id, replication_id }).or_else(recalled)
    }

    pub fn claims_master(&self) -> bool {
        self.is_live() && self.info.is_master()
    }

    pub fn is_fenced(&self) -> bool {
        self.info.upstream.as_ref().is_some_and(|upstream| upstream.port == NOWHERE.1)
    }

    pub fn link(&self) -> Option<UpstreamLink> {
        self.info.upstream.as_ref().map(|upstream| upstream.link)
    }

    pub fn is_linked(&self) -> bool {
        self.link() == Some(UpstreamLink::Up)
    }

    /// It is a replica that got its data from a master, in this run.
    pub fn has_synced(&self) -> bool {
        self.link().is_some_and(|link| link != UpstreamLink::NeverUp)
    }

    pub fn answered_since(&self, time: Instant) -> bool {
        self.info_at.is_some_and(|sent_at| sent_at >= time)
    }

    /// The history that it had when it was last fit to serve.
    pub fn history(&self) -> &str {
        &self.past().unwrap_or(&self.info).replication_id
    }

    /// What this node says about one of its replicas.
    pub fn listing_of(&self, replica: &Self) -> Option<&AttachedReplica> {
        self.info.replicas.iter().find(|listed| replica.is_at(&listed.host, listed.port))
    }

    /// Replies to orders prove nothing, so a probe follows each.
    pub fn order(&mut self, cx: &mut Context, order: Order) {
        self.endpoint.send(cx, Request::Order(order));
        self.endpoint.want_probe();
        self.orders.on_sent(cx.now());
    }

    /// With `ack-replicas`, a change of role must outlive a restart before anything relies on it.
    pub fn order_role(&mut self, cx: &mut Context, order: Order) {
        self.order(cx, order);
        if Orders::must_save_role(cx) {
            self.endpoint.send(cx, Request::Order(Order::RewriteConfig));
        }
    }

    /// Whether an order may be sent, because the last has had its chance to work.
    pub fn takes_orders(&self, cx: &Context, interval: Duration) -> bool {
        let is_spent = |sent_at| self.answered_since(sent_at) && cx.since(sent_at) >= interval;
        self.is_live() && !self.info.loading && self.orders.latest_at().is_none_or(is_spent)
    }

    /// Lets the next order leave at once, and asks what has become of the earlier ones.
    pub fn forget_orders(&mut self) {
        self.orders.forget_latest();
        self.endpoint.want_probe();
    }

    pub fn on_order_answered(
        &mut self,
        cx: &mut Context,
        sent_at: Instant,
        order: Order,
        error: Option<String>,
    ) {
        match error {
            None => self.orders.on_obeyed(sent_at, &order),
            Some(error) => {
                self.orders.on_refused(cx, self.endpoint.address(), sent_at, order, error)
            }
        }
    }

    pub fn on_pong(&mut self, cx: &mut Context, pong: Pong) {
        self.health.on_pong(cx, self.endpoint.address(), pong);
    }

    /// Only `PING` tells whether a disk error stops its writes, or a broken link its reads.
    pub fn needs_ping(&self) -> bool {
        self.info.save_failed
            || self.health.disk_error_since().is_some()
            || (self.has_synced() && !self.is_linked())
    }

    /// A script keeps it from answering.
    pub fn on_busy(&mut self, cx: &mut Context, sent_at: Instant, trouble: Trouble) {
        if self.endpoint.has_answered() {
            // The same process, whose role cannot change while a script runs. Saying so lets a
            // client connect through us to kill the script.
            self.info_at = Some(sent_at);
            self.health.on_busy(sent_at);
        }
        let is_first_since_down =
            self.is_down() && self.orders.latest_at() < self.endpoint.silent_since();
        if is_first_since_down && cx.is_peer() && self.is_member() && !self.belonging.is_stranger()
        {
            self.order(cx, Order::KillScript);
        }
        self.endpoint.on_invalid_answer(cx, trouble);
    }

    /// Returns whether the node has restarted.
    pub(super) fn take_info(&mut self, now: Instant, sent_at: Instant, info: Box<Info>) -> bool {
        self.health.on_info(info.loading, self.endpoint.silent_since().unwrap_or(now));
        self.endpoint.on_valid_answer();
        self.naming.on_answer(&self.endpoint);
        if let Some(text) = &info.text {
            self.whole_info = Some((sent_at, text.clone()));
        }
        let is_first = self.info_at.replace(sent_at).is_none();
        let mut old = std::mem::replace(&mut self.info, info);
        let is_followed = self.info.replicas.iter().any(|replica| replica.online);
        let recalled = self.recalled.take().filter(|it| !(it.yields_to_a_sync && is_followed));
        let is_comparable = !is_first || recalled.is_some();
        if let Some(MasterRun { run_id, replication_id }) = recalled.map(|it| it.run) {
            *old =
                Info { run_id, replication_id, role: Some(ServerRole::Master), ..Info::default() };
        }
        let restarted = is_comparable && old.run_id != self.info.run_id;
        let (was, is) = (old.upstream.as_ref(), self.info.upstream.as_ref());
        if is_first || restarted || was.map(followed) != is.map(followed) {
            self.placed_at = now;
        }
        if old.offset != self.info.offset {
            self.stalled_since = None;
        }
        self.priority = is.map_or(self.priority, |upstream| upstream.priority);
        let was_promoted = self.info.is_master() && self.info.previous_history.is_some();
        let has_flushed = self.info.is_flushed && !old.is_flushed;
        if restarted || has_flushed || (is_first && !was_promoted) {
            self.memory = Memory::LostAt(now);
        }
        self.is_presumed_whole |= is_first && was_promoted;
        if restarted {
            self.past.get_or_insert(old);
            self.naming.on_new_run();
            self.belonging.on_new_run();
            self.health.on_new_run();
            self.orders.on_new_run();
        }
        self.is_deposed = false;
        restarted
    }

    /// It has synced, or has been found to lack nothing that another node holds.
    pub fn mark_whole(&mut self) {
        (self.memory, self.past) = (Memory::Whole, None);
        (self.is_presumed_whole, self.has_synced_second_hand) = (false, false);
    }

    pub(super) fn on_master_offset(&mut self, offset: u64, asked_at: Instant) {
        match self.memory {
            Memory::LostAt(time) if time < asked_at => self.memory = Memory::LostBelow(offset),
            // The master has restarted, is trusted, and counts from further back.
            Memory::LostBelow(bound) if offset < bound => self.memory = Memory::LostBelow(offset),
            _ => {}
        }
        if self.info.offset < offset {
            self.stalled_since.get_or_insert(asked_at);
        }
    }

    pub(super) fn become_master(&mut self, was_already: bool) {
        (self.is_deposed, self.past) = (false, None);
        if let Some(recalled) = &mut self.recalled {
            // The group has gone on without us.
            recalled.yields_to_a_sync = true;
        }
        self.belonging.note_mastership();
        if self.is_live() {
            self.set_kinship(Kinship::Kin);
        } else if !was_already {
            self.belonging.on_new_run();
            // What it was when we last saw it says nothing about what has been elected since. A
            // master that only gets a newer epoch keeps its run, so that a restart still shows.
            (self.info, self.info_at) = (Box::default(), None);
        }
    }

    /// Offsets under one master say nothing under the next.
    pub(super) fn on_switch(&mut self, now: Instant, old: NodeKey, new: NodeKey) {
        self.stalled_since = None;
        if let Memory::LostBelow(_) = self.memory {
            self.memory = Memory::LostAt(now);
        }
        (self.is_deposed, self.recalled) = (self.is_deposed || self.key == old, None);
        if self.key == new {
            // Its silence so far was not a master's.
            self.endpoint.give_fresh_start(now);
        }
    }
}

fn followed(upstream: &Upstream) -> (&str, u16) {
    (&upstream.host, upstream.port)
}
