//! What the port answers about itself and a live group, beside stock.

use std::collections::BTreeSet;

use super::*;

fn field_names(record: &Value) -> Vec<&str> {
    record.items().iter().step_by(2).map(Value::text).collect()
}

#[test]
fn every_subcommand_in_stocks_help_is_answered_with_stocks_arity_and_flags() {
    let ours = run(proxy_binary(), "");
    for flavor in [Flavor::Redis7, Flavor::Redis8, Flavor::Valkey9] {
        let stock = run(flavor.binary(), "");
        let help = stock.call("SENTINEL HELP");
        let usages =
            help.items()[1..].iter().map(Value::text).filter(|line| !line.starts_with(' '));
        for name in usages.filter_map(|usage| usage.split(' ').next()) {
            let reply = ours.call(["SENTINEL", name]);
            assert!(!reply.is_error("ERR unknown"), "{name} of {flavor:?}: {reply:?}");
        }
    }
    let stock = run(Flavor::Redis7.binary(), "");
    for name in stock.call("COMMAND LIST").items().iter().map(Value::text) {
        let [theirs, mine] = [&stock, &ours].map(|each| each.call(["COMMAND", "INFO", name]));
        // These take more forms than Redis 7.0's do.
        let is_wider =
            ["sentinel|failover", "command|getkeys", "command|getkeysandflags"].contains(&name);
        let compared = if is_wider { 2..7 } else { 0..7 };
        assert_eq!(mine[0].items()[compared.clone()], theirs[0].items()[compared], "{name}");
    }
}

#[test]
fn what_only_newer_releases_take_is_answered_as_they_answer() {
    let masters =
        [Server::builder().flavor(Flavor::Valkey9), Server::builder()].map(ServerBuilder::start);
    let valkey = run(Flavor::Valkey9.binary(), &monitor_line(masters[0].address()));
    let ours = run(proxy_binary(), &monitor_line(masters[1].address()));
    for voter in [&valkey, &ours] {
        wait_until("the master's INFO", || voter.call("SENTINEL MASTER mymaster")["runid"] != "");
    }
    let (mut mine, mut theirs) = (ours.client(), valkey.client());
    for request in [
        "SENTINEL CONFIG SET announce-port 7 loglevel debug",
        "SENTINEL CONFIG SET announce-port 8 loglevel x",
        "SENTINEL CONFIG SET announce-port 8 announce-port 9",
        "SENTINEL CONFIG SET announce-port 8 announce-ip",
        "SENTINEL CONFIG GET announce-port loglevel",
        "SENTINEL CONFIG GET *",
        "SENTINEL SET mymaster primary-reboot-down-after-period 5",
        "SENTINEL FAILOVER mymaster COORDINATED",
        "CLIENT SETINFO lib-name app",
        "CLIENT SETINFO x app",
        "CLIENT KILL MAXAGE 9999",
    ] {
        assert_eq!(mine.call(request), theirs.call(request), "{request}");
    }
    assert_has(
        &ours.file(),
        &["loglevel debug", "sentinel master-reboot-down-after-period mymaster 5"],
    );
}

#[test]
fn info_and_the_records_of_a_live_group_have_stocks_fields() {
    let mut fleet =
        add_stand_ins(Fleet::builder().replicas(1).stock_sentinels(1).start(), 1, |s| s);
    let (mut theirs, mut mine) = (fleet.sentinels[0].client(), fleet.sentinels[1].client());
    for section in ["server", "clients", "stats", "cpu", "sentinel", "memory", "default"] {
        let [stock, ours] = [&mut theirs, &mut mine].map(|client| {
            let info = client.call(["INFO", section]);
            let names = info.text().lines().filter_map(|line| line.split(':').next());
            names
                .filter(|name| *name != "proxy_version")
                .map(str::to_owned)
                .collect::<BTreeSet<_>>()
        });
        assert_eq!(ours, stock, "{section}");
    }
    let commands =
        |client: &mut Client| client.info("total_commands_processed").unwrap().parse::<u64>();
    assert!(commands(&mut mine).unwrap() < commands(&mut mine).unwrap());

    let [stock, ours] =
        [&mut theirs, &mut mine].map(|client| client.call("SENTINEL INFO-CACHE mymaster"));
    assert_eq!((&ours[0], ours[1].items().len()), (&stock[0], stock[1].items().len()));
    assert_has(ours[1][0][1].text(), &["role:master"]);
    assert_has(ours[1][1][1].text(), &["role:slave"]);

    let mut compare_fields = || {
        for request in
            ["SENTINEL MASTERS", "SENTINEL REPLICAS mymaster", "SENTINEL SENTINELS mymaster"]
        {
            let (stock, ours) = (theirs.call(request), mine.call(request));
            let expected = field_names(&stock[0]);
            assert_eq!(field_names(&ours[0])[..expected.len()], expected, "{request}");
        }
    };
    compare_fields();
    fleet.nodes[1].kill();
    for voter in &fleet.sentinels {
        wait_until("the replica to be down", || {
            voter.call("SENTINEL REPLICAS mymaster")[0]["flags"].text().contains("s_down")
        });
    }
    compare_fields();
}

#[test]
fn redis_exporter_gives_the_same_sentinel_metrics_from_both() {
    let fleet = add_stand_ins(Fleet::builder().stock_sentinels(2).start(), 1, |builder| builder);
    let scrape = |voter: &Sentinel| {
        let address = free_address();
        let mut command = Command::new("prometheus-redis-exporter");
        command.arg(format!("--redis.addr=redis://{}", voter.address()));
        command.arg(format!("--web.listen-address={address}"));
        let _exporter = Process::spawn("redis_exporter", command);
        let page = wait_for("the exporter", || http_get(address, "/metrics").ok()).body;
        page.lines()
            .filter(|line| line.starts_with("redis_"))
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    let (stock, ours) = (scrape(&fleet.sentinels[0]), scrape(&fleet.sentinels[2]));
    let names = |samples: &[String]| -> BTreeSet<String> {
        samples
            .iter()
            .filter_map(|sample| sample.split(['{', ' ']).next())
            .map(String::from)
            .collect()
    };
    assert_eq!(names(&ours), names(&stock));
    let of_sentinel = |samples: &[String]| -> Vec<String> {
        let wanted = |sample: &&String| {
            sample.starts_with("redis_sentinel") || sample.starts_with("redis_up ")
        };
        samples.iter().filter(wanted).cloned().collect()
    };
    assert_eq!(of_sentinel(&ours), of_sentinel(&stock));
    assert_has(&ours.join("\n"), &["redis_up 1", "redis_sentinel_master_ok_sentinels"]);
}

#[test]
fn clients_are_listed_paused_silenced_and_killed() {
    let ours = run(proxy_binary(), "");
    let (mut admin, mut other, mut subscriber) = (ours.client(), ours.client(), ours.client());
    assert_eq!(other.call("CLIENT SETNAME other"), "OK");
    subscriber.call("SUBSCRIBE +sdown");
    let id = other.call("CLIENT ID").int();
    let listed = admin.call(format!("CLIENT LIST ID {id}"));
    assert_has(
        listed.text(),
        &[&format!("addr={} ", other.stream().local_addr().unwrap()), "name=other "],
    );

    other.send_all([
        "CLIENT REPLY SKIP",
        "PING 1",
        "PING 2",
        "CLIENT REPLY OFF",
        "PING 3",
        "CLIENT REPLY ON",
    ]);
    assert_eq!([other.receive(), other.receive()], ["2", "OK"]);

    assert_eq!(admin.call("CLIENT PAUSE 600000 WRITE"), "OK");
    other.send("PUBLISH __sentinel__:hello text");
    assert!(other.is_silent_for(Duration::from_millis(100)));
    assert_eq!(admin.call("CLIENT UNPAUSE"), "OK");
    assert_eq!(other.receive(), 1);

    assert_eq!(admin.call("CLIENT KILL TYPE pubsub"), 1);
    subscriber.assert_closed();
    assert_eq!(admin.call(format!("CLIENT KILL ID {id}")), 1);
    other.assert_closed();
}

#[test]
fn an_acl_file_is_read_saved_and_loaded_and_refusals_are_logged() {
    let users = "user default on >word &* +@all\nuser app on >app-word +ping\n";
    let mut ours = run_with(
        proxy_binary(),
        &[(FILE, "aclfile users.acl"), ("users.acl", users)],
        Some("word"),
    );
    let mut app = Client::connect(ours.address());
    assert_eq!(app.call("AUTH app app-word"), "OK");
    for _ in 0..2 {
        app.call("SENTINEL MASTERS").assert_error("NOPERM");
    }
    let entry = &ours.call("ACL LOG 1")[0];
    assert_eq!((entry["count"].int(), entry["object"].text()), (2, "sentinel|masters"));

    assert_eq!(
        ours.client().pipeline(["ACL SETUSER saved on", "ACL SAVE", "ACL SETUSER lost"]),
        ["OK"; 3]
    );
    ours.restart();
    assert_eq!(ours.call("ACL USERS"), ["app", "default", "saved"]);
    let saved = fs::read_to_string(ours.path("users.acl")).unwrap();
    let stock = run_with(
        Flavor::Redis7.binary(),
        &[(FILE, &ours.file()), ("users.acl", &saved)],
        Some("word"),
    );
    assert_eq!(stock.call("ACL USERS"), ["app", "default", "saved"]);

    fs::write(ours.path("users.acl"), "user default on >word +@all\nuser bad >hunter2 +x\n")
        .unwrap();
    let refusal = format!("{:?}", ours.call("ACL LOAD"));
    assert!(refusal.contains("line 2") && !refusal.contains("hunter2"), "{refusal}");
    fs::write(ours.path("users.acl"), "user default on >word +@all\n").unwrap();
    let mut app = Client::connect(ours.address());
    assert_eq!(app.call("AUTH app app-word"), "OK");
    assert_eq!(ours.call("ACL LOAD"), "OK");
    app.assert_closed();
}

#[test]
fn under_a_proxy_toml_settings_are_shown_and_never_changed() {
    let server = Server::start();
    let proxy =
        ProxyConfig::peer([server.address()]).set("sentinel", "password", "hunter2").start();
    let mut port = proxy.sentinel_client();
    for request in [
        "SENTINEL MONITOR other 127.0.0.1 1 1",
        "SENTINEL REMOVE mymaster",
        "SENTINEL SET mymaster quorum 1",
        "SENTINEL CONFIG SET announce-port 1",
        "SENTINEL DEBUG script-max-runtime 1",
        "SENTINEL SIMULATE-FAILURE crash-after-election",
        "SENTINEL FLUSHCONFIG",
        "ACL SETUSER other on",
    ] {
        port.call(request).assert_error("ERR settings come from the configuration file");
    }
    assert_eq!(port.call("SENTINEL CONFIG GET *")["sentinel-pass"], "********");
}

#[test]
fn a_simulated_failure_ends_the_process_at_its_step() {
    let mut fleet = fleet_of(1, |builder| builder);
    assert_eq!(fleet.sentinels[0].call("SENTINEL SIMULATE-FAILURE crash-after-election"), "OK");
    fleet.kill_master();
    assert_eq!(fleet.sentinels[0].wait_for_exit().code(), Some(99));
    assert!(!fleet.nodes.iter().any(Server::is_master));
}

#[test]
fn redis_cli_starts_on_a_terminal_and_finds_help() {
    let ours = run(proxy_binary(), "");
    let cli = format!("redis-cli -p {}", ours.address().port());
    let session =
        format!("printf 'help sentinel ckquorum\\nexit\\n' | script -qec '{cli}' /dev/null");
    let mut command = Command::new("sh");
    command.args(["-c", &session]).env("TERM", "dumb").env("REDISCLI_HISTFILE", "/dev/null");
    assert_has(&output_of(&mut command), &["Says whether a failover could succeed"]);
}

#[test]
fn no_arguments_however_odd_end_the_process_or_spoil_its_file() {
    const WORDS: [&str; 24] = [
        "",
        " ",
        "m",
        "0",
        "-1",
        "1",
        "9223372036854775807",
        "-9223372036854775808",
        "é",
        "(",
        ")",
        "(é",
        "*",
        "[",
        "a\r\nb",
        "\0",
        "\"",
        "#",
        "set",
        "get",
        "on",
        "127.0.0.1",
        "auth-pass",
        "down-after-milliseconds",
    ];
    let mut ours = run(proxy_binary(), &format!("sentinel monitor m 127.0.0.1 {} 1", free_port()));
    let names = ours.call("COMMAND LIST");
    // These would rightly stop it, hold it, or have it dial a port that is not this test's.
    let spared = ["shutdown", "client|pause", "sentinel|monitor", "sentinel|remove"];
    let mut rng = fastrand::Rng::with_seed(1);
    for name in names.items().iter().map(Value::text).filter(|name| !spared.contains(name)) {
        for _ in 0..40 {
            let mut request: Vec<&str> = name.split('|').collect();
            request.extend((name == "sentinel|set").then_some("m"));
            request.extend((0..rng.usize(..5)).map(|_| WORDS[rng.usize(..WORDS.len())]));
            let answered = ours.client().try_call(&request);
            assert!(answered.is_ok(), "{request:?}: {answered:?}");
        }
    }
    let mut client = ours.client();
    client.send_raw(b"\0\r\n*2\r\n$4\r\nAUTH\r\n$1\r\n\xff\r\n");
    client.receive().assert_error("ERR the Sentinel port takes only UTF-8");

    let settings =
        |voter: &Sentinel| ["ACL LIST", "SENTINEL CONFIG GET *"].map(|ask| voter.call(ask));
    let before = settings(&ours);
    ours.restart();
    assert_eq!(settings(&ours), before);
}
