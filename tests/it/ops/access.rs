//! Who can connect, over what, and with which rights.

use std::fs;
use std::net::Ipv6Addr;
use std::os::unix::net::UnixStream;

use super::*;

/// The rules of the `ACL SETUSER` line in the manual that follows `heading`.
fn documented_acl(heading: &str) -> String {
    let manual = fs::read_to_string(repository("docs/configuration.md")).unwrap();
    let after = manual.split_once(heading).expect(heading).1;
    let rules = after.lines().find_map(|line| line.strip_prefix("ACL SETUSER "));
    // With the one right that the manual calls optional.
    format!("user {} +config|get", rules.expect("an ACL").replace(">PASSWORD", ">watchword"))
}

#[track_caller]
fn assert_nothing_denied(nodes: &[Server]) {
    for node in nodes.iter().filter(|node| node.is_running()) {
        // A demoted master's clients are cut off, and this may be one.
        let denied = wait_for("the node's log", || node.try_call("ACL LOG"));
        assert!(denied.items().is_empty(), "{denied:?}");
    }
}

#[test]
fn the_documented_acl_is_enough_for_a_peer() {
    for flavor in Flavor::ALL {
        let mut fleet = Fleet::builder()
            .flavor(flavor)
            .password("application")
            .node_config(documented_acl("# A peer"))
            .peers(1)
            .group("ack-replicas", 1)
            .group("username", "proxy")
            .group("password", "watchword")
            .start();
        let mut client = Client::try_login(fleet.peers[0].address(), Some("application")).unwrap();
        assert_eq!(client.call("INCR n"), 1);
        stdout(fleet.peers[0].cli(&["switchover", MASTER_NAME]));
        assert_eq!(client.call("INCR n"), 2);
        fleet.wait_settled();
        assert_nothing_denied(&fleet.nodes);
        fleet.kill_master();
        assert_eq!(client.call("GET n"), "2");
        fleet.wait_replicated();
        assert_nothing_denied(&fleet.nodes);
    }
}

#[test]
fn the_documented_acls_are_enough_for_an_observer_and_a_cluster() {
    let acl = documented_acl("# An observer");
    let fleet = Fleet::builder().node_config(acl).stock_sentinels(1).start();
    let cluster = Cluster::builder().replicas(0).node_config(documented_acl("# A cluster")).start();
    for (config, nodes) in [(fleet.observer(), &fleet.nodes), (cluster.proxy(), &cluster.nodes)] {
        let proxy = config.group("username", "proxy").group("password", "watchword").start();
        assert_eq!(proxy.client().call("INCR n"), 1);
        assert_nothing_denied(nodes);
    }
}

#[test]
fn a_password_comes_from_a_file_a_variable_or_a_url_and_is_never_shown() {
    let server = Server::builder().password("hunter2").start();
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("password");
    fs::write(&file, "hunter2\r\n").unwrap();
    let exported = Host { launcher: vec!["env".into(), "WORD=hunter2".into()], ..Host::default() };
    let config = || ProxyConfig::observer_on(exported.clone(), [server.address()]);
    let configs = [
        config().group("password-file", file.to_str().unwrap()),
        config().group("password-env", "WORD"),
        config().group("nodes", format!("redis://default:hunter2@{}", server.address())),
    ];
    for config in configs {
        let proxy = config.set("log", "level", "debug").start();
        let mut client = proxy.client();
        client.call("GET k").assert_error("NOAUTH");
        assert_eq!(client.call("AUTH hunter2"), "OK");
        assert_eq!(client.call("SET k v"), "OK");
        let pages = ["/status", "/metrics"].map(|path| proxy.get(path).body);
        let shown = pages.concat() + &stdout(proxy.cli(&["check"])) + &proxy.log();
        assert!(!shown.contains("hunter2"), "{shown}");
    }
}

#[test]
fn commands_work_in_a_shell_without_the_nodes_password() {
    let fleet = Fleet::builder().replicas(1).password("word").start();
    let exported = Host { launcher: vec!["env".into(), "WORD=word".into()], ..Host::default() };
    let config = ProxyConfig::observer_on(exported, [fleet.nodes[0].address()]).into_peer();
    let proxy = config.group("password-env", "WORD").group("quorum", 1).start();
    wait_until("a good replica", || proxy.metric("proxy_good_replicas") == 1.);
    assert_has(&stderr(proxy_in(proxy.dir(), &["check"]), 2), &["variable is not set"]);
    assert_has(&stdout(proxy_in(proxy.dir(), &["status"])), &["online"]);
    wait_until("a switchover", || {
        proxy_in(proxy.dir(), &["switchover", MASTER_NAME]).status.success()
    });
    assert!(fleet.nodes[1].is_master());
}

#[test]
fn a_wrong_password_is_explained_in_the_log() {
    let server = Server::builder().password("right").start();
    let proxy =
        ProxyConfig::observer([server.address()]).group("password", "hunter2").start_unready();
    proxy.wait_for_log("refused the username and password");
    assert!(!proxy.is_ready() && !proxy.log().contains("hunter2"));
}

#[test]
fn protected_mode_refuses_other_hosts_where_no_password_is_needed() {
    Network::run(1, |network| {
        let host = network.host(0);
        let open = Server::builder().host(host.clone()).start();
        let locked = Server::builder().host(host.clone()).password("word").start();
        let config = |server: &Server, protected: bool| {
            let config = ProxyConfig::observer_on(host.clone(), [server.address()]);
            config.into_peer().top("protected-mode", protected)
        };
        let ports = |proxy: &Proxy| [proxy.address(), proxy.sentinel_address()];

        let proxy = config(&open, true).start();
        for port in ports(&proxy) {
            Client::connect(port).call("PING").assert_error("DENIED");
        }
        drop(proxy);
        let proxy = config(&open, false).start();
        for port in ports(&proxy) {
            assert_eq!(Client::connect(port).call("PING"), "PONG");
        }
        let with_passwords = config(&locked, true).group("password", "word");
        let proxy = with_passwords.set("sentinel", "password", "word").start();
        for port in ports(&proxy) {
            assert_eq!(Client::try_login(port, Some("word")).unwrap().call("PING"), "PONG");
        }
    });
}

#[test]
fn a_fleet_on_ipv6_switches_over() {
    let hosts = vec![Host::at(Ipv6Addr::LOCALHOST); 2];
    let fleet =
        Fleet::builder().replicas(1).peers(2).node_hosts(hosts.clone()).voter_hosts(hosts).start();
    let mut client = fleet.peers[1].client();
    assert_eq!(client.call("INCR n"), 1);
    let target = fleet.nodes[1].address().to_string();
    stdout(fleet.peers[0].cli(&["switchover", MASTER_NAME, "--to", &target]));
    assert_eq!(fleet.master_index(), 1);
    assert_eq!(client.call("INCR n"), 2);
}

#[test]
fn a_unix_socket_outlives_a_crash_and_is_removed_by_a_stop() {
    let server = Server::start();
    let config = ProxyConfig::observer([server.address()]).group("listen", "unix:data.sock");
    let mut proxy = config.start();
    let path = proxy.path("data.sock");
    let call = |request| call_over(&mut UnixStream::connect(&path).unwrap(), request).unwrap();
    assert_eq!(call("INCR n"), 1);
    assert_has(&stderr(proxy.cli(&[]), 1), &["data.sock", "another proxy"]);
    proxy.restart();
    assert_eq!(call("INCR n"), 2);
    proxy.signal(Signal::TERM);
    assert!(proxy.wait_for_exit().success() && !path.exists());

    fs::write(&path, "precious").unwrap();
    assert_has(&stderr(proxy.cli(&[]), 1), &["not a socket"]);
    assert_eq!(fs::read(&path).unwrap(), b"precious");
}

#[test]
fn the_admin_port_can_be_a_unix_socket() {
    let config = ProxyConfig::observer([free_address()]).set("admin", "listen", "./admin.sock");
    let proxy = Proxy::spawn(&config.to_string());
    proxy.wait_for_log("started");
    assert_has(&stdout(proxy.cli(&["status"])), &["NOT READY", "no usable master"]);
}
