//! The rules that no run may break, judged by what leaves the monitors.

use std::collections::{BTreeMap, BTreeSet};

use super::server::{Server, Write};
use super::world::Millis;
use crate::sentinel::id::VoterId;
use crate::sentinel::monitor::Vote;
use crate::sentinel::state::GroupState;

#[derive(Debug, thiserror::Error)]
pub enum Violation {
    #[error("process {voter} voted twice in epoch {epoch}")]
    VotedTwice { voter: usize, epoch: u64 },
    #[error("process {voter} told of a vote in epoch {epoch} that is not on its disk")]
    UnrecordedVote { voter: usize, epoch: u64 },
    #[error("epoch {0} has two leaders")]
    TwoLeaders(u64),
    #[error("process {leader} leads epoch {epoch} with {votes} votes")]
    Minority { leader: usize, epoch: u64, votes: usize },
    #[error("process {0} promoted a node without having been elected")]
    Unelected(usize),
    #[error("an epoch of process {0} fell")]
    EpochFell(usize),
    #[error("config epoch {0} has two masters")]
    TwoMasters(u64),
    #[error("server {server} is the master, and lacks acknowledged write {write}")]
    WriteLost { server: usize, write: Write },
    #[error("the group did not recover after healing")]
    NoRecovery,
    #[error("process {0} let a write through to a replaced master, after its lease")]
    LeaseOverrun(usize),
    #[error("process {0} let a write through to a master that had long been without replicas")]
    NoReplicas(usize),
    #[error("a server of another group was sent an order or a hello")]
    StrangerTouched,
    #[error("a seed's address was announced, or given in an order")]
    SeedAnnounced,
}

/// Why an acknowledged write may be lost although `ack-replicas` is set. Each is in the manual.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Excuse {
    /// Every server that held it crashed, and its disk did not.
    EveryCopyLost,
    /// Every server that holds it restarted from an append-only file, which shows no offset.
    EveryCopyLostItsHistory,
    /// Its last holder restarted from a snapshot, and the master from an append-only file.
    SnapshotGaveWayToALog,
    /// Its last holder synced from a restarted master before a peer could fence either.
    SyncedBeforeAnyPeerCame,
    /// A server restarted in an old role, because it could not write the new one down.
    RewriteFailed,
    /// Its holders were all in the history of a run that began and ended unseen by any peer. A
    /// server remembers one earlier history only, so nothing links theirs to the group's.
    DescentHidden,
}

/// How much happened, so that a simulation that tests nothing is noticed too.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub messages: u64,
    pub elections: u64,
    pub lost_elections: u64,
    pub promotions: u64,
    pub moves: u64,
    /// Runs that recovered only with an operator's help.
    pub rescues: u64,
    pub acknowledged_writes: u64,
    /// Those under `ack-replicas`.
    pub promised_writes: u64,
    /// Those of them that were lost.
    pub excused_losses: BTreeMap<Excuse, u64>,
}

impl Tally {
    pub fn add(&mut self, other: Self) {
        self.messages += other.messages;
        self.elections += other.elections;
        self.lost_elections += other.lost_elections;
        self.promotions += other.promotions;
        self.moves += other.moves;
        self.rescues += other.rescues;
        self.acknowledged_writes += other.acknowledged_writes;
        self.promised_writes += other.promised_writes;
        for (excuse, count) in other.excused_losses {
            *self.excused_losses.entry(excuse).or_default() += count;
        }
    }
}

#[derive(Default)]
pub struct Checker {
    pub tally: Tally,
    pub violation: Option<Violation>,
    /// The writes that must survive, each with its excuse if it has one.
    promised: BTreeMap<Write, Option<Excuse>>,
    /// Writes that have [`Excuse::DescentHidden`], should they have no other.
    hidden: BTreeSet<Write>,
    /// By epoch and voter.
    votes: BTreeMap<(u64, VoterId), VoterId>,
    leaders: BTreeMap<u64, usize>,
    masters: BTreeMap<u64, u16>,
    /// The highest config epoch that a write has passed under, its master, and since when that
    /// server has been taking writes.
    latest_writer: Option<(u64, usize, Millis)>,
    /// A voter has forgotten its votes up to this epoch, so it may vote in them again.
    forgotten_up_to: u64,
}

impl Checker {
    pub fn require(&mut self, holds: bool, violation: Violation) {
        if !holds {
            self.violation.get_or_insert(violation);
        }
    }

    pub fn on_disk_write(&mut self, voter: usize, id: VoterId, new: &GroupState) {
        if let Some(candidate) = new.voted_for {
            let epoch = new.voted_epoch;
            let first = *self.votes.entry((epoch, id)).or_insert(candidate);
            self.require(first == candidate, Violation::VotedTwice { voter, epoch });
        }
    }

    pub fn on_file_lost(&mut self, voted_epoch: u64) {
        self.forgotten_up_to = voted_epoch;
    }

    pub fn on_epochs(&mut self, process: usize, old: &GroupState, new: &GroupState) {
        let holds = new.current_epoch >= old.current_epoch
            && new.config_epoch >= old.config_epoch
            && new.voted_epoch >= old.voted_epoch;
        self.require(holds, Violation::EpochFell(process));
        // Epoch 0 is nobody's: a voter without a file takes the nodes' word in it.
        if let Some(master) =
            new.master.as_ref().filter(|_| new.config_epoch > self.forgotten_up_to)
        {
            let first = *self.masters.entry(new.config_epoch).or_insert(master.port);
            self.require(first == master.port, Violation::TwoMasters(new.config_epoch));
        }
    }

    pub fn on_vote_told(&mut self, voter: usize, id: VoterId, Vote { epoch, candidate }: Vote) {
        let holds = candidate.is_none() || self.votes.get(&(epoch, id)) == candidate.as_ref();
        self.require(holds, Violation::UnrecordedVote { voter, epoch });
    }

    pub fn on_elected(&mut self, leader: usize, id: VoterId, epoch: u64, voters: usize) {
        self.tally.elections += 1;
        let is_for_it =
            |((at, _), candidate): &(&(u64, VoterId), &VoterId)| *at == epoch && **candidate == id;
        let votes = self.votes.iter().filter(is_for_it).count();
        self.require(2 * votes > voters, Violation::Minority { leader, epoch, votes });
        let is_first = self.leaders.insert(epoch, leader).is_none();
        self.require(is_first || epoch <= self.forgotten_up_to, Violation::TwoLeaders(epoch));
    }

    pub fn on_promotion_ordered(&mut self, process: usize, epoch: u64) {
        let is_leader = self.leaders.get(&epoch) == Some(&process);
        self.require(is_leader || epoch <= self.forgotten_up_to, Violation::Unelected(process));
    }

    /// Once a new master takes writes, an old one gets them for at most one `lease` more.
    pub fn on_write(
        &mut self,
        now: Millis,
        process: usize,
        server: usize,
        epoch: u64,
        lease: Millis,
    ) {
        match &mut self.latest_writer {
            Some((latest, master, _)) if *master == server => *latest = epoch.max(*latest),
            Some((latest, _, since)) if epoch <= *latest => {
                let is_in_time = lease == 0 || now <= *since + lease;
                self.require(is_in_time, Violation::LeaseOverrun(process));
            }
            _ => self.latest_writer = Some((epoch, server, now)),
        }
    }

    pub fn on_acknowledged(&mut self, write: Write, is_promised: bool) {
        self.tally.acknowledged_writes += 1;
        if is_promised {
            self.tally.promised_writes += 1;
            self.promised.insert(write, None);
        }
    }

    pub fn excuse(&mut self, write: Write, excuse: Excuse) {
        if let Some(known) = self.promised.get_mut(&write) {
            known.get_or_insert(excuse);
        }
    }

    pub fn hide(&mut self, write: Write) {
        self.hidden.insert(write);
    }

    pub fn require_all_writes(&mut self, server: usize, master: &Server) {
        for (write, excuse) in std::mem::take(&mut self.promised) {
            match excuse.or(self.hidden.contains(&write).then_some(Excuse::DescentHidden)) {
                _ if master.holds(write) => {}
                Some(excuse) => *self.tally.excused_losses.entry(excuse).or_default() += 1,
                None => self.require(false, Violation::WriteLost { server, write }),
            }
        }
    }
}
