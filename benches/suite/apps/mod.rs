//! The exchanges that applications really make, with the server's CPU time beside the front's.

mod crowd;
mod large_replies;

use std::time::Duration;

use self::crowd::{Crowd, Exchange, Step};
use crate::front::{Front, PROXY};
use crate::report::Limit::AtMost;
use crate::report::{Table, Targets, figure, median};
use crate::results::Rounds;
use crate::support::{Cluster, Fleet, ProxyConfig};

const CLIENTS: usize = 50;
const SPAN: Duration = Duration::from_millis(400);
const OK: &str = "+OK\r\n";
const VALUE: &str = "value\r\n";

/// Each with the most that it may cost, as a share of HAProxy's CPU time.
const EXCHANGES: [(Exchange, f64); 5] = [
    (
        Exchange { name: "GET", steps: |_| vec![Step::new(["GET key"], VALUE)], reconnects: false },
        0.52,
    ),
    (
        Exchange {
            name: "MULTI, INCR, EXPIRE, EXEC in one write",
            steps: |client| {
                let [count, expire] = [format!("INCR n{client}"), format!("EXPIRE n{client} 60")];
                vec![Step::new(["MULTI", &count, &expire, "EXEC"], ":1\r\n")]
            },
            reconnects: false,
        },
        0.65,
    ),
    (
        Exchange {
            name: "LPUSH; BRPOP that finds a job",
            steps: |client| {
                vec![
                    Step::new([format!("LPUSH q{client} value")], ":1\r\n"),
                    Step::new([format!("BRPOP q{client} 5")], VALUE),
                ]
            },
            reconnects: false,
        },
        0.55,
    ),
    (
        Exchange {
            name: "connect; GET; close",
            steps: |_| vec![Step::new(["GET key"], VALUE)],
            reconnects: true,
        },
        0.45,
    ),
    (
        Exchange {
            name: "connect; AUTH; SELECT; GET; close",
            steps: |_| {
                vec![
                    Step::new(["AUTH app secret"], OK),
                    Step::new(["SELECT 1"], OK),
                    Step::new(["GET key"], VALUE),
                ]
            },
            reconnects: true,
        },
        0.5,
    ),
];

/// CPU time for one exchange, in microseconds: a front's, and that of the server behind it.
type Cost = [f64; 2];

/// Each front's cost in each round.
fn measure(
    rounds: &Rounds,
    exchange: &Exchange,
    fronts: &[Front],
    server: &Front,
) -> Vec<Vec<Cost>> {
    let mut samples = vec![Vec::new(); fronts.len()];
    for round in 0..rounds.count() {
        for index in (0..fronts.len()).map(|index| (index + round) % fronts.len()) {
            let mut crowd = Crowd::gather(fronts[index].address, CLIENTS, exchange);
            crowd.run(SPAN / 10);
            let times = || [&fronts[index], server].map(Front::cpu_time);
            let (before, count, after) = (times(), crowd.run(SPAN) as f64, times());
            samples[index]
                .push([0, 1].map(|side| (after[side] - before[side]).as_secs_f64() * 1e6 / count));
        }
    }
    samples
}

fn typical(rounds: &[Cost]) -> Cost {
    [0, 1].map(|side| median(rounds.iter().map(|cost| cost[side])))
}

/// The median of each round's own ratio, since the machine's speed drifts between rounds.
fn ratios(ours: &[Cost], theirs: &[Cost]) -> [f64; 2] {
    [0, 1].map(|side| median(ours.iter().zip(theirs).map(|(a, b)| a[side] / b[side])))
}

pub fn run(rounds: &Rounds) {
    let mut targets = Targets::new();
    compare_with_haproxy(rounds, &mut targets);
    compare_keys_in_a_cluster(rounds, &mut targets);
    large_replies::run(&mut targets);
    targets.print();
}

fn compare_with_haproxy(rounds: &Rounds, targets: &mut Targets) {
    let fleet = Fleet::builder().replicas(1).node_config("user app on >secret ~* &* +@all").start();
    let master = fleet.master();
    master.client().pipeline(["SET key value", "SELECT 1", "SET key value"]);
    let proxy = ProxyConfig::observer([master.address()])
        .top("threads", 1)
        .group("min-replicas-to-write", 1);
    let fronts = [
        Front::direct(master),
        Front::haproxy(master.address()),
        Front::ours(PROXY, proxy.start()),
    ];
    let mut table = Table::new(&["Exchange, µs of front + server", "direct", "haproxy", "proxy"]);
    for (exchange, limit) in &EXCHANGES {
        let [direct, haproxy, proxy] = &measure(rounds, exchange, &fronts, &fronts[0])[..] else {
            unreachable!()
        };
        let cell = |rounds: &[Cost]| typical(rounds).map(figure).join(" + ");
        table.add(vec![
            exchange.name.into(),
            figure(typical(direct)[1]),
            cell(haproxy),
            cell(proxy),
        ]);
        let what = format!("{}: proxy ÷ haproxy", exchange.name);
        targets.add(&what, ratios(proxy, haproxy)[0], AtMost(*limit));
        if exchange.name.starts_with("MULTI") {
            let ratio = ratios(proxy, direct)[1];
            targets.add("the same: the server's time ÷ direct", ratio, AtMost(0.5));
        }
    }
    table.print();
}

fn compare_keys_in_a_cluster(rounds: &Rounds, targets: &mut Targets) {
    fn pipeline(request: impl Fn(usize) -> String) -> Vec<Step> {
        vec![Step::new((0..16).map(request).chain(["ECHO value".into()]), VALUE)]
    }
    let cluster = Cluster::builder().replicas(0).node_timeout(Duration::from_secs(15)).start();
    let fronts = [Front::ours(PROXY, cluster.proxy().top("threads", 1).start())];
    let exchanges: [fn(usize) -> Vec<Step>; 2] = [
        |client| pipeline(|number| format!("SET {{{client}}}a{number} 1")),
        |client| pipeline(|number| format!("MSET {{{client}}}a{number} 1 {{{client}}}b{number} 1")),
    ];
    let [one, two] = exchanges.map(|steps| {
        let exchange = Exchange { name: "", steps, reconnects: false };
        typical(&measure(rounds, &exchange, &fronts, &fronts[0])[0])[0]
    });
    targets.add("Cluster, depth 16: two keys in one slot ÷ one key", two / one, AtMost(1.5));
}
