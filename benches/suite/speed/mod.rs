//! The cost of a request through each front, all before the same master and replica.

mod chart;
mod targets;

use std::path::{Path, PathBuf};

use clap::builder::PossibleValuesParser;

use crate::front::{DIRECT, Front, HAPROXY, PROXY, TWEMPROXY};
use crate::load::Load;
use crate::results::Rounds;
use crate::support::{Fleet, Host, Proxy, ProxyConfig};

const TWO_WORKERS: &str = "proxy-2";
/// A front added under this name is taken for the least that a multiplexer can cost.
const FLOOR: &str = "floor";

const PACED: Load = Load::generated("paced", 50, Some(10_000));
const CONNECTED_500: Load = Load::generated("scale-500", 500, None);
const CONNECTED_5000: Load = Load::generated("scale-5000", 5000, None);

const LOADS: [Load; 9] = [
    Load::UNPIPELINED,
    Load::DEPTH_16,
    Load::DEPTH_128,
    Load::MANY_CLIENTS,
    Load::ONE_CLIENT,
    Load::LARGE_VALUES,
    PACED,
    CONNECTED_500,
    CONNECTED_5000,
];

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    rounds: Rounds,
    /// Run only these loads; 50x16 is 50 clients at depth 16
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(LOADS.map(|l| l.name)))]
    load: Vec<String>,
    /// Run only these of the built-in fronts; proxy-2 is the proxy with two workers
    #[arg(long, value_delimiter = ',', value_parser = [DIRECT, HAPROXY, TWEMPROXY, PROXY, TWO_WORKERS])]
    front: Vec<String>,
    /// Also run `COMMAND LISTEN_PORT SERVER_PORT` as a front. One named floor brings its own targets
    #[arg(long, value_name = "NAME=COMMAND", value_parser = named)]
    add: Vec<(String, String)>,
    /// Also run another build of the proxy, to compare a change with it
    #[arg(long, value_name = "NAME=BINARY", value_parser = named)]
    build: Vec<(String, String)>,
    /// Draw CPU time per request into this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

fn named(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(name, value)| !name.is_empty() && !value.is_empty());
    pair.map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("expected NAME=VALUE")
}

pub fn run(options: &Options) {
    // The write gate needs a replica, which must not be cut off when it falls behind.
    let fleet = Fleet::builder()
        .replicas(1)
        .node_config("client-output-buffer-limit replica 0 0 0")
        .start();
    let fronts = start_fronts(options, &fleet);
    let loads: Vec<Load> = LOADS.into_iter().filter(|l| is_chosen(&options.load, l.name)).collect();

    let is_scaling = |load: &Load| [CONNECTED_500.name, CONNECTED_5000.name].contains(&load.name);
    let applies = |load: &Load, front: &Front| {
        !is_scaling(load) || options.add.iter().all(|(name, _)| *name != front.name)
    };
    let results = options.rounds.run(&loads, &fronts, applies, || fleet.wait_replicated());

    results.print();
    targets::of(&results, options.build.iter().map(|(name, _)| name.as_str())).print();
    if let Some(path) = &options.chart {
        std::fs::write(path, chart::draw(&results)).expect("write the chart");
    }
}

fn is_chosen(chosen: &[String], name: &str) -> bool {
    chosen.is_empty() || chosen.iter().any(|choice| choice == name)
}

fn start_fronts(options: &Options, fleet: &Fleet) -> Vec<Front> {
    let master = fleet.master();
    let address = master.address();
    let config = |threads: i64| {
        ProxyConfig::observer([address]).top("threads", threads).group("min-replicas-to-write", 1)
    };
    let built_in: [(&str, &dyn Fn() -> Front); 5] = [
        (DIRECT, &|| Front::direct(master)),
        (HAPROXY, &|| Front::haproxy(address)),
        (TWEMPROXY, &|| Front::twemproxy(&[address])),
        (PROXY, &|| Front::ours(PROXY, config(1).start())),
        (TWO_WORKERS, &|| Front::ours(TWO_WORKERS, config(2).start())),
    ];
    let chosen = built_in.iter().filter(|(name, _)| is_chosen(&options.front, name));
    let builds = options.build.iter().map(|(name, binary)| {
        let proxy =
            Proxy::spawn_binary(Path::new(binary), &Host::default(), &config(1).to_string());
        proxy.wait_ready();
        Front::ours(name, proxy)
    });
    let added =
        options.add.iter().map(|(name, line)| Front::from_command_line(name, line, address));
    chosen.map(|(_, start)| start()).chain(builds).chain(added).collect()
}
