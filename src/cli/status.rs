//! `proxy status`.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use super::{Failure, admin_port, printable};
use crate::admin::{GroupView, Health, Problem, ShardView, Status};
use crate::config::{self, Loaded, Purpose};
use crate::report::{ElectionStatus, FailoverRecord, NodeStatus};

pub fn show(path: &Path, json: bool) -> Result<String, Failure> {
    let Loaded { config, warnings, .. } = config::load(path, Purpose::Locate)?;
    warnings.messages().for_each(|mistake| super::note("warning", &mistake));
    let (status, body) =
        admin_port::status(&config).map_err(|error| Failure::Other(error.to_string()))?;
    if json {
        return Ok(body);
    }
    Ok(describe(&status).iter().map(|line| printable(line.trim_end()) + "\n").collect())
}

fn describe(status: &Status) -> Vec<String> {
    let Status { version, role, pid, .. } = status;
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let state = if status.draining { "draining" } else { headline(status.ready, status.health) };
    let mut lines = vec![format!("proxy {version}, {role}, pid {pid}, up {uptime}: {state}")];
    lines.extend(status.problems.iter().flat_map(describe_problem));
    lines.extend(status.groups.iter().flat_map(describe_group));
    lines
}

fn headline(ready: bool, health: Health) -> &'static str {
    match (ready, health) {
        (false, _) => "NOT READY",
        (true, Health::Failing) => "ready, but NOT TAKING WRITES",
        (true, Health::Degraded) => "ready, but DEGRADED",
        (true, Health::Healthy) => "ready",
    }
}

fn describe_problem(Problem { subject, trouble, .. }: &Problem) -> [String; 2] {
    [format!("  ! {subject}: {}", trouble.cause), format!("    Fix: {}", trouble.fix)]
}

fn describe_group(group: &GroupView) -> Vec<String> {
    let mut facts = vec![
        ["write gate".into(), group.gate.state.name().to_owned()],
        ["clients".into(), group.clients.to_string()],
        ["held requests".into(), group.held_requests.to_string()],
        ["current epoch".into(), group.current_epoch.to_string()],
    ];
    // A proxy of an older release lists no problems.
    if let Some(reason) = group.gate.reason.as_ref().filter(|_| group.problems.is_empty()) {
        facts[0][1] += &format!(": {reason}");
    }
    let mut tables = Vec::new();
    if let Some(election) = &group.election {
        for ShardView { status, .. } in &group.shards {
            facts.push(["config epoch".into(), status.config_epoch.to_string()]);
            facts.push(["good replicas".into(), status.good_replicas.to_string()]);
        }
        facts.push(["voters".into(), describe_margin(election)]);
        facts.push(["failover".into(), describe_foresight(election)]);
        tables.extend([nodes(&group.shards), voters(election)]);
    } else {
        tables.extend([shards(&group.shards), nodes(&group.shards)]);
    }
    tables.push(failovers(&group.failovers));

    let mut lines = vec![String::new(), title(group)];
    lines.extend(group.problems.iter().flat_map(describe_problem));
    lines.extend((!group.problems.is_empty()).then(String::new));
    lines.extend(align(&facts));
    for table in tables.into_iter().filter(|table| table.len() > 1) {
        lines.push(String::new());
        lines.extend(table);
    }
    lines
}

fn title(group: &GroupView) -> String {
    let GroupView { name, listen, .. } = group;
    let port = if listen.is_empty() { ", no data port".into() } else { format!(" on {listen}") };
    let reads = group.read_listen.as_ref().map(|reads| format!(", replica reads on {reads}"));
    format!("{name}{port}{}: {}", reads.unwrap_or_default(), headline(group.ready, group.health))
}

fn describe_margin(election: &ElectionStatus) -> String {
    let ElectionStatus { voters, quorum, votes_needed, margin, .. } = election;
    if voters.is_empty() {
        return "none known".to_owned();
    }
    let up = voters.iter().filter(|voter| voter.up).count();
    let warning = if *margin == 0 { " (no voter to spare)" } else { "" };
    let all = voters.len();
    format!("{up} of {all} up, quorum {quorum}, {votes_needed} needed, margin {margin}{warning}")
}

fn describe_foresight(election: &ElectionStatus) -> String {
    match (&election.blocked, &election.foresight) {
        (Some(reason), _) => format!("blocked: {reason}"),
        (None, None) if election.margin >= 0 => "would succeed now".to_owned(),
        (None, _) => "not assured".to_owned(),
    }
}

fn nodes(shards: &[ShardView]) -> Vec<String> {
    let figure =
        |value: Option<u64>, unit: &str| value.map_or("-".into(), |value| format!("{value}{unit}"));
    let row = |role: &str, node: &NodeStatus| {
        let (offset, lag) = (figure(node.offset, ""), figure(node.lag_seconds, "s"));
        [role.to_owned(), node.address.clone(), node.state.clone(), offset, lag]
    };
    let rows = shards.iter().flat_map(|ShardView { status, .. }| {
        let master = status.master.iter().map(|node| row("master", node));
        master.chain(status.replicas.iter().map(|node| row("replica", node)))
    });
    table(["ROLE", "ADDRESS", "STATE", "OFFSET", "LAG"], rows)
}

fn shards(shards: &[ShardView]) -> Vec<String> {
    let rows = shards.iter().enumerate().map(|(index, ShardView { status, gate })| {
        let ranges = status.slots.iter().map(|(first, last)| format!("{first}-{last}"));
        [
            index.to_string(),
            status.master.as_ref().map_or("-".into(), |node| node.address.clone()),
            status.config_epoch.to_string(),
            status.good_replicas.to_string(),
            gate.state.name().to_owned(),
            ranges.collect::<Vec<_>>().join(" "),
        ]
    });
    table(["SHARD", "MASTER", "EPOCH", "GOOD REPLICAS", "GATE", "SLOTS"], rows)
}

fn voters(election: &ElectionStatus) -> Vec<String> {
    let rows = election.voters.iter().map(|voter| {
        let state = if voter.up { "up" } else { "DOWN" };
        let myself = if voter.myself { "this proxy" } else { "" };
        let kind = voter.kind.clone().unwrap_or_else(|| "-".into());
        [voter.address.clone(), state.into(), kind, voter.id.clone(), myself.into()]
    });
    table(["VOTER", "STATE", "KIND", "ID", ""], rows)
}

fn failovers(records: &[FailoverRecord]) -> Vec<String> {
    let rows = records.iter().rev().map(|record| {
        let began = UNIX_EPOCH + Duration::from_millis(record.started_unix_ms);
        let phases =
            record.phases.iter().map(|phase| format!("{} {}ms", phase.name, phase.milliseconds));
        [
            humantime::format_rfc3339_seconds(began).to_string(),
            record.epoch.to_string(),
            record.from.clone(),
            record.to.clone().unwrap_or_else(|| "-".into()),
            record.outcome.clone(),
            phases.collect::<Vec<_>>().join(", "),
        ]
    });
    table(["FAILOVER", "EPOCH", "FROM", "TO", "OUTCOME", "PHASES"], rows)
}

fn table<const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Vec<String> {
    align(&std::iter::once(headings.map(String::from)).chain(rows).collect::<Vec<_>>())
}

fn align<const N: usize>(rows: &[[String; N]]) -> Vec<String> {
    const WIDEST: usize = 64;
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0).min(WIDEST));
    let pad = |(cell, width): (&String, usize)| format!("  {cell:width$}");
    rows.iter().map(|row| row.iter().zip(widths).map(pad).collect()).collect()
}
