//! TLS and mutual TLS, on every kind of link.

use std::fs;
use std::io::Write;
use std::net::SocketAddr;
use std::process::Command;

use super::pki::Pki;
use super::*;

/// Returns a server with its TLS address. The plain one is left for the test to look through.
fn tls_server(pki: &Pki, master: Option<SocketAddr>) -> (Server, SocketAddr) {
    let address = free_address();
    let builder = Server::builder().config(pki.redis_config(address.port()));
    (master.into_iter().fold(builder, ServerBuilder::replica_of).start(), address)
}

#[test]
fn a_fleet_with_mutual_tls_on_every_link_fails_over() {
    let pki = Pki::new();
    let (master, master_address) = tls_server(&pki, None);
    let (replica, replica_address) = tls_server(&pki, Some(master_address));
    wait_until("the replica to sync", || replica.follows(master_address));
    let stock = Sentinel::monitoring(master_address).config(pki.redis_config(free_port())).start();
    let peers = [(); 2].map(|()| {
        ProxyConfig::peer([master_address])
            .group("down-after", "1s")
            .group("failover-timeout", "3s")
            .group("connect-tls", pki.connect_tls())
            .group("listen-tls", pki.listen_tls())
            .set("sentinel", "listen-tls", pki.listen_tls())
            .start()
    });
    wait_until("all voters to be in touch", || {
        let seen = stock.call(["SENTINEL", "SENTINELS", MASTER_NAME]);
        seen.items().iter().filter(|voter| voter["flags"] == "sentinel").count() == 2
            && peers
                .iter()
                .all(|peer| peer.metric_with("proxy_voters", &[("state", "up")]) == Some(3.))
    });

    let mut client = pki.connect(peers[0].address(), Some(&pki));
    let value = "x".repeat(1 << 20);
    assert_eq!(call_over(&mut client, &format!("SET k {value}")).unwrap(), "OK");
    assert_eq!(call_over(&mut client, "WAIT 1 0").unwrap(), 1);
    let moved = stdout(peers[0].cli(&["switchover", MASTER_NAME]));
    assert_has(&moved, &[&replica_address.to_string()]);
    assert_eq!(call_over(&mut client, "GET k").unwrap(), value);

    wait_until("the old master to follow", || master.follows(replica_address));
    wait_until("the stock Sentinel to agree", || stock.master() == Some(replica_address));
    peers.iter().for_each(|peer| {
        peer.wait_until_it("has a replica", || peer.metric("proxy_good_replicas") == 1.)
    });
    drop(replica);
    assert_eq!(call_over(&mut client, "STRLEN k").unwrap(), 1 << 20);
    assert!(master.is_master());
}

#[test]
fn a_node_is_verified_unless_that_is_turned_off() {
    let (pki, stranger) = (Pki::new(), Pki::new());
    let (_server, address) = tls_server(&pki, None);
    let config = |change: &dyn Fn(&mut toml::Table)| {
        let mut tls = pki.connect_tls();
        change(&mut tls);
        ProxyConfig::observer([address]).group("connect-tls", tls)
    };
    let refused = [
        (config(&|tls| drop(tls.remove("server-name"))), "not valid for name"),
        (config(&|tls| tls["ca-file"] = stranger.path("ca.crt").into()), "not from an authority"),
    ];
    for (config, complaint) in refused {
        let proxy = config.start_unready();
        proxy.wait_for_log(complaint);
        assert!(!proxy.is_ready());
    }
    let trusting = config(&|tls| {
        tls.retain(|key, _| key == "cert-file" || key == "key-file");
        tls.insert("verify".into(), false.into());
    });
    let proxy = trusting.start();
    assert_eq!(proxy.client().call("SET k v"), "OK");
    proxy.wait_for_log("can pose as a server");

    // A rediss:// address alone trusts the system's authorities, and ours is not among them.
    let bare = ProxyConfig::observer([]).group("nodes", format!("rediss://{address}"));
    bare.start_unready().wait_for_log("not from an authority");
}

#[test]
fn a_self_signed_certificate_may_be_its_own_authority_on_both_ends() {
    let (pki, address) = (Pki::self_signed(), free_address());
    let _server = Server::builder().config(pki.redis_config(address.port())).start();
    let config = ProxyConfig::observer([address]).group("connect-tls", pki.connect_tls());
    let proxy = config.group("listen-tls", pki.listen_tls()).start();
    let set_as = |client: &Pki| {
        let mut cli = Command::new("redis-cli");
        cli.args([
            "-p",
            &proxy.address().port().to_string(),
            "--tls",
            "--cacert",
            &pki.path("ca.crt"),
        ]);
        cli.args(["--cert", &client.path("leaf.crt"), "--key", &client.path("leaf.key")]);
        cli.args(["SET", "k", "v"]).output().unwrap().stdout
    };
    assert_eq!(set_as(&pki), b"OK\n");
    assert_ne!(set_as(&Pki::self_signed()), b"OK\n");
}

#[test]
fn a_self_signed_certificate_is_refused_if_it_is_another_or_has_expired() {
    let (served, other, expired) =
        (Pki::self_signed(), Pki::self_signed(), Pki::self_signed().expired());
    for (served, trusted, complaint) in
        [(&served, &other, "certificate"), (&expired, &expired, "expired")]
    {
        let address = free_address();
        let lines = served.redis_config(address.port()) + "\ntls-auth-clients no";
        let _server = Server::builder().config(lines).start();
        let config = ProxyConfig::observer([address]).group("connect-tls", trusted.connect_tls());
        let proxy = config.start_unready();
        proxy.wait_for_log(complaint);
        assert!(!proxy.is_ready());
    }
}

#[test]
fn listeners_demand_a_certificate_from_their_authority() {
    let (pki, stranger, server) = (Pki::new(), Pki::new(), Server::start());
    let proxy = ProxyConfig::peer([server.address()])
        .group("listen-tls", pki.listen_tls())
        .set("sentinel", "listen-tls", pki.listen_tls())
        .start();
    for address in [proxy.address(), proxy.sentinel_address()] {
        assert!(call_over(&mut pki.connect(address, None), "PING").is_err());
        assert!(call_over(&mut pki.connect(address, Some(&stranger)), "PING").is_err());
        assert!(!Client::connect(address).try_call("PING").is_ok_and(|reply| reply == "PONG"));

        let mut cli = Command::new("redis-cli");
        cli.args(["-p", &address.port().to_string(), "--tls", "--cacert", &pki.path("ca.crt")]);
        cli.args(["--cert", &pki.path("leaf.crt"), "--key", &pki.path("leaf.key"), "PING"]);
        assert_eq!(stdout(cli.output().unwrap()), "PONG\n");
    }
}

#[test]
fn silent_and_slow_handshakes_time_out() {
    let (pki, server) = (Pki::new(), Server::start());
    let proxy = ProxyConfig::peer([server.address()])
        .set("limits", "handshake-timeout", "1s")
        .group("listen-tls", pki.listen_tls())
        .set("sentinel", "listen-tls", pki.listen_tls())
        .start();
    let mut finished = pki.connect(proxy.address(), Some(&pki));
    assert_eq!(call_over(&mut finished, "PING").unwrap(), "PONG");

    let ports = [proxy.address(), proxy.sentinel_address(), proxy.admin_address()];
    let silent = ports.map(Client::connect);
    let slow = [ports[0], ports[1]].map(Client::connect);
    // The start of a 16 KiB record, of which each poll sends one more byte.
    slow.iter().for_each(|client| client.stream().write_all(b"\x16\x03\x01\x40\x00").unwrap());
    wait_until("the slow ones to be cut", || {
        slow.iter().filter(|client| client.stream().write_all(b"\x01").is_ok()).count() == 0
    });
    for client in silent {
        std::io::copy(&mut client.stream(), &mut std::io::sink()).expect("a close in time");
    }
    assert_eq!(call_over(&mut finished, "PING").unwrap(), "PONG");
}

#[test]
fn a_reload_renews_certificates_and_keeps_sessions() {
    let (served, old, new, server) = (Pki::new(), Pki::new(), Pki::new(), Server::start());
    let install = |from: &Pki, files: &[&str]| {
        files.iter().for_each(|file| _ = fs::copy(from.path(file), served.path(file)).unwrap());
    };
    install(&old, &["ca.crt", "leaf.crt", "leaf.key"]);
    let config = ProxyConfig::peer([server.address()])
        .group("listen-tls", served.listen_tls())
        .set("sentinel", "listen-tls", served.listen_tls());
    let mut proxy = config.start();
    let ports = [proxy.address(), proxy.sentinel_address()];
    let accepts =
        |pki: &Pki| ports.map(|port| call_over(&mut pki.connect(port, Some(pki)), "PING").is_ok());
    let mut session = old.connect(proxy.address(), Some(&old));
    assert_eq!(call_over(&mut session, "SET k v").unwrap(), "OK");

    install(&new, &["ca.crt", "leaf.crt"]);
    reload(&mut proxy, &config.to_string());
    proxy.wait_for_log("leaf.key cannot be used with");
    assert_eq!(accepts(&old), [true; 2]);

    install(&new, &["leaf.key"]);
    reload(&mut proxy, &config.to_string());
    wait_until("the new certificate", || accepts(&new) == [true; 2]);
    assert_eq!(call_over(&mut session, "GET k").unwrap(), "v");
}
