//! What a voter must not forget: its epochs, its vote, and who is master.
//!
//! Every setter marks the state for saving, and nobody learns of a vote before it is on disk.

use std::time::Instant;

use super::context::Context;
use super::members::NodeKey;
use super::messages::{Answer, Effect, Ticket, Vote};
use crate::sentinel::id::VoterId;
use crate::sentinel::state::GroupState;

/// On whose word a node is master.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Authority {
    /// The nodes' own roles. Any voter's word outranks them.
    Roles,
    Epoch,
    /// An operator's, without a majority. Until one confirms, the voters in reach stand for it.
    Force,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Unsaved {
    Nothing,
    /// It can wait for a second or two.
    Minor,
    Urgent,
}

/// A request for our vote, whose answer waits for the disk.
#[derive(Debug)]
struct Waiting {
    ticket: Ticket,
    revision: u64,
    config_epoch: u64,
}

#[derive(Debug)]
pub struct Durable {
    current_epoch: u64,
    config_epoch: u64,
    master: Option<NodeKey>,
    authority: Authority,
    configured_at: Instant,
    /// Binds us, even if it never reaches the disk.
    latest_vote: Vote,
    /// The only vote that may be told or counted.
    recorded_vote: Vote,
    votes_granted: u64,
    unsaved: Unsaved,
    disk_is_failing: bool,
    revision: u64,
    saving: Vec<(u64, Vote)>,
    waiting: Vec<Waiting>,
}

impl Durable {
    pub fn new(now: Instant, state: &GroupState, master: Option<NodeKey>) -> Self {
        let vote = Vote { epoch: state.voted_epoch, candidate: state.voted_for };
        Self {
            current_epoch: state.current_epoch.max(state.config_epoch).max(state.voted_epoch),
            config_epoch: state.config_epoch,
            master,
            authority: if state.forced { Authority::Force } else { Authority::Epoch },
            configured_at: now,
            latest_vote: vote,
            recorded_vote: vote,
            votes_granted: 0,
            unsaved: Unsaved::Nothing,
            disk_is_failing: false,
            revision: 0,
            saving: Vec::new(),
            waiting: Vec::new(),
        }
    }

    pub fn current_epoch(&self) -> u64 {
        self.current_epoch
    }

    pub fn config_epoch(&self) -> u64 {
        self.config_epoch
    }

    pub fn master(&self) -> Option<NodeKey> {
        self.master
    }

    pub fn authority(&self) -> Authority {
        self.authority
    }

    /// When the master, or its epoch, was last set.
    pub fn configured_at(&self) -> Instant {
        self.configured_at
    }

    pub fn latest_vote(&self) -> Vote {
        self.latest_vote
    }

    pub fn recorded_vote(&self) -> Vote {
        self.recorded_vote
    }

    pub fn votes_granted(&self) -> u64 {
        self.votes_granted
    }

    pub fn disk_is_failing(&self) -> bool {
        self.disk_is_failing
    }

    pub fn raise_epoch(&mut self, cx: &mut Context, epoch: u64) {
        if epoch > self.current_epoch {
            self.mark(Unsaved::Urgent);
        }
        self.raise_epoch_lazily(cx, epoch);
    }

    /// A request for a vote usually follows, and must not find the disk busy.
    pub fn raise_epoch_lazily(&mut self, cx: &mut Context, epoch: u64) {
        if epoch > self.current_epoch {
            self.current_epoch = epoch;
            self.mark(Unsaved::Minor);
            cx.publish("+new-epoch", epoch.to_string());
        }
    }

    pub fn set_master(&mut self, cx: &mut Context, master: NodeKey, epoch: u64, by: Authority) {
        debug_assert!(epoch >= self.config_epoch, "a config epoch never falls");
        (self.master, self.authority) = (Some(master), by);
        (self.config_epoch, self.configured_at) = (epoch, cx.now());
        self.raise_epoch(cx, epoch);
        self.mark(Unsaved::Urgent);
    }

    pub fn set_authority(&mut self, authority: Authority) {
        if std::mem::replace(&mut self.authority, authority) != authority {
            self.mark(Unsaved::Minor);
        }
    }

    /// The one way for epochs to fall. It would break a peer's promise to vote once in each.
    pub fn begin_again(&mut self, cx: &Context, epoch: u64) {
        debug_assert!(!cx.is_peer());
        (self.current_epoch, self.config_epoch) = (epoch, epoch);
        self.mark(Unsaved::Urgent);
    }

    /// Its address turned out to name no one process.
    pub fn unset_master(&mut self) {
        self.master = None;
        self.mark(Unsaved::Urgent);
    }

    /// Votes for `candidate` if this is the first request in the current epoch, and says whether
    /// it did.
    pub fn grant(&mut self, cx: &mut Context, epoch: u64, candidate: VoterId) -> bool {
        self.raise_epoch(cx, epoch);
        let is_first = epoch > self.latest_vote.epoch;
        #[cfg(test)]
        let is_first = is_first || (epoch > 0 && cx.sabotage == Some(super::Sabotage::VoteTwice));
        let grants = is_first && epoch == self.current_epoch;
        if grants {
            self.latest_vote = Vote { epoch, candidate: Some(candidate) };
            self.mark(Unsaved::Urgent);
        }
        grants
    }

    /// Answers a request for a vote in `epoch`, once what the answer tells is on disk.
    pub fn tell_vote(&mut self, cx: &mut Context, ticket: Ticket, epoch: u64, sees_down: bool) {
        if epoch >= self.latest_vote.epoch && self.latest_vote != self.recorded_vote {
            self.mark(Unsaved::Urgent);
            let (revision, config_epoch) = (self.revision + 1, self.config_epoch);
            self.waiting.push(Waiting { ticket, revision, config_epoch });
        } else {
            cx.answer(ticket, Answer::Vote { sees_down, vote: self.recorded_vote });
        }
    }

    /// The members belong in the state file too.
    pub fn note_new_members(&mut self) {
        self.mark(Unsaved::Urgent);
    }

    /// Writes what could wait, and tries a failing disk again.
    pub fn catch_up(&mut self) {
        if self.unsaved == Unsaved::Minor || self.disk_is_failing {
            self.mark(Unsaved::Urgent);
        }
    }

    pub fn must_save(&self) -> bool {
        self.unsaved == Unsaved::Urgent
    }

    /// `members` gives the addresses; the epochs and the vote are filled in here.
    pub fn save(&mut self, cx: &mut Context, members: GroupState) {
        self.unsaved = Unsaved::Nothing;
        self.revision += 1;
        self.saving.push((self.revision, self.latest_vote));
        let state = GroupState {
            current_epoch: self.current_epoch,
            config_epoch: self.config_epoch,
            voted_epoch: self.latest_vote.epoch,
            voted_for: self.latest_vote.candidate,
            forced: self.authority == Authority::Force,
            ..members
        };
        cx.emit(Effect::Save { revision: self.revision, state: Box::new(state) });
    }

    pub fn on_saved(&mut self, cx: &mut Context, revision: u64, succeeded: bool, sees_down: bool) {
        self.disk_is_failing = !succeeded;
        let ended = self.saving.extract_if(.., |(asked, _)| *asked <= revision);
        let saved = ended.last().map(|(_, vote)| vote);
        if let Some(vote) = saved.filter(|vote| succeeded && *vote != self.recorded_vote) {
            debug_assert!(vote.epoch >= self.recorded_vote.epoch, "saves end in order");
            self.recorded_vote = vote;
            self.votes_granted += 1;
            if let Some(candidate) = vote.candidate {
                cx.publish("+vote-for-leader", format!("{candidate} {}", vote.epoch));
            }
        }
        for waiting in self.waiting.extract_if(.., |waiting| waiting.revision <= revision) {
            // We may since have vouched for a new master. A vote to replace the old one would
            // then elect a leader that the new master's majority knows nothing of.
            let is_current = waiting.config_epoch == self.config_epoch;
            let vote = if is_current { self.recorded_vote } else { Vote::default() };
            cx.answer(waiting.ticket, Answer::Vote { sees_down, vote });
        }
    }

    fn mark(&mut self, unsaved: Unsaved) {
        self.unsaved = self.unsaved.max(unsaved);
    }
}
