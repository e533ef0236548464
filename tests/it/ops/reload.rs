//! SIGHUP.

use super::*;

#[test]
fn groups_come_go_and_move_while_a_client_of_another_goes_on() {
    let (first, second) = (Server::start(), Server::start());
    let config = ProxyConfig::peer([first.address()]);
    let mut proxy = config.start();
    let (old_address, writer) = (proxy.address(), Writer::start("list", proxy.address()));
    writer.wait_for_writes(10);

    let added = free_address();
    reload(&mut proxy, &format!("{config}{}", group_table("second", added, second.address())));
    let mut visitor = Client::connect(added);
    assert_eq!(visitor.call("SET k second"), "OK");
    assert_eq!(second.call("GET k"), "second");
    assert_eq!(proxy.sentinel_client().call("SENTINEL MASTERS").items().len(), 2);

    reload(&mut proxy, &config.group("listen", free_address().to_string()).to_string());
    visitor.assert_closed();
    for closed in [added, old_address] {
        wait_until("the port to close", || Client::try_connect(closed).is_err());
    }
    assert_eq!(proxy.client().call("PING"), "PONG");
    assert_eq!(proxy.sentinel_client().call("SENTINEL MASTERS").items().len(), 1);

    writer.wait_for_writes(10);
    let log = writer.stop();
    assert_eq!((log.connections_cut, log.in_doubt, &log.errors[..]), (0, 0, &[][..]));
    assert_eq!(log.audit(&mut first.client()), Audit::default());
}

#[test]
fn the_gate_limits_and_credentials_change_under_a_connected_client() {
    let server =
        Server::builder().config("user old on >1 +@all &*\nuser new on >2 +@all &*").start();
    let config =
        ProxyConfig::peer([server.address()]).group("username", "old").group("password", "1");
    let mut proxy = config.start();
    let mut client = proxy.client();
    assert_eq!(client.call("SET k v"), "OK");

    let config = config
        .group("min-replicas-to-write", 1)
        .group("username", "new")
        .group("password", "2")
        .set("sentinel", "password", "3")
        .set("limits", "max-value-size", "32kb");
    reload(&mut proxy, &config.to_string());
    wait_until("the gate to close", || client.call("SET k v").is_error("NOREPLICAS"));
    proxy.client().call(["ECHO", &"x".repeat(33_000)]).assert_error("ERR Protocol error");
    Client::connect(proxy.sentinel_address()).call("SENTINEL MYID").assert_error("NOAUTH");
    assert_eq!(server.call("ACL DELUSER old"), 1);
    wait_until("the new user to log in", || server.call("CLIENT LIST").text().contains("user=new"));
    assert_eq!(client.call("GET k"), "v");
}

#[test]
fn a_bad_file_changes_nothing_and_says_why() {
    let server = Server::start();
    let config = ProxyConfig::observer([server.address()]);
    let mut proxy = config.start();
    let mut client = proxy.client();
    let gated = config.clone().group("min-replicas-to-write", 1);
    let (free, node) = (free_address(), server.address());
    let taken = group_table("b", free, node) + &group_table("c", node, free_address());
    let bad = [
        (gated.clone().group("hold", 5).to_string(), "5 has no unit"),
        (
            format!("{gated}{}", taken.replace(&format!("[\"{node}\"]"), "['localhost:1']")),
            "already in use",
        ),
        (
            gated.clone().group("listen", format!(":{}", proxy.address().port())).to_string(),
            "stop the proxy and start it again",
        ),
        (gated.into_cluster().to_string(), "needs a restart"),
    ];
    for (file, reason) in bad {
        reload(&mut proxy, &file);
        proxy.wait_for_log(reason);
        assert_has(proxy.status()["reload_error"].as_str().unwrap(), &[reason]);
        assert_has(&stdout(proxy.cli(&["status"])), &[reason]);
        assert_eq!(proxy.metric("proxy_reload_failed"), 1.);
        assert_eq!(client.call("SET k v"), "OK");
        assert!(Client::try_connect(free).is_err());
    }
    reload(&mut proxy, &config.to_string());
    assert_eq!(proxy.metric("proxy_reload_failed"), 0.);
}

#[test]
fn a_key_that_needs_a_restart_is_named_and_the_rest_applies() {
    let server = Server::start();
    let config = ProxyConfig::peer([server.address()]);
    let mut proxy = config.start();
    let changed = config.top("threads", 3).set("sentinel", "state-file", "other.state");
    reload(&mut proxy, &changed.set("limits", "max-clients", 7).to_string());
    proxy.wait_for_log("`threads` has changed, and needs a restart");
    assert_eq!(
        proxy.status()["restart_needed"],
        serde_json::json!(["threads", "sentinel.state-file"])
    );
    assert_eq!(proxy.metric("proxy_max_clients"), 7.);
    assert!(!proxy.path("other.state").exists());
}

#[test]
fn a_sentinel_port_that_stays_keeps_its_password() {
    let server = Server::start();
    let config = ProxyConfig::peer([server.address()]);
    let mut proxy = config.clone().set("sentinel", "password", "word").start();
    let port = proxy.sentinel_address();
    reload(&mut proxy, &config.set("sentinel", "role", "observer").to_string());
    proxy.wait_for_log("`sentinel.role` has changed");
    Client::connect(port).call("SENTINEL MYID").assert_error("NOAUTH");
}

#[test]
fn seeds_of_another_group_do_not_move_the_master_and_draw_a_warning() {
    let (first, second) = (Server::start(), Server::start());
    let config = ProxyConfig::peer([first.address()]);
    let mut proxy = config.start();
    reload(&mut proxy, &config.group("nodes", second.address().to_string()).to_string());
    proxy.wait_for_log("none of `nodes` is known to be in this group");
    assert_eq!(proxy.client().call("SET k v"), "OK");
    assert_eq!(first.call("GET k"), "v");
}

/// As Kubernetes updates a Secret: a link to the directory is swapped in one step.
fn swap_secrets(directory: &Path, version: &str, files: &[(&str, &[u8])]) {
    std::fs::create_dir(directory.join(version)).unwrap();
    for (name, content) in files {
        std::fs::write(directory.join(version).join(name), content).unwrap();
    }
    std::os::unix::fs::symlink(version, directory.join("next")).unwrap();
    std::fs::rename(directory.join("next"), directory.join("current")).unwrap();
}

#[test]
fn a_changed_secret_applies_without_a_signal_and_an_edit_of_the_file_does_not() {
    let (secrets, server) = (tempfile::tempdir().unwrap(), Server::start());
    let swap = |version: &str, password: &str| {
        swap_secrets(secrets.path(), version, &[("password", password.as_bytes())]);
    };
    swap("1", "old");
    let file = secrets.path().join("current/password").display().to_string();
    let config = ProxyConfig::peer([server.address()]).set("sentinel", "password-file", file);
    let mut proxy = config.start();
    let address = proxy.sentinel_address();
    let admits = |password| Client::try_login(address, Some(password)).is_ok();
    proxy.write_config(&config.group("quorum", 5).to_string());

    swap("2", "");
    proxy.wait_for_log("the old one stays in force");
    assert!(admits("old") && proxy.status()["reload_error"].is_string());
    swap("3", "new");
    wait_until("the new password", || admits("new"));
    assert!(!admits("old") && proxy.status()["reload_error"].is_null());
    let mut port = Client::try_login(address, Some("new")).unwrap();
    assert_eq!(port.call("SENTINEL MASTER mymaster")["quorum"], "2");
}

#[test]
fn a_renewed_certificate_is_served_without_a_signal_from_either_kind_of_file() {
    let (secrets, server) = (tempfile::tempdir().unwrap(), Server::start());
    let swap = |version: &str, pki: &pki::Pki| {
        let [cert, key] =
            ["leaf.crt", "leaf.key"].map(|name| std::fs::read(pki.path(name)).unwrap());
        swap_secrets(secrets.path(), version, &[("crt", &cert), ("key", &key)]);
    };
    let [old, new] = [pki::Pki::new(), pki::Pki::new()];
    swap("1", &old);
    let [cert, key] =
        ["crt", "key"].map(|name| format!("{}/current/{name}", secrets.path().display()));
    let tls_port = free_address();
    let lines = format!(
        "tls-port {}\ntls-cert-file {cert}\ntls-key-file {key}\ntls-auth-clients no",
        tls_port.port()
    );
    let _stand_in = Sentinel::monitoring(server.address()).stand_in().config(lines).start();
    let listen_tls = toml::toml! { cert-file = cert key-file = key };
    let proxy = ProxyConfig::observer([server.address()]).group("listen-tls", listen_tls).start();

    let mut sessions = [proxy.address(), tls_port].map(|address| old.connect(address, None));
    sessions.iter_mut().for_each(|session| assert_eq!(call_over(session, "PING").unwrap(), "PONG"));
    swap("2", &new);
    for address in [proxy.address(), tls_port] {
        wait_until("the new certificate", || {
            call_over(&mut new.connect(address, None), "PING").is_ok()
        });
    }
    sessions.iter_mut().for_each(|session| assert_eq!(call_over(session, "PING").unwrap(), "PONG"));
}
