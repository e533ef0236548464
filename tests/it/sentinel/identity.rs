//! A seed is only a way in: what is announced is the address that the fleet itself uses.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::{fs, thread};

use super::*;
use crate::support::{
    Host, Network, ProxyConfig, Sentinel, Server, announced_master, free_port, holds_for,
};

/// Each INCR must land on one master, and every voter must name it by its own address.
fn assert_one_master(peers: &[Proxy], master: &Server, key: &str) {
    for (count, peer) in (1..).zip(peers) {
        assert_eq!(peer.client().call(["INCR", key]), count);
        assert_eq!(announced_master(&mut peer.sentinel_client()), Some(master.address()));
    }
    assert_eq!(master.call(["GET", key]), peers.len().to_string());
}

fn wait_acquainted(peers: &[Proxy]) {
    for peer in peers {
        wait_until("two replicas and two other voters", || {
            let record = master_record(peer);
            record["num-slaves"] == "2" && record["num-other-sentinels"] == "2"
        });
    }
}

#[test]
fn a_name_with_every_nodes_address_is_three_seeds() {
    let port = free_port();
    let at = |last: u8| SocketAddr::from(([127, 0, 0, last], port));
    let mut nodes = vec![Server::builder().address(at(2)).start()];
    nodes.extend([3, 4].map(|last| Server::builder().address(at(last)).replica_of(at(2)).start()));
    wait_until("the replicas", || nodes[1..].iter().all(|replica| replica.follows(at(2))));

    let hosts = nodes[0].path("hosts");
    let list = |order: [u8; 3]| order.map(|last| format!("127.0.0.{last} redis\n")).concat();
    fs::write(&hosts, list([2, 3, 4])).unwrap();
    let config = || {
        let config = ProxyConfig::observer_on(Host::default().with_hosts_file(&hosts), []);
        config.into_peer().group("nodes", format!("redis:{port}"))
    };
    let mut peers = [(); 3].map(|()| config().start());
    wait_acquainted(&peers);
    assert_one_master(&peers, &nodes[0], "before");

    fs::write(&hosts, list([3, 4, 2])).unwrap();
    peers[1].restart();
    assert_one_master(&peers, &nodes[0], "after");
    assert!(!nodes[1].is_master() && !nodes[2].is_master());
}

/// Hands each connection to the next server, as a Kubernetes Service does. Also returns all that
/// is sent to them.
fn balance(servers: Vec<SocketAddr>) -> (SocketAddr, mpsc::Receiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, (tap, sent)) = (listener.local_addr().unwrap(), mpsc::channel());
    let pump = |from: &TcpStream, to: &TcpStream, tap: Option<mpsc::Sender<String>>| {
        let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
        thread::spawn(move || {
            let mut buffer = [0; 16384];
            while let Ok(length @ 1..) = from.read(&mut buffer)
                && to.write_all(&buffer[..length]).is_ok()
            {
                let text = String::from_utf8_lossy(&buffer[..length]);
                tap.iter().for_each(|tap| drop(tap.send(text.to_string())));
            }
            to.shutdown(Shutdown::Both)
        });
    };
    thread::spawn(move || {
        for (client, server) in listener.incoming().flatten().zip(servers.iter().cycle()) {
            if let Ok(server) = TcpStream::connect(server) {
                pump(&client, &server, Some(tap.clone()));
                pump(&server, &client, None);
            }
        }
    });
    (address, sent)
}

#[test]
fn an_address_that_balances_is_no_node() {
    let mut fleet = Fleet::builder().start();
    let (service, _) = balance(fleet.nodes.iter().map(Server::address).collect());
    fleet.peers = (0..3).map(|_| ProxyConfig::peer([service]).start()).collect();
    wait_acquainted(&fleet.peers);
    assert_one_master(&fleet.peers, &fleet.nodes[0], "before");

    fleet.peers[1].restart();
    fleet.wait_settled();
    fleet.kill_master();
    assert_one_master(&fleet.peers, fleet.master(), "after");
    fleet.wait_replicated();
}

#[test]
fn a_loopback_seed_is_not_given_to_other_hosts() {
    Network::run(3, |network| {
        let builder = Fleet::builder().node_config("bind 0.0.0.0").stock_sentinels(2);
        let stock_hosts = vec![network.host(0), network.host(2)];
        let mut fleet = builder.node_hosts(network.hosts()).voter_hosts(stock_hosts).start();
        let target = fleet.nodes[1].address();
        let seed = SocketAddr::from(([127, 0, 0, 1], target.port()));
        let config = ProxyConfig::observer_on(network.host(1), [seed]).into_peer();
        fleet.peers.push(config.start());
        fleet.wait_settled();

        wait_until("the switchover", || {
            switch_to(&fleet.peers[0], target);
            fleet.nodes[1].is_master()
        });
        assert_eq!(fleet.master_index(), 1, "every voter names its address");
        assert_eq!(fleet.peers[0].client().call("INCR counter"), 1);
        fleet.wait_replicated();
        assert!(fleet.nodes.iter().all(|node| node.call("GET counter") == "1"));
    });
}

#[test]
fn a_fleet_that_uses_names_keeps_them_while_a_voter_has_yet_to_answer() {
    let named = || Server::builder().config("replica-announce-ip localhost");
    let master = named().start();
    let replica =
        named().config(format!("replicaof localhost {}", master.address().port())).start();
    wait_until("the replica", || replica.follows(master.address()));
    let proxy = ProxyConfig::peer([master.address()]).start();

    let (id, port) = (made_up_id('a'), master.address().port());
    let hello = format!("localhost,1,{id},0,{MASTER_NAME},localhost,{port},0");
    let mut voter = proxy.sentinel_client();
    voter.call(["PUBLISH", "__sentinel__:hello", &hello]);
    assert_eq!(master_record(&proxy)["num-other-sentinels"], "1");
    assert_eq!(master_record(&proxy)["ip"], "localhost");
    assert_eq!(voter.call(["SENTINEL", "REPLICAS", MASTER_NAME])[0]["ip"], "localhost");
}

#[test]
fn polls_do_not_make_a_stock_sentinel_resolve_a_name() {
    let master = Server::start();
    let mut sentinel = Sentinel::monitoring(master.address()).start();
    sentinel.kill();
    let (file, port) = (sentinel.path("sentinel.conf"), master.address().port());
    let config = fs::read_to_string(&file).unwrap();
    let config = config.replace(&format!("127.0.0.1 {port}"), &format!("localhost {port}"));
    let names = "sentinel resolve-hostnames yes\nsentinel announce-hostnames yes\n";
    fs::write(&file, config + names).unwrap();
    sentinel.restart();

    let (relay, sent) = balance(vec![sentinel.address()]);
    let proxy = ProxyConfig::observer([]).sentinels([relay]).start();
    let polls = sent.iter().filter(|text| text.contains("is-master-down-by-addr"));
    let by_name: Vec<bool> = polls.take(20).map(|poll| poll.contains("localhost")).collect();
    assert!(by_name.contains(&true) && by_name[12..] == [false; 8], "{by_name:?}");
    assert_eq!(proxy.client().call("SET key 1"), "OK");
}

#[test]
fn stock_sentinels_that_take_no_names_hear_a_peer_that_announces_one() {
    let mut fleet = Fleet::builder().stock_sentinels(2).start();
    let port = free_port();
    let config = fleet.peer().set("sentinel", "listen", format!("127.0.0.1:{port}"));
    fleet.peers.push(config.set("sentinel", "announce", format!("localhost:{port}")).start());
    fleet.wait_settled();
    fleet.switch_over();
    assert_eq!(fleet.peers[0].client().call("SET key 1"), "OK");
}

#[test]
fn voters_that_disagree_at_one_epoch_are_noticed_and_writes_wait() {
    let (ours, theirs) = (Server::start(), Server::start());
    let sentinels = [&ours, &theirs].map(|master| Sentinel::monitoring(master.address()).start());
    let config = ProxyConfig::observer([]).sentinels(sentinels.iter().map(Sentinel::address));
    let proxy = config.group("hold", "100ms").start();
    wait_until("the status to say so", || proxy.get("/status").body.contains("for the master"));
    wait_until("writes to stop", || proxy.client().call("SET key 1").is_error("MASTERDOWN"));
    holds_for(Duration::from_millis(600), "no write passes", || {
        proxy.client().call("SET key 1").is_error("MASTERDOWN")
    });
}
