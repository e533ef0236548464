//! What is set to hurt later. Each is a warning, so the exit status stays 0.

use super::*;

#[test]
fn each_harmful_setting_of_a_node_is_a_warning() {
    let fleet = sound().stock_sentinels(3).password("word").start();
    let [master, one, other] = &fleet.nodes[..] else { unreachable!() };
    master.call(["CONFIG", "SET", "save", "", "masterauth", ""]);
    one.call("CONFIG SET repl-backlog-size 64kb");
    other.call("CONFIG SET replica-read-only no");
    let only = |node: &Server| format!("[\"{}\"]", node.address());
    let report = examine(&fleet.observer());
    report
        .has_only(&["restarts-empty", "masterauth", "backlog", "writable-replica"])
        .has("warning restarts-empty", &[&only(master)])
        .has("warning masterauth", &[&only(master)])
        .has("warning backlog", &[&only(one), &"64 KiB"])
        .has("warning writable-replica", &[&only(other)])
        .says("restart", "ALL data");
    assert_eq!(report.0["faults"], 0);
}

#[test]
fn the_backlog_is_held_to_the_present_rate_of_writes() {
    let fleet = sound().replicas(1).start();
    let config = fleet.observer().group("down-after", "1h").group("hold", "2h");
    let (mut client, value) = (fleet.master().client(), "x".repeat(16 << 10));
    let report = std::thread::scope(|scope| {
        let examination = scope.spawn(|| examine(&config));
        wait_until("the doctor", || {
            client.call(["SET", "k", &value]) == "OK" && examination.is_finished()
        });
        examination.join().unwrap()
    });
    report.has(
        "warning backlog",
        &[&fleet.nodes[0].address(), &fleet.nodes[1].address(), &"1024 KiB"],
    );
}

#[test]
fn a_file_that_cannot_be_rewritten_is_found_without_trying() {
    let launching = |script: &str| {
        let launcher = ["unshare", "--mount", "sh", "-c", script, "sh"].map(String::from).into();
        Server::builder().host(Host { launcher, ..Host::default() }).start()
    };
    // As from a ConfigMap, and from `redis-server -`.
    let mounted = launching(r#"mount --bind -o ro redis.conf redis.conf && exec "$@""#);
    let fileless = launching(r#"exec "$1" - < redis.conf"#);
    let disabled = Server::builder().config("rename-command CONFIG \"\"").start();
    let failed = Server::start();
    fs::remove_file(failed.path("redis.conf")).unwrap();
    fs::create_dir(failed.path("redis.conf")).unwrap();
    failed.call("CONFIG REWRITE").assert_error("ERR");

    examine(&ProxyConfig::peer([&mounted, &fileless, &disabled, &failed].map(Server::address)))
        .has("warning rewrite", &[&mounted.address(), &"cannot replace"])
        .has("warning rewrite", &[&fileless.address(), &"without a configuration file"])
        .has("warning rewrite", &[&disabled.address(), &"has no CONFIG REWRITE"])
        .has("warning rewrite", &[&failed.address(), &"has failed"]);
    mounted.call("CONFIG REWRITE").assert_error("ERR");
}

#[test]
fn timers_are_compared_between_voters_and_with_the_file() {
    let fleet = sound().stock_sentinels(3).start();
    let voters = &fleet.sentinels;
    voters[0].call("SENTINEL SET mymaster down-after-milliseconds 1500 quorum 3");
    voters[1].call("SENTINEL SET mymaster down-after-milliseconds 30000");
    voters[2].call("SENTINEL SET mymaster down-after-milliseconds 30000 failover-timeout 9000");
    examine(&fleet.observer().group("write-lease", "2s").group("ack-replicas", 1))
        .has_only(&["settings-differ", "hold", "lease", "hasty-voter", "stock-voter"])
        .has(
            "warning settings-differ",
            &[&format!("`down-after` differs: 1500ms in {}", voters[0].address())],
        )
        .has("warning settings-differ", &[&"`quorum` differs"])
        .has("warning settings-differ", &[&"`failover-timeout` differs"])
        .has("warning hold", &[&"of 30s", &"35s"])
        .has("warning lease", &[&"750ms"])
        .has("warning hasty-voter", &[&voters[0].address()])
        .has("warning stock-voter", &[&voters[1].address()])
        .says("crash", "can lose");
    examine(&fleet.observer().group("write-lease", "0s").group("hold", "1s"))
        .has("warning file", &[&"proxy.toml, line", &"`hold` is not above `down-after`"])
        .has("warning lease", &[&"is off"])
        .says("cut", "every write");
}

#[test]
fn peers_that_differ_in_ack_replicas_are_named() {
    let mut fleet = sound().peers(2).group("ack-replicas", 1).start();
    let lax = fleet.observer_on(hosts()[2].clone()).into_peer().group("ack-replicas", 0);
    fleet.peers.push(lax.start());
    fleet.wait_settled();
    let odd_one = format!("`ack-replicas` differs: 0 in {};", fleet.peers[2].sentinel_address());
    examine(&fleet.observer())
        .has_only(&["settings-differ"])
        .has("warning settings-differ", &[&odd_one])
        .says("crash", "can lose");
}
