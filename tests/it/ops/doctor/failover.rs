//! Whether a failover would succeed. Where the doctor foretells one, a crash puts it to the test.

use super::*;

#[test]
fn lost_voters_are_faults_and_then_prevent_a_failover() {
    let mut fleet = sound().stock_sentinels(3).start();
    let config = fleet.observer();
    fleet.sentinels[2].kill();
    examine(&config)
        .has_only(&["unreachable", "single-host"])
        .has("fault unreachable", &[&fleet.sentinels[2].address()])
        .has("warning single-host", &[&"127.0.0.1", &"127.0.0.2", &"1 of 3 voters up"])
        .says("failover", "would succeed now: 2 of 3");
    fleet.sentinels[1].kill();
    examine(&config)
        .has_only(&["unreachable", "failover"])
        .has("fault failover", &[&"1 of 3 voters up, and 2 needed"]);
    fleet.nodes[0].kill();
    examine(&config).has("fault no-master", &[&fleet.nodes[0].address()]);
}

#[test]
fn a_group_without_voters_or_without_a_fit_replica_cannot_fail_over() {
    let fleet = sound().replicas(1).node_config("replica-priority 0").start();
    examine(&fleet.observer()).has_only(&["failover"]).has("fault failover", &[&"no voter"]);
    examine(&fleet.peer().group("quorum", 2)).has("fault failover", &[&"lower `quorum`"]);
    examine(&fleet.peer()).has_only(&["failover"]).has("fault failover", &[&"no replica is fit"]);
}

#[test]
fn with_ack_replicas_a_dead_replica_prevents_a_failover_until_it_is_forgotten() {
    let builder = sound().down_after(Duration::from_secs(2)).group("ack-replicas", 1);
    let mut fleet = builder.peers(1).start();
    fleet.nodes[2].kill();
    let (peer, dead) = (&fleet.peers[0], fleet.nodes[2].address().to_string());
    Report::of(peer.cli(&["doctor", "--json"]))
        .has("fault failover", &[&"1 of 2 replicas up, and `ack-replicas` needs 2"])
        .has("warning too-few-replicas", &[&"writes stop when any node is lost"]);

    let mut config: toml::Table =
        fs::read_to_string(peer.path("proxy.toml")).unwrap().parse().unwrap();
    config["master"][0]["nodes"].as_array_mut().unwrap().pop();
    reload(&mut fleet.peers[0], &config.to_string());
    let peer = &fleet.peers[0];
    wait_until("it to be forgotten", || peer.cli(&["forget", MASTER_NAME, &dead]).status.success());
    Report::of(peer.cli(&["doctor", "--json"])).says("failover", "would succeed now");
    fleet.kill_master();
    assert_eq!(fleet.master_index(), 1);
}

#[test]
fn an_obstacle_that_only_the_peers_know_of_is_reported() {
    let mut fleet = sound().peers(1).group("ack-replicas", 1).start();
    // Once it is dead, nobody lists this replica.
    fleet.nodes[2].call("CONFIG SET replica-announced no");
    let peer = &fleet.peers[0];
    wait_until("it to be hidden", || {
        peer.sentinel_client().call("SENTINEL REPLICAS mymaster").items().len() == 1
    });
    fleet.nodes[2].kill();
    wait_until("the peer's foresight", || peer.metric("proxy_failover_possible") == 0.);
    examine(&fleet.observer().group("nodes", fleet.nodes[0].address().to_string()))
        .says("reach", "2 of 2 nodes")
        .has("fault failover", &[&"ack-replicas"]);
}

#[test]
fn the_host_that_holds_the_master_and_two_voters_is_named() {
    let voters = [0, 0, 1].map(|host| hosts()[host].clone()).into();
    let fleet = sound().voter_hosts(voters).stock_sentinels(3).start();
    examine(&fleet.observer())
        .has_only(&["single-host"])
        .has("warning single-host", &[&"[\"127.0.0.1\"]"])
        .says("hosts", "the loss of 127.0.0.1 would");
}

#[test]
fn broken_replication_and_a_second_master_are_faults() {
    let fleet = sound().replicas(3).password("word").start();
    let config = fleet.observer().group("min-replicas-to-write", 1);
    let [master, locked_out, astray, detached] = &fleet.nodes[..] else { unreachable!() };
    locked_out.call("CONFIG SET masterauth other");
    locked_out.call("CLIENT KILL TYPE master");
    astray.call(format!("REPLICAOF 127.0.0.1 {}", free_port()));
    detached.call("REPLICAOF NO ONE");
    examine(&config).has("fault two-masters", &[&master.address(), &detached.address()]);

    let seeds = [master, locked_out, astray].map(|node| node.address().to_string());
    examine(&config.group("nodes", seeds.to_vec()))
        .has("fault replication", &[&locked_out.address(), &"link to the master is down"])
        .has("fault replication", &[&astray.address(), &"which is not the master"])
        .has("fault too-few-replicas", &[&"every write fails"]);
}

#[test]
fn a_replica_that_still_syncs_is_only_a_warning() {
    let master = Server::builder().config("rdb-key-save-delay 1000000").start();
    master.call("DEBUG POPULATE 1000");
    let replica = Server::builder().replica_of(master.address()).start();
    wait_until("the sync", || replica.info("master_sync_in_progress").unwrap() == "1");
    examine(&ProxyConfig::observer([master.address()]))
        .has("warning replication", &[&replica.address(), &"still copying"]);
}

#[test]
fn a_replica_that_waits_for_its_sync_to_begin_is_only_a_warning() {
    let master = Server::start();
    assert_eq!(master.call("CONFIG SET repl-diskless-sync yes repl-diskless-sync-delay 600"), "OK");
    let replica = Server::builder().replica_of(master.address()).start();
    wait_until("the wait", || master.info("slave0").is_some_and(|it| it.contains("wait_bgsave")));
    examine(&ProxyConfig::observer([master.address()]))
        .has("warning replication", &[&replica.address(), &"still copying"]);
}

#[test]
fn a_voter_that_sees_another_world_is_named() {
    let builder = sound().down_after(Duration::from_secs(2)).password("word");
    let fleet = builder.stock_sentinels(3).start();
    let [locked_out, demanding, _] = &fleet.sentinels[..] else { unreachable!() };
    locked_out.call("SENTINEL SET mymaster auth-pass other");
    fleet.master().call("CLIENT KILL TYPE normal");
    let elsewhere = Server::builder().password("word").replica_of(fleet.master().address()).start();
    let stray = Sentinel::monitoring(elsewhere.address()).start();
    wait_until("the master to seem down", || {
        locked_out.call("SENTINEL MASTER mymaster")["flags"].text().contains("s_down")
    });
    let voters = fleet.voter_addresses().into_iter().chain([stray.address()]);
    demanding.call("SENTINEL SET mymaster quorum 5");
    examine(&fleet.observer().sentinels(voters))
        .has("fault voter-view", &[&locked_out.address(), &"sees the master down"])
        .has("fault voter-view", &[&demanding.address(), &"could not lead"])
        .has("fault voter-view", &[&stray.address(), &"for the master, and others do not"])
        .has(
            "warning voter-view",
            &[&format!("[\"{}\"]", stray.address()), &"does not know the voters"],
        );
}
