//! The peer as a voter.

use super::*;
use crate::support::{ProxyConfig, Server, Signal, holds_for};

#[test]
fn with_one_of_two_stock_sentinels_dead_its_vote_decides() {
    let mut fleet = Fleet::builder().stock_sentinels(2).quorum(1).start();
    fleet.peers.push(fleet.peer().group("down-after", NEVER).group("fast-failover", false).start());
    fleet.wait_settled();
    fleet.sentinels[1].kill();

    let old = fleet.kill_master();
    assert_ne!(fleet.master_index(), old);
    let leader = fleet.sentinels[0].call("SENTINEL MYID");
    fleet.peers[0].wait_for_log(&format!("+vote-for-leader {}", leader.text()));
    assert!(fleet.sentinels[0].log().contains("+elected-leader"));
    assert!(fleet.peers[0].metric("proxy_votes_total") >= 1.0);
}

#[test]
fn it_grants_one_vote_per_epoch_and_remembers_it_across_a_crash() {
    let server = Server::start();
    let mut proxy = ProxyConfig::peer([server.address()]).start();
    let (first, second) = (made_up_id('a'), made_up_id('b'));
    let vote = |proxy: &Proxy, epoch, candidate: &str| {
        let reply = ask_vote(&mut proxy.sentinel_client(), server.address(), epoch, candidate);
        (reply[1].text().to_owned(), reply[2].int())
    };
    let id = proxy.sentinel_client().call("SENTINEL MYID");

    assert_eq!(vote(&proxy, 9, "*"), ("*".to_owned(), 0));
    assert_eq!(vote(&proxy, 5, &first), (first.clone(), 5));
    proxy.restart();
    assert_eq!(proxy.sentinel_client().call("SENTINEL MYID"), id);
    assert_eq!(vote(&proxy, 5, &second), (first.clone(), 5));
    assert_eq!(vote(&proxy, 4, &second), (first.clone(), 5));
    assert_eq!(vote(&proxy, 6, &second), (second.clone(), 6));

    let elsewhere = "127.0.0.1:1".parse().unwrap();
    let reply = ask_vote(&mut proxy.sentinel_client(), elsewhere, 7, &first);
    assert_eq!(format!("{reply:?}"), r#"[0, "*", 0]"#);
}

#[test]
fn it_tells_others_when_the_master_is_down_and_when_it_is_back() {
    let server = Server::start();
    let proxy = ProxyConfig::peer([server.address()]).group("down-after", "600ms").start();
    let is_down = || ask_vote(&mut proxy.sentinel_client(), server.address(), 0, "*")[0] == 1;
    assert!(!is_down());
    server.freeze();
    wait_until("the master to be down", is_down);
    assert!(master_record(&proxy)["flags"].text().starts_with("s_down,master"));
    server.thaw();
    wait_until("the master to be up", || !is_down());
}

#[test]
fn a_dead_voter_counts_until_it_is_forgotten() {
    let mut fleet = three_peers().start();
    let mut port = fleet.peers[0].sentinel_client();
    let id = fleet.peers[2].sentinel_client().call("SENTINEL MYID");
    let forget = ["SENTINEL", "FORGET", MASTER_NAME, id.text()];
    port.call(forget).assert_error("ERR it is alive");
    port.call(["SENTINEL", "FORGET", MASTER_NAME, "nobody:1"]).assert_error("ERR no other voter");

    fleet.peers[1].kill();
    fleet.peers[2].kill();
    let check = ["SENTINEL", "CKQUORUM", MASTER_NAME];
    wait_until("the majority to be lost", || port.call(check).is_error("NOQUORUM 1 usable"));
    fleet.peers[0].restart();
    assert_eq!(master_record(&fleet.peers[0])["num-other-sentinels"], "2");

    let mut port = fleet.peers[0].sentinel_client();
    wait_until("the voter to be forgotten", || {
        let reply = port.call(forget);
        !reply.is_error("")
            && reply.text().ends_with("2 voters remain, and a failover needs 2 votes")
    });
    assert_eq!(port.call("SENTINEL RESET other*"), 0);
    assert_eq!(port.call("SENTINEL RESET my*"), 1);
    let record = master_record(&fleet.peers[0]);
    assert_eq!((record["num-other-sentinels"].int(), record["num-slaves"].int()), (0, 2));
}

#[test]
fn a_voter_that_lost_its_state_file_takes_its_old_place() {
    let mut fleet = three_peers().start();
    fleet.peers[2].kill();
    std::fs::remove_file(fleet.peers[2].path("proxy.state")).unwrap();
    fleet.peers[2].restart();
    let id = fleet.peers[2].sentinel_client().call("SENTINEL MYID");
    wait_until("the new id to replace the old", || {
        let voters = fleet.peers[0].sentinel_client().call(["SENTINEL", "SENTINELS", MASTER_NAME]);
        voters.items().len() == 2 && voters.items().iter().any(|voter| voter["runid"] == id)
    });
}

#[test]
fn a_frozen_peer_tilts_and_blames_nobody_for_the_silence() {
    let fleet = Fleet::builder().peers(1).down_after(QUICK).start();
    let mut listener = listen_to_events(fleet.peers[0].sentinel_client());
    fleet.peers[0].freeze();
    // The length of the freeze is the fault itself.
    std::thread::sleep(Duration::from_millis(2300));
    fleet.peers[0].signal(Signal::CONT);
    let events = events_until(&mut listener, "-tilt");
    let channels: Vec<&str> = events.iter().map(|(channel, _)| channel.as_str()).collect();
    assert_eq!(channels, ["+tilt", "-tilt"]);
}

#[test]
fn a_voter_that_returns_without_its_state_takes_its_old_place_everywhere() {
    let mut fleet = Fleet::builder().peers(2).start();
    let by_name = format!("localhost:{}", fleet.peers[0].sentinel_address().port());
    fleet.peers.push(ProxyConfig::peer([]).group("sentinels", by_name).start());
    let old_id = fleet.peers[0].sentinel_client().call("SENTINEL MYID");
    fleet.wait_settled();
    fleet.peers[0].kill();
    std::fs::remove_file(fleet.peers[0].path("proxy.state")).unwrap();
    fleet.peers[0].restart();
    for proxy in &fleet.peers {
        wait_until("three voters, all up", || {
            let status = proxy.status();
            let voters = status["groups"][0]["election"]["voters"].as_array().unwrap();
            voters.len() == 3
                && voters.iter().all(|it| it["up"] == true && it["id"] != old_id.text())
        });
    }
}

#[test]
fn a_peer_that_could_promote_nobody_asks_no_stock_sentinel_for_its_vote() {
    let mut fleet =
        Fleet::builder().stock_sentinels(2).down_after(Duration::from_secs(60)).quorum(1).start();
    let peer = fleet.peer().group("down-after", "400ms").start();
    wait_until("the voters to be known", || master_record(&peer)["num-other-sentinels"] == "2");
    fleet.nodes.iter_mut().rev().for_each(|node| node.kill());
    peer.wait_for_log("the failover waits");
    holds_for(Duration::from_secs(1), "it does not stand", || {
        !peer.log().contains("+try-failover")
    });
}

#[test]
fn dead_nodes_make_room_for_new_ones() {
    let server = Server::start();
    let dead = (1..=255).map(|last| SocketAddr::from(([127, 0, 1, last], 1)));
    let config = ProxyConfig::peer([server.address()].into_iter().chain(dead));
    let proxy = config.group("down-after", "1s").start();
    let replica = Server::builder().replica_of(server.address()).start();
    proxy.wait_for_log(&format!("+slave slave {}", replica.address()));
}
