//! The routing table and the write gate that follow from what is known.

use std::time::{Duration, Instant};

use super::fleet::Fleet;
use super::members::{Memory, Node};
use super::policy::millis;
use super::{lease, selection};
use crate::net::Address;
use crate::resp::AttachedReplica;
use crate::routing::{self, Evidence, Gate, Shard, Table};

/// A replaced master that is this silent will not answer what it was sent.
const DEPOSED_SILENCE: Duration = millis(250);

/// `is_leading`: our own attempt at a failover holds writes.
pub fn table(fleet: &Fleet, is_leading: bool) -> Table {
    let is_down = |node: &&Node| {
        (node.is_down() && !fleet.is_master(node.key()))
            || node.is_unresponsive(&fleet.cx)
            || (node.is_deposed() && node.endpoint().silence(&fleet.cx) > DEPOSED_SILENCE)
    };
    let down = fleet.nodes.iter().filter(is_down).filter_map(|node| node.endpoint().socket());
    let mut shard = Shard { epoch: fleet.durable.config_epoch(), ..Shard::default() };
    if let Some(master) = fleet.master().filter(|_| fleet.startup.is_over()) {
        if fleet.is_usable(master.key()) {
            (shard.master, shard.confirmed_at) = (routed(master), master.info_at());
            shard.history = routing::history_of(&master.info().run_id);
        }
        let readable = fleet.nodes.iter().filter(|node| is_readable(fleet, node, master));
        shard.replicas = readable.filter_map(routed).collect();
        shard.gate = gate(fleet, master, is_leading);
    }
    Table { shards: vec![shard], slots: None, down: down.collect() }
}

pub fn good_replicas(fleet: &Fleet, master: &Node) -> usize {
    let info = master.info();
    info.replicas.iter().filter(|listed| info.is_master() && is_good(fleet, listed)).count()
}

fn is_good(fleet: &Fleet, replica: &AttachedReplica) -> bool {
    let max_lag = fleet.cx.policy().max_lag;
    replica.online && (max_lag.is_zero() || replica.lag <= max_lag.as_secs())
}

fn is_readable(fleet: &Fleet, node: &Node, master: &Node) -> bool {
    if node.info().loading
        || node.is_down()
        || node.endpoint().is_unreachable()
        || node.belonging().is_stranger()
    {
        false
    } else if node.is_linked() {
        fleet.detector.trusts_master()
            && fleet.follows_master(node)
            && master.listing_of(node).is_none_or(|listed| is_good(fleet, listed))
    } else {
        // While the master serves nobody, a replica that kept up with it is as fresh as any.
        !fleet.is_usable(master.key())
            && node.key() != master.key()
            && (fleet.follows_master(node) || node.is_fenced())
            && node.has_synced()
            && node.health().serves_stale_data()
            && node.memory() == Memory::Whole
            && !selection::is_stale(fleet, node)
    }
}

fn gate(fleet: &Fleet, master: &Node, is_leading: bool) -> Gate {
    let policy = fleet.cx.policy();
    let has_replicas = good_replicas(fleet, master) >= policy.min_replicas;
    let confirmed_at =
        lease::majority_confirmed_at(fleet).max(lease::replicas_confirmed_at(fleet, master));
    Gate {
        replicas: match policy.min_replicas {
            0 => Evidence::NotNeeded,
            _ => evidence(master.info_at().filter(|_| has_replicas), policy.max_lag),
        },
        replicas_attaching_until: fleet.detector.attaching_until(),
        lease: evidence(confirmed_at, policy.master.write_lease),
        failover_under_way: is_leading
            || lease::has_active_rival(fleet)
            || master.info().handing_over
            || master.info().is_shutting_down
            || fleet.nodes.iter().any(|node| lease::may_be_claimed(fleet, node, master)),
    }
}

/// A validity of zero turns the check off.
fn evidence(gathered_at: Option<Instant>, validity: Duration) -> Evidence {
    match gathered_at {
        _ if validity.is_zero() => Evidence::NotNeeded,
        Some(time) => Evidence::Until(time + validity),
        None => Evidence::Missing,
    }
}

fn routed(node: &Node) -> Option<routing::Node> {
    let (to, socket) = (node.endpoint().destination(), node.endpoint().socket()?);
    Some(routing::Node { address: Address::new(to.host_for_tls(), to.address.port), socket })
}
