//! The benchmarks. `docs/benchmarks.md` gives their method and the current figures.

#[path = "../../tests/support/mod.rs"]
mod support;

mod front;
mod generator;
mod load;
mod report;
mod results;

mod apps;
mod cluster;
mod doubt;
mod durability;
mod failover;
mod memory;
mod rest;
mod slow_link;
mod soak;
mod speed;

use clap::Parser;

/// Measures the proxy beside its peers, and prints Markdown.
#[derive(Parser)]
#[command(bin_name = "scripts/bench")]
enum Benchmark {
    /// Requests per second, latency and CPU time, beside HAProxy and twemproxy
    Speed(speed::Options),
    /// Transactions, job queues and short connections, with the server's CPU time too
    Apps(results::Rounds),
    /// The wait beside one 50 MB reply on a 1 Gbit/s link; needs root, for network namespaces
    SlowLink,
    /// Memory for idle clients, and for one that never reads
    Memory,
    /// The outage in a crash, beside stock Sentinel, and the pause in a switchover
    Failover(failover::Options),
    /// The errors that a busy crowd sees in a failover, and what receipts cost
    Doubt(doubt::Options),
    /// CPU time while no client writes, beside stock Sentinel, and many failovers at once
    Rest(rest::Options),
    /// What ack-replicas and the write lease cost
    Durability(results::Rounds),
    /// Three shards, beside twemproxy over three servers, and table swaps with a thousand
    Cluster(results::Rounds),
    /// Mixed load through repeated failovers, watching memory, descriptors and every reply
    Soak(soak::Options),
}

fn main() {
    // `cargo bench` adds this flag. `cargo test --all-targets` does not, and wants no benchmark.
    let (flag, arguments): (Vec<_>, Vec<_>) = std::env::args().partition(|word| word == "--bench");
    if flag.is_empty() {
        return;
    }
    let benchmark = Benchmark::parse_from(arguments);
    report::print_machine();
    match benchmark {
        Benchmark::Speed(options) => speed::run(&options),
        Benchmark::Apps(rounds) => apps::run(&rounds),
        Benchmark::SlowLink => slow_link::run(),
        Benchmark::Memory => memory::run(),
        Benchmark::Failover(options) => failover::run(&options),
        Benchmark::Doubt(options) => doubt::run(&options),
        Benchmark::Rest(options) => rest::run(&options),
        Benchmark::Durability(rounds) => durability::run(&rounds),
        Benchmark::Cluster(rounds) => cluster::run(&rounds),
        Benchmark::Soak(options) => soak::run(&options),
    }
}
