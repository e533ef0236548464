//! `proxy doctor`: each finding on a real fleet that has it, and none on a sound one.

mod access;
mod cluster;
mod failover;
mod settings;

use std::collections::BTreeSet;
use std::fs;
use std::time::Duration;

use super::*;

/// Three addresses of this machine, which the doctor takes for three hosts.
fn hosts() -> Vec<Host> {
    (1..=3).map(|last| Host::at([127, 0, 0, last])).collect()
}

/// A fleet with nothing to complain of, once it has three voters.
fn sound() -> FleetBuilder {
    Fleet::builder()
        .node_hosts(hosts())
        .voter_hosts(hosts())
        .node_config("save 3600 1")
        .down_after(Duration::from_secs(5))
}

fn doctor(config: &impl ToString, arguments: &[&str]) -> Output {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("proxy.toml"), config.to_string()).unwrap();
    proxy_in(directory.path(), &[&["doctor"], arguments].concat())
}

fn examine(config: &impl ToString) -> Report {
    Report::of(doctor(config, &["--json"]))
}

struct Report(serde_json::Value);

impl Report {
    /// Also holds the exit status to the findings, and the manual to their names.
    fn of(output: Output) -> Self {
        let json = serde_json::from_slice(&output.stdout);
        let report = Self(json.unwrap_or_else(|_| panic!("{output:?}")));
        let has_faults = report.findings().any(|finding| finding["level"] == "fault");
        assert_eq!(output.status.code(), Some(has_faults.into()), "{:#}", report.0);
        let manual = fs::read_to_string(repository("docs/doctor.md")).unwrap();
        for check in report.checks() {
            assert_has(&manual, &[&format!("| `{check}` |")]);
        }
        report
    }

    fn findings(&self) -> impl Iterator<Item = &serde_json::Value> {
        self.0["findings"].as_array().unwrap().iter()
    }

    fn checks(&self) -> BTreeSet<&str> {
        self.findings().map(|finding| finding["check"].as_str().unwrap()).collect()
    }

    #[track_caller]
    fn has_only(&self, checks: &[&str]) -> &Self {
        assert_eq!(self.checks(), checks.iter().copied().collect(), "{:#}", self.0);
        self
    }

    /// `kind` is a level and a check. The finding's subjects, cause and fix hold all of `parts`.
    #[track_caller]
    fn has(&self, kind: &str, parts: &[&dyn ToString]) -> &Self {
        let (level, check) = kind.split_once(' ').unwrap();
        let is_wanted = |finding: &serde_json::Value| {
            (finding["level"] == level && finding["check"] == check && finding["fix"] != "")
                && parts.iter().all(|part| finding.to_string().contains(&part.to_string()))
        };
        assert!(self.findings().any(is_wanted), "no such {kind} in {:#}", self.0);
        self
    }

    #[track_caller]
    fn says(&self, question: &str, part: &str) -> &Self {
        let is_wanted = |answer: &serde_json::Value| {
            answer["question"] == question && answer["answer"].as_str().unwrap().contains(part)
        };
        assert!(self.0["answers"].as_array().unwrap().iter().any(is_wanted), "{:#}", self.0);
        self
    }
}

#[test]
fn a_sound_fleet_of_peers_gives_no_finding() {
    let fleet = sound().peers(3).password("word").group("ack-replicas", 1).start();
    Report::of(fleet.peers[0].cli(&["doctor", "--json"]))
        .has_only(&[])
        .says("reach", "3 of 3 nodes and 3 of 3 voters")
        .says("failover", "would succeed now: 3 of 3 voters up, 2 needed; 2 replicas")
        .says("hosts", "the loss of 127.0.0.2 or 127.0.0.3 would prevent")
        .says("crash", "loses no acknowledged write")
        .says("cut", "loses no acknowledged write")
        .says("restart", "is like a crash");
    let text = stdout(fleet.peers[0].cli(&["doctor"]));
    assert!(text.starts_with("mymaster\n  reach ") && text.ends_with("\n0 faults, 0 warnings\n"));
}

#[test]
fn one_seed_leads_to_a_whole_stock_fleet_of_each_flavor() {
    thread_per_flavor(|flavor| {
        let fleet = sound().flavor(flavor).stock_sentinels(3).start();
        let by_node = ProxyConfig::observer([fleet.nodes[2].address()]);
        let by_voter = ProxyConfig::observer([]).sentinels([fleet.sentinels[1].address()]);
        for config in [by_node, by_voter] {
            examine(&config)
                .has_only(&[])
                .says("reach", "3 of 3 nodes and 3 of 3 voters")
                .says("hosts", "no single host")
                .says("crash", "the writes that the promoted replica lacks")
                .says("cut", "up to 500ms")
                .says("restart", "since its last snapshot");
        }
    });
}

#[test]
fn a_stock_sentinels_own_file_is_enough() {
    let fleet = sound().stock_sentinels(3).password("nodes").sentinel_password("voters").start();
    let arguments = ["doctor", "--json", "--config", "sentinel.conf"];
    Report::of(proxy_in(fleet.sentinels[0].dir(), &arguments))
        .has_only(&[])
        .says("cut", "every write")
        .says("reach", "3 of 3 nodes and 3 of 3 voters");
}

#[test]
fn no_server_is_changed() {
    thread_per_flavor(|flavor| {
        let fleet = sound().flavor(flavor).replicas(1).start();
        let traces = |node: &Server| {
            let fields = ["role", "master_replid", "master_port", "sync_full", "sync_partial_ok"];
            let calls = ["publish", "exec", "config|rewrite", "client|unpause", "script|kill"];
            let file = fs::read(node.path("redis.conf")).unwrap();
            (fields.map(|field| node.info(field)), calls.map(|command| node.calls(command)), file)
        };
        let before: Vec<_> = fleet.nodes.iter().map(traces).collect();
        let mut bystander = fleet.nodes[0].client();
        examine(&fleet.peer().group("quorum", 1)).says("failover", "once this proxy runs");
        assert_eq!(fleet.nodes.iter().map(traces).collect::<Vec<_>>(), before);
        assert_eq!(bystander.call("SET k v"), "OK");
    });
}

#[test]
fn a_finding_is_one_line_and_a_bad_file_is_not_a_fault() {
    let mut closed = [free_address(), free_address()];
    closed.sort();
    let [one, other] = closed;
    let output = doctor(&ProxyConfig::observer([one, other]), &[]);
    let text = String::from_utf8(output.stdout).unwrap();
    let line = format!("\n  FAULT      {one}, {other}: it refuses connections. Fix: start it");
    assert_has(&text, &[&line, "\n1 fault, 0 warnings\n"]);
    assert_eq!(output.status.code(), Some(1));
    assert_has(&stderr(doctor(&ProxyConfig::observer([one]).group("hodl", 1), &[]), 2), &["hodl"]);
}

/// The doctor spends its time listening, so the flavors can share it.
fn thread_per_flavor(test: impl Fn(Flavor) + Sync) {
    std::thread::scope(|scope| {
        for flavor in Flavor::ALL {
            let test = &test;
            scope.spawn(move || test(flavor));
        }
    });
}
