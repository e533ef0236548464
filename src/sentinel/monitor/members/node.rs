//! What is known about one data node.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Endpoint, NodeKey};
use crate::net::Address;
use crate::report::{Target, Trouble};
use crate::resp::{AttachedReplica, Info, ServerRole, Upstream, UpstreamLink};
use crate::sentinel::monitor::context::Context;
use crate::sentinel::monitor::messages::{Destination, Order, Pong, Request};
use crate::sentinel::state::MasterRun;

/// What a fenced node is told to follow. Nothing can listen on port 0.
pub const NOWHERE: (&str, u16) = ("127.0.0.1", 0);

const MOST_ALIASES: usize = 8;

/// Who uses an address. The later kinds are the better ones to give out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// Only our configuration. It is a way in, and may mean something else on another host.
    Seed,
    /// A replica, for its master.
    Upstream,
    /// The master, for a replica; or a voter.
    Listing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Membership {
    /// It is watched, but never given an order.
    Unknown,
    /// The same, but it is in the configuration, so it may be a replica until it shows otherwise.
    Presumed,
    Member,
    /// An operator is taking it out. It counts for as long as it replicates.
    Leaving,
    /// It was taken out, and comes back only by following the master again.
    Left,
}

/// Whether the process that runs at a node's address is of this group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kinship {
    Unproven,
    Kin,
    Stranger,
}

/// Whether a node may have lost writes that it once acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Memory {
    Whole,
    /// It started, or dropped its data, at about this time, and has not synced since.
    LostAt(Instant),
    /// As before, and the master's offset has since been read: all it lost lies below.
    LostBelow(u64),
}

#[derive(Debug)]
pub struct Node {
    key: NodeKey,
    endpoint: Endpoint,
    source: Source,
    /// We dial a host name, and the fleet uses the IP address that it leads to.
    is_known_by_ip: bool,
    /// Other addresses at which the same process answered.
    aliases: Vec<(Address, Source)>,
    membership: Membership,
    kinship: Kinship,
    /// The file that it was started from, when it was last known to be ours.
    config_file: Option<String>,
    /// It has been the group's master, so its own file may still say that it is one.
    was_master: bool,
    /// The run that it was in according to the state file, until it has answered.
    recalled: Option<MasterRun>,
    /// Empty until it has answered.
    info: Box<Info>,
    /// When the probe was sent that `info` answers, and where to.
    info_at: Option<Instant>,
    info_from: Option<SocketAddr>,
    /// Its last `INFO` before a restart, until it has synced or been found intact.
    past: Option<Box<Info>>,
    memory: Memory,
    /// Kept here because a master does not tell it.
    priority: u32,
    /// When its role, or whom it follows, last changed.
    placed_at: Instant,
    /// Since when it has been behind the master without advancing.
    stalled_since: Option<Instant>,
    /// Since when it has been loading, counting the silence that came before.
    loading_since: Option<Instant>,
    /// Since when it has been answering `MISCONF`.
    disk_error: Option<(Instant, Trouble)>,
    /// When the latest probe was sent that it answered with `BUSY`.
    busy_at: Option<Instant>,
    /// The latest `INFO` that had every section, and when it was asked for.
    whole_info: Option<(Instant, Bytes)>,
    /// It has shown that it answers reads while its link to the master is down.
    serves_stale_data: bool,
    /// It was replaced as master, and has not answered since.
    is_deposed: bool,
    ordered_at: Option<Instant>,
    /// When the latest `CONFIG REWRITE` was sent that has succeeded, or that never will.
    rewritten_at: Option<Instant>,
    /// Why it refused its latest change of role.
    refusal: Option<String>,
    /// The latest order that it refused, until it obeys one like it.
    denied: Option<(Order, Trouble)>,
}

impl Node {
    pub(super) fn new(key: NodeKey, to: Destination, source: Source, now: Instant) -> Self {
        Self {
            key,
            endpoint: Endpoint::new(Target::Node, to, now),
            source,
            is_known_by_ip: false,
            aliases: Vec::new(),
            membership: Membership::Unknown,
            kinship: Kinship::Unproven,
            config_file: None,
            was_master: false,
            recalled: None,
            info: Box::default(),
            info_at: None,
            info_from: None,
            past: None,
            memory: Memory::Whole,
            priority: Upstream::default().priority,
            placed_at: now,
            stalled_since: None,
            loading_since: None,
            disk_error: None,
            busy_at: None,
            whole_info: None,
            serves_stale_data: false,
            is_deposed: false,
            ordered_at: None,
            rewritten_at: None,
            refusal: None,
            denied: None,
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
        let is_busy = self.busy_at.is_some_and(|at| cx.since(at) < cx.timing().link);
        self.is_down() && !(is_busy && self.endpoint.has_answered())
    }

    pub fn past(&self) -> Option<&Info> {
        self.past.as_deref()
    }

    pub fn memory(&self) -> Memory {
        self.memory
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

    pub fn loading_since(&self) -> Option<Instant> {
        self.loading_since
    }

    pub fn disk_error_since(&self) -> Option<Instant> {
        self.disk_error.as_ref().map(|(since, _)| *since)
    }

    pub fn serves_stale_data(&self) -> bool {
        self.serves_stale_data
    }

    pub fn is_deposed(&self) -> bool {
        self.is_deposed
    }

    pub fn refusal(&self) -> Option<&str> {
        self.refusal.as_deref()
    }

    pub fn trouble(&self) -> Option<&Trouble> {
        let disk_error = self.disk_error.as_ref().map(|(_, trouble)| trouble);
        let denied = self.denied.as_ref().map(|(_, trouble)| trouble);
        self.endpoint.trouble().or(disk_error).or(denied)
    }

    /// The address that we dial.
    pub fn address(&self) -> &Address {
        self.endpoint.address()
    }

    /// The address under which the fleet knows it, or the best that we have.
    pub fn fleet_address(&self) -> Address {
        let by_ip = self.endpoint.socket().filter(|_| self.is_known_by_ip);
        by_ip.map_or_else(|| self.address().clone(), Address::from)
    }

    pub fn source(&self) -> Source {
        self.source
    }

    /// By an address that others may mean it by. A seed that merely led here is none.
    pub fn is_at(&self, host: &str, port: u16) -> bool {
        let is_meant = |(alias, source): &(Address, Source)| {
            *source != Source::Seed && alias.port == port && alias.host == host
        };
        self.endpoint.is_at(host, port) || self.aliases.iter().any(is_meant)
    }

    pub fn was_reached_by(&self, seed: &Address) -> bool {
        self.is_at(&seed.host, seed.port) || self.aliases.iter().any(|(alias, _)| alias == seed)
    }

    /// `source` uses `address`, at which this node is.
    pub(super) fn note_use(&mut self, address: &Address, source: Source) {
        let is_dialled = address == self.address();
        let is_name_unused = self.source == Source::Seed || self.is_known_by_ip;
        if source != Source::Seed && is_dialled {
            (self.source, self.is_known_by_ip) = (self.source.max(source), false);
        } else if source != Source::Seed
            && is_name_unused
            && self.endpoint.is_at(&address.host, address.port)
        {
            (self.source, self.is_known_by_ip) = (self.source.max(source), true);
        }
    }

    /// Takes over an entry that turned out to be the same process, and keeps the better address.
    pub(super) fn absorb(&mut self, cx: &mut Context, mut twin: Self) {
        let is_same_socket = self.endpoint.socket() == twin.endpoint.socket();
        let merit = |node: &Self| {
            let is_name = node.address().literal().is_none();
            let is_used = node.source != Source::Seed;
            // A name can follow its node to a new IP address, so it is the one to dial.
            let is_name_for_it = is_name && is_same_socket;
            let is_public = !node.endpoint.is_loopback();
            (is_name_for_it, is_used, is_public, node.source, is_name, node.is_live())
        };
        if merit(&twin) > merit(self) {
            std::mem::swap(&mut self.endpoint, &mut twin.endpoint);
            std::mem::swap(&mut self.source, &mut twin.source);
            std::mem::swap(&mut self.is_known_by_ip, &mut twin.is_known_by_ip);
            self.info_from = self.endpoint.socket();
        }
        twin.endpoint.close(cx);
        if twin.is_member() && !self.is_member() {
            self.membership = twin.membership;
        }
        self.was_master |= twin.was_master;
        let other = twin.fleet_address();
        self.note_use(&other, twin.source);
        twin.aliases.push((other, twin.source));
        if twin.is_known_by_ip {
            twin.aliases.push((twin.address().clone(), Source::Seed));
        }
        twin.aliases.retain(|(alias, _)| !self.is_at(&alias.host, alias.port));
        self.aliases.splice(..0, twin.aliases);
        self.aliases.truncate(MOST_ALIASES);
    }

    /// Its address now leads to other processes too. Turns to one that led only to it, and says
    /// whether there is any.
    pub(super) fn fall_back(&mut self, cx: &mut Context) -> bool {
        let name = self.address().literal().is_none().then(|| self.address().host.clone());
        let destination = match self.aliases.iter().position(|alias| alias.1 != Source::Seed) {
            Some(index) => {
                let (alias, source) = self.aliases.remove(index);
                self.source = source;
                Destination::from(alias)
            }
            None => match self.info_from.filter(|_| name.is_some()) {
                Some(socket) => Destination { address: socket.into(), server_name: name },
                None => return false,
            },
        };
        self.is_known_by_ip = false;
        self.endpoint.move_to(cx, destination);
        true
    }

    pub fn is_member(&self) -> bool {
        matches!(self.membership, Membership::Member | Membership::Leaving)
    }

    /// A member, or a seed that has never answered and so may be one.
    pub fn may_be_member(&self) -> bool {
        self.is_member() || (self.membership == Membership::Presumed && self.info_at.is_none())
    }

    pub fn is_leaving(&self) -> bool {
        self.membership == Membership::Leaving
    }

    pub fn has_left(&self) -> bool {
        self.membership == Membership::Left
    }

    /// A member whose role is ours to change.
    pub fn is_managed(&self) -> bool {
        self.membership == Membership::Member && self.kinship == Kinship::Kin
    }

    /// A member, whose present run has shown that it is that member.
    pub fn is_ours(&self) -> bool {
        self.is_member() && self.kinship == Kinship::Kin
    }

    pub fn kinship(&self) -> Kinship {
        self.kinship
    }

    pub fn is_stranger(&self) -> bool {
        self.kinship == Kinship::Stranger
    }

    pub fn set_kinship(&mut self, kinship: Kinship) {
        debug_assert!(self.kinship != Kinship::Kin || kinship == Kinship::Kin, "a run stays ours");
        self.kinship = kinship;
        if kinship == Kinship::Kin && self.info_at.is_some() {
            self.config_file = Some(self.info.config_file.clone());
        }
    }

    pub fn has_another_config_file(&self) -> bool {
        self.config_file.as_ref().is_some_and(|known| *known != self.info.config_file)
    }

    pub fn was_master(&self) -> bool {
        self.was_master
    }

    /// From the state file. `run` is given for the present master.
    pub fn recall_as_master(&mut self, run: Option<MasterRun>) {
        (self.was_master, self.recalled) = (true, run);
    }

    /// The run that it was in when it was last fit to serve.
    pub fn run(&self) -> Option<MasterRun> {
        let info = self.past().unwrap_or(&self.info);
        let (run_id, replication_id) = (info.run_id.clone(), info.replication_id.clone());
        self.info_at.map(|_| MasterRun { run_id, replication_id }).or_else(|| self.recalled.clone())
    }

    pub(super) fn presume_member(&mut self) {
        if self.membership == Membership::Unknown {
            self.membership = Membership::Presumed;
        }
    }

    pub(super) fn admit(&mut self) {
        self.membership = Membership::Member;
    }

    pub fn begin_leaving(&mut self) {
        self.membership = Membership::Leaving;
    }

    pub(super) fn finish_leaving(&mut self) {
        debug_assert!(self.is_leaving());
        self.membership = Membership::Left;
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
        (self.ordered_at, self.refusal) = (Some(cx.now()), None);
    }

    /// With `ack-replicas`, a change of role must outlive a restart before anything relies on it.
    pub fn order_role(&mut self, cx: &mut Context, order: Order) {
        self.order(cx, order);
        if Self::must_save_role(cx) {
            self.endpoint.send(cx, Request::Order(Order::RewriteConfig));
        }
    }

    /// Whether the role that it was given at `time` or later is as lasting as it has to be, or as
    /// it can be.
    pub fn has_saved_role_since(&self, cx: &Context, time: Instant) -> bool {
        !Self::must_save_role(cx) || self.rewritten_at >= Some(time)
    }

    pub fn must_save_role(cx: &Context) -> bool {
        #[cfg(test)]
        if cx.sabotage == Some(crate::sentinel::monitor::Sabotage::SkipRewrite) {
            return false;
        }
        cx.policy().is_strict()
    }

    /// Whether an order may be sent, because the last has had its chance to work.
    pub fn takes_orders(&self, cx: &Context, interval: Duration) -> bool {
        let is_spent = |sent_at| self.answered_since(sent_at) && cx.since(sent_at) >= interval;
        self.is_live() && !self.info.loading && self.ordered_at.is_none_or(is_spent)
    }

    /// Lets the next order leave at once, and asks what has become of the earlier ones.
    pub fn forget_orders(&mut self) {
        self.ordered_at = None;
        self.endpoint.want_probe();
    }

    pub fn on_order_answered(
        &mut self,
        cx: &mut Context,
        sent_at: Instant,
        order: Order,
        error: Option<String>,
    ) {
        let is_rewrite = order == Order::RewriteConfig;
        if is_rewrite && error.as_ref().is_none_or(|error| order.trouble(error).is_some()) {
            self.rewritten_at = Some(sent_at);
        }
        let Some(error) = error else {
            self.denied.take_if(|(denied, _)| denied.command() == order.command());
            return;
        };
        let Some(trouble) = order.trouble(&error) else { return };
        if self.denied.as_ref().is_none_or(|(_, known)| *known != trouble) {
            cx.warn(format!("{}: {trouble}", self.address()));
        }
        if order.changes_role() {
            self.refusal = Some(error);
        }
        // Many servers run without a file. Only `ack-replicas` promises anything that needs one.
        if is_rewrite && !cx.policy().is_strict() {
            return;
        }
        if self.denied.as_ref().is_none_or(|(denied, _)| !denied.changes_role())
            || order.changes_role()
        {
            self.denied = Some((order, trouble));
        }
    }

    /// Only `PING` tells whether a disk error stops its writes, or a broken link its reads.
    pub fn needs_ping(&self) -> bool {
        self.info.save_failed
            || self.disk_error.is_some()
            || (self.has_synced() && !self.is_linked())
    }

    pub fn on_pong(&mut self, cx: &mut Context, pong: Pong) {
        self.serves_stale_data = pong == Pong::Serving;
        match pong {
            Pong::DiskError(trouble) if self.disk_error.is_none() => {
                cx.warn(format!("{}: {trouble}", self.address()));
                self.disk_error = Some((cx.now(), trouble));
            }
            Pong::DiskError(_) => {}
            Pong::Serving | Pong::NotServing => self.disk_error = None,
        }
    }

    /// A script keeps it from answering.
    pub fn on_busy(&mut self, cx: &mut Context, sent_at: Instant, trouble: Trouble) {
        if self.endpoint.has_answered() {
            // The same process, whose role cannot change while a script runs. Saying so lets a
            // client connect through us to kill the script.
            (self.info_at, self.busy_at) = (Some(sent_at), Some(sent_at));
        }
        let is_first_since_down = self.is_down() && self.ordered_at < self.endpoint.silent_since();
        if is_first_since_down && cx.is_peer() {
            self.order(cx, Order::KillScript);
        }
        self.endpoint.on_invalid_answer(cx, trouble);
    }

    /// Returns whether the node has restarted.
    pub(super) fn take_info(&mut self, now: Instant, sent_at: Instant, info: Box<Info>) -> bool {
        let unserved_since = self.loading_since.or(self.endpoint.silent_since()).unwrap_or(now);
        self.loading_since = info.loading.then_some(unserved_since);
        self.endpoint.on_valid_answer();
        (self.info_from, self.busy_at) = (self.endpoint.socket(), None);
        if let Some(text) = &info.text {
            self.whole_info = Some((sent_at, text.clone()));
        }
        let is_first = self.info_at.replace(sent_at).is_none();
        let mut old = std::mem::replace(&mut self.info, info);
        // A run that replicas have synced from was accepted while we were away.
        let is_accepted = self.info.replicas.iter().any(|replica| replica.online);
        let recalled = self.recalled.take().filter(|_| !is_accepted);
        let is_comparable = !is_first || recalled.is_some();
        if let Some(MasterRun { run_id, replication_id }) = recalled {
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
        if restarted {
            self.past.get_or_insert(old);
            (self.kinship, self.rewritten_at) = (Kinship::Unproven, None);
            // An IP address that it had before may be another node's now.
            self.aliases
                .retain(|(alias, source)| alias.literal().is_none() || *source == Source::Seed);
            (self.disk_error, self.denied, self.serves_stale_data) = (None, None, false);
        }
        self.is_deposed = false;
        restarted
    }

    /// It has synced, or has been found to lack nothing that another node holds.
    pub fn mark_whole(&mut self) {
        (self.memory, self.past) = (Memory::Whole, None);
    }

    pub(super) fn on_master_offset(&mut self, offset: u64, asked_at: Instant) {
        if matches!(self.memory, Memory::LostAt(time) if time < asked_at) {
            self.memory = Memory::LostBelow(offset);
        }
        if self.info.offset < offset {
            self.stalled_since.get_or_insert(asked_at);
        }
    }

    pub(super) fn become_master(&mut self) {
        (self.is_deposed, self.past, self.was_master) = (false, None, true);
        if self.is_live() {
            self.set_kinship(Kinship::Kin);
        } else {
            self.kinship = Kinship::Unproven;
            // What it was when we last saw it says nothing about what has been elected since.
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
