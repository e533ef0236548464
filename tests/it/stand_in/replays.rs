//! What charts, operators and roles do to a Sentinel, step by step.

use super::*;
use crate::ops::pki::Pki;

#[test]
fn an_operator_starts_it_on_a_placeholder_and_configures_it_over_the_port() {
    let mut fleet = Fleet::builder().password("node-word").start();
    let (master, placeholder) = (fleet.nodes[0].address(), free_address());
    let start = || Sentinel::monitoring(placeholder).stand_in().start();
    fleet.sentinels = vec![start(), start(), start()];
    for voter in &fleet.sentinels {
        let address = format!("address=127.0.0.1:{},slaves=0,sentinels=1", placeholder.port());
        assert_has(&voter.client().info("master0").unwrap(), &[&address]);
        assert_eq!(voter.master(), Some(placeholder));
        let replies = voter.client().pipeline([
            "SENTINEL REMOVE mymaster",
            &format!("SENTINEL MONITOR mymaster 127.0.0.1 {} 2", master.port()),
            "SENTINEL SET mymaster auth-pass node-word",
            "SENTINEL SET mymaster down-after-milliseconds 1000 failover-timeout 3000",
        ]);
        assert_eq!(replies, ["OK"; 4]);
    }
    fleet.wait_settled();
    assert_eq!(fleet.sentinels[0].call("SENTINEL RESET *"), 1);
    fleet.sentinels.iter_mut().for_each(Sentinel::restart);
    fleet.wait_settled();
    assert_has(fleet.sentinels[0].call("SENTINEL CKQUORUM mymaster").text(), &["OK 3 usable"]);
    let old = fleet.kill_master();
    assert_ne!(fleet.master_index(), old);
}

#[test]
fn failover_says_exactly_ok_or_nogoodslave_and_moves_a_frozen_master_without_a_majority() {
    let mut fleet = fleet_of(3, |builder| builder.down_after(Duration::from_secs(60)));
    fleet.sentinels[1..].iter_mut().for_each(|voter| voter.kill());
    fleet.nodes[0].freeze();
    assert_eq!(fleet.sentinels[0].client().call_raw("SENTINEL FAILOVER mymaster"), b"+OK\r\n");
    let new = wait_within(Duration::from_secs(30), "a promotion", || {
        fleet.nodes.iter().position(Server::is_master)
    });
    assert_eq!(fleet.master_index(), new);

    let alone = Server::start();
    let voter = run(proxy_binary(), &monitor_line(alone.address()));
    let refusal = voter.client().call_raw("SENTINEL FAILOVER mymaster");
    assert_eq!(refusal, b"-NOGOODSLAVE No suitable replica to promote\r\n");
}

#[test]
fn a_role_renames_commands_and_the_failover_still_works() {
    let renamed =
        ["SLAVEOF", "REPLICAOF", "CONFIG"].map(|name| format!("rename-command {name} x{name}"));
    let mut fleet = Fleet::builder().replicas(0).node_config(renamed.join("\n")).start();
    let replica = Server::builder().config(renamed.join("\n")).replica_of(fleet.nodes[0].address());
    fleet.nodes.push(replica.start());
    let mut fleet = add_stand_ins(fleet, 1, |builder| {
        builder.config("sentinel rename-command mymaster slaveof xSLAVEOF")
    });
    assert_eq!(
        fleet.sentinels[0].call("SENTINEL SET mymaster rename-command CONFIG xCONFIG"),
        "OK"
    );
    fleet.kill_master();
    assert_eq!(fleet.master_index(), 1);
    wait_until("the promotion to be written down", || {
        !fs::read_to_string(fleet.nodes[1].path("redis.conf")).unwrap().contains("\nreplicaof")
    });
}

#[test]
fn a_stock_wait_is_kept_unless_fast_failover_is_asked_for() {
    let patient = |builder: SentinelBuilder| builder.down_after(Duration::from_secs(3600));
    let mut waiting = fleet_of(1, patient);
    let mut fast = fleet_of(1, |builder| patient(builder).option("proxy-fast-failover", "yes"));
    waiting.kill_master();
    fast.kill_master();
    assert_ne!(fast.master_index(), 0);
    holds_for(Duration::from_secs(1), "no promotion", || {
        !waiting.nodes.iter().any(Server::is_master)
    });
}

#[test]
fn over_tls_it_votes_beside_stock_whatever_name_the_certificates_hold() {
    let pki = Pki::new();
    let tls_ports = [(); 4].map(|()| free_port());
    let at = |index: usize| SocketAddr::from(([127, 0, 0, 1], tls_ports[index]));
    let mut master = Server::builder().config(pki.redis_config(tls_ports[0])).start();
    let replica =
        Server::builder().config(pki.redis_config(tls_ports[1])).replica_of(at(0)).start();
    wait_until("the replica to sync", || replica.follows(at(0)));
    let voter =
        |index: usize| Sentinel::monitoring(at(0)).config(pki.redis_config(tls_ports[index]));
    let voters = [voter(2).start(), voter(3).stand_in().start()];
    for voter in &voters {
        wait_until("the voters to meet", || {
            let others = voter.call("SENTINEL SENTINELS mymaster");
            others.items().iter().any(|other| other["flags"] == "sentinel")
                && voter.call("SENTINEL MASTER mymaster")["num-slaves"] == "1"
        });
    }
    assert_eq!(voters[0].call("SENTINEL SENTINELS mymaster")[0]["port"], tls_ports[3].to_string());
    master.kill();
    wait_until("both to name the replica", || {
        voters.iter().all(|voter| voter.master() == Some(at(1)))
    });
}

#[test]
fn a_coordinated_failover_loses_no_write_whether_we_lead_it_or_valkey_does() {
    let fleet = Fleet::builder().flavor(Flavor::Valkey9).stock_sentinels(1).quorum(2).start();
    let fleet = add_stand_ins(fleet, 2, |builder| builder);
    for leader in [1, 0] {
        let old = fleet.master().address();
        let writer = Writer::start(&format!("list-{leader}"), old);
        writer.wait_for_writes(20);
        // It rightly backs out if a node or a voter stalls, and is then asked again.
        wait_until("the master to move", || {
            let voter = &fleet.sentinels[leader];
            let is_idle = voter.call("SENTINEL MASTER mymaster")["flags"] == "master";
            let has_moved = voter.master() != Some(old);
            if is_idle && !has_moved {
                voter.call("SENTINEL FAILOVER mymaster COORDINATED");
            }
            has_moved
        });
        fleet.wait_settled();
        assert_eq!(writer.stop().audit(&mut fleet.master().client()), Audit::default());
    }
}

fn named_by(voter: &Sentinel) -> (String, u16) {
    let address = voter.call("SENTINEL GET-MASTER-ADDR-BY-NAME mymaster");
    (address[0].text().to_owned(), address[1].int() as u16)
}

#[test]
fn bitnamis_prestop_moves_the_master_though_the_replicas_stall_and_sigterm_follows_at_once() {
    let fleet = Fleet::builder().node_config("replica-announce-ip localhost").start();
    let old = fleet.nodes[0].address();
    let mut fleet = add_stand_ins(fleet, 3, |builder| {
        let builder =
            builder.down_after(Duration::from_secs(60)).failover_timeout(Duration::from_secs(60));
        builder.config("sentinel resolve-hostnames yes\nsentinel announce-hostnames yes")
    });
    let writer = Writer::start("list", old);
    writer.wait_for_writes(20);

    fleet.nodes[1..].iter().for_each(|replica| replica.freeze());
    assert_eq!(fleet.nodes[0].call("CLIENT PAUSE 22000 WRITE"), "OK");
    assert_eq!(fleet.sentinels[0].client().call_raw("SENTINEL FAILOVER mymaster"), b"+OK\r\n");
    fleet.sentinels[0].signal(Signal::TERM);
    let length = fleet.nodes[0].call("LLEN list");
    holds_for(Duration::from_secs(3), "the chart's pause", || {
        fleet.nodes[0]
            .try_client()
            .and_then(|mut master| master.try_call("LLEN list"))
            .is_ok_and(|now| now == length)
    });
    fleet.nodes[1..].iter().for_each(|replica| replica.thaw());

    assert!(fleet.sentinels[0].wait_for_exit().success());
    wait_until("the others to name a new master", || named_by(&fleet.sentinels[1]).1 != old.port());
    let (host, port) = named_by(&fleet.sentinels[1]);
    assert_eq!(host, "localhost");
    assert_has(
        &fleet.sentinels[0].file(),
        &[&format!("sentinel monitor mymaster localhost {port} 2")],
    );
    let mut master = Client::connect((old.ip(), port).into());
    assert_eq!(writer.stop().audit(&mut master), Audit::default());
}

#[test]
fn three_stock_sentinels_change_their_binary_one_at_a_time_and_change_it_back() {
    let mut fleet = Fleet::builder().stock_sentinels(3).sentinel_password("word").start();
    let ids = |fleet: &Fleet| -> Vec<Value> {
        fleet.sentinels.iter().map(|voter| voter.call("SENTINEL MYID")).collect()
    };
    // Each file names its first directory as `dir`.
    let (before, mut stopped) = (ids(&fleet), Vec::new());
    let mut roll = |fleet: &mut Fleet, program: PathBuf| {
        for _ in 0..3 {
            let mut old = fleet.sentinels.remove(0);
            old.signal(Signal::TERM);
            old.wait_for_exit();
            let mut command = Command::new(&program);
            command.args([FILE, "--sentinel"]);
            fleet.sentinels.push(Sentinel::launch(
                command,
                &[(FILE, &old.file())],
                old.address(),
                Some("word"),
            ));
            stopped.push(old);
            fleet.wait_settled();
        }
        assert_eq!(ids(fleet), before);
    };
    roll(&mut fleet, proxy_binary());
    wait_until("a switchover from the command line", || {
        let mut switchover = Command::new(proxy_binary());
        switchover.args(["switchover", MASTER_NAME, "--config"]).arg(fleet.sentinels[0].path(FILE));
        switchover.output().unwrap().status.success()
    });
    fleet.wait_settled();
    let master = fleet.master_index();
    assert_ne!(master, 0);

    roll(&mut fleet, Flavor::Redis7.binary());
    assert_eq!(fleet.kill_master(), master);
    assert_ne!(fleet.master_index(), master);
}

#[test]
fn a_master_that_loads_past_its_reboot_period_is_replaced() {
    let mut fleet = fleet_of(1, |builder| builder.down_after(Duration::from_secs(3600)));
    assert_eq!(fleet.nodes[0].call("DEBUG POPULATE 10000"), "OK");
    assert_eq!(fleet.nodes[0].call("SAVE"), "OK");
    let config = fleet.nodes[0].path("redis.conf");
    let slow = "key-load-delay 10000\nloading-process-events-interval-bytes 1024\n";
    fs::write(&config, fs::read_to_string(&config).unwrap() + slow).unwrap();
    fleet.nodes[0].respawn();
    wait_until("the master to load", || {
        fleet.nodes[0].info("loading").is_some_and(|flag| flag == "1")
    });
    let has_moved = || fleet.nodes[1..].iter().any(Server::is_master);
    holds_for(Duration::from_secs(1), "no promotion without the setting", || !has_moved());

    let request = "SENTINEL SET mymaster master-reboot-down-after-period 500";
    assert_eq!(fleet.sentinels[0].call(request), "OK");
    wait_until("a promotion", has_moved);
}

#[test]
fn the_user_of_the_sentinel_manual_is_enough_to_serve_and_to_move_the_master() {
    let user = "user voter on >word allchannels +multi +slaveof +ping +exec +subscribe +config|rewrite \
                +role +publish +info +client|setname +client|kill +script|kill";
    let data = free_address();
    let fleet = add_stand_ins(Fleet::builder().node_config(user).start(), 1, |builder| {
        builder
            .node_password("word")
            .config("sentinel auth-user mymaster voter")
            .option("proxy-listen", data)
    });
    let mut client = Client::connect(data);
    assert_eq!(client.call("SET key value"), "OK");
    fleet.wait_replicated();
    assert_eq!(fleet.sentinels[0].call("SENTINEL FAILOVER mymaster"), "OK");
    wait_until("the master to move", || {
        fleet.sentinels[0].master() != Some(fleet.nodes[0].address())
    });
    assert_eq!(client.call("GET key"), "value");
}
