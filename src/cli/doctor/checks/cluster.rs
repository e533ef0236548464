//! The same questions for a Redis Cluster, which holds its own elections.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use super::{GROUP, failover, loss, nodes, reach, replication, voters};
use crate::cli::doctor::probe::{Node, Server, Servers};
use crate::cli::doctor::report::{Section, counted};
use crate::config::{GroupSettings, format_duration};
use crate::report::Trouble;
use crate::resp::UpstreamLink;
use crate::routing::SLOTS;

const DEFAULT_NODE_TIMEOUT: Duration = Duration::from_secs(15);

/// A master that answers and owns slots.
struct Shard<'a> {
    server: &'a Server<Node>,
    master: &'a Node,
    slots: usize,
    /// The hosts of its replicas that are in sync.
    replicas: Vec<Option<IpAddr>>,
}

pub fn judge_cluster(nodes: &Servers<Node>, group: &GroupSettings, out: &mut Section) {
    let reached = reach(nodes.all(), "node", out);
    out.answer("reach", format!("logged in to {reached}"));
    if nodes.usable().next().is_none() {
        return out.answer("unchecked", "all else, until a node lets us in");
    }
    nodes::check_health(nodes, out);
    let shards: Vec<Shard> = nodes.usable().filter_map(|node| shard(nodes, node)).collect();
    let missing = SLOTS.saturating_sub(shards.iter().map(|shard| shard.slots).sum());
    if missing > 0 {
        let cause = format!("no working master for {}", counted(missing, "slot"));
        let fix = "bring their master back, or send its replica CLUSTER FAILOVER FORCE; \
                   only if no copy is left, assign them empty with `redis-cli --cluster fix`";
        out.fault("no-master", GROUP, Trouble::new(cause, fix));
    }
    for Shard { server, master, .. } in &shards {
        replication::check_replica_count(master, &server.address().to_string(), group, out);
    }
    let timeout = check_timeouts(nodes, group, out);
    nodes::check_settings(nodes, timeout.unwrap_or(DEFAULT_NODE_TIMEOUT), out);
    if missing == 0 {
        check_failover(&shards, out);
    }
    describe_losses(&shards, group, timeout, out);
    nodes::list_unchecked(nodes, out);
}

fn shard<'a>(
    nodes: &'a Servers<Node>,
    (server, master): (&'a Server<Node>, &'a Node),
) -> Option<Shard<'a>> {
    let own = master.view.as_ref()?.reporter();
    let slots = own.slots.iter().map(|&(first, last)| usize::from(last - first) + 1).sum();
    let replicas = nodes.usable().filter(|(_, node)| {
        node.view.as_ref().is_some_and(|view| view.reporter().follows == Some(own.id))
            && node.info.upstream.as_ref().is_some_and(|master| master.link == UpstreamLink::Up)
    });
    let replicas = replicas.map(|(replica, _)| replica.host()).collect();
    (slots > 0).then_some(Shard { server, master, slots, replicas })
}

/// Returns the longest `cluster-node-timeout`, if any could be read.
fn check_timeouts(
    nodes: &Servers<Node>,
    group: &GroupSettings,
    out: &mut Section,
) -> Option<Duration> {
    let timeouts = nodes.usable().filter_map(|(_, node)| node.settings.as_ref()?.node_timeout);
    let timeouts: BTreeSet<Duration> = timeouts.collect();
    let (&shortest, &longest) = timeouts.first().zip(timeouts.last())?;
    if shortest != longest {
        let [from, to] = [shortest, longest].map(format_duration);
        let cause = format!("`cluster-node-timeout` differs, from {from} to {to}");
        out.warn("settings-differ", GROUP, Trouble::new(cause, "give all nodes the same"));
    }
    if !group.hold.is_zero() && group.hold <= longest {
        out.warn("hold", GROUP, voters::short_hold("the `cluster-node-timeout`", longest));
    }
    Some(longest)
}

fn check_failover(shards: &[Shard], out: &mut Section) {
    let is_majority = |voters: usize| 2 * voters > shards.len();
    let mut is_possible = is_majority(shards.len() - 1);
    if !is_possible {
        let cause = "no failover can succeed: without one master, the rest are no majority";
        out.fault("failover", GROUP, Trouble::new(cause, "give three or more masters slots"));
    }
    for shard in shards.iter().filter(|shard| shard.replicas.is_empty()) {
        let cause = "no failover of its shard can succeed: it has no replica in sync";
        let trouble = Trouble::new(cause, "give it one with CLUSTER REPLICATE");
        out.fault("failover", shard.server.address(), trouble);
        is_possible = false;
    }
    if !is_possible {
        return out.answer("failover", "would not succeed now in every shard");
    }
    out.answer("failover", format!("would succeed now in each of {} shards", shards.len()));

    let mut critical = Vec::new();
    for host in shards.iter().filter_map(|shard| shard.server.host()).collect::<BTreeSet<_>>() {
        let lost = || shards.iter().filter(|shard| shard.server.host() == Some(host));
        let cause = if !is_majority(shards.len() - lost().count()) {
            "it holds half of the masters or more"
        } else if lost().any(|shard| shard.replicas.iter().all(|&other| other == Some(host))) {
            "it holds a master and all its replicas"
        } else {
            continue;
        };
        let cause = format!("without this host no failover can succeed: {cause}");
        let fix = "move nodes to other hosts, or masters with CLUSTER FAILOVER";
        out.warn("single-host", host, Trouble::new(cause, fix));
        critical.push(host.to_string());
    }
    out.answer("hosts", failover::describe_critical(&critical));
}

fn describe_losses(
    shards: &[Shard],
    group: &GroupSettings,
    timeout: Option<Duration>,
    out: &mut Section,
) {
    let Some(persistence) = shards.iter().map(|shard| shard.master.persistence).min() else {
        return;
    };
    // Then whichever replica is elected holds every acknowledged write.
    let is_on_all = group.ack_replicas > 0
        && shards.iter().all(|shard| shard.replicas.len() <= group.ack_replicas);
    let crash = if is_on_all { loss::NOTHING } else { loss::UNREPLICATED };
    out.answer("crash", format!("of a master {crash}"));
    let timeout = timeout.map_or("`cluster-node-timeout`".to_owned(), format_duration);
    let cut = format!("can lose about {timeout} of writes");
    out.answer("cut", format!("around a master {}", if is_on_all { loss::NOTHING } else { &cut }));
    let restart = loss::after_restart(persistence);
    out.answer("restart", format!("of a master within {timeout} {restart}"));
}
