//! `SENTINEL FAILOVER` as charts and Sentinel-mode clients use it.

use std::time::Instant;

use super::*;
use crate::support::{Audit, Writer, announced_master, holds_for};

const FAILOVER: [&str; 3] = ["SENTINEL", "FAILOVER", MASTER_NAME];

#[test]
fn it_keeps_trying_while_replicas_are_stalled_and_lifts_nobodys_pause() {
    let fleet = Fleet::builder().peers(1).failover_timeout(Duration::from_secs(60)).start();
    let (master, replicas) = (&fleet.nodes[0], &fleet.nodes[1..]);
    replicas.iter().for_each(|replica| drop(replica.call("CLIENT PAUSE 60000 WRITE")));
    assert_eq!(master.call("SET last 1"), "OK");
    assert_eq!(master.call("CLIENT PAUSE 60000 WRITE"), "OK");
    let mut held = master.client();
    held.send("SET held 1");

    assert_eq!(fleet.peers[0].sentinel_client().call(FAILOVER), "OK");
    fleet.peers[0].wait_for_log("did not catch up");
    assert!(held.is_silent_for(Duration::from_secs(1)), "the pause is not ours to end");
    replicas.iter().for_each(|replica| drop(replica.call("CLIENT UNPAUSE")));
    wait_until("the master to move", || !master.is_master());
    assert_eq!(fleet.peers[0].client().call("GET last"), "1");
}

#[test]
fn it_moves_a_dead_or_frozen_master_before_down_after() {
    for is_frozen in [false, true] {
        let mut fleet = patient().peers(3).group("ack-replicas", 1).start();
        assert_eq!(fleet.peers[0].client().call("SET kept 1"), "OK");
        if is_frozen {
            fleet.nodes[0].freeze()
        } else {
            fleet.nodes[0].kill()
        }
        assert_eq!(fleet.peers[0].sentinel_client().call(FAILOVER), "OK");
        let began = Instant::now();
        assert_ne!(fleet.master_index(), 0);
        assert!(began.elapsed() < Duration::from_secs(50), "it waited for down-after");
        assert_eq!(fleet.peers[1].client().call("INCR kept"), 2);
    }
}

#[test]
fn without_the_right_to_pause_it_still_moves_and_names_the_right() {
    let fleet = Fleet::builder().peers(1).start();
    assert_eq!(fleet.nodes[0].call("ACL SETUSER default -client|pause -client|unpause"), "OK");
    let writer = Writer::start("numbers", fleet.peers[0].address());
    writer.wait_for_writes(20);
    fleet.switch_over();
    fleet.peers[0].wait_for_log("+client|pause");
    assert_eq!(writer.stop().audit(&mut fleet.master().client()), Audit::default());
}

#[test]
fn clients_of_the_old_master_are_cut_off_once_every_voter_names_the_new_one() {
    let fleet = Fleet::builder().peers(3).down_after(Duration::from_secs(4)).start();
    let (mut writer, mut subscriber) = (fleet.nodes[0].client(), fleet.nodes[0].client());
    assert_eq!(writer.call("SET key 1"), "OK");
    assert_eq!(subscriber.call("SUBSCRIBE news")[0], "subscribe");
    let mut bystander = fleet.nodes[2].client();

    let new = fleet.nodes[1].address();
    assert_eq!(switch_to(&fleet.peers[0], new), format!("OK new master is {new}"));
    writer.assert_closed();
    subscriber.assert_closed();
    assert!(fleet.voter_clients().iter_mut().all(|voter| announced_master(voter) == Some(new)));
    holds_for(Duration::from_millis(200), "a replica's client stays", || {
        bystander.call("PING") == "PONG"
    });
}
