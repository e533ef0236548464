//! The control plane's view of a group. Field names are the JSON of `/status`.

use serde::{Deserialize, Serialize};

use super::Trouble;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct GroupStatus {
    pub name: String,
    pub current_epoch: u64,
    /// In the order of the routing table's shards.
    pub shards: Vec<ShardStatus>,
    /// `None` for a Cluster.
    pub election: Option<ElectionStatus>,
    pub master_switches: u64,
    /// The sum of the durations of all failovers seen.
    pub failover_seconds: f64,
    /// The latest few, newest last.
    pub failovers: Vec<FailoverRecord>,
    /// Configured addresses that are in trouble, and are not known as a node or a voter.
    #[serde(default)]
    pub seeds: Vec<SeedStatus>,
    /// What is wrong with the group as a whole.
    #[serde(default)]
    pub troubles: Vec<Trouble>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SeedStatus {
    pub address: String,
    pub trouble: Trouble,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ShardStatus {
    /// The node that should be master, usable or not.
    pub master: Option<NodeStatus>,
    pub replicas: Vec<NodeStatus>,
    pub config_epoch: u64,
    pub good_replicas: usize,
    /// Inclusive ranges. Empty for a Sentinel group.
    pub slots: Vec<(u16, u16)>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeStatus {
    pub address: String,
    pub up: bool,
    /// A word or two for an operator, such as `online`, `syncing` or `down`.
    pub state: String,
    pub offset: Option<u64>,
    pub lag_seconds: Option<u64>,
    #[serde(default)]
    pub trouble: Option<Trouble>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ElectionStatus {
    /// This process is among them if it is a peer.
    pub voters: Vec<VoterStatus>,
    pub quorum: usize,
    /// The larger of the quorum and a majority of all voters, dead ones included.
    pub votes_needed: usize,
    /// How many more voters can be lost before no failover is possible. Negative: too few already.
    pub margin: i64,
    pub votes_granted: u64,
    /// Why a failover that is due has not happened.
    pub blocked: Option<String>,
    /// Why a failover would not succeed if the master failed now. `None` if it would.
    #[serde(default)]
    pub foresight: Option<Trouble>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct VoterStatus {
    pub id: String,
    pub address: String,
    pub up: bool,
    pub myself: bool,
    /// `peer` or `stock`. `None` until it has answered.
    #[serde(default)]
    pub kind: Option<String>,
    #[serde(default)]
    pub trouble: Option<Trouble>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FailoverRecord {
    pub started_unix_ms: u64,
    pub epoch: u64,
    pub from: String,
    pub to: Option<String>,
    /// `switched`, or why not.
    pub outcome: String,
    pub phases: Vec<Phase>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Phase {
    pub name: String,
    pub milliseconds: u64,
}
