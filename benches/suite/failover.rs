//! What a client that writes every millisecond sees of crashes and switchovers.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::front::{Front, PROXY};
use crate::load::Load;
use crate::report::Limit::AtMost;
use crate::report::{Table, Targets, figure, median};
use crate::support::{
    Audit, Client, Fleet, FleetBuilder, Signal, WriteLog, Writer, announced_master,
};

const DEFAULT_DOWN_AFTER: Duration = Duration::from_secs(5);
const DOWN_AFTER: Duration = Duration::from_secs(1);
const SHORT_DOWN_AFTER: Duration = Duration::from_millis(200);
/// How often the client of stock Sentinels asks them for the master while it has none.
const ASK_INTERVAL: Duration = Duration::from_millis(5);
const KEY: &str = "numbers";

#[derive(clap::Args)]
pub struct Options {
    /// Crashes of each fleet, and switchovers
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u16).range(1..))]
    faults: u16,
    /// How long the fleet with a down-after of 200ms is kept under full load
    #[arg(long, default_value = "60s", value_parser = humantime::parse_duration)]
    load_for: Duration,
}

/// One kind of fault, repeated on one fleet.
struct Series {
    name: &'static str,
    gaps_millis: Vec<f64>,
    logs: Vec<(WriteLog, Audit)>,
}

pub fn run(options: &Options) {
    let [kills, shutdowns] = exits(options.faults);
    let fleet = |down_after| {
        Fleet::builder().threads(1).down_after(down_after).group("fast-failover", false)
    };
    let mut ours = fleet(DOWN_AFTER).peers(3).start();
    let mut stock = fleet(DOWN_AFTER).stock_sentinels(3).start();
    let mut crashes = Series::new("Crash, no fast-failover, down-after 1s");
    let mut stock_crashes = Series::new("Crash, three stock Sentinels, down-after 1s");
    for _ in 0..options.faults {
        crashes.end_master(&mut ours, Signal::KILL);
        stock_crashes.end_master(&mut stock, Signal::KILL);
    }
    drop(stock);
    let mut switchovers = Series::new("Switchover, three proxies");
    (0..options.faults).for_each(|_| switchovers.switch_over(&ours));
    drop(ours);

    let false_elections = elections_under_load(fleet(SHORT_DOWN_AFTER), options.load_for);
    let mut nervous = fleet(SHORT_DOWN_AFTER).peers(3).start();
    let mut quick_crashes = Series::new("Crash, no fast-failover, down-after 200ms");
    (0..options.faults).for_each(|_| quick_crashes.end_master(&mut nervous, Signal::KILL));

    print(&[&kills, &shutdowns, &crashes, &stock_crashes, &quick_crashes, &switchovers]);
    let excess = |gap_millis: f64| gap_millis - DOWN_AFTER.as_secs_f64() * 1e3;
    let mut targets = Targets::new();
    targets.add("kill -9: median outage, ms", kills.median(), AtMost(50.0));
    targets.add("kill -9: worst outage, ms", kills.worst(), AtMost(300.0));
    targets.add("SIGTERM: median outage, ms", shutdowns.median(), AtMost(200.0));
    targets.add("SIGTERM: worst outage, ms", shutdowns.worst(), AtMost(300.0));
    targets.add("SIGTERM: lost writes", shutdowns.total(|_, audit| audit.lost) as f64, AtMost(0.0));
    targets.add(
        "Crash: median outage past down-after, ms",
        excess(crashes.median()),
        AtMost(250.0),
    );
    targets.add("Crash: worst outage past down-after, ms", excess(crashes.worst()), AtMost(1000.0));
    targets.add("Elections under full load at down-after 200ms", false_elections, AtMost(0.0));
    targets.add("Switchover: worst pause, ms", switchovers.worst(), AtMost(250.0));
    let harm = switchovers
        .total(|log, audit| log.in_doubt + log.errors.len() + log.connections_cut + audit.lost);
    targets.add("Switchover: errors, cuts and lost writes", harm as f64, AtMost(0.0));
    targets.print();
}

/// A master that is killed, and one that is shut down, on the default timers.
fn exits(times: u16) -> [Series; 2] {
    let fleet = Fleet::builder().threads(1).peers(3).down_after(DEFAULT_DOWN_AFTER);
    let mut fleet = fleet.failover_timeout(Duration::from_secs(60)).start();
    let kinds =
        [("kill -9, default timers", Signal::KILL), ("SIGTERM, default timers", Signal::TERM)];
    kinds.map(|(name, signal)| {
        let mut series = Series::new(name);
        (0..times).for_each(|_| series.end_master(&mut fleet, signal));
        series
    })
}

impl Series {
    fn new(name: &'static str) -> Self {
        Self { name, gaps_millis: Vec::new(), logs: Vec::new() }
    }

    fn end_master(&mut self, fleet: &mut Fleet, signal: Signal) {
        let writer = self.start_writer(fleet);
        // Voters ping on a timer, so the crash has to fall anywhere in their period. Masters that
        // last less than a second are taken for a crash loop.
        sleep(Duration::from_millis(fastrand::u64(1000..2000)));
        let (old, began) = (fleet.master_index(), Instant::now());
        fleet.nodes[old].signal(signal);
        fleet.nodes[old].wait_for_exit();
        writer.wait_for_writes(50);
        self.record(writer, began, fleet);
        fleet.rejoin(old);
    }

    fn switch_over(&mut self, fleet: &Fleet) {
        let writer = self.start_writer(fleet);
        let began = Instant::now();
        fleet.switch_over();
        writer.wait_for_writes(50);
        self.record(writer, began, fleet);
    }

    /// The client takes the peers in turn, so that it is not always the leader's.
    fn start_writer(&self, fleet: &Fleet) -> Writer {
        fleet.master().call(["DEL", KEY]);
        let writer = match fleet.peers.as_slice() {
            [] => Writer::start_with(KEY, dial_through_sentinels(fleet.voter_addresses())),
            peers => Writer::start(KEY, peers[self.logs.len() % peers.len()].address()),
        };
        writer.wait_for_writes(50);
        writer
    }

    fn record(&mut self, writer: Writer, began: Instant, fleet: &Fleet) {
        let log = writer.stop();
        let gap_millis = log.longest_gap(began).as_secs_f64() * 1e3;
        eprintln!("{}, number {}: {gap_millis:.0} ms", self.name, self.logs.len() + 1);
        self.gaps_millis.push(gap_millis);
        let audit = log.audit(&mut fleet.master().client());
        self.logs.push((log, audit));
    }

    fn median(&self) -> f64 {
        median(self.gaps_millis.iter().copied())
    }

    fn worst(&self) -> f64 {
        self.gaps_millis.iter().copied().fold(0.0, f64::max)
    }

    fn total(&self, count: impl Fn(&WriteLog, &Audit) -> usize) -> usize {
        self.logs.iter().map(|(log, audit)| count(log, audit)).sum()
    }
}

/// As eager as a Sentinel-aware client can be: it takes the first live master that any names.
fn dial_through_sentinels(sentinels: Vec<SocketAddr>) -> impl FnMut() -> Option<Client> {
    let mut sentinels: Vec<Client> = sentinels.into_iter().map(Client::connect).collect();
    move || {
        sleep(ASK_INTERVAL);
        sentinels.iter_mut().find_map(|s| Client::try_connect(announced_master(s)?).ok())
    }
}

/// Nothing fails here, so every new epoch is a false alarm.
fn elections_under_load(fleet: FleetBuilder, span: Duration) -> f64 {
    let mut fleet = fleet.peers(3).node_config("client-output-buffer-limit replica 0 0 0").start();
    let front = Front::ours(PROXY, fleet.peers.remove(0));
    // Every candidate asks every voter, so the other two peers hear of each epoch.
    let epoch = || fleet.peers.iter().map(|p| p.metric("proxy_current_epoch")).fold(0.0, f64::max);
    let (before, started) = (epoch(), Instant::now());
    let loads = [Load::UNPIPELINED, Load::DEPTH_128, Load::MANY_CLIENTS, Load::LARGE_VALUES];
    for load in loads.iter().cycle().take_while(|_| started.elapsed() < span) {
        eprintln!("down-after 200ms under load: {}", load.describe());
        load.measure(&front);
    }
    epoch() - before
}

fn print(all: &[&Series]) {
    let mut table = Table::new(&[
        "Fault",
        "Times",
        "Median gap ms",
        "Worst gap ms",
        "INDOUBT",
        "Other errors",
        "Connections cut",
        "Acknowledged writes lost",
    ]);
    for series in all {
        table.add(vec![
            series.name.to_owned(),
            series.logs.len().to_string(),
            figure(series.median()),
            figure(series.worst()),
            series.total(|log, _| log.in_doubt).to_string(),
            series.total(|log, _| log.errors.len()).to_string(),
            series.total(|log, _| log.connections_cut).to_string(),
            series.total(|_, audit| audit.lost).to_string(),
        ]);
    }
    table.print();
}
