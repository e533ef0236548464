//! What one shard's probes amount to: its route, its write gate and its status.

use std::time::Duration;

use super::member::{Answer, Member};
use super::nodes::{Health, SlotRange};
use crate::config::GroupSettings;
use crate::report::{NodeStatus, ShardStatus};
use crate::resp::{AttachedReplica, Info, UpstreamLink};
use crate::routing::{Evidence, Gate, Shard, history_of};

pub struct ShardFacts<'a> {
    pub settings: &'a GroupSettings,
    pub master: &'a Member,
    pub replicas: Vec<&'a Member>,
}

impl ShardFacts<'_> {
    pub fn route(&self) -> Shard {
        let answer = self.master.master_answer();
        let readable = self.replicas.iter().filter(|replica| self.replica_state(replica) == ONLINE);
        let live = self.replicas.iter().filter(|replica| replica.live_answer().is_some());
        let unfit = live.clone().filter(|replica| self.replica_state(replica) != ONLINE);
        Shard {
            history: answer.map_or(0, |answer| history_of(&answer.info.replication_id)),
            unfit_replicas: unfit.filter_map(|replica| replica.node()).collect(),
            lost_replicas: self.replicas.len() - live.count(),
            master: answer.and_then(|_| self.master.node()),
            confirmed_at: answer.map(|answer| answer.asked_at),
            replicas: readable.filter_map(|replica| replica.node()).collect(),
            epoch: self.master.epoch,
            gate: Gate {
                replicas: answer
                    .map_or(Evidence::NotNeeded, |answer| self.replica_evidence(answer)),
                replicas_attaching_until: self.master.attaching_until,
                lease: Evidence::NotNeeded,
                // It may still answer us, but what it accepts now is lost in the election.
                failover_under_way: self.master.health == Health::Failed
                    && self.replicas.iter().any(|replica| replica.health != Health::Failed),
            },
        }
    }

    pub fn status(&self, slots: &[SlotRange]) -> ShardStatus {
        let answer = self.master.master_answer();
        let state = trouble(self.master).unwrap_or(answer.map_or("demoted", |_| ONLINE));
        let replica_status = |replica: &&Member| NodeStatus {
            lag_seconds: answer
                .and_then(|found| attachment(&found.info, replica))
                .map(|found| found.lag),
            ..node_status(replica, self.replica_state(replica))
        };
        ShardStatus {
            master: Some(node_status(self.master, state)),
            replicas: self.replicas.iter().map(replica_status).collect(),
            config_epoch: self.master.epoch,
            good_replicas: answer.map_or(0, |answer| good_replicas(&answer.info, self.settings)),
            slots: slots.to_vec(),
        }
    }

    fn replica_evidence(&self, answer: &Answer) -> Evidence {
        if !gate_is_on(self.settings) {
            Evidence::NotNeeded
        } else if good_replicas(&answer.info, self.settings) < self.settings.min_replicas_to_write {
            Evidence::Missing
        } else {
            let until = answer.asked_at.checked_add(self.settings.min_replicas_max_lag);
            until.map_or(Evidence::NotNeeded, Evidence::Until)
        }
    }

    fn replica_state(&self, replica: &Member) -> &'static str {
        let (None, Some(Answer { info, .. })) = (trouble(replica), replica.live_answer()) else {
            return trouble(replica).unwrap_or("down");
        };
        let link_is_up =
            info.upstream.as_ref().is_some_and(|master| master.link == UpstreamLink::Up);
        let master = self.master.master_answer().map(|answer| &answer.info);
        let Some(master) =
            master.filter(|master| link_is_up && master.replication_id == info.replication_id)
        else {
            let syncing = info.upstream.as_ref().is_some_and(|master| master.syncing);
            return if syncing { "syncing" } else { "detached" };
        };
        let good =
            |attached: &AttachedReplica| is_good(attached, self.settings.min_replicas_max_lag);
        let within_lag = match attachment(master, replica) {
            Some(attached) => good(attached),
            // Behind address translation we cannot tell which of the master's replicas it is.
            None => !master.replicas.is_empty() && master.replicas.iter().all(good),
        };
        if within_lag { ONLINE } else { "lagging" }
    }
}

const ONLINE: &str = "online";

/// As in Redis, a zero in either setting turns the gate off.
pub fn gate_is_on(settings: &GroupSettings) -> bool {
    settings.min_replicas_to_write > 0 && !settings.min_replicas_max_lag.is_zero()
}

pub fn good_replicas(master: &Info, settings: &GroupSettings) -> usize {
    master.replicas.iter().filter(|replica| is_good(replica, settings.min_replicas_max_lag)).count()
}

fn is_good(replica: &AttachedReplica, max_lag: Duration) -> bool {
    replica.online && (max_lag.is_zero() || replica.lag <= max_lag.as_secs())
}

/// The line about `replica` in its master's `INFO`.
fn attachment<'a>(master: &'a Info, replica: &Member) -> Option<&'a AttachedReplica> {
    let (address, socket) = (&replica.endpoint.as_ref()?.address, replica.answer.as_ref()?.socket);
    master.replicas.iter().find(|line| {
        line.port == socket.port()
            && (line.host == address.host || line.host.parse() == Ok(socket.ip()))
    })
}

fn trouble(member: &Member) -> Option<&'static str> {
    match (member.health, member.live_answer()) {
        (Health::Failed, _) => Some("failed"),
        (_, Some(_)) => None,
        (Health::Suspected, None) => Some("suspected"),
        (Health::Fine, None) => Some("down"),
    }
}

fn node_status(member: &Member, state: &str) -> NodeStatus {
    NodeStatus {
        address: member.name(),
        up: member.live_answer().is_some(),
        state: state.to_owned(),
        offset: member.live_answer().map(|answer| answer.info.offset),
        trouble: member.failure.clone(),
        ..NodeStatus::default()
    }
}
