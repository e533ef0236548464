//! Which node is the master: the one named by the highest config epoch, or, where no Sentinel
//! has spoken, the only one that claims the role.

use std::time::{Duration, Instant};

use super::durable::Authority;
use super::fleet::Fleet;
use super::members::{Endpoint, Node, NodeKey, Source, Voter, VoterKey};
use super::policy::{HELLO_WAIT, millis};
use super::{discovery, events, probing};
use crate::net::Address;
use crate::report::quote;

/// How long the first route waits for a seed that neither answers nor refuses.
const SEED_WAIT: Duration = millis(500);
const MOST_OTHER_NAMES: usize = 8;

/// A voter's word on who the master is.
#[derive(Debug)]
pub struct Claim {
    pub master: Address,
    pub epoch: u64,
    pub voter: Option<VoterKey>,
    /// A stock Sentinel has no seeds, so its spelling is the fleet's.
    pub is_stock: bool,
}

/// A master to adopt.
#[derive(Clone, Copy, Debug)]
pub struct Mastership {
    pub node: NodeKey,
    pub epoch: u64,
    pub authority: Authority,
}

/// What a process finds out before it trusts its own view.
#[derive(Debug)]
pub struct Startup {
    began_at: Instant,
    /// Everyone known has been asked once. Nothing is routed or led before.
    is_over: bool,
    /// Someone else listens for hellos on a node, and may be a Sentinel.
    has_company: bool,
    /// If there were Sentinels, they would have been heard by now.
    has_listened: bool,
    /// The names under which others monitor our nodes.
    other_names: Vec<String>,
}

impl Startup {
    pub fn new(began_at: Instant) -> Self {
        let (is_over, has_company, has_listened, other_names) = Default::default();
        Self { began_at, is_over, has_company, has_listened, other_names }
    }

    pub fn is_over(&self) -> bool {
        self.is_over
    }

    pub fn has_listened(&self) -> bool {
        self.has_listened
    }

    /// Whether any Sentinel that watches the nodes would be known by now.
    pub fn has_heard_all(&self) -> bool {
        self.has_listened || !self.has_company
    }

    pub fn other_names(&self) -> &[String] {
        &self.other_names
    }

    pub fn on_listeners(&mut self, count: u64) {
        self.has_company |= count > 0;
    }

    pub fn on_other_name(&mut self, name: String) {
        let name = quote(&name);
        if self.other_names.len() < MOST_OTHER_NAMES && !self.other_names.contains(&name) {
            self.other_names.push(name);
        }
    }
}

/// Returns the master to adopt, if the claim outranks what we hold.
pub fn consider(fleet: &mut Fleet, claim: &Claim) -> Option<Mastership> {
    let Claim { epoch, voter, is_stock, .. } = claim;
    let master = &seen_from_here(fleet, claim);
    let (old, config_epoch) = (fleet.durable.master(), fleet.durable.config_epoch());
    let source = match is_stock {
        true => Source::Listing,
        false => discovery::source_of_hearsay(&fleet.cx.policy().nodes, master),
    };
    let is_open = old.is_none() || fleet.durable.authority() == Authority::Roles;
    if *epoch == config_epoch && !is_open {
        // If it differs, it is most likely another name for our master, which probing will show.
        discovery::watch(fleet, master, source);
    }
    if *epoch < config_epoch || (*epoch == config_epoch && !is_open) {
        return None;
    }
    let node = discovery::enrol(fleet, master, source)?;
    if let Some(voter) = voter.filter(|_| old.is_some_and(|old| old != node)) {
        events::about_voter(fleet, "+config-update-from", voter);
    }
    if old == Some(node) && *epoch == config_epoch {
        fleet.durable.set_authority(Authority::Epoch);
        return None;
    }
    Some(Mastership { node, epoch: *epoch, authority: Authority::Epoch })
}

/// A voter on another host that names a loopback address means its own.
fn seen_from_here(fleet: &Fleet, claim: &Claim) -> Address {
    let is_loopback = claim.master.literal().is_some_and(|socket| socket.ip().is_loopback());
    let voter = claim.voter.map(|voter| fleet.voters[voter].endpoint());
    let elsewhere =
        voter.and_then(Endpoint::socket).filter(|at| is_loopback && !at.ip().is_loopback());
    let there = elsewhere.map(|at| Address::new(at.ip().to_string(), claim.master.port));
    there.filter(|there| fleet.nodes.is_known_by(there)).unwrap_or_else(|| claim.master.clone())
}

/// Returns whether the master has moved.
pub fn adopt(fleet: &mut Fleet, Mastership { node, epoch, authority }: Mastership) -> bool {
    let (old, now) = (fleet.durable.master(), fleet.cx.now());
    let deposed = old.filter(|&old| old != node);
    fleet.durable.set_master(&mut fleet.cx, node, epoch, authority);
    fleet.nodes.on_new_master(now, old, node);
    fleet.voters.on_new_master(epoch, deposed.is_some());
    fleet.detector.on_new_master(&fleet.cx, old.is_some(), deposed.is_some());
    match (old, deposed) {
        (_, Some(deposed)) => {
            let (from, to) = (fleet.announced(deposed), fleet.announced(node));
            events::switch(fleet, &from, &to);
            fleet.timeline.open(now, &from);
            fleet.timeline.close(now, epoch, Ok(to));
            events::about_node(fleet, "+slave", deposed);
        }
        (Some(_), None) => fleet.timeline.close(now, epoch, Err("the master stayed".to_owned())),
        (None, _) => events::monitor(fleet, node),
    }
    fleet.for_each_endpoint(|endpoint, _| endpoint.want_hello());
    probing::probe_all_now(fleet);
    deposed.is_some()
}

/// Returns the master that the nodes' own roles show, where those decide and it is a new one.
pub fn find_by_role(fleet: &mut Fleet) -> Option<Mastership> {
    let began_at = fleet.startup.began_at;
    if !fleet.startup.has_listened {
        fleet.startup.has_listened =
            fleet.cx.reached(began_at + HELLO_WAIT) && !may_have_missed_hellos(fleet);
    }
    if !fleet.startup.is_over
        && !fleet.endpoints().all(Endpoint::was_tried)
        && !fleet.cx.reached(began_at + SEED_WAIT)
    {
        return None;
    }
    let claimant = if follows_roles(fleet) { only_claimant(fleet) } else { None };
    fleet.startup.is_over |= fleet.master().is_some() || claimant.is_some();
    let node = claimant.filter(|&claimant| !fleet.is_master(claimant))?;
    Some(Mastership { node, epoch: fleet.durable.config_epoch(), authority: Authority::Roles })
}

/// Silence may mean that we are cut off. A node that refuses has no hellos to tell of, and a Sentinel
/// sends its own to the other nodes too.
fn may_have_missed_hellos(fleet: &Fleet) -> bool {
    let was_heard_out =
        |node: &Node| node.is_live() && fleet.cx.since(node.placed_at()) >= HELLO_WAIT;
    let is_gone = |node: &Node| {
        node.endpoint().refusing_since().is_some() && fleet.nodes.iter().any(was_heard_out)
    };
    fleet.nodes.iter().any(|node| node.info_at().is_some() && !node.is_live() && !is_gone(node))
}

/// A peer is a Sentinel itself, and takes the nodes' word only to begin with. Once an epoch
/// has named a master, only that master's own abdication lets an observer look further.
fn follows_roles(fleet: &Fleet) -> bool {
    let Some(master) = fleet.master() else { return true };
    let has_abdicated = master.is_live() && !master.info().is_master();
    !fleet.cx.is_peer()
        && (fleet.durable.authority() == Authority::Roles || has_abdicated)
        && !fleet.voters.iter().any(Voter::is_live)
}

fn only_claimant(fleet: &mut Fleet) -> Option<NodeKey> {
    let is_awaited =
        |endpoint: &Endpoint| !endpoint.was_tried() && endpoint.silence(&fleet.cx) < SEED_WAIT;
    if fleet.nodes.iter().map(Node::endpoint).any(is_awaited) {
        return None;
    }
    let mut claimants = fleet.nodes.iter().filter(|node| node.claims_master());
    match (claimants.next(), claimants.next()) {
        (Some(claimant), None) => {
            // A master without replicas may be a deposed one, which a hello would reveal.
            let is_doubtful = claimant.info().replicas.is_empty() && fleet.startup.has_company;
            (!is_doubtful || fleet.cx.reached(fleet.startup.began_at + HELLO_WAIT))
                .then_some(claimant.key())
        }
        (None, _) if fleet.master().is_none() && fleet.cx.is_peer() => dead_master(fleet),
        _ => None,
    }
}

/// The node that every replica follows. A peer must know it in order to replace it.
fn dead_master(fleet: &Fleet) -> Option<NodeKey> {
    let replicas = fleet.nodes.iter().filter(|node| node.info().upstream.is_some());
    let mut followed = replicas.map(|replica| fleet.nodes.upstream_of(replica).map(Node::key));
    let first = followed.next()??;
    (followed.all(|other| other == Some(first)) && fleet.nodes[first].is_down()).then_some(first)
}

/// Two nodes claim the role, and no Sentinel says which is right.
pub fn is_contested(fleet: &Fleet) -> bool {
    follows_roles(fleet) && fleet.nodes.iter().filter(|node| node.claims_master()).count() > 1
}

/// Stock Sentinel looks a master up by its address, as it spells it.
pub fn address_known_to(fleet: &Fleet, voter: VoterKey) -> Option<Address> {
    match fleet.voters[voter].report() {
        Some(report) if report.config_epoch >= fleet.durable.config_epoch() => {
            Some(report.filed_under.clone())
        }
        _ => Some(fleet.announced(fleet.durable.master()?)),
    }
}
