//! `proxy status`.

use std::io::{self, Read, Write};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use socket2::{SockAddr, Socket, Type};

use super::remote::reachable;
use super::{Failure, printable};
use crate::admin::{GroupView, ShardView, Status};
use crate::config::{self, Loaded, Purpose};
use crate::net::ListenAddress;
use crate::report::{ElectionStatus, FailoverRecord, NodeStatus};

const PATIENCE: Duration = Duration::from_secs(5);
const LARGEST_STATUS: u64 = 64 << 20;

pub fn show(path: &Path, json: bool) -> Result<String, Failure> {
    let Loaded { config, warnings, .. } = config::load(path, Purpose::Locate)?;
    warnings.messages().for_each(|mistake| super::note("warning", &mistake));
    let address = &config.admin.listen;
    let response = fetch(address).map_err(|error| {
        Failure::Other(format!("no answer from {address}: {error}. Is the proxy running?"))
    })?;
    let body = response.split_once("\r\n\r\n").map_or("", |(_, body)| body);
    let status: Status = serde_json::from_str(body)
        .map_err(|_| Failure::Other(format!("{address} is not the admin port of a proxy")))?;
    let mut listeners = config.listeners().map(|listen| listen.address.to_string());
    if config.admin.optional && !listeners.any(|it| status.groups.iter().any(|g| g.listen == it)) {
        let advice = "give this one its own `listen` in [admin]";
        return Err(Failure::Other(format!("{address} belongs to another proxy; {advice}")));
    }
    if json {
        return Ok(body.to_owned());
    }
    Ok(describe(&status).iter().map(|line| printable(line.trim_end()) + "\n").collect())
}

fn fetch(address: &ListenAddress) -> io::Result<String> {
    let target = match address {
        ListenAddress::Tcp(socket) => reachable(*socket).into(),
        ListenAddress::Unix(path) => SockAddr::unix(path)?,
    };
    let mut socket = Socket::new(target.domain(), Type::STREAM, None)?;
    socket.connect_timeout(&target, PATIENCE)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.write_all(b"GET /status HTTP/1.0\r\n\r\n")?;
    io::read_to_string(socket.take(LARGEST_STATUS)).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => io::ErrorKind::TimedOut.into(),
        _ => error,
    })
}

fn describe(status: &Status) -> Vec<String> {
    let Status { version, role, pid, .. } = status;
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let state = if status.draining { "draining" } else { readiness(status.ready) };
    let mut lines = vec![format!("proxy {version}, {role}, pid {pid}, up {uptime}: {state}")];
    let reasons = status.reload_error.iter().flat_map(|reason| reason.lines());
    lines.extend(reasons.map(|reason| format!("the last reload failed: {reason}")));
    if !status.restart_needed.is_empty() {
        lines.push(format!("only a restart applies: {}", status.restart_needed.join(", ")));
    }
    lines.extend(status.groups.iter().flat_map(describe_group));
    lines
}

fn readiness(ready: bool) -> &'static str {
    if ready { "ready" } else { "NOT READY" }
}

fn describe_group(group: &GroupView) -> Vec<String> {
    let reads = group.read_listen.as_ref().map(|it| format!(", replica reads on {it}"));
    let reason = group.gate.reason.as_ref().map(|reason| format!(": {reason}"));
    let mut facts = vec![
        ["write gate".into(), group.gate.state.name().to_owned() + &reason.unwrap_or_default()],
        ["clients".into(), group.clients.to_string()],
        ["held requests".into(), group.held_requests.to_string()],
        ["current epoch".into(), group.current_epoch.to_string()],
    ];
    let mut tables = Vec::new();
    if let Some(election) = &group.election {
        for ShardView { status, .. } in &group.shards {
            facts.push(["config epoch".into(), status.config_epoch.to_string()]);
            facts.push(["good replicas".into(), status.good_replicas.to_string()]);
        }
        facts.push(["voters".into(), describe_margin(election)]);
        facts.extend(election.blocked.clone().map(|reason| ["failover blocked".into(), reason]));
        tables.extend([nodes(&group.shards), voters(election)]);
    } else {
        tables.extend([shards(&group.shards), nodes(&group.shards)]);
    }
    tables.push(failovers(&group.failovers));

    let GroupView { name, listen, .. } = group;
    let title =
        format!("{name} on {listen}{}: {}", reads.unwrap_or_default(), readiness(group.ready));
    let mut lines = [vec![String::new(), title], align(&facts)].concat();
    for table in tables.into_iter().filter(|table| table.len() > 1) {
        lines.push(String::new());
        lines.extend(table);
    }
    lines
}

fn describe_margin(election: &ElectionStatus) -> String {
    let ElectionStatus { voters, quorum, votes_needed, margin, .. } = election;
    if voters.is_empty() {
        return "none known (no failover can happen)".to_owned();
    }
    let up = voters.iter().filter(|voter| voter.up).count();
    let warning = match margin {
        ..0 => " (no failover can happen)",
        0 => " (no voter to spare)",
        1.. => "",
    };
    let all = voters.len();
    format!("{up} of {all} up, quorum {quorum}, {votes_needed} needed, margin {margin}{warning}")
}

fn nodes(shards: &[ShardView]) -> Vec<String> {
    let figure =
        |value: Option<u64>, unit: &str| value.map_or("-".into(), |it| format!("{it}{unit}"));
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
        [voter.address.clone(), state.into(), voter.id.clone(), myself.into()]
    });
    table(["VOTER", "STATE", "ID", ""], rows)
}

fn failovers(records: &[FailoverRecord]) -> Vec<String> {
    let rows = records.iter().rev().map(|record| {
        let began = UNIX_EPOCH + Duration::from_millis(record.started_unix_ms);
        let phases = record.phases.iter().map(|it| format!("{} {}ms", it.name, it.milliseconds));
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
