//! All the other voters, dead ones included.

use std::ops::{Index, IndexMut};
use std::time::Instant;

use super::Voter;
use crate::net::Address;
use crate::sentinel::id::VoterId;
use crate::sentinel::monitor::context::Context;
use crate::sentinel::monitor::messages::{Report, Vote};

const MOST_VOTERS: usize = 128;

/// Names an entry, which a seed has before its [`VoterId`] is known. No key is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VoterKey(u64);

#[derive(Debug)]
pub struct Voters {
    /// In the order of their keys.
    voters: Vec<Voter>,
    keys_issued: u64,
    /// Seeds that turned out to be this process.
    own_addresses: Vec<Address>,
    /// This process began knowing no voter, and has forgotten nobody since.
    is_newcomer: bool,
    /// Something that belongs in the state file has changed.
    has_changes: bool,
}

impl Voters {
    pub fn new(is_newcomer: bool) -> Self {
        let (voters, keys_issued, own_addresses, has_changes) = Default::default();
        Self { voters, keys_issued, own_addresses, is_newcomer, has_changes }
    }

    /// Seeds that have yet to answer are among them.
    pub fn iter(&self) -> impl Iterator<Item = &Voter> + Clone {
        self.voters.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Voter> {
        self.voters.iter_mut()
    }

    /// Those that count towards a majority.
    pub fn known(&self) -> impl Iterator<Item = &Voter> + Clone {
        self.iter().filter(|voter| voter.id().is_some())
    }

    pub fn live_reports(&self) -> impl Iterator<Item = &Report> + Clone {
        self.iter().filter_map(Voter::live_report)
    }

    pub fn keys(&self) -> Vec<VoterKey> {
        self.iter().map(Voter::key).collect()
    }

    pub fn find(&self, id: VoterId) -> Option<VoterKey> {
        self.iter().find(|voter| voter.id() == Some(id)).map(Voter::key)
    }

    pub fn is_own(&self, address: &Address) -> bool {
        self.own_addresses.contains(address)
    }

    pub fn is_newcomer(&self) -> bool {
        self.is_newcomer
    }

    /// Someone was forgotten on purpose, and must not come back from another voter's list.
    pub fn stop_inheriting_the_dead(&mut self) {
        self.is_newcomer = false;
    }

    pub fn add(&mut self, now: Instant, id: Option<VoterId>, address: Address) -> Option<VoterKey> {
        debug_assert!(id.and_then(|id| self.find(id)).is_none(), "a voter counts once");
        (self.voters.len() < MOST_VOTERS).then(|| {
            self.keys_issued += 1;
            let key = VoterKey(self.keys_issued);
            self.voters.push(Voter::new(key, id, address, now));
            self.has_changes |= id.is_some();
            key
        })
    }

    /// A seed has said who it is.
    pub fn identify(&mut self, key: VoterKey, id: VoterId) {
        debug_assert!(self.find(id).is_none(), "a voter counts once");
        self[key].set_id(id);
        self.has_changes = true;
    }

    pub fn relocate(&mut self, cx: &mut Context, key: VoterKey, address: Address) {
        self[key].endpoint_mut().move_to(cx, address.into());
        self.has_changes = true;
    }

    pub fn remove(&mut self, cx: &mut Context, key: VoterKey) {
        self.voters.remove(self.position(key)).endpoint_mut().close(cx);
        self.has_changes = true;
    }

    pub fn remove_as_own(&mut self, cx: &mut Context, key: VoterKey) {
        self.own_addresses.push(self[key].address().clone());
        self.remove(cx, key);
    }

    /// Holds a vote above the config epoch against its candidate.
    pub fn on_open_vote(&mut self, now: Instant, vote: Vote, is_fresh: bool) {
        if let Some(candidate) = vote.candidate.and_then(|id| self.find(id)) {
            self[candidate].on_voted_for(now, vote.epoch, is_fresh);
        }
    }

    pub fn on_new_master(&mut self, epoch: u64, has_moved: bool) {
        self.iter_mut().for_each(|voter| voter.on_new_master(epoch, has_moved));
    }

    pub fn begin_again(&mut self) {
        self.iter_mut().for_each(Voter::begin_again);
    }

    pub fn take_changes(&mut self) -> bool {
        std::mem::take(&mut self.has_changes)
    }

    fn position(&self, key: VoterKey) -> usize {
        self.voters.binary_search_by_key(&key, Voter::key).expect("the key of a known voter")
    }
}

impl Index<VoterKey> for Voters {
    type Output = Voter;

    fn index(&self, key: VoterKey) -> &Voter {
        &self.voters[self.position(key)]
    }
}

impl IndexMut<VoterKey> for Voters {
    fn index_mut(&mut self, key: VoterKey) -> &mut Voter {
        let position = self.position(key);
        &mut self.voters[position]
    }
}
