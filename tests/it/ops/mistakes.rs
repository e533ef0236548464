//! A newcomer's mistakes. Each is explained, in the same words, in the status and the log.

use std::fs;

use super::*;

/// Waits for a problem that holds `words`, and finds it wherever an operator may look.
#[track_caller]
fn assert_explained(proxy: &Proxy, words: &str) {
    let explanation = wait_for(words, || {
        let problems = proxy.status()["groups"][0]["problems"].take();
        let text =
            |problem: &serde_json::Value, part: &str| problem[part].as_str().unwrap().to_owned();
        let mut all = problems.as_array()?.iter().map(|one| [text(one, "cause"), text(one, "fix")]);
        all.find(|parts| parts.join(". Fix: ").contains(words))
    });
    let [cause, fix] = &explanation;
    proxy.wait_for_log(&format!("{cause}. Fix: {fix}"));
    wait_until("the command to say it too", || {
        stdout(proxy.cli(&["status"])).contains(&format!("{cause}\n    Fix: {fix}\n"))
    });
}

#[test]
fn a_node_that_cannot_be_used_is_explained() {
    let fleet = Fleet::builder().replicas(0).stock_sentinels(1).password("word").start();
    let clustered = Server::builder().config("cluster-enabled yes").start();
    let node = ProxyConfig::observer([fleet.nodes[0].address()]);
    let mistakes = [
        (node.clone(), "wants a password"),
        (node.group("password", "other"), "refused the username and password"),
        (ProxyConfig::observer([free_address()]), "refuses connections"),
        (ProxyConfig::observer([clustered.address()]), "use `[[cluster]]`"),
        (ProxyConfig::observer(fleet.voter_addresses()), "from `nodes` to `sentinels`"),
    ];
    for (config, words) in mistakes {
        let proxy = config.start_unready();
        assert_explained(&proxy, words);
        assert!(!proxy.is_ready(), "{words}");
    }
}

#[test]
fn a_voter_that_cannot_be_used_is_explained() {
    let open = Fleet::builder().replicas(1).stock_sentinels(1).start();
    let locked = Fleet::builder().replicas(1).stock_sentinels(1).sentinel_password("word").start();
    let node = ProxyConfig::observer([open.nodes[0].address()]);
    let mistakes = [
        (node.clone().group("name", "cache"), "another name: `mymaster`"),
        (
            ProxyConfig::observer([]).sentinels(open.voter_addresses()).group("name", "cache"),
            "`mymaster`",
        ),
        (node.clone().sentinels([free_address()]), "refuses connections"),
        (node.sentinels([open.nodes[1].address()]), "from `sentinels` to `nodes`"),
    ];
    for (config, words) in mistakes {
        assert_explained(&config.start_unready(), words);
    }
    let proxy =
        ProxyConfig::observer([locked.nodes[0].address()]).group("quorum", 1).start_unready();
    assert_explained(&proxy, "`password-file` in [sentinel]");
    // That Sentinel would still fail over, so nothing may say otherwise.
    wait_until("the true foresight", || proxy.metric("proxy_failover_possible") == 1.);
    assert_has(&stdout(proxy.cli(&["status"])), &["would succeed now"]);
}

#[test]
fn a_failed_handshake_is_explained() {
    let (pki, address, voter) = (pki::Pki::new(), free_address(), free_address());
    let server = Server::builder().config(pki.redis_config(address.port())).start();
    let _voter = Sentinel::monitoring(address).config(pki.redis_config(voter.port())).start();
    let without = |keys: &[&str]| {
        let mut tls = pki.connect_tls();
        tls.retain(|key, _| !keys.contains(&key));
        tls
    };
    let anonymous =
        ProxyConfig::observer([address]).group("connect-tls", without(&["cert-file", "key-file"]));
    assert_explained(&anonymous.start_unready(), "the server wants a client certificate");
    let misnamed = ProxyConfig::observer([server.address()])
        .sentinels([voter])
        .set("sentinel", "role", "observer")
        .set("sentinel", "connect-tls", without(&["server-name"]));
    assert_explained(&misnamed.start_unready(), "`server-name` in [sentinel.connect-tls]");
}

#[test]
fn a_replica_that_cannot_log_in_to_its_master_is_explained() {
    let fleet = Fleet::builder().password("word").peers(1).start();
    fleet.nodes[1].call("CONFIG SET masterauth other");
    fleet.nodes[1].call("CLIENT KILL TYPE master");
    assert_explained(&fleet.peers[0], "`masterauth`");
}

#[test]
fn a_failover_that_would_fail_is_foretold() {
    let fleet = Fleet::builder().replicas(1).peers(1).start();
    let proxy = &fleet.peers[0];
    wait_until("a failover to be possible", || proxy.metric("proxy_failover_possible") == 1.);
    fleet.nodes[1].call("CONFIG SET replica-priority 0");
    wait_until("the foresight", || proxy.metric("proxy_failover_possible") == 0.);
    assert_explained(proxy, "replica");
    assert_has(&stdout(proxy.cli(&["status"])), &["DEGRADED", "! a failover would fail: "]);
    assert_has(&status::rendered(proxy), &["a failover would fail", "not assured"]);
}

#[test]
fn a_cluster_group_explains_its_seeds() {
    let (plain, locked) = (Server::start(), Server::builder().password("word").start());
    let unformed = Server::builder().config("cluster-enabled yes").start();
    let seeds = [plain.address(), locked.address(), unformed.address(), free_address()];
    let proxy = ProxyConfig::cluster(seeds).start_unready();
    for words in ["use `[[master]]`", "wants a password", "--cluster create", "refuses connections"]
    {
        assert_explained(&proxy, words);
    }
    assert_has(&status::rendered(&proxy), &["is not ready</h1>", "use <code>[[master]]</code>"]);
}

#[test]
fn a_spoilt_file_does_not_block_a_switchover() {
    // In a network of its own, where the default ports are this test's.
    Network::run(0, |_| {
        let bystander = std::net::TcpListener::bind("127.0.0.1:26379").unwrap();
        switch_over_with_spoilt_files();
        bystander.set_nonblocking(true).unwrap();
        bystander.accept().expect_err("no command for whoever has the default port");
    });
}

fn switch_over_with_spoilt_files() {
    let fleet = Fleet::builder().peers(1).start();
    let (proxy, path) = (&fleet.peers[0], fleet.peers[0].path("proxy.toml"));
    let sound = fs::read_to_string(&path).unwrap();
    let own_port = format!("listen = \"{}\"", proxy.sentinel_address());
    let spoilings = [
        ("quorum =", "qorum =", "qorum"),
        ("name =", "nmae =", "nmae"),
        ("\"mymaster\"", "mymaster", "not valid TOML"),
        // The default port takes its place, which is not this proxy's.
        (&own_port, &own_port.replace("listen", "lisen"), "lisen"),
        ("[sentinel]", "[sentinal]", "sentinal"),
    ];
    for (right, wrong, complaint) in spoilings {
        fs::write(&path, sound.replace(right, wrong)).unwrap();
        let old = fleet.master_index();
        // A switchover rightly backs out if its target stalls, as on a busy machine.
        let warnings = wait_for("a switchover", || {
            let output = proxy.cli(&["switchover", MASTER_NAME]);
            let errors = String::from_utf8_lossy(&output.stderr).into_owned();
            assert!(output.status.success() || errors.contains("error: mymaster: "), "{errors}");
            output.status.success().then_some(errors)
        });
        assert_has(&warnings, &["warning: ", complaint]);
        fleet.wait_settled();
        assert_ne!(fleet.master_index(), old);
    }
}
