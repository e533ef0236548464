//! What watching costs while no client writes, and what many groups cost each other.

use std::fs;
use std::net::SocketAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::report::Limit::AtMost;
use crate::report::{Table, Targets, figure};
use crate::support::{
    Client, Fleet, Process, Proxy, Sentinel, Server, Writer, free_address, raise_descriptor_limit,
    wait_until,
};

/// Longer than it takes polls to slow down.
const SETTLE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Options {
    /// How long each idle fleet is measured
    #[arg(long, default_value = "20s", value_parser = humantime::parse_duration)]
    span: Duration,
    /// Idle observers of one group
    #[arg(long, default_value_t = 200)]
    observers: usize,
    /// Idle subscribers of one proxy
    #[arg(long, default_value_t = 5000)]
    subscribers: usize,
    /// Groups, of which a third lose their masters at once
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(3..))]
    groups: u16,
}

pub fn run(options: &Options) {
    let groups = start_groups(20, 2);
    let nodes = || groups.iter().flatten().map(|node| &**node);
    let mut table =
        Table::new(&["20 idle groups", "Each voter, % of a core", "60 nodes", "Together"]);
    let mut measure = |name: &str, voters: Vec<&Process>| {
        let [voters, nodes] = cpu_percent([voters, nodes().collect()], options.span);
        table.add(vec![
            name.to_owned(),
            figure(voters / 3.0),
            figure(nodes),
            figure(voters + nodes),
        ]);
        (voters / 3.0, voters + nodes)
    };
    let stock = start_stock(&groups);
    let (stock_voter, stock_total) =
        measure("Three stock Sentinels", stock.iter().map(|voter| &**voter).collect());
    drop(stock);
    let (peers, _) = start_peers(&groups);
    let (our_voter, our_total) =
        measure("Three peers", peers.iter().map(|voter| &**voter).collect());
    drop((peers, groups));
    table.print();

    let mut targets = Targets::new();
    targets.add(
        "Idle voters and nodes: CPU time over stock's",
        our_total / stock_total,
        AtMost(3.0),
    );
    targets.add("One idle voter: CPU time over stock's", our_voter / stock_voter, AtMost(3.0));
    let observers = format!("{} idle observers: % of a core on the master", options.observers);
    targets.add(&observers, cost_of_observers(options), AtMost(2.0));
    let [master, proxy] = cost_of_subscribers(options);
    for (whom, cost) in [("master", master), ("proxy", proxy)] {
        let what = format!("{} idle subscribers: % of a core on the {whom}", options.subscribers);
        targets.add(&what, cost, AtMost(2.0));
    }
    let delay =
        format!("A third of {} masters die: a healthy group's longest gap, ms", options.groups);
    targets.add(&delay, delay_in_mass_failure(options.groups.into()), AtMost(100.0));
    targets.print();
}

fn cost_of_observers(options: &Options) -> f64 {
    let fleet = Fleet::builder().threads(1).peers(3).down_after(Duration::from_secs(5)).start();
    let measure = || cpu_percent([vec![&*fleet.nodes[0]]], options.span)[0];
    let without = measure();
    let _observers: Vec<Proxy> = (0..options.observers).map(|_| fleet.observer().start()).collect();
    measure() - without
}

/// To the master, and to the proxy.
fn cost_of_subscribers(options: &Options) -> [f64; 2] {
    raise_descriptor_limit();
    let fleet = Fleet::builder().threads(1).peers(3).down_after(Duration::from_secs(5)).start();
    let measure = || cpu_percent([vec![&*fleet.nodes[0]], vec![&*fleet.peers[0]]], options.span);
    let without = measure();
    let subscribe = |number: usize| {
        let mut client = fleet.peers[0].client();
        assert_eq!(client.call(format!("SUBSCRIBE channel:{number}"))[2], 1);
        client
    };
    let _subscribers: Vec<Client> = (0..options.subscribers).map(subscribe).collect();
    let with = measure();
    [0, 1].map(|side| with[side] - without[side])
}

fn delay_in_mass_failure(count: usize) -> f64 {
    let mut groups = start_groups(count, 1);
    let (_peers, ports) = start_peers(&groups);
    let writer = Writer::start("numbers", ports[count - 1]);
    writer.wait_for_writes(500);
    let began = Instant::now();
    groups[..count / 3].iter_mut().for_each(|nodes| nodes[0].kill());
    for port in &ports[..count / 3] {
        assert_eq!(Client::connect(*port).call("SET key 1"), "OK");
    }
    eprintln!("{} failovers took {:.0?} in all", count / 3, began.elapsed());
    writer.wait_for_writes(500);
    writer.stop().longest_gap(began).as_secs_f64() * 1e3
}

/// For each set of processes, its share of one core.
fn cpu_percent<const N: usize>(sets: [Vec<&Process>; N], span: Duration) -> [f64; N] {
    let nanoseconds = |process: &&Process| -> u64 {
        let threads =
            fs::read_dir(format!("/proc/{}/task", process.pid())).expect("a live process");
        let read = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("schedstat")).ok();
        let stats = threads.flatten().filter_map(read);
        stats.filter_map(|stat| stat.split(' ').next()?.parse::<u64>().ok()).sum()
    };
    let read_all = || sets.each_ref().map(|set| set.iter().map(nanoseconds).sum::<u64>());
    sleep(SETTLE);
    let before = read_all();
    sleep(span);
    let after = read_all();
    std::array::from_fn(|set| {
        after[set].saturating_sub(before[set]) as f64 / span.as_nanos() as f64 * 100.0
    })
}

/// Each group's nodes, the master first.
fn start_groups(count: usize, replicas: usize) -> Vec<Vec<Server>> {
    let start = |_| {
        let mut nodes = vec![Server::start()];
        let master = nodes[0].address();
        nodes.extend((0..replicas).map(|_| Server::builder().replica_of(master).start()));
        nodes
    };
    let groups: Vec<Vec<Server>> = (0..count).map(start).collect();
    for nodes in &groups {
        wait_until("a sync", || nodes[1..].iter().all(|node| node.follows(nodes[0].address())));
    }
    groups
}

fn start_stock(groups: &[Vec<Server>]) -> [Sentinel; 3] {
    let start = |()| {
        let first = Sentinel::monitoring(groups[0][0].address()).down_after(Duration::from_secs(5));
        let others = groups.iter().enumerate().skip(1).map(|(index, nodes)| {
            let master = nodes[0].address();
            format!("sentinel monitor g{index} {} {} 2", master.ip(), master.port())
        });
        others.fold(first, |sentinel, line| sentinel.config(line)).start()
    };
    let voters = [(); 3].map(start);
    voters.iter().for_each(|voter| wait_acquainted(voter.client(), groups.len()));
    voters
}

/// Also returns the first peer's data ports.
fn start_peers(groups: &[Vec<Server>]) -> ([Proxy; 3], Vec<SocketAddr>) {
    let start = |ports: &[SocketAddr]| {
        let (admin, port) = (free_address(), free_address());
        let mut config = format!(
            "threads = 1\n[admin]\nlisten = '{admin}'\n\
             [sentinel]\nrole = 'peer'\nlisten = '{port}'\nstate-file = 'proxy.state'\n"
        );
        for (index, (nodes, port)) in groups.iter().zip(ports).enumerate() {
            let seed = nodes[0].address();
            config +=
                &format!("[[master]]\nname = 'g{index}'\nlisten = '{port}'\nnodes = ['{seed}']\n");
        }
        Proxy::start(&config)
    };
    let ports = [(); 3].map(|()| groups.iter().map(|_| free_address()).collect::<Vec<_>>());
    let peers = ports.each_ref().map(|ports| start(ports));
    peers.iter().for_each(|peer| wait_acquainted(peer.sentinel_client(), groups.len()));
    (peers, ports[0].clone())
}

fn wait_acquainted(mut voter: Client, groups: usize) {
    wait_until("a voter to know the others in every group", || {
        let masters = voter.call("SENTINEL MASTERS");
        masters.items().iter().filter(|master| master["num-other-sentinels"] == "2").count()
            == groups
    });
}
