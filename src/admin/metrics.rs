//! Every metric, made from snapshots when it is scraped. `docs/metrics.md` lists them.

use std::time::UNIX_EPOCH;

use super::exposition::Exposition;
use super::process::add_process;
use super::{GateState, GroupView, Status, Watched};
use crate::report::{ElectionStatus, Traffic};

pub async fn render(watched: &Watched) -> String {
    let (status, mut traffic) = watched.snapshot().await;
    let started = watched.started.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
    let max_clients = watched.limits.get().max_clients as f64;
    // Off the control plane's thread, which may have a vote to answer.
    let encode = move || {
        let mut page = Exposition::new();
        add_process(&mut page);
        page.gauge("process_start_time_seconds", "Start, in Unix time.", &[], started);
        page.gauge("proxy_max_clients", "The limit on clients in force.", &[], max_clients);
        add_proxy(&mut page, &status);
        for group in &status.groups {
            add_traffic(&mut page, &group.name, traffic.remove(&group.name).unwrap_or_default());
            add_group(&mut page, group);
            add_nodes(&mut page, group);
            match &group.election {
                Some(election) => add_election(&mut page, &group.name, election),
                None => add_shards(&mut page, group),
            }
        }
        page.encode()
    };
    tokio::task::spawn_blocking(encode).await.unwrap_or_default()
}

fn add_proxy(page: &mut Exposition, status: &Status) {
    let build = [("version", status.version.as_str()), ("role", &status.role)];
    page.gauge("proxy_build_info", "Always 1, with the version and role.", &build, 1.0);
    // A peer counts itself as down only while it cannot record a vote.
    let elections = status.groups.iter().filter_map(|group| group.election.as_ref());
    let cannot_vote =
        elections.flat_map(|election| &election.voters).any(|voter| voter.myself && !voter.up);
    let flags = [
        ("proxy_state_file_failing", "Whether votes cannot be recorded.", cannot_vote),
        ("proxy_draining", "Whether the process is stopping.", status.draining),
        ("proxy_reload_failed", "Whether the last reload failed.", status.reload_error.is_some()),
        (
            "proxy_restart_needed",
            "Whether a key awaits a restart.",
            !status.restart_needed.is_empty(),
        ),
    ];
    for (name, help, flag) in flags {
        page.gauge(name, help, &[], flag.into());
    }
}

fn add_traffic(page: &mut Exposition, name: &str, mut traffic: Traffic) {
    let master = ("master", name);
    let gauges = [
        ("proxy_clients", "Connected clients.", traffic.clients),
        (
            "proxy_held_requests",
            "Requests waiting for a master or the gate.",
            traffic.held_requests,
        ),
        ("proxy_held_bytes", "Size of the held requests.", traffic.held_bytes),
    ];
    for (name, help, value) in gauges {
        page.gauge(name, help, &[master], value as f64);
    }
    let counters = [
        ("proxy_clients_accepted_total", "Clients accepted.", traffic.clients_accepted),
        ("proxy_received_bytes_total", "Bytes read from clients.", traffic.bytes_received),
        ("proxy_sent_bytes_total", "Bytes written to clients.", traffic.bytes_sent),
        ("proxy_requests_resent_total", "Requests safely sent again.", traffic.requests_resent),
    ];
    for (name, help, value) in counters {
        page.counter(name, help, &[master], value);
    }
    let pools = [("shared", traffic.shared_connections), ("private", traffic.private_connections)];
    for (kind, count) in pools {
        let labels = [master, ("kind", kind)];
        page.gauge("proxy_node_connections", "Data connections to nodes.", &labels, count as f64);
    }
    // A family is on the page before its first sample.
    traffic.commands.entry("unknown".to_owned()).or_default();
    traffic.writes_rejected.entry("replicas").or_default();
    for (reason, count) in traffic.writes_rejected {
        let (help, labels) = ("Writes that the gate refused.", [master, ("reason", reason)]);
        page.counter("proxy_writes_rejected_total", help, &labels, count);
    }
    for (kind, count) in traffic.errors {
        let (help, labels) = ("Error replies and dropped clients.", [master, ("kind", kind)]);
        page.counter("proxy_errors_total", help, &labels, count);
    }
    for (command, latency) in &traffic.commands {
        let labels = [master, ("command", command)];
        page.counter("proxy_commands_total", "Commands answered.", &labels, latency.count());
        let help = "Time from reading a request to having its reply.";
        page.histogram("proxy_command_duration_seconds", help, &labels, latency);
    }
}

fn add_group(page: &mut Exposition, group: &GroupView) {
    let master = ("master", group.name.as_str());
    let shards = || group.shards.iter().map(|shard| &shard.status);
    let serving = super::status::serving(&group.shards, group.kind == "cluster");
    let good = serving.map(|shard| shard.status.good_replicas as u64).min().unwrap_or(0);
    let epoch = shards().map(|shard| shard.config_epoch).max().unwrap_or(0);
    let gauges = [
        ("proxy_ready", "Whether the group can serve requests.", group.ready.into()),
        ("proxy_problems", "Problems that the status lists.", group.problems.len() as u64),
        ("proxy_config_epoch", "Epoch of the master; in a cluster, the highest.", epoch),
        ("proxy_current_epoch", "Highest election epoch heard.", group.current_epoch),
        ("proxy_good_replicas", "Replicas within the lag limit; in a cluster, the fewest.", good),
    ];
    for (name, help, value) in gauges {
        page.gauge(name, help, &[master], value as f64);
    }
    for state in GateState::ALL {
        let (help, labels) = ("1 for the write gate's state.", [master, ("state", state.name())]);
        page.gauge("proxy_write_gate", help, &labels, (state == group.gate.state).into());
    }
    let (switches, seconds) = (group.master_switches, group.failover_seconds);
    page.counter("proxy_master_switches_total", "Changes of master.", &[master], switches);
    let help = "Time that changes of master took.";
    page.summary("proxy_failover_duration_seconds", help, &[master], seconds, switches);
}

fn add_nodes(page: &mut Exposition, group: &GroupView) {
    for shard in group.shards.iter().map(|shard| &shard.status) {
        let masters = shard.master.iter().map(|node| ("master", node));
        for (role, node) in masters.chain(shard.replicas.iter().map(|node| ("replica", node))) {
            let labels = [("master", group.name.as_str()), ("node", &node.address), ("role", role)];
            page.gauge("proxy_node_up", "Whether the node answers.", &labels, node.up.into());
            if let Some(lag) = node.lag_seconds {
                let help = "Time since the master heard from the replica.";
                page.gauge("proxy_replica_lag_seconds", help, &labels[..2], lag as f64);
            }
        }
    }
}

fn add_election(page: &mut Exposition, name: &str, election: &ElectionStatus) {
    let master = ("master", name);
    for (state, up) in [("up", true), ("down", false)] {
        let count = election.voters.iter().filter(|voter| voter.up == up).count();
        page.gauge("proxy_voters", "Known voters.", &[master, ("state", state)], count as f64);
    }
    let blocked = election.blocked.is_some();
    let is_possible = election.foresight.is_none() && election.margin >= 0;
    let gauges = [
        ("proxy_votes_needed", "Votes that elect a leader.", election.votes_needed as f64),
        ("proxy_voter_margin", "Voters that can still be lost.", election.margin as f64),
        ("proxy_failover_possible", "Whether a failover would succeed now.", is_possible.into()),
        ("proxy_failover_blocked", "Whether a due failover cannot go ahead.", blocked.into()),
    ];
    for (name, help, value) in gauges {
        page.gauge(name, help, &[master], value);
    }
    page.counter("proxy_votes_total", "Votes granted.", &[master], election.votes_granted);
}

fn add_shards(page: &mut Exposition, group: &GroupView) {
    let master = ("master", group.name.as_str());
    page.gauge("proxy_shards", "Shards of the cluster.", &[master], group.shards.len() as f64);
    for (index, shard) in group.shards.iter().enumerate() {
        let (status, is_open) = (&shard.status, shard.gate.state == GateState::Open);
        let gauges = [
            ("proxy_shard_slots", "Slots that the shard owns.", shard.slot_count()),
            ("proxy_shard_config_epoch", "Epoch of the shard's master.", status.config_epoch),
            ("proxy_shard_good_replicas", "Its good replicas.", status.good_replicas as u64),
            ("proxy_shard_writable", "Whether its write gate is open.", is_open.into()),
        ];
        for (name, help, value) in gauges {
            page.gauge(name, help, &[master, ("shard", &index.to_string())], value as f64);
        }
    }
}
