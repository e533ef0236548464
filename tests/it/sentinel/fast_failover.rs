//! A master that is known to be gone is not waited for. `down-after` is an hour here, so a
//! failover that happens at all did not wait for it.

use super::*;
use crate::support::{Audit, Flavor, Signal, Writer, free_port, holds_for};

fn eager() -> FleetBuilder {
    Fleet::builder().peers(3).down_after(Duration::from_secs(3600))
}

fn assert_no_election(fleet: &Fleet) {
    holds_for(Duration::from_secs(1), "nobody stands", || {
        fleet.peers.iter().all(|peer| !peer.log().contains("+try-failover"))
    });
}

#[test]
fn a_master_that_has_exited_is_replaced_at_once() {
    let mut fleet = eager().group("ack-replicas", 1).start();
    let writer = Writer::start("numbers", fleet.peers[0].address());
    writer.wait_for_writes(20);
    fleet.kill_master();
    writer.wait_for_writes(20);
    assert_eq!(writer.stop().audit(&mut fleet.master().client()), Audit::default());
}

#[test]
fn without_the_setting_it_is_waited_for() {
    let mut fleet = eager().group("fast-failover", false).start();
    fleet.kill_master();
    assert_no_election(&fleet);
}

#[test]
fn a_refusal_is_no_proof_while_replicas_are_linked() {
    let fleet = eager().start();
    let mut admin = fleet.nodes[0].client();
    assert_eq!(admin.call(format!("CONFIG SET port {}", free_port())), "OK");
    admin.call("CLIENT KILL TYPE normal");
    fleet.peers.iter().for_each(|peer| wait_until("the refusal", || !peer.is_ready()));
    assert_no_election(&fleet);
}

#[test]
fn a_refusal_that_fewer_than_a_quorum_act_on_is_no_proof() {
    let mut fleet = eager().peers(2).quorum(2).group("fast-failover", false).start();
    fleet.peers.push(fleet.peer().group("fast-failover", true).start());
    fleet.wait_settled();
    fleet.kill_master();
    fleet.peers[2].wait_for_log("+sdown master");
    assert_no_election(&fleet);
}

#[test]
fn a_master_in_a_crash_loop_with_no_successor_draws_no_election() {
    let mut fleet = eager().replicas(0).start();
    (0..10).for_each(|_| fleet.nodes[0].restart());
    assert_eq!(fleet.peers[0].client().call("SET key 1"), "OK");
    assert_no_election(&fleet);
}

#[test]
fn a_master_that_is_shut_down_loses_no_write() {
    for flavor in [Flavor::Redis7, Flavor::Redis8, Flavor::Valkey9] {
        let fleet = eager().flavor(flavor).start();
        let writers = [fleet.peers[0].address(), fleet.nodes[0].address()]
            .map(|address| Writer::start(&address.to_string(), address));
        writers.iter().for_each(|writer| writer.wait_for_writes(20));
        fleet.nodes[0].signal(Signal::TERM);
        wait_until("it to exit", || !fleet.nodes[0].is_running());
        writers[0].wait_for_writes(20);
        for writer in writers {
            assert_eq!(writer.stop().audit(&mut fleet.master().client()), Audit::default());
        }
    }
}

#[test]
fn a_master_that_waits_for_a_lagging_replica_hands_over_before_it_exits() {
    let fleet = eager().node_config("shutdown-timeout 3600").start();
    let writer = Writer::start("numbers", fleet.peers[0].address());
    let mut blocked = fleet.nodes[0].client();
    blocked.send("BRPOP jobs 0");
    fleet.nodes[1].freeze();
    writer.wait_for_writes(20);
    fleet.nodes[0].signal(Signal::TERM);
    wait_until("the other replica to take over", || fleet.nodes[2].is_master());
    assert!(blocked.try_receive().is_err(), "a direct client sees a close, and no error");
    writer.wait_for_writes(20);
    assert_eq!(writer.stop().audit(&mut fleet.nodes[2].client()), Audit::default());
}
