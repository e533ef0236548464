//! `proxy import`, and replacing stock Sentinels.

use std::fs;
use std::time::Duration;

use super::pki::Pki;
use super::*;

fn import(content: impl AsRef<[u8]>) -> Output {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("sentinel.conf"), content).unwrap();
    proxy_in(directory.path(), &["import", "sentinel.conf"])
}

fn config_epoch(voter: &mut Client) -> i64 {
    voter.call(["SENTINEL", "MASTER", MASTER_NAME])["config-epoch"].int()
}

#[test]
fn three_stock_sentinels_are_replaced_one_at_a_time_under_load_and_put_back() {
    let builder = Fleet::builder().password("node-word").sentinel_password("voter word");
    let mut fleet = [Flavor::Redis6, Flavor::Redis7, Flavor::Valkey9]
        .into_iter()
        .fold(builder, FleetBuilder::stock_sentinel)
        .start();
    fleet.kill_master();
    fleet.wait_settled();
    let identity =
        |voter: &mut Client| (voter.call("SENTINEL MYID").text().to_owned(), config_epoch(voter));
    let before: Vec<_> = fleet.voter_clients().iter_mut().map(identity).collect();
    assert!(before[0].1 > 0);

    // An application that is yet to move to a proxy, and asks whichever voter is up.
    let voters = fleet.voter_addresses();
    let writer = Writer::start_with("list", move || {
        let mut voters =
            voters.iter().filter_map(|it| Client::try_login(*it, Some("voter word")).ok());
        Client::try_login(announced_master(&mut voters.next()?)?, Some("node-word")).ok()
    });
    let mut retired = Vec::new();
    for expected in &before {
        writer.wait_for_writes(20);
        let mut stock = fleet.sentinels.remove(0);
        stock.signal(Signal::TERM);
        stock.wait_for_exit();
        let listen = free_address().to_string();
        let arguments =
            ["import", "sentinel.conf", "--state-file", "proxy.state", "--listen", &listen];
        let config = stdout(proxy_in(stock.dir(), &arguments));
        assert_eq!(stdout(proxy_in(stock.dir(), &arguments)), config, "it can be repeated");
        let peer = Proxy::start(&format!("{config}\n[admin]\nlisten = \"{}\"", free_address()));
        assert_eq!(peer.sentinel_address(), stock.address());
        assert_eq!(identity(&mut peer.sentinel_client()), *expected);
        fleet.peers.push(peer);
        retired.push(stock);
        fleet.wait_settled();
        for mut voter in fleet.voter_clients() {
            assert_eq!(voter.call(["SENTINEL", "SENTINELS", MASTER_NAME]).items().len(), 2);
        }
    }
    let log = writer.stop();
    assert_eq!((log.connections_cut, log.errors.len()), (0, 0));

    let mut client = Client::try_login(fleet.peers[0].address(), Some("node-word")).unwrap();
    fleet.wait_replicated();
    fleet.kill_master();
    assert_eq!(log.audit(&mut client), Audit::default());
    assert!(config_epoch(&mut fleet.peers[0].sentinel_client()) > before[0].1);

    fleet.wait_settled();
    let take_state = ["sentinel.conf", "--sentinel", "--proxy-take-state", "proxy.state"];
    assert_has(&stderr(proxy_in(retired[0].dir(), &take_state), 1), &["in use by another process"]);
    let master = fleet.master().address();
    for mut stock in retired {
        let expected = identity(&mut fleet.peers.remove(0).sentinel_client());
        assert_has(&stdout(proxy_in(stock.dir(), &take_state)), &[&master.to_string()]);
        let epoch = format!("sentinel config-epoch mymaster {}\n", expected.1);
        assert_has(
            &stock.file(),
            &[&epoch, &format!("monitor mymaster 127.0.0.1 {} ", master.port())],
        );
        stock.restart();
        assert_eq!(identity(&mut stock.client()), expected);
        fleet.sentinels.push(stock);
        fleet.wait_settled();
    }
}

#[test]
fn a_file_that_sentinel_rewrote_converts_however_it_was_saved() {
    let (pki, master, tls_port) = (Pki::new(), free_address(), free_port());
    for flavor in Flavor::ALL {
        let mut builder = Sentinel::monitoring(master)
            .flavor(flavor)
            .down_after(Duration::from_millis(1500))
            .password("voter \"wörd\"")
            .node_password("node word")
            .config("# café\nsentinel notification-script mymaster /bin/true")
            .config(format!("sentinel monitor other 127.0.0.1 {} 3", free_port()));
        if flavor == Flavor::Redis7 {
            builder = builder.config(pki.redis_config(tls_port));
        }
        let stock = builder.start();
        assert_eq!(stock.call("SENTINEL FLUSHCONFIG"), "OK");
        let text = fs::read_to_string(stock.path("sentinel.conf")).unwrap();
        assert_has(&text, &["sentinel myid"]);

        let converted = stdout(import(&text));
        let config: toml::Table = converted.parse().unwrap();
        let group = |name: &str| {
            let mut groups = config["master"].as_array().unwrap().iter();
            groups
                .find(|it| it["name"].as_str() == Some(name))
                .unwrap()
                .as_table()
                .unwrap()
                .to_string()
        };
        let node = format!("nodes = [\"{master}\"]");
        assert_has(&group(MASTER_NAME), &[&node, "\"1500ms\"", "password = \"node word\""]);
        assert_has(
            &group(MASTER_NAME),
            &["notification-script = \"/bin/true", "fast-failover = false"],
        );
        assert_has(&group("other"), &["quorum = 3", "down-after = \"30s\"", "\"180s\""]);
        assert_eq!(config["sentinel"]["password"].as_str(), Some("voter \"wörd\""));
        if flavor == Flavor::Redis7 {
            let listen = format!("127.0.0.1:{tls_port}");
            assert_has(&converted, &[&listen, "client-ca-file", "[master.connect-tls]"]);
        }
        fs::write(stock.path("proxy.toml"), &converted).unwrap();
        stdout(proxy_in(stock.dir(), &["check"]));

        let windows = format!("\u{feff}{}", text.replace('\n', " \r\n"));
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let (start, end) = text.split_once('é').unwrap();
        for saved in [windows.into(), utf16, [start.as_bytes(), b"\xe9", end.as_bytes()].concat()] {
            assert_eq!(stdout(import(saved)), converted);
        }
    }
}

#[test]
fn a_bad_line_is_named_without_its_secret() {
    let mistakes = [
        ("sentinel auth-pass m \"hunter2", "quotes do not balance"),
        ("sentinel auth-pass other hunter2", "no `sentinel monitor` line names"),
        ("requirepass hunter2 # the old one", "wrong number of arguments"),
        ("sentinel down-after-milliseconds m 5s", "not a number"),
        ("sentinel myid 123", "40 hexadecimal digits"),
    ];
    for (line, cause) in mistakes {
        let errors = stderr(import(format!("sentinel monitor m db 6379 2\n{line}")), 2);
        assert_has(&errors, &["sentinel.conf, line 2", cause, "Fix: "]);
        assert!(!errors.contains("hunter2"));
    }
    assert_has(&stderr(import("port 6379"), 2), &["no `sentinel monitor` line"]);
}

#[test]
fn only_a_sentinel_that_was_open_is_left_open() {
    let monitor = "sentinel monitor m db 6379 2\n";
    assert_has(&stdout(import(monitor)), &["protected-mode = false", "hold = \"35s\""]);
    assert_has(&stderr(import(monitor), 0), &["`protected-mode` is off"]);
    let hashed = format!("user default on #{} +@all", "0".repeat(64));
    for guard in [&hashed, "user default off", "requirepass word", "protected-mode yes", "bind ::1"]
    {
        assert!(!stdout(import(format!("{monitor}{guard}"))).contains("protected-mode"), "{guard}");
    }
}

/// Imports a stock Sentinel's file, and runs the result in its place.
fn replace(mut stock: Sentinel) -> (Proxy, Sentinel) {
    stock.kill();
    let listen = free_address().to_string();
    let arguments = ["import", "sentinel.conf", "--state-file", "proxy.state", "--listen", &listen];
    let config = stdout(proxy_in(stock.dir(), &arguments));
    (Proxy::start(&format!("{config}\n[admin]\nlisten = \"{}\"", free_address())), stock)
}

#[test]
fn whoever_could_log_in_still_can_and_nobody_else() {
    let voter = "user voter on >voter-word allchannels +@all\nsentinel sentinel-user voter\n\
                 sentinel sentinel-pass voter-word";
    let secrets = tempfile::tempdir().unwrap();
    let acl_file = secrets.path().join("users.acl");
    fs::write(&acl_file, "user default off\nuser voter on >voter-word &* +ping\n").unwrap();
    let server = Server::start();
    for lines in [
        voter.to_owned(),
        format!("requirepass client-word\n{voter}"),
        "requirepass client-word\nsentinel sentinel-pass voter-word".to_owned(),
        format!("aclfile {}", acl_file.display()),
    ] {
        let stock = Sentinel::monitoring(server.address()).config(&lines).start();
        let address = stock.address();
        let outcomes = || {
            ["PING", "AUTH client-word", "AUTH voter-word", "AUTH voter voter-word", "AUTH voter x"]
                .map(|login| Client::connect(address).pipeline([login, "PING", "ROLE"]))
        };
        let before = outcomes();
        let _running = replace(stock);
        assert_eq!(outcomes(), before, "{lines}");
    }
}

#[test]
fn a_sentinel_without_bind_stays_reachable_over_ipv6() {
    let (server, port) = (Server::start(), free_port());
    let monitor = format!("sentinel monitor m 127.0.0.1 {} 1", server.address().port());
    let file = format!("port {port}\nprotected-mode yes\n{monitor}");
    let mut command = Command::new(Flavor::Redis7.binary());
    command.args(["sentinel.conf", "--sentinel"]);
    let address = SocketAddr::from(([127, 0, 0, 1], port));
    let _running = replace(Sentinel::launch(command, &[("sentinel.conf", &file)], address, None));
    for address in [address, format!("[::1]:{port}").parse().unwrap()] {
        assert_eq!(Client::connect(address).call("ROLE")[1], ["m"]);
    }
}

#[test]
fn a_state_file_that_a_proxy_has_used_is_never_replaced() {
    let server = Server::start();
    let (proxy, stock) = replace(Sentinel::monitoring(server.address()).start());
    let (port, id) = (server.address().port(), "a".repeat(40));
    let ask = format!("SENTINEL is-master-down-by-addr 127.0.0.1 {port} 7 {id}");
    assert_eq!(proxy.sentinel_client().call(ask)[2], 7);
    let arguments = ["import", "sentinel.conf", "--state-file", "proxy.state"];
    assert_has(&stderr(proxy_in(stock.dir(), &arguments), 1), &["File exists"]);
}
