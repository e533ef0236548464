//! `proxy status`, the page, and the commands that change a fleet.

use std::time::Duration;

use super::*;

/// The page's markup, after Chromium has run its script.
pub fn rendered(proxy: &Proxy) -> String {
    let profile = tempfile::tempdir().unwrap();
    let mut chromium = Command::new("chromium");
    chromium.args([
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
    ]);
    chromium.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    chromium.args(["--virtual-time-budget=900", "--dump-dom"]);
    stdout(chromium.arg(format!("http://{}/", proxy.admin_address())).output().unwrap())
}

#[test]
fn status_and_the_page_tell_of_a_failover_and_a_lost_voter() {
    let mut fleet = Fleet::builder().peers(3).group("min-replicas-to-write", 2).start();
    let old = fleet.kill_master();
    let [old, new] =
        [old, fleet.master_index()].map(|node| fleet.nodes[node].address().to_string());
    let lost = fleet.peers.pop().unwrap().sentinel_address().to_string();
    let proxy = &fleet.peers[0];
    let group = wait_for("the dust to settle", || {
        let mut status: serde_json::Value =
            stdout(proxy.cli(&["status", "--json"])).parse().unwrap();
        let group = status["groups"][0].take();
        (group["election"]["margin"] == 0 && group["gate"]["state"] == "refusing").then_some(group)
    });
    assert_eq!(group["shards"][0]["master"]["address"], new);
    let failover = group["failovers"].as_array().unwrap().last().unwrap();
    assert_eq!([&failover["from"], &failover["to"]], [&old, &new]);
    let phase = failover["phases"][0]["name"].as_str().unwrap();

    let reason = "too few good replicas (min-replicas-to-write is 2)";
    let table = stdout(proxy.cli(&["status"])).split_whitespace().collect::<Vec<_>>().join(" ");
    let rows =
        [format!("master {new} online"), format!("{lost} DOWN"), format!("{old} {new} switched")];
    assert_has(&table, &[reason, "2 of 3 up", "margin 0", phase, &rows[0], &rows[1], &rows[2]]);
    assert_has(
        &rendered(proxy),
        &[
            reason,
            "margin 0",
            &lost,
            &format!("{old} → {new}"),
            phase,
            "\"bad\">mymaster is not taking writes</h1>",
        ],
    );
    assert_has(
        &table,
        &["ready, but NOT TAKING WRITES", "! writes are refused", "Fix: bring a replica"],
    );
    proxy.wait_for_log(&format!("writes are refused: {reason}. Fix: bring a replica"));
    assert_eq!(proxy.metric("proxy_voter_margin"), 0.);
    assert_eq!(proxy.metric_with("proxy_voters", &[("state", "down")]), Some(1.));

    let alive = fleet.peers[1].sentinel_address().to_string();
    stderr(proxy.cli(&["forget", MASTER_NAME, &alive]), 1);
    wait_until("the dead voter to be forgotten", || {
        proxy.cli(&["forget", MASTER_NAME, &lost]).status.success()
    });
    assert_eq!(proxy.metric("proxy_voters"), 2.);
}

#[test]
fn the_headline_turns_when_a_replica_is_lost_and_the_charts_show_traffic() {
    let mut fleet = Fleet::builder().peers(1).start();
    let proxy = &fleet.peers[0];
    wait_until("all to be well", || proxy.status()["health"] == "healthy");
    let mut client = proxy.client();
    wait_until("a sample with traffic", || {
        assert_eq!(client.call("SET k v"), "OK");
        let traffic: serde_json::Value = proxy.get("/traffic").body.parse().unwrap();
        let latest = traffic[MASTER_NAME].as_array().and_then(|samples| samples.last());
        latest.is_some_and(|sample| {
            sample["commands_per_second"].as_f64() > Some(0.) && sample["p99_micros"].is_u64()
        })
    });
    let lines = ["<path class=\"first\" d=\"M", "<path class=\"second\" d=\"M"];
    wait_until("the page to be drawn while all is well", || {
        let page = rendered(proxy);
        page.contains("\"good\">All is well</h1>") && lines.iter().all(|line| page.contains(line))
    });

    let lost = format!("replica {}", fleet.nodes[2].address());
    fleet.nodes[2].kill();
    wait_until("the loss to show", || proxy.metric("proxy_problems") == 1.);
    assert_has(&stdout(proxy.cli(&["status"])), &["ready, but DEGRADED", &format!("! {lost}: ")]);
    assert_has(&rendered(proxy), &["\"wary\">Serving, with 1 problem</h1>", &lost]);
}

#[test]
fn without_stale_reads_a_proxy_is_not_ready_without_its_lease() {
    let fleet =
        Fleet::builder().replicas(1).stock_sentinels(1).down_after(Duration::from_secs(30)).start();
    let [strict, lenient] =
        [false, true].map(|stale| fleet.observer().group("stale-reads", stale).start());
    let witnesses: [&Process; 2] = [&fleet.nodes[1], &fleet.sentinels[0]];
    witnesses.iter().for_each(|witness| witness.freeze());
    wait_until("readiness to end", || strict.get("/readyz").status == 503);
    assert_has(&stdout(strict.cli(&["status"])), &["NOT READY", "requests wait: the write lease"]);
    wait_until("the other's lease to end", || lenient.status()["health"] == "failing");
    assert!(lenient.is_ready());
    strict.wait_for_log("writes wait: the write lease has run out. Fix: ");
    witnesses.iter().for_each(|witness| witness.thaw());
    strict.wait_ready();
    strict.wait_for_log("the write gate is no longer closed");
}

#[test]
fn a_cluster_shows_its_shards_and_names_stay_text() {
    let cluster = Cluster::builder().replicas(0).start();
    let name = "<img/src=\"x\">\\";
    let proxy = cluster.proxy().group("name", name).start();
    let table = stdout(proxy.cli(&["status"]));
    assert_has(&table, &[name, "SLOTS", "-16383", &cluster.nodes[2].address().to_string()]);
    let page = rendered(&proxy);
    assert_has(&page, &["&lt;img/src=\"x\"&gt;", "–16383"]);
    assert!(!page.contains("<img"));

    super::metrics::assert_clean(&proxy);
    assert_eq!(proxy.metric_with("proxy_shards", &[("master", name)]), Some(3.));
    assert_eq!(proxy.metric("proxy_shard_slots"), 16384.);
    assert_eq!(proxy.metric("proxy_shard_config_epoch"), 1. + 2. + 3.);
    assert_has(&stderr(proxy.cli(&["switchover", name]), 1), &["CLUSTER FAILOVER"]);
    assert_has(&stderr(proxy.cli(&["forget", name, "127.0.0.1:1"]), 1), &["CLUSTER FORGET"]);
}

#[test]
fn no_lag_is_shown_behind_a_dead_master() {
    let mut fleet = Fleet::builder().replicas(1).start();
    let proxy = fleet.observer().start();
    let lag = || proxy.metric_with("proxy_replica_lag_seconds", &[]);
    wait_for("a lag", lag);
    fleet.kill_master();
    wait_until("the lag to go", || lag().is_none());
}

#[test]
fn switchover_moves_the_master_or_says_why_not() {
    let mut fleet = Fleet::builder().peers(1).sentinel_password("word").start();
    let (proxy, target) = (&fleet.peers[0], fleet.nodes[2].address().to_string());
    let moved = stdout(proxy.cli(&["switchover", MASTER_NAME, "--to", &target]));
    assert_eq!(moved, format!("mymaster: new master is {target}\n"));
    assert!(fleet.nodes[2].is_master());

    let stranger = free_address().to_string();
    assert_has(
        &stderr(proxy.cli(&["switchover", MASTER_NAME, "--to", &stranger]), 1),
        &["replica"],
    );
    assert_has(&stderr(proxy.cli(&["switchover", "absent"]), 1), &["the file has mymaster"]);
    let observer = fleet.observer().start();
    assert_has(&stderr(observer.cli(&["switchover", MASTER_NAME]), 1), &["beside a peer"]);
    fleet.peers[0].kill();
    for command in [&["status"][..], &["switchover", MASTER_NAME]] {
        assert_has(&stderr(fleet.peers[0].cli(command), 1), &["Is the proxy running?"]);
    }
}
