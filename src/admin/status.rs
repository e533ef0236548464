//! The JSON of `/status`, which the page and `proxy status` also read.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::{Group, Health, Problem, problems};
use crate::report::{
    ElectionStatus, FailoverRecord, GroupStatus, SeedStatus, ShardStatus, Traffic, Trouble,
};
use crate::routing::{Shard, Verdict, WaitReason};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub role: String,
    pub uptime_seconds: u64,
    pub ready: bool,
    pub draining: bool,
    pub reload_error: Option<String>,
    pub restart_needed: Vec<String>,
    pub groups: Vec<GroupView>,
    /// The worst of the process and its groups.
    #[serde(default)]
    pub health: Health,
    /// Of the process. Each group has its own.
    #[serde(default)]
    pub problems: Vec<Problem>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupView {
    pub name: String,
    /// `master` or `cluster`.
    pub kind: String,
    /// Empty for a group without a data port.
    pub listen: String,
    pub read_listen: Option<String>,
    pub ready: bool,
    pub clients: u64,
    pub held_requests: u64,
    /// The gate of the shard that is worst off.
    pub gate: GateView,
    pub current_epoch: u64,
    pub shards: Vec<ShardView>,
    pub election: Option<ElectionStatus>,
    pub master_switches: u64,
    pub failover_seconds: f64,
    pub failovers: Vec<FailoverRecord>,
    #[serde(default)]
    pub seeds: Vec<SeedStatus>,
    #[serde(default)]
    pub troubles: Vec<Trouble>,
    #[serde(default)]
    pub health: Health,
    /// Every trouble above, and what follows from the states of the gate, nodes and voters.
    #[serde(default)]
    pub problems: Vec<Problem>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShardView {
    #[serde(flatten)]
    pub status: ShardStatus,
    pub gate: GateView,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GateView {
    pub state: GateState,
    pub reason: Option<String>,
    pub fix: Option<String>,
}

/// What happens to a write now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum GateState {
    Open,
    Holding,
    Refusing,
}

impl GateState {
    pub const ALL: [Self; 3] = [Self::Open, Self::Holding, Self::Refusing];

    pub fn name(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Holding => "holding",
            Self::Refusing => "refusing",
        }
    }

    pub(super) fn fate_of_writes(self) -> &'static str {
        match self {
            Self::Open => "writes pass",
            Self::Holding => "writes wait",
            Self::Refusing => "writes are refused",
        }
    }
}

impl GateView {
    /// Of the shard that is worst off. A Cluster's master without slots does not count.
    pub(super) fn worst_of(group: &Group, now: Instant) -> Self {
        let (table, replicas_needed) = (group.routes.load(), group.settings.min_replicas_to_write);
        let mut serving: Vec<usize> = match &table.slots {
            Some(slots) => {
                slots.chunk_by(|a, b| a == b).filter_map(|run| run[0].map(usize::from)).collect()
            }
            None => vec![0],
        };
        serving.sort_unstable();
        serving.dedup();
        let gates =
            serving.iter().map(|&index| Self::of(table.shards.get(index), replicas_needed, now));
        gates.max_by_key(|gate| gate.state).unwrap_or_else(|| Self::of(None, replicas_needed, now))
    }

    /// `None` while it is open.
    pub(super) fn trouble(&self) -> Option<Trouble> {
        Some(Trouble::new(self.reason.as_ref()?, self.fix.as_ref()?))
    }

    fn of(shard: Option<&Shard>, replicas_needed: usize, now: Instant) -> Self {
        let served = shard.filter(|shard| shard.master.is_some());
        let (state, reason, fix) = match served.map(|shard| shard.gate.verdict(now)) {
            Some(Verdict::Open) => return Self { state: GateState::Open, reason: None, fix: None },
            Some(Verdict::Wait(reason @ WaitReason::Lease)) => (
                GateState::Holding,
                reason.to_string(),
                "let this proxy reach a majority of the voters, or every replica",
            ),
            Some(Verdict::Wait(reason)) => {
                (GateState::Holding, reason.to_string(), "wait; this ends by itself")
            }
            Some(Verdict::Refuse) => (
                GateState::Refusing,
                format!("too few good replicas (min-replicas-to-write is {replicas_needed})"),
                "bring a replica back, or lower that key and send SIGHUP",
            ),
            None => (
                GateState::Holding,
                "there is no usable master".to_owned(),
                "mend the group's other problems, or wait for the failover",
            ),
        };
        Self { state, reason: Some(reason), fix: Some(fix.to_owned()) }
    }
}

impl Status {
    /// Fills in `health` and `problems` from the rest.
    pub(super) fn diagnosed(mut self) -> Self {
        self.problems = problems::of_process(&self);
        let groups = self.groups.iter().map(|group| group.health);
        self.health = groups.fold(Health::of(&self.problems), Health::max);
        self
    }
}

impl GroupView {
    pub(super) fn new(
        group: &Group,
        status: GroupStatus,
        traffic: &Traffic,
        ready: bool,
        now: Instant,
    ) -> Self {
        let (settings, table) = (&group.settings, group.routes.load());
        let gate = |shard| GateView::of(shard, settings.min_replicas_to_write, now);
        let shards = status.shards.into_iter().enumerate();
        let shards: Vec<ShardView> = shards
            .map(|(index, status)| ShardView::new(status, gate(table.shards.get(index))))
            .collect();
        let mut view = Self {
            name: settings.name.clone(),
            kind: if group.follower.is_some() { "cluster" } else { "master" }.to_owned(),
            listen: settings.listen.iter().map(|listen| listen.address.to_string()).collect(),
            read_listen: settings.read_listen.as_ref().map(|listen| listen.address.to_string()),
            ready,
            clients: traffic.clients,
            held_requests: traffic.held_requests,
            gate: GateView::worst_of(group, now),
            current_epoch: status.current_epoch,
            shards,
            election: status.election,
            master_switches: status.master_switches,
            failover_seconds: status.failover_seconds,
            failovers: status.failovers,
            seeds: status.seeds,
            troubles: status.troubles,
            health: Health::Healthy,
            problems: Vec::new(),
        };
        view.problems = problems::of_group(&view);
        view.health = Health::of(&view.problems);
        view
    }
}

impl ShardView {
    fn new(mut status: ShardStatus, gate: GateView) -> Self {
        // Lag is the master's figure, and its last one would look healthy for ever.
        if !status.master.as_ref().is_some_and(|master| master.up) {
            status.replicas.iter_mut().for_each(|replica| replica.lag_seconds = None);
        }
        Self { status, gate }
    }

    pub fn slot_count(&self) -> u64 {
        self.status.slots.iter().map(|&(first, last)| u64::from(last - first) + 1).sum()
    }
}

/// A Cluster's master without slots is a shard too, but no request depends on it.
pub fn serving(shards: &[ShardView], is_cluster: bool) -> impl Iterator<Item = &ShardView> {
    shards.iter().filter(move |shard| !is_cluster || !shard.status.slots.is_empty())
}
