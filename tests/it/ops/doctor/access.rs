//! Reach, logins and rights.

use super::*;

#[test]
fn a_seed_that_is_not_what_the_file_says_is_explained() {
    let fleet = sound().replicas(0).stock_sentinels(1).start();
    let (node, voter) = (fleet.nodes[0].address(), fleet.sentinels[0].address());
    let clustered = Server::builder().config("cluster-enabled yes").start();
    examine(&ProxyConfig::observer([voter, clustered.address()]).sentinels([node]))
        .has_only(&["mistaken"])
        .has("fault mistaken", &[&voter, &"from `nodes` to `sentinels`"])
        .has("fault mistaken", &[&node, &"from `sentinels` to `nodes`"])
        .has("fault mistaken", &[&clustered.address(), &"use `[[cluster]]`"]);
    examine(&ProxyConfig::cluster([node])).has("fault mistaken", &[&"use `[[master]]`"]);

    for config in [ProxyConfig::observer([node]), ProxyConfig::observer([]).sentinels([voter])] {
        examine(&config.group("name", "cache")).has("fault mistaken", &[&"name: `mymaster`"]);
    }
}

#[test]
fn a_missing_password_is_told_from_a_wrong_one_and_from_a_dead_voter() {
    let fleet = sound().stock_sentinels(3).password("nodes").sentinel_password("voters").start();
    let bare = ProxyConfig::observer([fleet.nodes[0].address()]);
    examine(&bare).has_only(&["refused"]).has("fault refused", &[&"wants a password", &"group's"]);
    let wrong = examine(&bare.clone().group("password", "not-this"));
    wrong.has_only(&["refused"]).has("fault refused", &[&"refused the username"]);
    assert!(!wrong.0.to_string().contains("not-this"));
    examine(&bare.group("password", "nodes"))
        .has_only(&["refused"])
        .has("fault refused", &[&fleet.sentinels[2].address(), &"wants a password", &"[sentinel]"])
        .says("failover", "not known");
}

#[test]
fn each_missing_right_is_named_on_each_flavor() {
    const RIGHTS: &str = "+ping +info +command +subscribe +pubsub|numsub +client|setname +slaveof \
        +replconf +client|kill";
    thread_per_flavor(|flavor| {
        let server = Server::builder().flavor(flavor).start();
        let examine_with = |rules: &str| {
            let user = format!("ACL SETUSER proxy reset resetchannels on >word {RIGHTS} {rules}");
            assert_eq!(server.call(user), "OK");
            let config = ProxyConfig::peer([server.address()]);
            examine(&config.group("username", "proxy").group("password", "word"))
        };
        examine_with("+multi +script|kill +publish &__sentinel__:hello")
            .has("fault rights", &[&"grant it `+config|rewrite` with ACL SETUSER"])
            .has("warning rights", &[&"grant it `+client|pause +client|unpause` with"])
            .has("warning rights", &[&"receipts"]);
        examine_with("+config|rewrite -slaveof -replconf -command")
            .has("warning rights", &[&"grant it `+command +replconf +client|pause` with"])
            .has("fault rights", &[&"grant it `+slaveof` with"])
            .has("fault rights", &[&"`&__sentinel__:hello`"])
            .says("unchecked", "`config|rewrite`")
            .says("unchecked", "CONFIG GET");
        // Without MULTI, what would take effect must not be sent at all.
        assert!(!server.log().contains("CONFIG REWRITE"));
    });
}

#[test]
fn the_manuals_monitoring_users_have_every_right() {
    let manual = fs::read_to_string(repository("docs/configuration.md")).unwrap();
    let users: Vec<&str> =
        manual.lines().filter(|line| line.starts_with("ACL SETUSER proxy")).collect();
    type Shape = fn([SocketAddr; 1]) -> ProxyConfig;
    let shapes: [(Shape, &str); 3] =
        [(ProxyConfig::peer, "no"), (ProxyConfig::observer, "no"), (ProxyConfig::cluster, "yes")];
    assert_eq!(users.len(), shapes.len());
    for (user, (shape, is_cluster)) in users.into_iter().zip(shapes) {
        let server = Server::builder().config(format!("cluster-enabled {is_cluster}")).start();
        assert_eq!(server.call(user), "OK");
        let config =
            shape([server.address()]).group("username", "proxy").group("password", "PASSWORD");
        let report = examine(&config);
        report.says("reach", "1 of 1 node");
        assert!(!report.0.to_string().contains("rights"), "{:#}", report.0);
    }
}

#[test]
fn a_renamed_command_and_a_failing_disk_are_faults() {
    let server = Server::builder().config("rename-command SLAVEOF x\nsave 3600 1").start();
    fs::create_dir(server.path("dump.rdb")).unwrap();
    server.call("BGSAVE");
    wait_until("the save to fail", || server.call("PING").is_error("MISCONF"));
    examine(&ProxyConfig::peer([server.address()]))
        .has("fault renamed", &[&"no command `slaveof`"])
        .has("fault unwell", &[&"cannot write to its disk"]);
}

#[test]
fn each_mistake_with_tls_is_explained() {
    let (pki, stranger, address) = (pki::Pki::new(), pki::Pki::new(), free_address());
    let server = Server::builder().config(pki.redis_config(address.port())).start();
    let with = |change: &dyn Fn(&mut toml::Table)| {
        let mut tls = pki.connect_tls();
        change(&mut tls);
        ProxyConfig::observer([address]).group("connect-tls", tls)
    };
    let mut foreign = stranger.connect_tls();
    foreign["ca-file"] = pki.path("ca.crt").into();
    let mistakes = [
        (
            with(&|tls| tls.retain(|key, _| key == "ca-file" || key == "server-name")),
            "wants a client",
        ),
        (with(&|tls| tls.clone_from(&foreign)), "refuses our client certificate"),
        (with(&|tls| drop(tls.remove("server-name"))), "set `server-name`"),
        (with(&|tls| tls["ca-file"] = stranger.path("ca.crt").into()), "set `ca-file`"),
        (ProxyConfig::observer([address]), "if its port uses TLS"),
        (with(&|_| ()).group("nodes", server.address().to_string()), "that this is a TLS port"),
    ];
    for (config, explanation) in mistakes {
        examine(&config).has_only(&["unreachable"]).has("fault unreachable", &[&explanation]);
    }
}

#[test]
fn another_program_on_the_admin_port_is_noticed() {
    // Like redis_exporter, it answers a path that it does not know with a page of its own.
    let exporter = std::net::TcpListener::bind(free_address()).unwrap();
    let address = exporter.local_addr().unwrap();
    std::thread::spawn(move || {
        let (mut socket, _) = exporter.accept().unwrap();
        assert!(socket.read(&mut [0; 1024]).unwrap() > 0);
        socket.write_all(b"HTTP/1.0 200 OK\r\n\r\n<html>").unwrap();
    });
    let config =
        ProxyConfig::observer([free_address()]).set("admin", "listen", address.to_string());
    examine(&config).has("warning admin-port", &[&address, &"redis_exporter"]);
}
