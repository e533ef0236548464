//! What the monitor tells `proxy status`, the status page and the metrics.

use std::time::{Duration, Instant};

use super::Monitor;
use super::gate::listing;
use super::restart::Standing;
use crate::net::Address;
use crate::report::{ElectionStatus, GroupStatus, NodeStatus, ShardStatus, VoterStatus};

impl Monitor {
    pub fn status(&self, now: Instant, unix_time: Duration) -> GroupStatus {
        let others = (0..self.nodes.len()).filter(|&it| self.master != Some(it));
        let shard = ShardStatus {
            master: self.master.map(|master| self.node_status(master)),
            replicas: others.map(|it| self.node_status(it)).collect(),
            config_epoch: self.config_epoch,
            good_replicas: (self.master.filter(|&it| self.is_usable(it)))
                .map_or(0, |master| self.good_replicas(master)),
            slots: Vec::new(),
        };
        GroupStatus {
            name: self.policy.name.clone(),
            current_epoch: self.current_epoch,
            shards: vec![shard],
            election: Some(self.election_status()),
            master_switches: self.timeline.switches,
            failover_seconds: self.timeline.total.as_secs_f64(),
            failovers: self.timeline.records(now, unix_time),
            ..GroupStatus::default()
        }
    }

    fn node_status(&self, index: usize) -> NodeStatus {
        let node = &self.nodes[index];
        let is_master = self.master == Some(index);
        let state = match &node.info.upstream {
            _ if node.endpoint.is_down => "down",
            _ if !node.endpoint.is_live() => "connecting",
            _ if node.info.loading => "loading",
            _ if is_master && self.standing == Standing::Lost => "lost its data",
            _ if node.is_fenced() => "fenced",
            None if is_master && !self.is_contested() => "online",
            None => "claims master",
            Some(_) if is_master => "claims replica",
            Some(_) if !self.follows_master(node) => "follows another",
            Some(_) if node.is_linked() => "online",
            Some(upstream) if upstream.syncing => "syncing",
            Some(_) => "link down",
        };
        NodeStatus {
            address: node.endpoint.address.to_string(),
            up: node.endpoint.is_live(),
            state: state.to_owned(),
            offset: node.info_at.map(|_| node.info.offset),
            lag_seconds: self.master.and_then(|it| listing(node, &self.nodes[it])).map(|it| it.lag),
        }
    }

    fn election_status(&self) -> ElectionStatus {
        let myself = self.identity.announce.as_ref().map(|announce| {
            let local = || self.nodes.iter().find_map(|it| Some(it.endpoint.local?.to_string()));
            let host = announce.host.clone().or_else(local).unwrap_or_default();
            VoterStatus {
                id: self.identity.id.to_string(),
                address: Address::new(host, announce.port).to_string(),
                up: !self.ballot.disk_is_failing,
                myself: true,
                kind: Some("peer".to_owned()),
                trouble: None,
            }
        });
        let others = self.voters.iter().filter_map(|voter| {
            Some(VoterStatus {
                id: voter.id?.to_string(),
                address: voter.endpoint.address.to_string(),
                up: voter.endpoint.is_live(),
                myself: false,
                kind: voter
                    .report
                    .as_ref()
                    .map(|_| if voter.is_peer() { "peer" } else { "stock" }.to_owned()),
                trouble: None,
            })
        });
        let voters: Vec<VoterStatus> = myself.into_iter().chain(others).collect();
        let blocked = if self.ballot.disk_is_failing {
            Some("the state file cannot be written".to_owned())
        } else if self.is_contested() {
            Some("two nodes claim to be master, and no Sentinel says which is".to_owned())
        } else {
            self.candidacy.obstacle.clone()
        };
        ElectionStatus {
            quorum: self.policy.master.quorum,
            votes_needed: self.votes_needed(),
            margin: voters.iter().filter(|it| it.up).count() as i64 - self.votes_needed() as i64,
            voters,
            votes_granted: self.ballot.granted,
            blocked,
            foresight: None,
        }
    }
}
