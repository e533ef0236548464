//! What each data node has to get right by itself, in a Sentinel group and a Cluster alike.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::backend::RECEIPT_CHANNEL;
use crate::cli::doctor::probe::{Node, Persistence, Servers};
use crate::cli::doctor::report::Section;
use crate::config::{FAILOVER_MARGIN, format_duration};
use crate::report::Trouble;

const MIB: u64 = 1 << 20;
/// Without these the proxy does some step more slowly or less neatly, but does it.
const DISPENSABLE: [&str; 6] =
    ["command", "pubsub|numsub", "client|setname", "replconf", "client|pause", "client|unpause"];

pub fn check_health(nodes: &Servers<Node>, out: &mut Section) {
    for (server, Node { ailment, rights, view, .. }) in nodes.usable() {
        let address = server.address();
        if let Some(ailment) = ailment {
            out.fault("unwell", address, ailment.clone());
        }
        // In a Cluster, COMMAND is what finds a request's keys.
        let is_dispensable = |command: &&str| view.is_none() && DISPENSABLE.contains(command);
        let (dispensable, needed): (Vec<&str>, Vec<&str>) =
            rights.denied.iter().copied().partition(is_dispensable);
        if !needed.is_empty() {
            out.fault("rights", address, Trouble::missing_rights(&needed));
        }
        if !dispensable.is_empty() {
            out.warn("rights", address, Trouble::missing_rights(&dispensable));
        }
        if rights.are_receipts_denied {
            let cause =
                "our user may not listen for receipts, so a crash leaves more writes in doubt";
            let fix = format!(
                "grant it `+ssubscribe &{RECEIPT_CHANNEL}*`; Redis 6.2 needs only the channel"
            );
            out.warn("rights", address, Trouble::new(cause, fix));
        }
        if rights.is_channel_denied {
            out.fault("rights", address, Trouble::missing_channel());
        }
        // A failover goes through without CONFIG REWRITE, so that one is only a warning.
        for command in rights.renamed.iter().filter(|&&command| command != "config|rewrite") {
            out.fault("renamed", address, Trouble::missing_command(&command.replace('|', " ")));
        }
    }
}

/// `detection_time` is how long a master can be gone before its failover begins.
pub fn check_settings(nodes: &Servers<Node>, detection_time: Duration, out: &mut Section) {
    let settings = || nodes.usable().filter_map(|(_, node)| node.settings.as_ref());
    let has_passwords = nodes.all().count() > 1 && settings().any(|node| node.wants_password);
    for (server, node) in nodes.usable() {
        let mut warn = |check, trouble| out.warn(check, server.address(), trouble);
        if node.persistence == Persistence::Nothing {
            let cause = "it saves nothing, so as a master it restarts empty and its replicas may \
                copy that";
            warn("restarts-empty", Trouble::new(cause, "set `appendonly yes` on it"));
        }
        // A Cluster node keeps its role in a file of its own.
        if let Some(trouble) = rewrite_obstacle(node).filter(|_| node.view.is_none()) {
            warn("rewrite", trouble);
        }
        if let Some(trouble) = short_backlog(nodes, node, detection_time + FAILOVER_MARGIN) {
            warn("backlog", trouble);
        }
        if has_passwords && node.settings.as_ref().is_some_and(|node| !node.has_master_password) {
            let cause = "it has no `masterauth`, so it cannot follow another node after a failover";
            warn("masterauth", Trouble::new(cause, "set that on every node, the master too"));
        }
        if node.takes_writes_as_replica {
            let cause = "it takes writes as a replica, and they are lost";
            warn("writable-replica", Trouble::new(cause, "set `replica-read-only yes` on it"));
        }
    }
}

pub fn list_unchecked(nodes: &Servers<Node>, out: &mut Section) {
    if nodes.usable().any(|(_, node)| node.settings.is_none()) {
        out.answer("unchecked", "snapshots and `masterauth`, which take CONFIG GET");
    }
    let untried = nodes.usable().flat_map(|(_, node)| node.rights.untried.iter().copied());
    let untried = Vec::from_iter(untried.collect::<BTreeSet<&str>>()).join("`, `");
    if !untried.is_empty() {
        out.answer("unchecked", format!("the rights to `{untried}`; to try them takes `+multi`"));
    }
}

fn rewrite_obstacle(node: &Node) -> Option<Trouble> {
    if node.rights.renamed.contains(&"config|rewrite") {
        let cause = "it has no CONFIG REWRITE, so a restart undoes a failover";
        return Some(Trouble::new(cause, "remove that `rename-command`, and use an ACL instead"));
    }
    node.rewrite_obstacle.clone()
}

/// A replica that is away for longer than its master's backlog lasts needs a full copy. Any node
/// may become the master, so each is held to the rate of the history that it shares.
fn short_backlog(nodes: &Servers<Node>, node: &Node, outage: Duration) -> Option<Trouble> {
    let shares_history = |other: &&Node| other.info.replication_id == node.info.replication_id;
    let shard = nodes.usable().map(|(_, other)| other).filter(shares_history);
    let rate = shard.map(|other| other.bytes_per_second).max().unwrap_or(0);
    let needed = (rate as f64 * outage.as_secs_f64()) as u64;
    // Less than the servers' default is too little however quiet the moment is.
    let size = node.backlog_bytes.filter(|&size| size < needed.max(MIB))?;
    let cause = format!(
        "its backlog of {} KiB is too small for {} of writes, so a failover can end in full syncs",
        size / 1024,
        format_duration(outage),
    );
    let advised = needed.saturating_mul(2).div_ceil(MIB).max(1).next_power_of_two();
    Some(Trouble::new(cause, format!("set `repl-backlog-size {advised}mb` or more on it")))
}
