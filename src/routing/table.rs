//! The routing table: slots → shard → master, replicas and write gate.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use super::Gate;
use crate::net::Address;

pub const SLOTS: usize = 16384;

/// For each slot, its owner's index in [`Table::shards`].
pub type Slots = [Option<u16>; SLOTS];

/// A server, by the name that the fleet uses and by what that name resolved to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub address: Address,
    pub socket: SocketAddr,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Shard {
    /// `None` while no master is usable: requests wait, and those already sent may finish.
    pub master: Option<Node>,
    /// When the latest probe was *sent* that the master answered as master, with its history
    /// intact. A new connection carries nothing until this is later than its opening, so a
    /// server that restarted behind the same address is judged before it sees a command.
    pub confirmed_at: Option<Instant>,
    /// Changes when the master restarts. See [`history_of`].
    pub history: u64,
    /// Replicas fit to serve reads: online, synced and within the lag limit.
    pub replicas: Vec<Node>,
    /// In a Cluster, the other replicas that answer. A change of users must reach them too.
    pub unfit_replicas: Vec<Node>,
    /// In a Cluster, how many replicas do not answer.
    pub lost_replicas: usize,
    pub epoch: u64,
    pub gate: Gate,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Table {
    /// One for a Sentinel group. For a Cluster, one for each master, even one without slots, in
    /// an order that only changes when the set of shards does.
    pub shards: Vec<Shard>,
    /// `None` for a Sentinel group.
    pub slots: Option<Arc<Slots>>,
    /// Nodes judged to be down. Once one is replaced, its replies are not waited for.
    pub down: Vec<SocketAddr>,
}

/// A [`Shard::history`], from an id that a server makes up when it starts.
pub fn history_of(id: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(id)
}

impl Table {
    /// Whether every slot has a usable master.
    pub fn is_ready(&self) -> bool {
        let usable = |index: usize| self.shards.get(index).is_some_and(|it| it.master.is_some());
        match &self.slots {
            Some(slots) => slots.iter().all(|owner| owner.is_some_and(|it| usable(it.into()))),
            None => usable(0),
        }
    }
}
