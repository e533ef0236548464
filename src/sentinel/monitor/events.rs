//! Words events exactly as stock Sentinel does.

use super::fleet::Fleet;
use super::members::{NodeKey, VoterKey};
use crate::net::Address;

pub fn about_node(fleet: &mut Fleet, channel: &'static str, node: NodeKey) {
    fleet.cx.publish(channel, describe_node(fleet, node));
}

pub fn about_voter(fleet: &mut Fleet, channel: &'static str, voter: VoterKey) {
    let voter = &fleet.voters[voter];
    if let (Some(id), Some(master)) = (voter.id(), fleet.durable.master()) {
        let Address { host, port } = voter.announced_address();
        let master = describe_master(fleet, &fleet.announced(master));
        fleet.cx.publish(channel, format!("sentinel {id} {host} {port} @ {master}"));
    }
}

/// A leader's events name the old master until its failover ends.
pub fn under(fleet: &mut Fleet, old: &Address, channel: &'static str, replica: Option<NodeKey>) {
    fleet.cx.publish(channel, describe(fleet, replica, old));
}

pub fn monitor(fleet: &mut Fleet, master: NodeKey) {
    let quorum = fleet.cx.policy().master.quorum;
    fleet.cx.publish("+monitor", format!("{} quorum {quorum}", describe_node(fleet, master)));
}

pub fn switch(fleet: &mut Fleet, from: &Address, to: &Address) {
    let payload = format!("{} {} {}", describe_master(fleet, from), to.host, to.port);
    fleet.cx.publish("+switch-master", payload);
}

pub fn role_change(fleet: &mut Fleet, node: NodeKey) {
    let is_master = fleet.nodes[node].info().is_master();
    let channel = if is_master == fleet.is_master(node) { "+role-change" } else { "-role-change" };
    let role = if is_master { "master" } else { "slave" };
    let payload = format!("{} new reported role is {role}", describe_node(fleet, node));
    fleet.cx.publish(channel, payload);
}

pub fn describe_node(fleet: &Fleet, node: NodeKey) -> String {
    let master = fleet.durable.master().unwrap_or(node);
    describe(fleet, (node != master).then_some(node), &fleet.announced(master))
}

fn describe(fleet: &Fleet, replica: Option<NodeKey>, master: &Address) -> String {
    let master = describe_master(fleet, master);
    match replica.map(|replica| fleet.announced(replica)) {
        Some(replica) => format!("slave {replica} {} {} @ {master}", replica.host, replica.port),
        None => format!("master {master}"),
    }
}

fn describe_master(fleet: &Fleet, master: &Address) -> String {
    format!("{} {} {}", fleet.cx.policy().name, master.host, master.port)
}
