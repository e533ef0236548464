//! Whether the process at a member's address is that member.
//!
//! Addresses are reused, so each new run must show that it belongs here before it gets an order or
//! a hello, or is listened to. Once it has, it stays ours for as long as it runs.

use super::fleet::Fleet;
use super::members::{Kinship, Node, NodeKey, Voter};
use super::policy::HELLO_WAIT;
use crate::report::Trouble;
use crate::sentinel::hello::Hello;

pub fn stranger_trouble() -> Trouble {
    Trouble::new(
        "its data or its master is not this group's, so it is left alone",
        "remove its address with `proxy forget`; if it does belong here, point it at the master \
         with REPLICAOF, which replaces its data",
    )
}

/// Judges a node by its latest `INFO`.
pub fn review(fleet: &mut Fleet, key: NodeKey) {
    let node = &fleet.nodes[key];
    if node.belonging().kinship() != Kinship::Kin && !node.info().loading {
        let kinship = judge(fleet, node);
        if kinship == Kinship::Stranger && node.belonging().kinship() != kinship && node.is_member()
        {
            fleet.cx.warn(format!("{}: {}", node.address(), stranger_trouble()));
        }
        fleet.nodes.set_kinship(key, kinship);
    }
    let node = &fleet.nodes[key];
    let speaks_for_the_group = match fleet.master() {
        Some(master) if master.key() == key => fleet.detector.trusts_master(),
        // Of a master that we cannot reach, its replicas are all that we know.
        Some(master) => {
            // One that is not linked may have its data from whomever it followed before.
            let is_credible = node.is_linked() || !fleet.nodes.lineage().is_astray(node.info());
            master.info_at().is_none()
                && node.has_synced()
                && fleet.follows_master(node)
                && is_credible
        }
        None => false,
    };
    if speaks_for_the_group && node.belonging().is_ours() {
        fleet.nodes.claim_history_of(key);
    }
}

fn judge(fleet: &Fleet, node: &Node) -> Kinship {
    let info = node.info();
    if fleet.nodes.lineage().is_ours(info) {
        return Kinship::Kin;
    }
    if fleet.master().is_none() {
        return Kinship::Unproven;
    }
    // A server that is being set up looks empty for a moment, and has no replicas yet.
    let if_it_stays_so = match node.is_member() && fleet.cx.since(node.placed_at()) > HELLO_WAIT {
        true => Kinship::Kin,
        false => Kinship::Unproven,
    };
    let is_known = |host: &str, port| fleet.nodes.find(host, port).is_some_and(Node::is_member);
    let has_other_replicas =
        !info.replicas.is_empty() && !info.replicas.iter().any(|at| is_known(&at.host, at.port));
    let has_other_origin = info.keys > 0 && node.belonging().has_another_config_file(info);
    let is_set_up_otherwise = has_other_replicas || has_other_origin;
    if fleet.is_master(node.key()) {
        // The epoch vouches for the first run that we see, unless we knew the node by another
        // file, or a peer knows better. `detector` judges a later one's data.
        let is_replaced = has_other_origin
            || (node.past().is_some() && has_other_replicas)
            || is_disowned(fleet, node);
        return if is_replaced { Kinship::Stranger } else { Kinship::Kin };
    }
    let is_promoted_at_zero = node.is_member() && matches!(info.previous_history, Some((_, 0)));
    match &info.upstream {
        Some(_) if node.is_fenced() || follows_one_of_ours(fleet, node) => Kinship::Kin,
        Some(upstream) if info.keys > 0 || upstream.syncing || node.has_synced() => {
            Kinship::Stranger
        }
        Some(_) => if_it_stays_so,
        None if is_set_up_otherwise => Kinship::Stranger,
        // An append-only file keeps no history, so a former master that returns from one shows
        // none. Left alone, it would stay a second master.
        None if node.belonging().was_master()
            && (info.keys == 0 || info.previous_history.is_none()) =>
        {
            Kinship::Kin
        }
        // A replica from such a file, promoted by hand while the master is away.
        None if is_promoted_at_zero && !fleet.master().is_some_and(Node::is_live) => Kinship::Kin,
        // Its snapshot may be older than any peer's memory, or from a run that none of them saw.
        None if node.belonging().was_master()
            && node.belonging().may_have_its_config_file(info) =>
        {
            if_it_stays_so
        }
        None if info.keys > 0 => Kinship::Stranger,
        None => if_it_stays_so,
    }
}

/// Whether we saw no earlier run there, and the peers that know this one find it to be a stranger.
pub fn is_disowned(fleet: &Fleet, node: &Node) -> bool {
    let reports = || {
        let all = fleet.voters.iter().filter_map(Voter::report);
        all.filter(|report| report.run_id == node.info().run_id)
    };
    node.past().is_none()
        && reports().any(|report| report.disowns_run)
        && !reports().any(|report| report.trusts_run)
}

fn follows_one_of_ours(fleet: &Fleet, node: &Node) -> bool {
    fleet.nodes.upstream_of(node).is_some_and(|upstream| match upstream.belonging().kinship() {
        _ if !upstream.is_member() => false,
        Kinship::Kin => true,
        Kinship::Unproven => !upstream.is_live(),
        Kinship::Stranger => false,
    })
}

/// Whether a hello from a voter that we do not know can be about our group. Many groups are named
/// `mymaster`, and their Sentinels go on publishing to addresses that have since become ours.
pub fn is_about_us(fleet: &Fleet, hello: &Hello) -> bool {
    let has_nothing_to_protect = !fleet.nodes.lineage().has_ours();
    let is_guessing = fleet.voters.known().next().is_none() && !fleet.startup.has_listened();
    let is_followed = |named: &Node| {
        let follows =
            |node: &Node| fleet.nodes.upstream_of(node).map(Node::key) == Some(named.key());
        fleet
            .nodes
            .iter()
            .any(|node| node.belonging().is_ours() && node.is_linked() && follows(node))
    };
    let is_ours = |named: &Node| match named.belonging().kinship() {
        Kinship::Kin => true,
        Kinship::Unproven => named.is_member() || is_followed(named),
        Kinship::Stranger => is_followed(named),
    };
    has_nothing_to_protect
        || is_guessing
        || fleet.nodes.find(&hello.master.host, hello.master.port).is_some_and(is_ours)
}
