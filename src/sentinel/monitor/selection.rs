//! Who may be promoted.
//!
//! **The rule.** A *witness* is a member that answers, with a sound disk, and is not loading.
//! Offsets compare only within one history, so each witness is measured by how much it holds of
//! the newest history that any replica has followed. The first case that applies decides:
//!
//! 1. The master has itself handed over to a node that holds all that it did: that node.
//! 2. The master is a witness, and has forgotten nothing: whoever holds the most, the master
//!    among equals.
//! 3. With `ack-replicas` = N of R replicas: whoever holds the most, once R − N + 1 replicas that
//!    have forgotten nothing are fenced. Each acknowledged write is then on one of them. A peer
//!    that never heard the master leaves this choice to one that did.
//! 4. Without it: stock Sentinel's choice, among the replicas that have synced in this run. If the
//!    master is down and every replica has restarted, the one that came back with the most.
//! 5. Every node has answered, so waiting can show nothing more: the fullest.
//!
//! A replica of priority 0 is never promoted. If it alone holds every write, nobody is.
//!
//! **An example.** The master is dead. Replica A has priority 10 and offset 800; replica B has
//! priority 100 and offset 900. Without `ack-replicas`, A is promoted, and 100 bytes are lost. With
//! `ack-replicas = 1`, both are fenced and B is promoted. Had B not answered, the failover would
//! wait for it, since it alone may have acknowledged the last writes.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use super::fleet::Fleet;
use super::members::{Memory, Node, NodeKey, Source, Voter};
use super::messages::Report;
use crate::net::Address;
use crate::report::Trouble;
use crate::resp::{Info, UpstreamLink};
use crate::sentinel::state::MasterRun;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("no replica is fit to be promoted")]
    NoGoodReplica,
    #[error(
        "ack-replicas needs {needed} of the {known} replicas fenced with their data intact, \
         and only {usable} can be"
    )]
    TooFewWitnesses { usable: usize, needed: usize, known: usize },
    #[error("only {0} holds every write, and {1}")]
    OnlyCopyBarred(Address, &'static str),
    #[error("this peer has never heard the master, so the choice is left to {0}, which has")]
    Hearsay(Address),
}

impl Obstacle {
    pub fn trouble(&self) -> Trouble {
        let fix = match self {
            Self::NoGoodReplica => {
                "attach a replica with a `replica-priority` above 0, and let it sync"
            }
            Self::TooFewWitnesses { .. } => {
                "bring the master or the missing replicas back, or remove those that are gone for \
                 good with `proxy forget`"
            }
            Self::OnlyCopyBarred(..) => "change that, or let another replica catch up",
            Self::Hearsay(_) => "see that peer's status; if it cannot lead, stop it",
        };
        Trouble::new(self.to_string(), fix)
    }
}

/// Whose word counts.
#[derive(Clone, Copy, Debug, Default)]
pub struct Survey {
    /// Only answers to probes sent since then, from nodes that are fenced if they must be.
    /// Without it, the result is foretold.
    pub since: Option<Instant>,
    /// The master is to go even if it answers.
    pub excludes_master: bool,
    /// By stock Sentinel's rules, whatever `ack-replicas` is.
    pub is_lenient: bool,
}

/// Whom a failover would promote if the master died now.
pub fn foresee(fleet: &Fleet, master: NodeKey) -> Result<NodeKey, Obstacle> {
    choose(fleet, master, Survey { excludes_master: true, ..Survey::default() })
}

pub fn choose(fleet: &Fleet, master: NodeKey, survey: Survey) -> Result<NodeKey, Obstacle> {
    if let Some(successor) = successor(fleet, &fleet.nodes[master]) {
        return Ok(successor.key());
    }
    let field = Field::new(fleet, master, survey);
    let best = if field.master_is_whole() {
        field.most_advanced()
    } else if field.is_strict {
        // Foresight asks whether the group could go on, whoever leads it.
        let is_foresight = survey.excludes_master && survey.since.is_none();
        if !is_foresight && let Some(peer) = better_informed(fleet, field.master) {
            return Err(Obstacle::Hearsay(peer.address().clone()));
        }
        let best = field.most_advanced();
        match field.check_overlap(best) {
            Ok(()) => best,
            Err(_) if field.all_are_heard() => {
                let is_emptied =
                    |it: &Witness| field.is_reborn(it.node.info()) && it.node.info().keys == 0;
                field.beyond(best).or(best.filter(|best| !is_emptied(best)))
            }
            Err(obstacle) => return Err(obstacle),
        }
    } else {
        field.as_stock_would().or_else(|| field.after_power_cut())
    };
    let node = best.or_else(|| field.fullest()).ok_or(Obstacle::NoGoodReplica)?.node;
    match bar(fleet, node).filter(|_| node.key() != master) {
        None => Ok(node.key()),
        Some(why) => Err(Obstacle::OnlyCopyBarred(node.address().clone(), why)),
    }
}

/// One that knows the master by hearsay cannot tell which replicas have followed it.
fn better_informed<'a>(fleet: &'a Fleet, master: &Node) -> Option<&'a Voter> {
    if master.run().is_some() {
        return None;
    }
    let has_heard = |report: &Report| {
        report.sees_down && !report.run_id.is_empty() && fleet.is_master_at(&report.master)
    };
    fleet.voters.known().find(|voter| voter.is_peer() && voter.live_report().is_some_and(has_heard))
}

/// The best that there is, for an operator who accepts the loss.
pub fn choose_by_force(fleet: &Fleet, master: NodeKey) -> Option<NodeKey> {
    let survey = Survey { excludes_master: true, ..Survey::default() };
    let field = Field::new(fleet, master, survey);
    let merit = |witness: &&Witness| {
        let (node, info) = (witness.node, witness.node.info());
        let data = (info.keys > 0, witness.held, info.is_master(), info.offset, info.keys);
        (data, bar(fleet, node).is_none(), Reverse(node.priority()))
    };
    let replica = field.witnesses.iter().max_by_key(merit).map(|witness| witness.node);
    let master = Some(&fleet.nodes[master]).filter(|master| master.is_live());
    replica.or(master.filter(|master| !fleet.is_usable(master.key()))).map(Node::key)
}

/// The node that the master has made its own master, as the server's `FAILOVER` command does.
pub fn successor<'a>(fleet: &'a Fleet, master: &Node) -> Option<&'a Node> {
    let node = fleet.nodes.upstream_of(master)?;
    let (parent, shared) = node.info().previous_history.as_ref()?;
    let holds_all = match master.is_linked() {
        true => master.info().replication_id == node.info().replication_id,
        false => master.info().replication_id == *parent && master.info().offset <= *shared,
    };
    let is_sound = |node: &Node| node.is_live() && node.memory() == Memory::Whole;
    (holds_all
        && node.belonging().is_ours()
        && node.claims_master()
        && is_sound(master)
        && is_sound(node))
    .then_some(node)
}

/// Why `node` may not be promoted, whatever it holds.
pub fn bar(fleet: &Fleet, node: &Node) -> Option<&'static str> {
    let is_remote = |other: &Node| other.is_member() && !other.endpoint().is_loopback();
    if node.priority() == 0 {
        Some("its priority is 0")
    } else if node.belonging().is_stranger() {
        Some("it is not of this group")
    } else if node.belonging().is_leaving() {
        Some("it is being taken out")
    } else if node.source() == Source::Seed
        && node.endpoint().is_loopback()
        && fleet.nodes.iter().filter(|other| other.endpoint().socket().is_some()).any(is_remote)
    {
        Some("other hosts cannot reach it at that address")
    } else {
        None
    }
}

/// Whether replicas are fenced before one is chosen.
pub fn fences(fleet: &Fleet) -> bool {
    #[cfg(test)]
    if fleet.cx.sabotage == Some(super::Sabotage::SkipFencing) {
        return false;
    }
    fleet.cx.policy().is_strict()
}

#[derive(Clone, Copy)]
struct Witness<'a> {
    node: &'a Node,
    /// How much it holds of the history that is to go on.
    held: Option<u64>,
    /// It has forgotten nothing, and is not stuck in an older history.
    is_whole: bool,
}

/// The witnesses, measured.
struct Field<'a> {
    fleet: &'a Fleet,
    master: &'a Node,
    is_strict: bool,
    history: &'a str,
    witnesses: Vec<Witness<'a>>,
}

impl<'a> Field<'a> {
    fn new(fleet: &'a Fleet, master: NodeKey, survey: Survey) -> Self {
        let is_strict = fences(fleet) && !survey.is_lenient;
        let is_witness = |node: &&Node| {
            let is_fenced =
                |since| node.is_fenced() && node.orders().has_saved_role_since(&fleet.cx, since);
            // A master acknowledges nothing for another, so it needs no fence.
            let is_surveyed = |since| {
                node.answered_since(since)
                    && (!is_strict || is_fenced(since) || node.info().is_master())
            };
            node.belonging().is_ours()
                && node.is_live()
                && !node.info().loading
                && node.health().disk_error_since().is_none()
                && !(survey.excludes_master && node.key() == master)
                && survey.since.is_none_or(is_surveyed)
        };
        let nodes: Vec<&Node> = fleet.nodes.iter().filter(is_witness).collect();
        let (master, lineage) = (&fleet.nodes[master], fleet.nodes.lineage());
        let history = history_to_continue(fleet, master, &nodes).unwrap_or_default();
        let measure = |node: &'a Node| Witness {
            node,
            held: lineage.shared(node.info(), history).filter(|_| !node.info().is_flushed),
            is_whole: node.memory() == Memory::Whole
                && lineage.held(node.info(), history).is_some(),
        };
        let witnesses = nodes.into_iter().map(measure).collect();
        Self { fleet, master, is_strict, history, witnesses }
    }

    fn is_master(&self, witness: &Witness) -> bool {
        witness.node.key() == self.master.key()
    }

    fn replicas(&self) -> impl Iterator<Item = Witness<'a>> {
        self.witnesses.iter().copied().filter(|witness| !self.is_master(witness))
    }

    fn is_allowed(&self, witness: &Witness) -> bool {
        bar(self.fleet, witness.node).is_none()
    }

    fn is_heard(&self, node: &Node) -> bool {
        self.witnesses.iter().any(|witness| witness.node.key() == node.key())
    }

    /// A second witness shows that its history is the group's, and not one begun by a restart.
    fn master_is_whole(&self) -> bool {
        self.witnesses.iter().any(|witness| self.is_master(witness) && witness.is_whole)
            && self.replicas().any(|replica| replica.held.is_some())
    }

    fn all_replicas_are_heard(&self) -> bool {
        let is_settled = |node: &Node| {
            self.is_heard(node)
                || (!self.is_strict && (node.is_down() || node.belonging().is_stranger()))
        };
        self.fleet.replicas().all(is_settled)
    }

    fn all_are_heard(&self) -> bool {
        self.is_heard(self.master) && self.all_replicas_are_heard()
    }

    /// Among equals, a node that is already promoted goes first, since it may hold more.
    fn most_advanced(&self) -> Option<Witness<'a>> {
        let merit = |witness: &Witness<'a>| {
            let (Witness { node, held, is_whole }, is_master) = (*witness, self.is_master(witness));
            let is_allowed = self.is_allowed(witness) || is_master;
            let is_promoted = is_whole && node.info().replication_id != self.history;
            let as_stock = Reverse((node.priority(), &node.info().run_id));
            (held, is_allowed, is_promoted, is_whole, is_master, as_stock)
        };
        self.witnesses.iter().copied().filter(|witness| witness.held.is_some()).max_by_key(merit)
    }

    /// A node that went further than `best`, in a history that began out of our sight. Its
    /// descent may not show, but offsets only grow along a lineage.
    fn beyond(&self, best: Option<Witness>) -> Option<Witness<'a>> {
        let reached = best?.node.info().offset;
        let is_beyond = |witness: &Witness| {
            let (node, info) = (witness.node, witness.node.info());
            let is_newer =
                witness.held.is_none() || self.fleet.nodes.lineage().descends(info, self.history);
            let was_replica = node.past().is_some_and(|past| !past.is_master());
            let came_back_with = info.previous_history.as_ref().map(|(_, offset)| *offset);
            // A deposed master goes further too, with writes that nobody confirmed. So may one
            // that has restarted as a master, since then.
            let offset = match self.is_master(witness) || (was_replica && info.is_master()) {
                true => came_back_with,
                false => Some(info.offset).filter(|_| node.has_synced() || was_replica),
            };
            is_newer && info.keys > 0 && offset > Some(reached)
        };
        self.witnesses.iter().copied().filter(is_beyond).max_by_key(|it| it.node.info().offset)
    }

    /// An acknowledged write is on `ack-replicas` of the replicas. If fewer than that are left
    /// out, one of the witnesses holds it, and the old master can have no other acknowledged.
    fn check_overlap(&self, best: Option<Witness>) -> Result<(), Obstacle> {
        let best_held =
            best.and_then(|best| best.held).filter(|_| self.history == self.master.history());
        // A full sync from a master, or a former one, that came back with less has replaced what it held.
        let was_overwritten = |info: &Info| {
            (info.previous_history.is_none()
                && !self.fleet.nodes.lineage().leads_to(info, self.history))
                || (self.fleet.detector.has_lost_data() && self.is_reborn(info))
        };
        let remembers = |replica: &Witness| match replica.node.memory() {
            _ if was_overwritten(replica.node.info()) => false,
            Memory::Whole if replica.node.is_presumed_whole() => {
                replica.is_whole && self.may_be_promoted_already(replica.node)
            }
            Memory::Whole => replica.held.is_some(),
            Memory::LostBelow(offset) => best_held >= Some(offset),
            Memory::LostAt(_) => false,
        };
        let usable = self.replicas().filter(remembers).count();
        let known = self.fleet.nodes.iter().filter(|node| node.may_be_member()).count() - 1;
        let needed = (known + 1).saturating_sub(self.fleet.cx.policy().ack_replicas);
        if usable < needed {
            return Err(Obstacle::TooFewWitnesses { usable, needed, known });
        }
        Ok(())
    }

    /// Whether a node is in a history that the master began from nothing, at a restart.
    fn is_reborn(&self, info: &Info) -> bool {
        let has_begun_again = match self.master.past() {
            Some(past) => past.replication_id != info.replication_id,
            None => self.fleet.detector.has_lost_data(),
        };
        has_begun_again
            && info.previous_history.is_none()
            && info.replication_id == self.master.info().replication_id
    }

    /// A former master that restarts from a snapshot looks like a promoted replica. Only the
    /// master's history tells them apart, and we may know the master by hearsay alone.
    fn may_be_promoted_already(&self, node: &Node) -> bool {
        let goes_on_from =
            |run: MasterRun| self.fleet.nodes.lineage().descends(node.info(), &run.replication_id);
        self.master.info_at().is_some() || self.master.run().is_some_and(goes_on_from)
    }

    /// Stock Sentinel's filter and order, less replicas that never synced or are left behind.
    fn as_stock_would(&self) -> Option<Witness<'a>> {
        let is_fit = |replica: &Witness| {
            replica.is_whole && self.is_allowed(replica) && !is_stale(self.fleet, replica.node)
        };
        let merit = |&Witness { node, held, .. }: &Witness<'a>| {
            let is_promoted = node.info().replication_id != self.history;
            let obeys = node.orders().refusal().is_none();
            (obeys, Reverse(node.priority()), held, is_promoted, Reverse(&node.info().run_id))
        };
        self.replicas().filter(is_fit).max_by_key(merit)
    }

    /// No running replica has seen the master, so the fullest disk is all that there is. One that
    /// an operator has promoted by hand goes first: it may have taken writes since.
    fn after_power_cut(&self) -> Option<Witness<'a>> {
        let is_hopeless = (self.master.is_down() || self.master.belonging().is_stranger())
            && self.all_replicas_are_heard()
            && !self.replicas().any(|replica| replica.is_whole);
        let merit = |&Witness { node, held, .. }: &Witness<'a>| {
            let info = node.info();
            (info.is_master(), held, info.keys, Reverse((node.priority(), &info.run_id)))
        };
        let is_fit = |replica: &Witness| replica.node.info().keys > 0 && self.is_allowed(replica);
        self.replicas().filter(|replica| is_hopeless && is_fit(replica)).max_by_key(merit)
    }

    fn fullest(&self) -> Option<Witness<'a>> {
        let size = |witness: &Witness| {
            let info = witness.node.info();
            (info.keys > 0, info.offset, self.is_master(witness), self.is_allowed(witness))
        };
        self.witnesses.iter().copied().max_by_key(size).filter(|_| self.all_are_heard())
    }
}

/// It lost its link more than ten times `down-after` before the master last served.
pub fn is_stale(fleet: &Fleet, replica: &Node) -> bool {
    let unlinked_for = |node: &Node| match node.link()? {
        UpstreamLink::Down(seconds) => Some(Duration::from_secs(seconds)),
        UpstreamLink::Up => Some(Duration::ZERO),
        UpstreamLink::NeverUp => None,
    };
    // If we never saw it serve, the replica that held on longest tells when that was.
    let latest_link =
        || fleet.replicas().filter(|node| node.is_live()).filter_map(unlinked_for).min();
    let outage = fleet.detector.served_at().map(|time| fleet.cx.since(time)).or_else(latest_link);
    let limit = 10 * fleet.cx.timing().down_after + outage.unwrap_or_default();
    unlinked_for(replica).is_some_and(|time| time.as_secs() > limit.as_secs() + 1)
}

/// The newest history that a replica has followed: a write can be acknowledged in no other. It is
/// the master's, unless a leader got further than it could tell us.
fn history_to_continue<'a>(
    fleet: &'a Fleet,
    master: &'a Node,
    witnesses: &[&'a Node],
) -> Option<&'a str> {
    let (lineage, masters) = (fleet.nodes.lineage(), master.history());
    let is_void = |node: &Node| {
        let id = &node.info().replication_id;
        lineage.is_void(id)
            || (fleet.detector.has_lost_data() && *id == master.info().replication_id)
    };
    // Without ack-replicas, the master acknowledges writes on its own.
    let is_followed = |node: &Node| {
        node.has_synced()
            || (node.key() == master.key()
                && node.memory() == Memory::Whole
                && !fleet.cx.policy().is_strict())
    };
    let followed = || {
        witnesses.iter().filter(|node| is_followed(node) && !is_void(node)).map(|node| node.info())
    };
    let newest = followed()
        .filter(|info| !followed().any(|other| lineage.descends(other, &info.replication_id)))
        .max_by_key(|info| (lineage.held(info, masters).is_some(), info.offset));
    if let Some(newest) = newest {
        // Offsets only grow along a lineage, so an unrelated history that is shorter is no
        // successor. A replica has synced from some node that had lost its data.
        let is_longer = |node: &&Node| {
            node.info().keys > 0 && lineage.shared(node.info(), masters) > Some(newest.offset)
        };
        // Of a master that we first met without its data, we know no history that should go on.
        let is_wary = fleet.cx.policy().is_strict()
            && !(fleet.detector.has_lost_data() && master.past().is_none());
        let is_astray = match lineage.shared(newest, masters) {
            None => witnesses.iter().any(is_longer) || (is_wary && lineage.is_astray(newest)),
            // A side branch, as a former master begins when it returns from a snapshot.
            Some(_) => {
                is_wary
                    && lineage.held(newest, masters).is_none()
                    && !lineage.leads_to(newest, masters)
            }
        };
        return Some(if is_astray { masters } else { &newest.replication_id });
    }
    let mut others = witnesses.iter().filter(|node| node.key() != master.key());
    if master.info_at().is_some() {
        others.any(|node| lineage.shared(node.info(), masters).is_some()).then_some(masters)
    } else {
        let mut promoted = others.filter(|node| node.memory() == Memory::Whole);
        promoted.find_map(|node| Some(node.info().previous_history.as_ref()?.0.as_str()))
    }
}
