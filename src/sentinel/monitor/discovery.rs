//! Learns of nodes, from the state file, seeds and `INFO`.
//!
//! A seed is only a way in. What is announced and ordered is the address that the fleet itself
//! uses for a process, and an address that leads to several processes is no node at all.

use std::net::SocketAddr;
use std::time::Instant;

use super::fleet::Fleet;
use super::members::{Kinship, Node, NodeKey, Source};
use super::messages::Destination;
use super::{detector, events, kinship};
use crate::net::Address;
use crate::report::Trouble;
use crate::resp::Info;

/// With more nodes than this, the dead make room.
const CROWD: usize = 192;

/// One of our own seeds may have reached a peer, or the state file, from nowhere but there.
pub fn source_of_hearsay(seeds: &[Address], address: &Address) -> Source {
    if seeds.contains(address) { Source::Seed } else { Source::Listing }
}

/// The seeds have changed since the state file was written, or its group has.
pub fn foreign_seeds(fleet: &Fleet) -> Option<Trouble> {
    let seeds = &fleet.cx.policy().nodes;
    let is_foreign = fleet.master().is_some()
        && !seeds.iter().any(|seed| fleet.nodes.is_known_by(seed))
        && fleet.nodes.iter().any(|node| {
            node.source() == Source::Seed
                && node.is_live()
                && node.belonging().kinship() != Kinship::Kin
        });
    is_foreign.then(|| {
        Trouble::new(
            "none of `nodes` is known to be in this group, and its master stays",
            "give other servers another `name`; only if this group's are gone for good, use \
             `proxy switchover NAME --force --to ADDR`",
        )
    })
}

pub fn plant_seeds(fleet: &mut Fleet) {
    let Fleet { cx, nodes, voters, .. } = fleet;
    for seed in &cx.policy().nodes {
        nodes.presume(cx.now(), seed.clone().into());
    }
    for seed in &cx.policy().master.sentinels {
        if !voters.iter().any(|voter| voter.address() == seed) && !voters.is_own(seed) {
            voters.add(cx.now(), None, seed.clone());
        }
    }
}

/// A seed may be a name that leads to whoever is left.
pub fn replant_seeds_if_lost(fleet: &mut Fleet) {
    if fleet.master().is_some_and(Node::is_live) {
        return;
    }
    if !fleet.voters.known().any(|voter| voter.is_live()) {
        return plant_seeds(fleet);
    }
    for name in fleet.cx.policy().nodes.iter().filter(|seed| seed.literal().is_none()) {
        fleet.nodes.watch(fleet.cx.now(), name.clone().into(), Source::Seed);
    }
}

pub fn watch(fleet: &mut Fleet, address: &Address, source: Source) -> Option<NodeKey> {
    fleet.nodes.watch(fleet.cx.now(), address.clone().into(), source)
}

/// Takes the node at `address` as a member, unless an operator has taken it out.
pub fn enrol(fleet: &mut Fleet, address: &Address, source: Source) -> Option<NodeKey> {
    let node = watch(fleet, address, source)?;
    if !fleet.nodes[node].belonging().has_left() {
        admit(fleet, node);
    }
    Some(node)
}

fn admit(fleet: &mut Fleet, node: NodeKey) {
    if fleet.nodes.admit(node) && fleet.master().is_some() {
        events::about_node(fleet, "+slave", node);
    }
}

/// Where addresses keep changing, dead ones would leave no room for the next master.
pub fn thin_out(fleet: &mut Fleet) {
    while fleet.nodes.count() > CROWD {
        let dead = fleet.nodes.iter().filter(|node| node.is_down() && !fleet.is_master(node.key()));
        let Some(oldest) = dead.min_by_key(|node| node.endpoint().silent_since()) else { return };
        let node = fleet.nodes.remove(&mut fleet.cx, oldest.key());
        fleet.voters.stop_inheriting_the_dead();
        let address = node.address();
        fleet.cx.warn(format!("over {CROWD} nodes are known: forgot {address}, which is dead"));
    }
}

/// A seed with several addresses is several seeds. One of each IP version is one host's.
pub fn on_resolved(fleet: &mut Fleet, node: NodeKey, mut sockets: Vec<SocketAddr>) {
    let (name, is_presumed) = (fleet.nodes[node].address(), fleet.nodes[node].may_be_member());
    let prefers_ipv4 = sockets.iter().any(SocketAddr::is_ipv4);
    sockets.retain(|socket| socket.is_ipv4() == prefers_ipv4);
    let is_fleets_own =
        fleet.nodes[node].source() != Source::Seed && fleet.nodes[node].fleet_address() == *name;
    if sockets.len() < 2 || is_fleets_own {
        return;
    }
    let server_name = Some(name.host.clone());
    give_up_address(fleet, node);
    for socket in sockets {
        let seed = Destination { address: socket.into(), server_name: server_name.clone() };
        if is_presumed {
            fleet.nodes.presume(fleet.cx.now(), seed);
        } else {
            fleet.nodes.watch(fleet.cx.now(), seed, Source::Seed);
        }
    }
}

/// The address of `node` does not lead to it alone.
fn give_up_address(fleet: &mut Fleet, node: NodeKey) {
    if !fleet.nodes.fall_back(&mut fleet.cx, node) {
        if fleet.is_master(node) {
            fleet.durable.unset_master();
        }
        fleet.nodes.remove(&mut fleet.cx, node);
    }
}

pub fn on_info(fleet: &mut Fleet, key: NodeKey, sent_at: Instant, info: Box<Info>) {
    let node = &fleet.nodes[key];
    let (was_live, old_role) = (node.is_live(), node.info().role);
    let is_another = node.info_at().is_some() && node.info().run_id != info.run_id;
    // A peer may have to replace a master that only other proxies write to.
    if fleet.cx.is_peer()
        && fleet.is_master(key)
        && node.info().unsaved_changes != info.unsaved_changes
    {
        fleet.schedule.on_write(&fleet.cx);
    }
    let twin = fleet.nodes.twin_of(key, &info.run_id).filter(|twin| twin.is_member());
    if is_another && twin.is_some() && leads_elsewhere(fleet, key) {
        return;
    }
    if fleet.nodes.take_info(fleet.cx.now(), key, sent_at, info) {
        detector::on_restart(fleet, key);
    }
    detector::bound_loss(fleet, key);
    kinship::review(fleet, key);
    detector::note_sync(fleet, key);
    if old_role.is_some() && old_role != fleet.nodes[key].info().role {
        events::role_change(fleet, key);
    }
    if fleet.is_master(key) {
        detector::on_master_info(fleet, key, sent_at);
    }
    discover_through(fleet, key);
    if !was_live {
        merge_twin_of(fleet, key);
    }
}

/// Another member has answered at the address of `node`, which balances or has moved. That is no
/// restart of `node`. Returns whether the answer is to be ignored.
fn leads_elsewhere(fleet: &mut Fleet, node: NodeKey) -> bool {
    let address = fleet.nodes[node].address().clone();
    let has_another = fleet.nodes.fall_back(&mut fleet.cx, node);
    if has_another {
        let now_at = fleet.nodes[node].address();
        fleet.cx.warn(format!("{address} leads to more than one server: using {now_at} instead"));
    }
    has_another
}

fn discover_through(fleet: &mut Fleet, key: NodeKey) {
    let node = &fleet.nodes[key];
    if node.belonging().is_stranger() && fleet.is_master(key) {
        return;
    }
    let is_open = fleet.master().is_none() || fleet.is_master(key);
    if let Some(upstream) = &node.info().upstream {
        let upstream = Address::new(&upstream.host, upstream.port);
        let follows_master = !is_open && fleet.is_master_at(&upstream);
        // It may know a better address for the master than ours.
        let is_ours_poor =
            |master: &Node| master.source() == Source::Seed || master.endpoint().is_loopback();
        let knows_better = fleet.follows_master(node) && fleet.master().is_some_and(is_ours_poor);
        if is_open || follows_master || knows_better {
            watch(fleet, &upstream, Source::Upstream);
        }
        if follows_master {
            admit(fleet, key);
        }
    } else if is_open {
        let listed = node.info().replicas.iter();
        for replica in listed.map(|at| Address::new(&at.host, at.port)).collect::<Vec<_>>() {
            // Before there is a master, a claimant's replicas tell what the fleet calls it.
            if fleet.is_master(key) {
                enrol(fleet, &replica, Source::Listing);
            } else {
                watch(fleet, &replica, Source::Listing);
            }
        }
    }
}

/// One process under two addresses must not count as two, nor be told to follow itself.
fn merge_twin_of(fleet: &mut Fleet, key: NodeKey) {
    let node = &fleet.nodes[key];
    // Under TLS, the IP address that a name leads to may be unable to answer for itself.
    let is_at_its_socket = |other: &&Node| {
        other.key() != key
            && other.info_at().is_none()
            && other.address().literal().is_some_and(|at| Some(at) == node.endpoint().socket())
    };
    let twin = fleet.nodes.twin_of(key, &node.info().run_id).map(Node::key);
    let silent_twin = fleet.nodes.iter().find(is_at_its_socket).map(Node::key);
    // The master's entry stays, since its history is judged; otherwise the one that knows more.
    let (kept, dropped) = match (twin, silent_twin) {
        (Some(twin), _) if fleet.is_master(key) => (key, twin),
        (Some(twin), _) => (twin, key),
        (None, Some(twin)) if fleet.is_master(twin) => (twin, key),
        (None, Some(twin)) => (key, twin),
        (None, None) => return,
    };
    fleet.nodes.merge(&mut fleet.cx, kept, dropped);
    fleet.nodes[kept].endpoint_mut().want_probe();
}

/// Forgets the nodes that an operator has taken out, once they no longer replicate.
pub fn see_off(fleet: &mut Fleet) {
    let is_due = |node: &&Node| {
        (node.belonging().is_leaving() && (node.is_down() || !fleet.follows_master(node)))
            || (node.belonging().has_left() && node.is_down())
    };
    let Some(node) = fleet.nodes.iter().find(is_due) else { return };
    let key = node.key();
    if node.belonging().has_left() {
        fleet.nodes.remove(&mut fleet.cx, key);
    } else {
        fleet.cx.warn(format!("replica {} has left the group", node.address()));
        fleet.nodes.let_go(key);
    }
}
