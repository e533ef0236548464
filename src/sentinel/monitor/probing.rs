//! Keeps links open, and sends probes and hellos.

use std::time::{Duration, Instant};

use super::context::Context;
use super::fleet::Fleet;
use super::members::{Endpoint, Kinship, Node, NodeKey, Source, VoterKey};
use super::messages::Request;
use super::policy::{HELLO_PERIOD, millis};
use super::{discovery, lease, mastership, roster};
use crate::net::Address;
use crate::routing::{Hint, HintKind};
use crate::sentinel::hello::Hello;

const ROSTER_PERIOD: Duration = Duration::from_secs(10);
/// Without a write or an incident for this long, probes slow down.
const IDLE_AFTER: Duration = Duration::from_secs(3);
const QUICKEST_ROUND: Duration = millis(2);
/// A master that restarts empty must be caught before its replicas sync from it.
const MASTER_REDIAL: Duration = millis(5);

#[derive(Debug)]
pub struct Schedule {
    round_at: Instant,
    hello_at: Instant,
    roster_at: Instant,
    /// When something last happened that everyone had to be asked about.
    stirred_at: Option<Instant>,
    /// The latest sign that a client writes.
    written_at: Instant,
}

impl Schedule {
    pub fn new(now: Instant) -> Self {
        let (hello_at, roster_at) = (now + HELLO_PERIOD, now + ROSTER_PERIOD);
        Self { round_at: now, hello_at, roster_at, stirred_at: None, written_at: now }
    }

    pub fn on_write(&mut self, cx: &Context) {
        if cx.since(std::mem::replace(&mut self.written_at, cx.now())) > IDLE_AFTER {
            self.probe_by(cx.now());
        }
    }

    pub fn probe_by(&mut self, time: Instant) {
        self.round_at = self.round_at.min(time);
    }
}

/// What our own attempt at leading forbids meanwhile.
#[derive(Clone, Copy, Debug)]
pub struct Restraint {
    /// A voter answers nothing while it writes its vote, and the election has its own limit.
    pub keeps_silent_links: bool,
    pub keeps_dead_nodes: bool,
}

/// The time between two probes of a node or a voter.
pub fn round(fleet: &Fleet) -> Duration {
    let Schedule { stirred_at, written_at, .. } = fleet.schedule;
    let is_idle = fleet.cx.since(written_at.max(stirred_at.unwrap_or(written_at))) > IDLE_AFTER
        && !fleet.detector.is_down()
        && fleet.master().is_some_and(|master| fleet.is_usable(master.key()));
    if is_idle { fleet.cx.timing().idle_round } else { fleet.cx.timing().round }
}

/// Probes everyone now, and then at intervals that grow back to the usual one.
pub fn probe_all_now(fleet: &mut Fleet) {
    let now = fleet.cx.now();
    (fleet.schedule.round_at, fleet.schedule.stirred_at) = (now, Some(now));
    fleet.for_each_endpoint(|endpoint, _| endpoint.want_probe());
}

pub fn probe(fleet: &mut Fleet, restraint: Restraint) {
    let is_round = fleet.cx.reached(fleet.schedule.round_at);
    if is_round {
        start_round(fleet, restraint);
    }
    fleet.voters.keys().into_iter().for_each(|voter| probe_voter(fleet, voter, is_round));
    let may_rest = is_round && may_rest_nodes(fleet);
    for node in fleet.nodes.keys() {
        let rests = may_rest && can_skip_a_round(fleet, node);
        probe_node(fleet, node, is_round && !rests);
    }
}

/// While nobody writes, the voters alone can keep the lease alive.
fn may_rest_nodes(fleet: &Fleet) -> bool {
    let (round, lease) = (round(fleet), fleet.cx.policy().master.write_lease);
    round > fleet.cx.timing().round
        && fleet.voters.known().next().is_some()
        && lease::majority_confirmed_at(fleet).is_some_and(|time| fleet.cx.since(time) < lease)
}

/// A peer's own word for the master is part of the majority.
fn can_skip_a_round(fleet: &Fleet, node: NodeKey) -> bool {
    let timing = fleet.cx.timing();
    let is_recent = |time| fleet.cx.since(time) + timing.idle_round < timing.idle_node_round;
    !(fleet.cx.is_peer() && fleet.is_master(node))
        && fleet.nodes[node].info_at().is_some_and(is_recent)
}

fn start_round(fleet: &mut Fleet, restraint: Restraint) {
    let (now, round) = (fleet.cx.now(), round(fleet));
    let Fleet { cx, schedule, .. } = fleet;
    let calm = schedule.stirred_at.map_or(round, |since| cx.since(since) / 2);
    schedule.round_at = now + calm.clamp(QUICKEST_ROUND, round);
    cx.reached(schedule.round_at);
    let greets = cx.reached(schedule.hello_at);
    fleet.for_each_endpoint(|endpoint, cx| {
        if !(restraint.keeps_silent_links && endpoint.is_connected()) {
            endpoint.close_stuck_links(cx);
        }
        if greets {
            endpoint.want_hello();
            endpoint.ping_subscription(cx);
        }
    });
    if fleet.cx.reached(fleet.schedule.roster_at) {
        fleet.schedule.roster_at = now + ROSTER_PERIOD;
        roster::ask_all(fleet);
    }
    if greets {
        fleet.schedule.hello_at = now + HELLO_PERIOD;
        if !restraint.keeps_dead_nodes {
            discovery::thin_out(fleet);
        }
        discovery::replant_seeds_if_lost(fleet);
        fleet.durable.catch_up();
    }
}

fn probe_voter(fleet: &mut Fleet, voter: VoterKey, is_round: bool) {
    let (redial, endpoint) = (round(fleet), fleet.voters[voter].endpoint_mut());
    endpoint.keep_connected(&mut fleet.cx, redial);
    endpoint.keep_subscribed(&mut fleet.cx);
    if fleet.voters[voter].may_be_greeted()
        && let Some(hello) = hello_for(fleet, fleet.voters[voter].endpoint())
    {
        fleet.voters[voter].endpoint_mut().send_hello(&mut fleet.cx, hello);
    }
    if fleet.voters[voter].endpoint_mut().take_probe(is_round) {
        let filed_under = mastership::address_known_to(fleet, voter);
        let master = fleet.durable.master().map(|master| &fleet.nodes[master]);
        let master =
            master.and_then(|node| Some((&*node.info().run_id, node.endpoint().socket()?)));
        let request = Request::Report(filed_under.map(|at| fleet.voters[voter].lookup(at, master)));
        fleet.voters[voter].endpoint_mut().probe(&mut fleet.cx, request);
    }
}

fn probe_node(fleet: &mut Fleet, key: NodeKey, is_round: bool) {
    let (is_master, round) = (fleet.is_master(key), round(fleet));
    // Until a voter is known, any node may be where they are heard.
    let is_searching = fleet.voters.known().next().is_none() && !fleet.startup.has_listened();
    let listens = fleet.nodes[key].belonging().kinship() == Kinship::Kin
        || is_searching
        || fleet.master().is_none();
    let (node, cx) = (&mut fleet.nodes[key], &mut fleet.cx);
    let redial = match (is_master, node.is_down()) {
        (true, false) => MASTER_REDIAL,
        (true, true) => (4 * MASTER_REDIAL).min(round),
        (false, _) => round,
    };
    let (announces, needs_ping) = (cx.is_peer() && node.belonging().is_ours(), node.needs_ping());
    let endpoint = node.endpoint_mut();
    endpoint.keep_connected(cx, redial);
    if listens {
        endpoint.keep_subscribed(cx);
    } else {
        endpoint.unsubscribe(cx);
    }
    if announces {
        endpoint.keep_announcing(cx);
    }
    if endpoint.take_probe(is_round) {
        endpoint.probe(cx, Request::Info);
        if needs_ping {
            endpoint.send(cx, Request::Health);
        }
    }
    // A new link may lead to another process, before the other links have shown that one has gone.
    let node = &fleet.nodes[key];
    if announces
        && node.answered_since(node.endpoint().announcing_since())
        && let Some(hello) = hello_for(fleet, node.endpoint())
    {
        fleet.nodes[key].endpoint_mut().send_hello(&mut fleet.cx, hello);
    }
}

/// A seed is only a way in, and the master's replicas can tell what the fleet knows it by.
fn awaits_real_address(fleet: &Fleet, master: &Node) -> bool {
    // One that it listed may since have been promoted by voters that we cannot hear.
    let has_listed_one = !master.info().replicas.is_empty()
        || (fleet.voters.is_newcomer()
            && fleet.voters.live_reports().next().is_none()
            && fleet.replicas().any(|it| it.source() == Source::Listing));
    let are_unheard = has_listed_one && fleet.replicas().all(|node| node.info_at().is_none());
    master.source() == Source::Seed
        && (are_unheard || fleet.nodes.iter().any(|node| !node.endpoint().was_tried()))
}

fn hello_for(fleet: &Fleet, endpoint: &Endpoint) -> Option<Hello> {
    let master = fleet.durable.master().filter(|_| endpoint.is_ready_for_hello())?;
    if awaits_real_address(fleet, &fleet.nodes[master]) {
        return None;
    }
    Some(Hello {
        address: own_address(fleet, Some(endpoint))?,
        id: fleet.cx.identity().id,
        current_epoch: fleet.durable.current_epoch(),
        master_name: fleet.cx.policy().name.clone(),
        master: fleet.announced(master),
        config_epoch: fleet.durable.config_epoch(),
    })
}

/// Where other voters can reach this one, as told to the far end of `endpoint`.
pub fn own_address(fleet: &Fleet, endpoint: Option<&Endpoint>) -> Option<Address> {
    let announce = fleet.cx.identity().announce.as_ref()?;
    let configured = announce.host.as_ref().map(|host| Address::new(host, announce.port));
    let is_understood = |own: &Address| own.literal().is_some() || fleet.may_announce_names();
    if configured.as_ref().is_some_and(is_understood) {
        return configured;
    }
    // A hello published on a node of this host is read on the other hosts too.
    let locals = || endpoint.into_iter().chain(fleet.endpoints()).filter_map(Endpoint::local);
    let local = || locals().find(|ip| !ip.is_loopback()).or_else(|| locals().next());
    Some(Address::new(announce.resolved.or_else(local)?.to_string(), announce.port))
}

pub fn on_hint(fleet: &mut Fleet, hint: Hint) {
    if hint.kind == HintKind::Writing {
        return fleet.schedule.on_write(&fleet.cx);
    }
    for node in fleet.nodes.iter_mut().filter(|node| node.endpoint().socket() == Some(hint.node)) {
        node.endpoint_mut().want_probe();
    }
    if hint.kind == HintKind::Refused {
        for voter in fleet.voters.iter_mut().filter(|voter| !voter.endpoint().awaits_probe()) {
            voter.endpoint_mut().want_probe();
        }
    }
}
