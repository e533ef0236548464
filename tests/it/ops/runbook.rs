//! The runbook's procedures, carried out with the commands that it gives.

use super::*;

#[track_caller]
fn wait_for_status(proxy: &Proxy, words: &str) {
    wait_until(words, || stdout(proxy.cli(&["status"])).contains(words));
}

#[test]
fn after_a_power_cut_the_status_leads_to_a_forced_failover() {
    let builder = Fleet::builder().node_config("appendonly yes\nappendfsync always");
    let mut fleet = builder.peers(3).group("ack-replicas", 1).start();
    assert_eq!(fleet.peers[0].client().call("SET k v"), "OK");
    fleet.wait_replicated();
    for replica in &fleet.nodes[1..] {
        wait_until("its file", || replica.info("aof_rewrite_in_progress").unwrap() == "0");
    }
    fleet.peers.iter_mut().for_each(|peer| peer.kill());
    fleet.nodes.iter_mut().for_each(|node| node.kill());
    fleet.nodes[1..].iter_mut().for_each(Server::restart);
    fleet.peers.iter_mut().for_each(Proxy::restart);

    let peer = &fleet.peers[1];
    wait_for_status(peer, "--force");
    let target = fleet.nodes[2].address().to_string();
    let outcome = stdout(peer.cli(&["switchover", MASTER_NAME, "--force", "--to", &target]));
    assert_has(&outcome, &[&format!("new master is {target}"), "lost"]);
    assert_eq!(fleet.master_index(), 2);
    assert_eq!(fleet.peers[0].client().call("GET k"), "v");
}

#[test]
fn without_a_majority_one_peer_can_force_a_failover_and_forget_the_dead() {
    let mut fleet = Fleet::builder().peers(3).start();
    let dead = [1, 2].map(|peer| fleet.peers[peer].sentinel_address().to_string());
    fleet.peers.truncate(1);
    let peer = &fleet.peers[0];
    wait_for_status(peer, "a failover would fail: 1 of 3 voters");
    let mut client = peer.client();
    assert_eq!(client.call("INCR n"), 1);
    fleet.wait_replicated();

    fleet.nodes[0].kill();
    stderr(peer.cli(&["switchover", MASTER_NAME]), 1);
    stdout(peer.cli(&["switchover", MASTER_NAME, "--force"]));
    assert_eq!(client.call("GET n"), "1");
    for voter in &dead {
        wait_until("it to be forgotten", || {
            peer.cli(&["forget", MASTER_NAME, voter]).status.success()
        });
    }
    let newcomers = [(); 2].map(|()| fleet.peer().start());
    fleet.peers.extend(newcomers);
    wait_for_status(&fleet.peers[0], "3 of 3 up");
    wait_for_status(&fleet.peers[0], "would succeed now");
    assert_eq!(client.call("INCR n"), 2);
}

#[test]
fn a_live_replica_is_taken_out() {
    let mut fleet = Fleet::builder().start();
    let seed = fleet.nodes[0].address().to_string();
    fleet.peers.push(fleet.peer().group("nodes", seed).start());
    fleet.wait_settled();
    let (peer, leaver) = (&fleet.peers[0], &fleet.nodes[2]);
    let address = leaver.address().to_string();
    assert_has(&stderr(peer.cli(&["forget", MASTER_NAME, &address]), 1), &["--force"]);
    stdout(peer.cli(&["forget", MASTER_NAME, &address, "--force"]));
    leaver.call("REPLICAOF NO ONE");
    wait_until("all to be well", || peer.status()["health"] == "healthy");
    holds_for(2 * Sentinel::DOWN_AFTER, "it is left alone", || leaver.is_master());
}
