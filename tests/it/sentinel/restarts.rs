//! A master that comes back inside `down-after`.

use super::*;
use crate::support::{Flavor, Server};

fn fill(fleet: &Fleet) -> Client {
    let mut client = fleet.peers[0].client();
    assert_eq!(client.call("MSET a 1 b 2"), "OK");
    fleet.wait_replicated();
    client
}

fn survives_an_empty_restart(mut fleet: Fleet) {
    let mut client = fill(&fleet);
    fleet.nodes[0].restart_empty();
    assert_eq!(client.call("MGET a b"), ["1", "2"]);
    assert_eq!(fleet.nodes[0].calls("mget"), 0);
    assert_ne!(fleet.master_index(), 0);
    fleet.wait_replicated();
    for node in &fleet.nodes {
        assert_eq!(node.call("DBSIZE"), 2);
    }
}

#[test]
fn an_empty_master_is_replaced_before_it_wipes_its_replicas() {
    survives_an_empty_restart(patient().peers(3).group("ack-replicas", 1).start());
}

#[test]
fn one_peer_is_enough_among_stock_sentinels_that_see_nothing_wrong() {
    survives_an_empty_restart(patient().peers(1).stock_sentinels(2).flavor(Flavor::Redis6).start());
}

#[test]
fn a_first_write_that_no_probe_has_seen_yet_is_protected_too() {
    let mut fleet = patient().peers(1).start();
    let mut client = fleet.peers[0].client();
    assert_eq!(client.call("PING"), "PONG");
    assert_eq!(fleet.nodes[0].client().pipeline(["SET a 1", "WAIT 2 0"])[1], 2);
    fleet.nodes[1..].iter().for_each(|replica| replica.freeze());
    fleet.nodes[0].restart_empty();
    client.send("GET a");
    assert!(client.is_silent_for(Duration::from_millis(200)));
    // A replica that woke now would sync at once, so the empty master is fenced by hand.
    fleet.nodes[0].call("REPLICAOF 127.0.0.1 0");
    fleet.nodes[1..].iter().for_each(|replica| replica.thaw());
    assert_eq!(client.receive(), "1");
}

#[test]
fn a_master_that_comes_back_with_an_old_snapshot_is_replaced() {
    for (flavor, ack_replicas) in [(Flavor::Redis7, 1), (Flavor::Redis6, 0)] {
        let mut fleet =
            patient().peers(1).flavor(flavor).group("ack-replicas", ack_replicas).start();
        let mut client = fill(&fleet);
        assert_eq!(fleet.nodes[0].call("SAVE"), "OK");
        assert_eq!(client.call("INCR a"), 2);
        let changed_at = std::time::Instant::now();
        fleet.wait_replicated();
        wait_until("a probe to see the unsaved change", || {
            let since_change = changed_at.elapsed().as_millis() as i64;
            master_record(&fleet.peers[0])["info-refresh"].int() < since_change
        });
        fleet.nodes[0].restart();
        assert_eq!(client.call("GET a"), "2");
        assert_ne!(fleet.master_index(), 0);
    }
}

#[test]
fn a_master_that_comes_back_with_its_data_is_used_again() {
    // An append-only file proves nothing, and is trusted only if no replica could take over.
    for (flavor, line, ack_replicas) in [
        (Flavor::Redis7, "save 3600 1", 1),
        (Flavor::Valkey9, "save 3600 1", 0),
        (Flavor::Redis6, "appendonly yes\nreplica-priority 0", 0),
    ] {
        let builder = patient().peers(1).flavor(flavor).node_config(line);
        let mut fleet =
            builder.group("ack-replicas", ack_replicas).group("ack-timeout", "30s").start();
        let mut client = fill(&fleet);
        fleet.nodes[0].client().send("SHUTDOWN");
        fleet.nodes[0].wait_for_exit();
        fleet.nodes[0].restart();
        assert_eq!(client.call("GET b"), "2");
        assert_eq!(fleet.master_index(), 0, "{flavor:?} with {line}");
        assert_eq!(master_record(&fleet.peers[0])["config-epoch"], "0");
    }
}

#[test]
fn with_ack_replicas_a_master_waits_for_a_silent_replica_until_it_answers_or_is_forgotten() {
    for is_forgotten in [false, true] {
        let builder = Fleet::builder().peers(1).node_config("save 3600 1\nshutdown-timeout 0");
        let mut fleet = builder.group("ack-replicas", 1).group("hold", "60s").start();
        let mut client = fill(&fleet);
        // The peer last saw both replicas attached.
        fleet.peers[0].freeze();
        fleet.nodes[2].freeze();
        fleet.nodes[0].client().send("SHUTDOWN");
        fleet.nodes[0].wait_for_exit();
        fleet.nodes[0].restart();
        fleet.peers[0].thaw();
        fleet.peers[0].wait_for_log("the failover waits: ack-replicas needs 2 of the 2");
        client.send("INCR b");
        assert!(client.is_silent_for(Duration::from_millis(200)));

        if is_forgotten {
            let forget = format!("SENTINEL FORGET {MASTER_NAME} {}", fleet.nodes[2].address());
            let mut port = fleet.peers[0].sentinel_client();
            wait_until("it to be forgotten", || !port.call(&*forget).is_error(""));
        } else {
            fleet.nodes[2].thaw();
        }
        assert_eq!(client.receive(), 3);
    }
}

#[test]
fn an_empty_master_is_used_again_when_no_copy_is_left() {
    for replicas in [0, 2] {
        let mut fleet = three_peers().replicas(replicas).group("hold", "60s").start();
        let mut client = fill(&fleet);
        fleet.nodes.iter_mut().rev().for_each(|node| node.kill());
        fleet.nodes.iter_mut().for_each(|node| node.restart_empty());
        assert!(client.call("GET a").is_null());
        assert_eq!(client.call("SET a 1"), "OK");
    }
}

#[test]
fn a_master_that_comes_back_as_a_replica_is_stopped_before_it_syncs() {
    let mut fleet = patient().peers(1).start();
    let mut client = fill(&fleet);
    assert_eq!(fleet.nodes[0].call("SAVE"), "OK");
    // It starts each sync late, so that the test does not depend on a race.
    let builder = Server::builder().config("repl-diskless-sync yes\nrepl-diskless-sync-delay 30");
    let stranger = builder.start();
    fleet.nodes[0].restart_as_replica_of(stranger.address());
    assert_eq!(client.call("INCR b"), 3);
    fleet.wait_replicated();
}
