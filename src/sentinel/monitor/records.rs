//! What the monitor tells on the Sentinel port.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::durable::Authority;
use super::fleet::Fleet;
use super::leadership::Leadership;
use super::members::{Endpoint, Node};
use super::messages::{Activity, Vote};
#[cfg(test)]
use super::messages::{Report, VoterKind};
use super::status;
use crate::net::Address;
use crate::report::Trouble;
use crate::resp::{ServerRole, UpstreamLink};

/// The fields of one entry of `SENTINEL MASTERS`, `REPLICAS` or `SENTINELS`.
pub type Record = Vec<(&'static str, String)>;

/// The figures of `INFO` and `SENTINEL CKQUORUM`.
#[derive(Clone, Debug)]
pub struct Summary {
    pub status: &'static str,
    pub replicas: usize,
    pub voters: usize,
    pub usable_voters: usize,
    pub quorum: usize,
    /// A failover of ours is under way, or has been asked for.
    pub is_leading: bool,
    pub tilted_for: Option<Duration>,
    /// Why a failover would not succeed now.
    pub foresight: Option<Trouble>,
}

/// What another voter learns from [`master`].
#[cfg(test)]
pub fn report(fleet: &Fleet, activity: Activity, now: Instant) -> Option<Report> {
    let master = fleet.master()?;
    let silent_since = master.endpoint().silent_since();
    Some(Report {
        kind: if fleet.cx.is_peer() { VoterKind::Peer } else { VoterKind::Observer },
        master: fleet.announced(master.key()),
        filed_under: fleet.announced(master.key()),
        run_id: master.info().run_id.clone(),
        config_epoch: fleet.durable.config_epoch(),
        is_forced: fleet.durable.authority() == Authority::Force,
        trusts_run: fleet.detector.trusts_master(),
        disowns_run: master.belonging().is_stranger(),
        sees_down: fleet.detector.sees_master_down(),
        silence: silent_since.map_or(Duration::ZERO, |since| now.saturating_duration_since(since)),
        activity,
        vote: Some(fleet.durable.recorded_vote()),
    })
}

pub fn summary(fleet: &Fleet, is_leading: bool) -> Summary {
    let live = fleet.voters.known().filter(|voter| !voter.endpoint().is_down()).count();
    let can_vote = fleet.cx.is_peer() && !fleet.durable.disk_is_failing();
    Summary {
        status: match (fleet.detector.has_failed(), fleet.detector.is_down()) {
            (true, _) => "odown",
            (false, true) => "sdown",
            (false, false) => "ok",
        },
        replicas: fleet.replicas().count(),
        voters: fleet.electorate(),
        usable_voters: live + usize::from(can_vote),
        quorum: fleet.cx.policy().master.quorum,
        is_leading,
        tilted_for: fleet.detector.tilted_since().map(|since| fleet.cx.since(since)),
        foresight: status::foresight(fleet),
    }
}

/// The age and the text of the latest `INFO` of the master, and then of each replica.
pub fn info_cache(fleet: &Fleet, now: Instant) -> Vec<Option<(Duration, Bytes)>> {
    let cached = |node: &Node| {
        let (asked_at, text) = node.whole_info()?;
        Some((now.saturating_duration_since(*asked_at), text.clone()))
    };
    fleet.master().into_iter().chain(fleet.replicas()).map(cached).collect()
}

pub fn master(fleet: &Fleet, activity: Activity, now: Instant) -> Option<Record> {
    let (master, policy, detector) = (fleet.master()?, fleet.cx.policy(), &fleet.detector);
    let flags = [
        ("s_down", detector.is_down()),
        ("o_down", detector.has_failed()),
        ("master", true),
        ("disconnected", !master.endpoint().is_connected()),
        ("failover_in_progress", activity != Activity::Idle),
    ];
    let down = [detector.down_since(), detector.failed_since()];
    let mut record = node(fleet, now, master, policy.name.clone(), &flags, down);
    record.extend(match activity {
        Activity::Idle => None,
        Activity::Electing => Some(("failover-state", "wait_start".to_owned())),
        Activity::Promoting => Some(("failover-state", "wait_promotion".to_owned())),
        Activity::Repointing => Some(("failover-state", "reconf_slaves".to_owned())),
    });
    record.extend([
        ("config-epoch", fleet.durable.config_epoch().to_string()),
        ("num-slaves", fleet.replicas().count().to_string()),
        ("num-other-sentinels", fleet.voters.known().count().to_string()),
        ("quorum", policy.master.quorum.to_string()),
        ("failover-timeout", policy.master.failover_timeout.as_millis().to_string()),
        ("parallel-syncs", policy.master.parallel_syncs.to_string()),
        // The rest is ours alone.
        ("proxy-role", if fleet.cx.is_peer() { "peer" } else { "observer" }.to_owned()),
        ("ack-replicas", policy.ack_replicas.to_string()),
        ("write-lease", policy.master.write_lease.as_millis().to_string()),
    ]);
    record.extend(vote(fleet.durable.recorded_vote()));
    if detector.trusts_master() {
        record.push(("trusted", "1".to_owned()));
    }
    if master.belonging().is_stranger() {
        record.push(("stranger", "1".to_owned()));
    }
    if fleet.durable.authority() == Authority::Force {
        record.push(("forced", "1".to_owned()));
    }
    Some(record)
}

pub fn replicas(fleet: &Fleet, leadership: &Leadership, now: Instant) -> Vec<Record> {
    let is_announced = |node: &&Node| node.info().upstream.as_ref().is_none_or(|to| to.announced);
    let record = |node: &Node| replica(fleet, now, node, leadership.has_chosen(node.key()));
    fleet.replicas().filter(is_announced).map(record).collect()
}

fn replica(fleet: &Fleet, now: Instant, replica: &Node, is_chosen: bool) -> Record {
    let is_old = |since: &Instant| fleet.cx.since(*since) > fleet.cx.timing().down_after;
    let down_since =
        replica.endpoint().down_since().or(replica.health().disk_error_since().filter(is_old));
    let down_since =
        down_since.or(replica.belonging().is_stranger().then_some(replica.placed_at()));
    let flags = [
        ("s_down", down_since.is_some()),
        ("slave", true),
        ("disconnected", !replica.endpoint().is_connected()),
        ("promoted", is_chosen),
    ];
    let upstream = replica.info().upstream.clone().unwrap_or_default();
    let unlinked_for = match upstream.link {
        UpstreamLink::Up => "0".to_owned(),
        UpstreamLink::Down(seconds) => (seconds * 1000).to_string(),
        UpstreamLink::NeverUp => "-1000".to_owned(),
    };
    let name = fleet.announced(replica.key()).to_string();
    let mut record = node(fleet, now, replica, name, &flags, [down_since, None]);
    record.extend([
        ("master-link-down-time", unlinked_for),
        ("master-link-status", if replica.is_linked() { "ok" } else { "err" }.to_owned()),
        ("master-host", if upstream.host.is_empty() { "?".to_owned() } else { upstream.host }),
        ("master-port", upstream.port.to_string()),
        ("slave-priority", replica.priority().to_string()),
        ("slave-repl-offset", replica.info().offset.to_string()),
        ("replica-announced", "1".to_owned()),
    ]);
    record
}

pub fn voters(fleet: &Fleet, now: Instant) -> Vec<Record> {
    let records = fleet.voters.iter().filter_map(|voter| {
        let (id, endpoint) = (voter.id()?.to_string(), voter.endpoint());
        let flags = [
            ("s_down", endpoint.is_down()),
            ("sentinel", true),
            ("disconnected", !endpoint.is_connected() || voter.is_displaced()),
        ];
        let mut record = head(id.clone(), voter.announced_address(), id, &flags);
        let down = [endpoint.down_since(), None];
        record.extend(link(fleet, now, endpoint, Some(voter.report_at()), down));
        record.push(("last-hello-message", age(now, voter.hello_at())));
        record.extend(vote(voter.report().and_then(|report| report.vote).unwrap_or_default()));
        Some(record)
    });
    records.collect()
}

/// Since when it is subjectively down, and objectively.
type Down = [Option<Instant>; 2];

fn node(
    fleet: &Fleet,
    now: Instant,
    node: &Node,
    name: String,
    flags: &[(&str, bool)],
    down: Down,
) -> Record {
    let is_master =
        node.info().role.map_or(fleet.is_master(node.key()), |role| role == ServerRole::Master);
    let mut record = head(name, &fleet.announced(node.key()), node.info().run_id.clone(), flags);
    record.extend(link(fleet, now, node.endpoint(), node.info_at(), down));
    record.extend([
        ("info-refresh", age(now, node.info_at())),
        ("role-reported", if is_master { "master" } else { "slave" }.to_owned()),
        ("role-reported-time", age(now, Some(node.placed_at()))),
    ]);
    record
}

fn link(
    fleet: &Fleet,
    now: Instant,
    endpoint: &Endpoint,
    answered_at: Option<Instant>,
    down: Down,
) -> Record {
    let mut record = vec![
        ("link-pending-commands", endpoint.unanswered().to_string()),
        ("link-refcount", "1".to_owned()),
        ("last-ping-sent", age(now, endpoint.silent_since())),
        ("last-ok-ping-reply", age(now, answered_at)),
        ("last-ping-reply", age(now, answered_at)),
    ];
    let times = ["s-down-time", "o-down-time"].into_iter().zip(down);
    record.extend(times.filter_map(|(field, since)| Some((field, age(now, Some(since?))))));
    record.push(("down-after-milliseconds", fleet.cx.timing().down_after.as_millis().to_string()));
    record
}

fn head(name: String, address: &Address, run_id: String, flags: &[(&str, bool)]) -> Record {
    let flags: Vec<&str> =
        flags.iter().filter_map(|&(flag, is_set)| is_set.then_some(flag)).collect();
    vec![
        ("name", name),
        ("ip", address.host.clone()),
        ("port", address.port.to_string()),
        ("runid", run_id),
        ("flags", flags.join(",")),
    ]
}

fn vote(vote: Vote) -> [(&'static str, String); 2] {
    [
        ("voted-leader", vote.candidate.map_or("?".to_owned(), String::from)),
        ("voted-leader-epoch", vote.epoch.to_string()),
    ]
}

fn age(now: Instant, time: Option<Instant>) -> String {
    time.map_or(0, |time| now.saturating_duration_since(time).as_millis()).to_string()
}
