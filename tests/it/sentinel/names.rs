//! Nodes that are known by host name.

use std::fs;
use std::process::Command;

use super::*;
use crate::support::{
    Host, Process, ProxyConfig, Server, announced_master, proxy_binary, wait_for,
};

fn by_name(fleet: &Fleet) -> Vec<String> {
    fleet.nodes.iter().map(|node| format!("localhost:{}", node.address().port())).collect()
}

#[test]
fn a_node_under_two_addresses_counts_once_and_is_announced_as_the_fleet_knows_it() {
    let mut fleet = Fleet::builder().down_after(QUICK).quorum(1).start();
    let proxy = fleet.peer().group("nodes", by_name(&fleet)).group("ack-replicas", 1).start();
    assert_eq!(proxy.client().call("SET key 1"), "OK");
    wait_until("two replicas", || master_record(&proxy)["num-slaves"] == "2");

    fleet.kill_master();
    assert_eq!(proxy.client().call("GET key"), "1");
    assert_eq!(master_record(&proxy)["ip"], "127.0.0.1");
    fleet.wait_replicated();
}

#[test]
fn a_lone_peer_that_suspects_company_repairs_the_group_although_a_node_dies_at_once() {
    let mut fleet = Fleet::builder().down_after(QUICK).quorum(1).start();
    // Its own subscription under a second name looks the same.
    let mut listener = fleet.master().client();
    listener.call("SUBSCRIBE __sentinel__:hello");
    let proxy = fleet.peer().start();
    wait_until("two replicas", || master_record(&proxy)["num-slaves"] == "2");
    fleet.kill_master();
    assert_eq!(proxy.client().call("SET key 1"), "OK");
    fleet.wait_replicated();
}

#[test]
fn stock_sentinels_that_resolve_no_names_are_told_addresses() {
    let mut fleet = Fleet::builder().stock_sentinels(2).start();
    fleet.peers.push(fleet.peer().group("nodes", by_name(&fleet)).start());
    fleet.wait_settled();
    fleet.switch_over();
    let master = fleet.master().address();
    assert!(fleet.voter_clients().iter_mut().all(|it| announced_master(it) == Some(master)));
}

#[test]
fn a_name_is_followed_when_it_moves() {
    let first = Server::builder().host(Host::at([127, 0, 0, 2])).start();
    let moved = SocketAddr::new([127, 0, 0, 3].into(), first.address().port());
    let second = Server::builder().address(moved).start();
    assert_eq!(first.call("SET where first"), "OK");
    assert_eq!(second.call("SET where second"), "OK");

    // The proxy gets a hosts file of its own, in a mount namespace of its own.
    let listen = crate::support::free_address();
    let config = ProxyConfig::peer([])
        .group("nodes", vec![format!("db.test:{}", moved.port())])
        .group("listen", listen.to_string());
    let mut command = Command::new("unshare");
    let script = "mount --bind hosts /etc/hosts && exec \"$0\" --config proxy.toml";
    command.args(["--mount", "sh", "-c", script]).arg(proxy_binary());
    let files = [("proxy.toml", &*config.to_string()), ("hosts", "127.0.0.2 db.test\n")];
    let proxy = Process::spawn_with_files("proxy", command, &files);

    let mut client = wait_for("the proxy to listen", || Client::try_connect(listen).ok());
    assert_eq!(client.call("GET where"), "first");
    let mut hosts = fs::OpenOptions::new().write(true).open(proxy.path("hosts")).unwrap();
    std::io::Write::write_all(&mut hosts, b"127.0.0.3").unwrap();
    wait_until("the name to be resolved again", || client.call("GET where") == "second");
}
