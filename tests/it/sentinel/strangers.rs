//! Addresses that pass to servers of another group, as pod addresses do.

use std::fs;

use super::*;
use crate::support::{Server, holds_for};

/// Longer than any repair waits, and than the time between two hellos.
const LONG_ENOUGH: Duration = Duration::from_millis(3500);

fn stranger_at(address: SocketAddr) -> (Server, Server) {
    Server::builder().address(address).start_with_data()
}

#[test]
fn a_master_with_data_on_a_dead_replicas_address_is_left_alone() {
    let mut fleet = three_peers().start();
    assert_eq!(fleet.peers[0].client().call("SET owner us"), "OK");
    fleet.nodes[2].kill();
    let (stranger, _files) = stranger_at(fleet.nodes[2].address());
    fleet.peers[0].wait_for_log("so it is left alone");
    assert!(fleet.peers[0].get("/status").body.contains("\"stranger\""));

    fleet.kill_master();
    assert_eq!(fleet.master_index(), 1);
    holds_for(LONG_ENOUGH, "it is untouched", || stranger.is_master());
    assert_eq!(stranger.call("GET owner"), "stranger");
    assert_eq!(stranger.calls("publish"), 0, "its own Sentinels would hear our hellos");

    let forget = ["SENTINEL", "FORGET", MASTER_NAME, &stranger.address().to_string()];
    assert!(!fleet.peers[0].sentinel_client().call(forget).is_error(""));
}

#[test]
fn a_stranger_on_the_masters_address_gets_no_order_and_no_replica() {
    let mut fleet = patient().peers(1).start();
    assert_eq!(fleet.peers[0].client().call("SET owner us"), "OK");
    fleet.wait_replicated();
    // A replica that won the race to sync from it would decide the test.
    fleet.nodes[1..].iter().for_each(|node| drop(node.call("CONFIG SET masterauth wrong")));
    fleet.nodes[0].kill();
    let (stranger, _files) = stranger_at(fleet.nodes[0].address());

    assert_eq!(fleet.peers[0].client().call("GET owner"), "us");
    assert!(stranger.is_master());
    assert_eq!((stranger.calls("slaveof"), stranger.calls("get")), (0, 0));
}

#[test]
fn two_groups_of_one_name_stay_apart() {
    let mut ours = three_peers().start();
    let theirs = Fleet::builder().stock_sentinels(1).peers(2).start();
    theirs.switch_over();
    for (fleet, owner) in [(&ours, "us"), (&theirs, "them")] {
        assert_eq!(fleet.peers[0].client().call(["SET", "owner", owner]), "OK");
    }
    ours.nodes[2].kill();
    let builder = Server::builder().address(ours.nodes[2].address());
    let theirs_now = builder.replica_of(theirs.master().address()).start();
    wait_until("their voters to find it", || master_record(&theirs.peers[0])["num-slaves"] == "3");

    // A stock Sentinel publishes on any address that was once its group's.
    let (id, master) = (made_up_id('a'), theirs.master().address().port());
    let hello = format!("127.0.0.1,1,{id},9,{MASTER_NAME},127.0.0.1,{master},9");
    holds_for(LONG_ENOUGH, "each group keeps to itself", || {
        ours.nodes[1].call(["PUBLISH", "__sentinel__:hello", &hello]);
        [&ours, &theirs]
            .iter()
            .all(|fleet| master_record(&fleet.peers[0])["num-other-sentinels"] == "2")
    });
    assert_eq!(theirs_now.call("GET owner"), "them");
    for (fleet, owner) in [(&ours, "us"), (&theirs, "them")] {
        assert_eq!(fleet.peers[0].client().call("GET owner"), owner);
    }
}

#[test]
fn a_former_master_that_shows_no_history_is_still_ours_after_the_peers_restart() {
    [false, true].into_iter().for_each(former_master_returns);
}

fn former_master_returns(is_from_last_release: bool) {
    let mut fleet =
        Fleet::builder().peers(1).down_after(QUICK).node_config("appendonly yes").start();
    assert_eq!(fleet.peers[0].client().call("SET owner us"), "OK");
    fleet.kill_master();
    let master = fleet.master().address();
    let state = fleet.peers[0].path("proxy.state");
    wait_until("the state", || fs::read_to_string(&state).unwrap().contains("former_masters"));
    fleet.peers[0].kill();
    if is_from_last_release {
        let mut file: serde_json::Value =
            serde_json::from_slice(&fs::read(&state).unwrap()).unwrap();
        let group = file["groups"][MASTER_NAME].as_object_mut().unwrap();
        for field in ["master_run", "histories", "former_masters", "config_files"] {
            group.remove(field).unwrap();
        }
        fs::write(&state, file.to_string()).unwrap();
    }
    fleet.peers[0].restart();
    fleet.nodes[0].restart();
    wait_until("it to follow", || fleet.nodes[0].follows(master));
}

/// Node 0 has been replaced, and its snapshot is of a history that the peer has never seen.
fn fleet_that_has_forgotten_a_snapshot() -> Fleet {
    let mut fleet = Fleet::builder().peers(1).down_after(QUICK).start();
    assert_eq!(fleet.peers[0].client().call("SET owner us"), "OK");
    fleet.peers[0].kill();
    assert_eq!(fleet.nodes[0].call("SAVE"), "OK");
    let snapshot = fs::read(fleet.nodes[0].path("dump.rdb")).unwrap();
    // Each restart begins a history, and a server shows only the one before its own.
    for _ in 0..2 {
        fleet.nodes[0].restart();
        fleet.wait_replicated();
        assert_eq!(fleet.nodes[0].call("SAVE"), "OK");
    }
    let state = fleet.peers[0].path("proxy.state");
    fs::remove_file(&state).unwrap();
    fleet.peers[0].restart();
    fleet.wait_settled();

    fleet.kill_master();
    fs::write(fleet.nodes[0].path("dump.rdb"), snapshot).unwrap();
    wait_until("the state", || fs::read_to_string(&state).unwrap().contains("former_masters"));
    fleet.peers[0].kill();
    fleet.peers[0].restart();
    fleet
}

#[test]
fn a_former_master_is_taken_back_however_old_its_snapshot() {
    let mut fleet = fleet_that_has_forgotten_a_snapshot();
    let master = fleet.master().address();
    fleet.nodes[0].restart();
    wait_until("it to follow", || fleet.nodes[0].follows(master));
}

#[test]
fn a_stranger_on_a_former_masters_address_is_left_alone_after_the_peers_restart() {
    let fleet = fleet_that_has_forgotten_a_snapshot();
    let (stranger, _files) = stranger_at(fleet.nodes[0].address());
    fleet.peers[0].wait_for_log("so it is left alone");
    holds_for(LONG_ENOUGH, "it is untouched", || stranger.is_master());
    assert_eq!((stranger.calls("slaveof"), stranger.calls("publish")), (0, 0));
}

#[test]
fn a_replica_that_returns_empty_and_as_a_master_is_taken_back() {
    let mut fleet = Fleet::builder().peers(1).start();
    fleet.nodes[1].kill();
    fs::remove_file(fleet.nodes[1].path("dump.rdb")).unwrap();
    fleet.nodes[1].restart_as_master();
    wait_until("it to follow", || fleet.nodes[1].follows(fleet.nodes[0].address()));
}
