//! No state needs a restart or a deleted file to leave.

use std::fs;

use super::*;
use crate::support::{
    Audit, ProxyConfig, Sentinel, Server, Writer, free_address, holds_for, wait_for,
};

fn force(proxy: &Proxy, to: &str) -> String {
    let reply = wait_for("a forced promotion", || {
        let reply =
            proxy.sentinel_client().call(format!("SENTINEL FAILOVER {MASTER_NAME} {to} FORCE"));
        (!reply.is_error("INPROG") && !reply.is_error("NOGOODSLAVE")).then_some(reply)
    });
    reply.text().to_owned()
}

/// Every process dies, and all but the master come back.
fn cut_power(builder: FleetBuilder) -> Fleet {
    let mut fleet = builder.node_config("appendonly yes\nappendfsync always").start();
    assert_eq!(fleet.peers[0].client().call("SET kept 1"), "OK");
    fleet.wait_replicated();
    for replica in &fleet.nodes[1..] {
        wait_until("its file to be whole", || {
            ["aof_rewrite_in_progress", "aof_rewrite_scheduled"]
                .iter()
                .all(|field| replica.info(field).as_deref() == Some("0"))
        });
    }
    fleet.peers.iter_mut().for_each(|peer| peer.kill());
    fleet.nodes.iter_mut().for_each(|node| node.kill());
    fleet.nodes[1..].iter_mut().for_each(Server::restart);
    fleet
}

#[test]
fn after_a_power_cut_a_replica_is_promoted_from_its_disk() {
    let mut fleet = cut_power(three_peers());
    fleet.peers.iter_mut().for_each(Proxy::restart);
    assert_eq!(fleet.peers[0].client().call("INCR kept"), 2);
    fleet.wait_replicated();
}

#[test]
fn after_a_power_cut_a_promotion_by_hand_is_kept() {
    let mut fleet = cut_power(three_peers());
    fleet.peers[0].restart();
    fleet.peers[0].wait_for_log("+sdown master");
    assert_eq!(fleet.nodes[2].call("REPLICAOF NO ONE"), "OK");
    assert_eq!(fleet.nodes[2].call("INCR kept"), 2);
    fleet.peers[1..].iter_mut().for_each(Proxy::restart);
    assert_eq!(fleet.master_index(), 2);
    fleet.wait_replicated();
    assert_eq!(fleet.nodes[1].call("GET kept"), "2");
}

#[test]
fn with_ack_replicas_a_power_cut_needs_force_which_says_what_may_be_lost() {
    let mut fleet = cut_power(three_peers().group("ack-replicas", 1));
    fleet.peers.iter_mut().for_each(Proxy::restart);
    fleet.peers[0].wait_for_log("the failover waits");
    assert!(!fleet.nodes[1].is_master() && !fleet.nodes[2].is_master());

    let reply = force(&fleet.peers[0], "");
    assert!(reply.starts_with("OK new master is") && reply.contains("is lost"), "{reply}");
    assert_eq!(fleet.peers[1].client().call("INCR kept"), 2);
    fleet.nodes[0].restart();
    fleet.wait_replicated();
}

#[test]
fn force_needs_no_majority_and_the_others_follow_when_they_return() {
    let mut fleet = three_peers().start();
    let observer = fleet.observer().start();
    fleet.peers[1..].iter_mut().for_each(|peer| peer.kill());
    fleet.nodes[0].kill();
    let target = fleet.nodes[2].address();
    let reply = force(&fleet.peers[0], &format!("TO {} {}", target.ip(), target.port()));
    assert!(reply.contains(&target.to_string()) && reply.contains("out of reach"), "{reply}");
    assert_eq!(observer.client().call("INCR counter"), 1);
    wait_until("the other replica to follow", || fleet.nodes[1].follows(target));
    fleet.peers[0].restart();
    assert_eq!(fleet.peers[0].client().call("INCR counter"), 2);

    fleet.peers[1..].iter_mut().for_each(Proxy::restart);
    fleet.nodes[0].restart();
    assert_eq!(fleet.master_index(), 2);
    wait_until("a majority to count again", || {
        master_record(&fleet.peers[0]).get("forced").is_none()
    });
}

#[test]
fn force_loses_nothing_where_a_switchover_is_possible() {
    let fleet = Fleet::builder().peers(1).down_after(Duration::from_secs(4)).start();
    let writer = Writer::start("numbers", fleet.nodes[0].address());
    writer.wait_for_writes(20);
    assert!(force(&fleet.peers[0], "").ends_with("no acknowledged write was lost"));
    assert_eq!(writer.stop().audit(&mut fleet.master().client()), Audit::default());
}

#[test]
fn an_observer_follows_voters_whose_epochs_have_begun_again() {
    let mut fleet = Fleet::builder().replicas(1).start();
    let monitoring = || Sentinel::monitoring(fleet.nodes[0].address()).quorum(1);
    let mut sentinel =
        monitoring().config(format!("sentinel config-epoch {MASTER_NAME} 7")).start();
    let proxy = fleet.observer().sentinels([sentinel.address()]).group("hold", "60s").start();
    wait_until("epoch 7", || proxy.metric("proxy_config_epoch") == 7.0);

    sentinel.kill();
    let file = sentinel.path("sentinel.conf");
    let text = fs::read_to_string(&file).unwrap();
    let is_setting = |line: &&str| !["myid", "-epoch"].iter().any(|state| line.contains(state));
    fs::write(&file, text.lines().filter(is_setting).collect::<Vec<_>>().join("\n")).unwrap();
    sentinel.restart();
    wait_until("the Sentinel to know the replica", || {
        format!("{:?}", sentinel.call(["SENTINEL", "REPLICAS", MASTER_NAME])).contains("\"ok\"")
    });
    wait_until("the observer to meet it", || proxy.log().contains("+sentinel-invalid-addr"));

    fleet.nodes[0].kill();
    assert_eq!(proxy.client().call("SET key 1"), "OK");
    assert_eq!(proxy.metric("proxy_config_epoch"), 1.0);
}

#[test]
fn an_observer_leaves_a_placeholder_that_one_sentinel_names() {
    let fleet = Fleet::builder().stock_sentinels(2).start();
    let placeholder = Sentinel::monitoring(free_address()).start();
    fleet.sentinels.iter().for_each(|sentinel| sentinel.freeze());
    let seeds = [placeholder.address()].into_iter().chain(fleet.voter_addresses());
    let proxy = ProxyConfig::observer([]).sentinels(seeds).start_unready();
    proxy.wait_for_log("+monitor");
    fleet.sentinels.iter().for_each(|sentinel| sentinel.thaw());
    assert_eq!(proxy.client().call("SET key 1"), "OK");
    assert_eq!(fleet.nodes[0].call("GET key"), "1");
}

#[test]
fn the_servers_own_failover_is_adopted_at_once() {
    for ack_replicas in [0, 1] {
        let fleet = patient().peers(3).group("ack-replicas", ack_replicas).start();
        let target = fleet.nodes[2].address();
        assert_eq!(
            fleet.nodes[0].call(format!("FAILOVER TO {} {}", target.ip(), target.port())),
            "OK"
        );
        wait_until("the server to hand over", || fleet.nodes[2].is_master());
        assert_eq!(
            fleet.peers[0].client().call("SET key 1"),
            "OK",
            "within hold, so before down-after"
        );
        assert_eq!(fleet.master_index(), 2);
        fleet.wait_replicated();
    }
}

#[test]
fn a_live_replica_can_be_taken_out_and_put_back() {
    let fleet = three_peers().group("ack-replicas", 1).start();
    let (master, leaving) = (fleet.nodes[0].address(), &fleet.nodes[2]);
    let forget = format!("SENTINEL FORGET {MASTER_NAME} {}", leaving.address());
    for peer in &fleet.peers {
        peer.sentinel_client().call(&*forget).assert_error("ERR it is alive");
        assert!(!peer.sentinel_client().call(format!("{forget} FORCE")).is_error(""));
    }
    assert_eq!(master_record(&fleet.peers[0])["num-slaves"], "2", "it can still acknowledge");

    assert_eq!(leaving.call("REPLICAOF NO ONE"), "OK");
    wait_until("it to be gone", || master_record(&fleet.peers[0])["num-slaves"] == "1");
    holds_for(Duration::from_secs(3), "it is left alone", || leaving.is_master());
    assert_eq!(foresight(&fleet.peers[0]), None);

    leaving.call(format!("REPLICAOF {} {}", master.ip(), master.port()));
    wait_until("it to be back", || master_record(&fleet.peers[0])["num-slaves"] == "2");
}

fn foresight(proxy: &Proxy) -> Option<String> {
    proxy.status()["groups"][0]["election"]["foresight"]["cause"].as_str().map(str::to_owned)
}

#[test]
fn a_failover_that_could_not_succeed_is_foretold_while_the_master_is_up() {
    let mut fleet = Fleet::builder().peers(1).down_after(QUICK).group("ack-replicas", 1).start();
    let check = |fleet: &Fleet| {
        fleet.peers[0].sentinel_client().call(["SENTINEL", "CKQUORUM", MASTER_NAME])
    };
    assert!(!check(&fleet).is_error(""));

    fleet.nodes[2].kill();
    fleet.nodes.push(Server::builder().replica_of(fleet.nodes[0].address()).start());
    let cause = "needs 3 of the 3 replicas";
    wait_until("the status", || {
        foresight(&fleet.peers[0]).is_some_and(|text| text.contains(cause))
    });
    check(&fleet).assert_error("NOGOODSLAVE");
    fleet.peers[0].wait_for_log("a failover would fail");

    let forget = format!("SENTINEL FORGET {MASTER_NAME} {}", fleet.nodes[2].address());
    wait_until("it to be forgotten", || {
        !fleet.peers[0].sentinel_client().call(&*forget).is_error("")
    });
    wait_until("the way to be clear", || foresight(&fleet.peers[0]).is_none());
    fleet.kill_master();
    assert_ne!(fleet.master_index(), 0);
}
