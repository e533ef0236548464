//! Moving a healthy master.

use std::fs;

use rustix::fs::{CWD, FileType, Mode, mknodat};

use super::*;
use crate::support::{Audit, Flavor, Server, Writer, holds_for, wait_for};

fn loses_nothing(fleet: &Fleet) {
    let through =
        |(index, peer): (usize, &Proxy)| Writer::start(&format!("proxied-{index}"), peer.address());
    let proxied: Vec<Writer> = fleet.peers.iter().enumerate().map(through).collect();
    let mut logs = Vec::new();
    for (round, target) in [1, 2, 0, 2].into_iter().enumerate() {
        let bypassing = Writer::start(&format!("direct-{round}"), fleet.master().address());
        proxied.iter().chain([&bypassing]).for_each(|writer| writer.wait_for_writes(20));
        let target = fleet.nodes[target].address();
        let leader = &fleet.peers[round % fleet.peers.len()];
        assert_eq!(switch_to(leader, target), format!("OK new master is {target}"));
        logs.push(bypassing.stop());
        fleet.wait_settled();
    }
    for writer in proxied {
        writer.wait_for_writes(20);
        let log = writer.stop();
        assert_eq!((&log.errors[..], log.in_doubt, log.connections_cut), (&[][..], 0, 0));
        logs.push(log);
    }
    for log in logs {
        assert_eq!(log.audit(&mut fleet.master().client()), Audit::default(), "{}", log.key);
    }
    let full_syncs = fleet.nodes.iter().map(|node| node.info("sync_full").unwrap());
    assert_eq!(full_syncs.collect::<Vec<_>>(), ["2", "0", "0"], "only those at the start");
}

#[test]
fn no_write_is_lost_and_no_proxied_client_sees_an_error() {
    loses_nothing(&Fleet::builder().peers(3).group("min-replicas-to-write", 1).start());
}

#[test]
fn the_same_with_ack_replicas_on_redis_6() {
    loses_nothing(
        &Fleet::builder().peers(2).flavor(Flavor::Redis6).group("ack-replicas", 1).start(),
    );
}

#[test]
fn the_same_on_valkey_with_stock_voters() {
    loses_nothing(&Fleet::builder().peers(1).stock_sentinels(2).flavor(Flavor::Valkey9).start());
}

#[test]
fn no_peer_reports_the_master_down() {
    for ack_replicas in [0, 1] {
        let fleet = Fleet::builder().peers(3).group("ack-replicas", ack_replicas).start();
        for (round, target) in [1, 2, 0].repeat(4).into_iter().enumerate() {
            let target = fleet.nodes[target].address();
            let reply = switch_to(&fleet.peers[round % 3], target);
            assert_eq!(reply, format!("OK new master is {target}"));
            fleet.wait_settled();
        }
        for log in fleet.peers.iter().map(|peer| peer.log()) {
            assert!(!log.contains("+sdown master") && !log.contains("+odown"), "{log}");
        }
    }
}

#[test]
fn a_target_that_cannot_catch_up_leaves_everything_as_it_was() {
    let fleet = Fleet::builder().peers(1).start();
    let (master, target) = (&fleet.nodes[0], &fleet.nodes[1]);
    // A paused replica answers, but applies nothing.
    assert_eq!(target.call("CLIENT PAUSE 60000 WRITE"), "OK");
    let writer = Writer::start("numbers", fleet.peers[0].address());
    writer.wait_for_writes(5);

    let reply = switch_to(&fleet.peers[0], target.address());
    reply.assert_error(&format!(
        "ERR the switchover was given up: {} did not catch up",
        target.address()
    ));
    writer.wait_for_writes(5);
    assert!(master.is_master() && !target.is_master());
    let log = writer.stop();
    assert!(log.errors.is_empty() && log.in_doubt == 0);
    assert_eq!(log.audit(&mut master.client()), Audit::default());
}

#[test]
fn a_target_that_refuses_promotion_gives_the_master_its_role_back() {
    let fleet = Fleet::builder().peers(1).start();
    assert_eq!(fleet.nodes[1].call("ACL SETUSER default -slaveof"), "OK");
    let reply = switch_to(&fleet.peers[0], fleet.nodes[1].address());
    assert!(format!("{reply:?}").contains("refused to be promoted: NOPERM"), "{reply:?}");
    assert_eq!(fleet.peers[0].client().call("SET key 1"), "OK");
    assert_eq!(fleet.master_index(), 0);
}

#[test]
fn bad_requests_are_refused_with_the_reason() {
    let mut fleet = Fleet::builder().replicas(1).peers(2).down_after(QUICK).start();
    let failover = ["SENTINEL", "FAILOVER", MASTER_NAME];
    let mut port = fleet.peers[0].sentinel_client();
    port.call("SENTINEL FAILOVER other").assert_error("ERR No such master");
    port.call(format!("SENTINEL FAILOVER {MASTER_NAME} TO x")).assert_error("ERR syntax");
    switch_to(&fleet.peers[0], fleet.nodes[0].address()).assert_error("NOGOODSLAVE");
    switch_to(&fleet.peers[0], "127.0.0.1:1".parse().unwrap()).assert_error("NOGOODSLAVE");

    fleet.peers[1].kill();
    fleet.peers[0].wait_for_log("+sdown sentinel");
    port.call(failover).assert_error("NOQUORUM");
    fleet.nodes[1].kill();
    wait_until("the replica to be missed", || port.call(failover).is_error("NOGOODSLAVE"));
}

#[test]
fn the_group_recovers_if_the_leader_dies_during_the_pause() {
    let mut fleet = Fleet::builder().peers(3).start();
    assert_eq!(fleet.nodes[1].call("CLIENT PAUSE 60000 WRITE"), "OK");
    let writer = Writer::start("numbers", fleet.peers[1].address());
    writer.wait_for_writes(5);
    let mut listener = listen_to_events(fleet.peers[0].sentinel_client());
    let target = fleet.nodes[1].address();
    let command = format!("SENTINEL FAILOVER {MASTER_NAME} TO {} {}", target.ip(), target.port());
    assert_eq!(fleet.peers[0].sentinel_client().call(command), "OK");
    events_until(&mut listener, "+selected-slave");
    fleet.peers[0].kill();

    writer.wait_for_writes(20);
    let log = writer.stop();
    assert!(log.errors.is_empty() && log.in_doubt == 0);
    assert_eq!(log.audit(&mut fleet.master().client()), Audit::default());
}

/// No signal can be timed between two steps that are microseconds apart, so the test takes the
/// dead leader's steps itself.
#[test]
fn the_group_recovers_if_the_leader_dies_after_demoting_the_master() {
    for promotes in [false, true] {
        let fleet = three_peers().start();
        assert_eq!(fleet.peers[0].client().call("SET kept 1"), "OK");
        fleet.wait_replicated();
        assert_eq!(fleet.nodes[0].call("SLAVEOF 127.0.0.1 0"), "OK");
        if promotes {
            assert_eq!(fleet.nodes[2].call("SLAVEOF NO ONE"), "OK");
        }
        assert_eq!(fleet.peers[1].client().call("INCR kept"), 2);
        fleet.wait_settled();
    }
}

#[test]
fn a_leader_that_stalls_after_demoting_the_master_does_not_give_it_its_role_back() {
    let fleet = Fleet::builder().peers(3).group("ack-replicas", 1).start();
    let (old, leader) = (&fleet.nodes[0], &fleet.peers[0]);
    let writer = Writer::start("numbers", fleet.peers[1].address());
    writer.wait_for_writes(5);
    // The leader waits for the fence to be written down, and the master for this pipe.
    let config = old.path("redis.conf");
    fs::remove_file(&config).unwrap();
    mknodat(CWD, &config, FileType::Fifo, Mode::RWXU, 0).unwrap();
    assert_eq!(leader.sentinel_client().call(["SENTINEL", "FAILOVER", MASTER_NAME]), "OK");
    old.wait_for_log("REPLICAOF 127.0.0.1:0 enabled");
    leader.freeze();
    let is_promoted = |node: &&Server| node.is_master();
    let new = wait_for("another leader's promotion", || fleet.nodes[1..].iter().find(is_promoted));
    fs::write(&config, "").unwrap();
    wait_until("the old master to follow", || old.follows(new.address()));
    writer.wait_for_writes(20);
    leader.thaw();
    leader.wait_for_log("+switch-master");
    holds_for(Duration::from_secs(1), "it stays a replica", || !old.is_master());
    assert!(!old.log().contains("MASTER MODE enabled"), "{}", old.log());
    fleet.wait_settled();
    assert_eq!(writer.stop().audit(&mut fleet.master().client()), Audit::default());
}
