//! Metrics, and the files in `config/` that depend on them.

use std::collections::BTreeSet;
use std::fs::{self, File};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::*;

/// The page passes `promtool`, and the manual lists all that is on it.
pub fn assert_clean(proxy: &Proxy) {
    let page = proxy.get("/metrics").body;
    fs::write(proxy.path("metrics"), &page).unwrap();
    let mut promtool = Command::new("promtool");
    promtool.args(["check", "metrics"]).stdin(File::open(proxy.path("metrics")).unwrap());
    stdout(promtool.output().unwrap());
    let manual = fs::read_to_string(repository("docs/metrics.md")).unwrap();
    for family in page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(manual.contains(&format!("`{family}`")), "{family} is not in the manual");
    }
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("proxy_") || word.starts_with("process_")).collect()
}

#[test]
fn metrics_count_what_happened() {
    let builder = Fleet::builder().replicas(1).peers(1).group("hold", "3s");
    let mut fleet = builder.group("min-replicas-to-write", 1).start();
    let proxy = &fleet.peers[0];
    let promised = "proxy_commands_total proxy_command_duration_seconds proxy_clients \
        proxy_held_requests proxy_master_switches_total proxy_config_epoch proxy_current_epoch \
        proxy_votes_total proxy_good_replicas proxy_writes_rejected_total";
    let alerts = fs::read_to_string(repository("config/alerts.yml")).unwrap();
    let before_any_traffic = proxy.get("/metrics").body;
    for name in metric_names(promised).union(&metric_names(&alerts)) {
        assert_has(&before_any_traffic, &[&format!("# TYPE {name} ")]);
    }

    let mut client = proxy.client();
    client.pipeline(["GET k", "GET k", "GET k", "LPUSH k v", "GET k", "NO-SUCH-COMMAND"]);
    let get = [("master", MASTER_NAME), ("command", "get")];
    assert_eq!(proxy.metric_with("proxy_commands_total", &get), Some(4.));
    assert_eq!(proxy.metric_with("proxy_command_duration_seconds_count", &get), Some(4.));
    assert_eq!(proxy.metric("proxy_errors_total"), 2.);
    assert_eq!(proxy.metric("proxy_clients"), 1.);
    assert!(!proxy.get("/metrics").body.to_lowercase().contains("no-such-command"));

    stdout(proxy.cli(&["switchover", MASTER_NAME]));
    for name in ["proxy_master_switches_total", "proxy_config_epoch", "proxy_votes_total"] {
        assert_eq!(proxy.metric(name), 1., "{name}");
    }
    assert!(proxy.metric("proxy_failover_duration_seconds_sum") > 0.);
    fleet.nodes[0].kill();
    wait_until("the gate to close", || client.call("SET s v").is_error("NOREPLICAS"));
    assert_eq!(proxy.metric("proxy_writes_rejected_total"), 1.);
    assert_eq!(proxy.metric_with("proxy_write_gate", &[("state", "refusing")]), Some(1.));
    assert!(
        proxy.metric("process_resident_memory_bytes") <= proxy.peak_resident_bytes() as f64 * 1.1
    );
    assert!(proxy.metric("process_threads") >= 3.);
    assert_clean(proxy);
}

/// The file has each series of version 0.1.0, for a Sentinel group: its name, and its labels' names.
#[test]
fn every_released_series_keeps_its_name_and_labels() {
    let fleet = Fleet::builder().peers(1).start();
    fleet.peers[0].client().call("INCR").assert_error("ERR");
    let page = fleet.peers[0].get("/metrics").body;
    let shape = |sample: &str| {
        let mut words: Vec<&str> = sample.rsplit_once(' ').unwrap().0.split(['{', ',']).collect();
        words.iter_mut().for_each(|word| *word = word.split('=').next().unwrap());
        words[1..].sort();
        words.join(" ")
    };
    let present: BTreeSet<String> =
        page.lines().filter(|line| line.starts_with('p')).map(shape).collect();
    for released in include_str!("released-series.txt").lines() {
        assert!(present.contains(released), "{released} is not among {present:#?}");
    }
}

fn source_under(directory: &Path) -> String {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| {
        if path.is_dir() { source_under(&path) } else { fs::read_to_string(path).unwrap() }
    };
    paths.map(read).collect()
}

/// No single run can cause every kind, so they are read from where the code counts them.
#[test]
fn the_manual_lists_every_kind_of_error() {
    let mut source = source_under(&repository("src/frontend"));
    source.retain(|letter| !letter.is_whitespace());
    let after = |opening: &'static str| source.split(opening).skip(1);
    let codes = after("constERROR_KINDS").next().unwrap().split(';').next().unwrap();
    let calls = [".expel(\"", "counters.error(\""].into_iter().flat_map(after);
    let counted: BTreeSet<&str> = calls
        .filter_map(|rest| rest.split('"').next())
        .chain(codes.split('"').skip(1).step_by(2))
        .chain(["other", "max-clients"])
        .collect();

    let manual = fs::read_to_string(repository("docs/metrics.md")).unwrap();
    let section = manual.split("### Kinds of error").nth(1).unwrap().split("\n#").next().unwrap();
    let cells = section.lines().filter_map(|row| row.strip_prefix('|')?.split('|').next());
    let names = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    let listed: BTreeSet<&str> = names.filter(|name| *name != "kind").collect();
    assert_eq!(listed, counted);
}

#[test]
fn the_alert_rules_pass_their_tests() {
    let tests = repository("config/alerts.test.yml");
    stdout(Command::new("promtool").args(["test", "rules"]).arg(&tests).output().unwrap());
    let [rules, tests] = [repository("config/alerts.yml"), tests].map(fs::read_to_string);
    assert_eq!(
        rules.unwrap().matches("- alert:").count(),
        tests.unwrap().matches("alertname:").count()
    );
}

#[test]
fn every_query_of_the_dashboard_finds_data_in_prometheus() {
    let fleet = Fleet::builder().peers(3).start();
    let targets: Vec<String> =
        fleet.peers.iter().map(|peer| peer.admin_address().to_string()).collect();
    let config = format!(
        "global: {{ scrape_interval: 500ms }}\n\
         scrape_configs: [{{ job_name: sentinel-proxy, static_configs: [{{ targets: {targets:?} }}] }}]"
    );
    let (address, mut command) = (free_address(), Command::new("prometheus"));
    command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
    command.arg(format!("--web.listen-address={address}"));
    let _prometheus =
        Process::spawn_with_files("Prometheus", command, &[("prometheus.yml", &config)]);
    stdout(fleet.peers[0].cli(&["switchover", MASTER_NAME]));
    let _writer = Writer::start("list", fleet.peers[0].address());
    fleet.peers[0].client().call("INCR").assert_error("ERR");

    let dashboard = fs::read_to_string(repository("config/dashboard.json")).unwrap();
    let dashboard: serde_json::Value = dashboard.parse().unwrap();
    let each = |list: &serde_json::Value| list.as_array().unwrap().clone();
    let panels = each(&dashboard["panels"]).into_iter().flat_map(|panel| each(&panel["targets"]));
    let mut queries: Vec<String> =
        panels.map(|target| target["expr"].as_str().unwrap().into()).collect();
    for variable in each(&dashboard["templating"]["list"]) {
        let lookup = variable["query"].as_str().unwrap().strip_prefix("label_values(");
        if let Some((series, label)) = lookup.and_then(|rest| rest.rsplit_once(", ")) {
            queries.push(format!("{series} unless on ({label} vector(1)"));
        }
    }
    assert!(queries.len() > 20);
    for query in queries {
        let query = query.replace("$job", "sentinel-proxy").replace("$instance", ".*");
        let query = query.replace("$master", MASTER_NAME).replace("$__rate_interval", "1m");
        let path = format!("/api/v1/query?query={}", utf8_percent_encode(&query, NON_ALPHANUMERIC));
        wait_until(&query, || {
            let answer =
                http_get(address, &path).ok().and_then(|response| response.body.parse().ok());
            let answer: serde_json::Value = answer.unwrap_or_default();
            assert_ne!(answer["errorType"], "bad_data", "{query}: {answer}");
            answer["data"]["result"][0]["value"][1].as_str().is_some_and(|value| value != "NaN")
        });
    }
}

#[test]
fn systemd_accepts_the_unit() {
    let directory = tempfile::tempdir().unwrap();
    let unit = fs::read_to_string(repository("config/sentinel-proxy.service")).unwrap();
    let path = directory.path().join("sentinel-proxy.service");
    fs::write(&path, unit.replace("/usr/local/bin/proxy", proxy_binary().to_str().unwrap()))
        .unwrap();
    let verdict = Command::new("systemd-analyze").arg("verify").arg(path).output().unwrap();
    let complaints = stderr(verdict, 0);
    assert!(!complaints.contains("sentinel-proxy.service"), "{complaints}");
}
