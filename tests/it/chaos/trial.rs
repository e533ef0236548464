//! Three hosts, each with a node, a proxy and clients, and a record of what was done to them.

use std::fmt::Write as _;
use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use super::checker::{Report, check};
use super::writer::{Workload, Writer, read_lists};
use crate::support::{
    Client, Fleet, FleetBuilder, Network, Process, Proxy, announced_master, wait_for, wait_until,
};

pub const HOSTS: usize = 3;
pub const KEY: &str = "log";

/// The timeline and every process's log are left in `target/tmp`.
pub struct Trial<'a> {
    pub network: &'a Network,
    pub fleet: Fleet,
    /// Beside stock Sentinels. Without them, the proxies are the fleet's peers.
    observers: Vec<Proxy>,
    writers: Vec<(usize, Writer)>,
    timeline: Vec<(Instant, String)>,
    name: String,
    /// The host of each proxy that was killed, and when it was gone.
    proxy_kills: Vec<(usize, Instant)>,
}

impl<'a> Trial<'a> {
    /// Our peers vote and lead.
    pub fn with_peers(name: &str, network: &'a Network, fleet: FleetBuilder) -> Self {
        Self::start(name, network, fleet.peers(HOSTS))
    }

    /// Stock Sentinels vote and lead, and our proxies observe.
    pub fn with_stock_sentinels(name: &str, network: &'a Network, fleet: FleetBuilder) -> Self {
        let mut trial = Self::start(name, network, fleet.stock_sentinels(HOSTS));
        let observers = network.hosts().into_iter().map(|it| trial.fleet.observer_on(it).start());
        trial.observers = observers.collect();
        trial
    }

    fn start(name: &str, network: &'a Network, fleet: FleetBuilder) -> Self {
        let fleet =
            fleet.threads(1).node_hosts(network.hosts()).voter_hosts(network.hosts()).start();
        let (observers, writers, timeline) = Default::default();
        Self {
            network,
            fleet,
            observers,
            writers,
            timeline,
            name: name.to_owned(),
            proxy_kills: Vec::new(),
        }
    }

    pub fn proxy(&self, host: usize) -> &Proxy {
        self.observers.get(host).unwrap_or_else(|| &self.fleet.peers[host])
    }

    pub fn proxy_mut(&mut self, host: usize) -> &mut Proxy {
        self.observers.get_mut(host).unwrap_or_else(|| &mut self.fleet.peers[host])
    }

    pub fn kill_proxy(&mut self, host: usize) {
        self.proxy_mut(host).kill();
        self.proxy_kills.push((host, Instant::now()));
    }

    pub fn add_writer(&mut self, host: usize, workload: &Workload) {
        let (name, proxy) = (format!("{host}.{}", self.writers.len()), self.proxy(host).address());
        let writer = workload.start_on(self.network, host, &name, proxy);
        writer.wait_for_more(1);
        self.writers.push((host, writer));
    }

    /// The first writer on `host`.
    pub fn writer(&self, host: usize) -> &Writer {
        &self.writers.iter().find(|(place, _)| *place == host).unwrap().1
    }

    pub fn note(&mut self, event: impl Into<String>) {
        self.timeline.push((Instant::now(), event.into()));
    }

    /// Waits until a node other than `old` is master, and returns its host.
    pub fn wait_for_promotion(&self, old: usize) -> usize {
        let others = || (0..HOSTS).filter(|&host| host != old);
        wait_for("a promotion", || others().find(|&host| self.fleet.nodes[host].is_master()))
    }

    /// Waits until all agree on one master, both replicas follow it, and every client's writes
    /// succeed again. Nothing is repaired by hand. Returns the master's host.
    #[track_caller]
    pub fn wait_recovered(&self) -> usize {
        loop {
            let master = wait_for("the group to recover", || self.agreed_master());
            let goals = Vec::from_iter(self.writers.iter().map(|(_, it)| it.acknowledged() + 5));
            wait_until("every client to write again", || {
                self.writers.iter().zip(&goals).all(|((_, it), goal)| it.acknowledged() >= *goal)
            });
            if self.agreed_master() == Some(master) {
                return master;
            }
        }
    }

    /// Where `replica`'s link to `master` starts.
    pub fn replication_link(&self, master: usize, replica: usize) -> SocketAddr {
        let links = self.fleet.nodes[master].call("CLIENT LIST TYPE replica");
        let ends = links.text().split_whitespace().filter_map(|it| it.strip_prefix("addr="));
        let mut ends = ends.map(|it| it.parse::<SocketAddr>().unwrap());
        ends.rfind(|it| it.ip() == self.network.ip(replica)).expect("a replication link")
    }

    /// Stops the clients once the group has recovered, and checks their records.
    pub fn finish(&mut self) -> Report {
        self.wait_recovered();
        let writes = self.writers.drain(..).flat_map(|(_, writer)| writer.finish()).collect();
        let master = &self.fleet.nodes[self.wait_recovered()];
        let report = check(writes, &read_lists(&mut master.client(), &[KEY.to_owned()]));
        for (kind, writes) in report.violations() {
            let events = writes.iter().map(|it| (it.sent_at, format!("  {kind}: {}", it.value)));
            self.timeline.extend(events);
        }
        for write in report.disconnections() {
            let is_cause = |(host, at): &(usize, Instant)| {
                let apart = write.answered_at.max(*at) - write.answered_at.min(*at);
                write.connection.0.starts_with(&format!("{host}.")) && apart < millis(2000)
            };
            self.timeline.push((write.answered_at, format!("  disconnected: {}", write.value)));
            assert!(self.proxy_kills.iter().any(is_cause), "its proxy was not killed: {write:?}");
        }
        report
    }

    /// How many nodes the peers have promoted.
    pub fn promotions(&self) -> usize {
        self.fleet.peers.iter().map(|peer| peer.log().matches("+promoted-slave").count()).sum()
    }

    fn agreed_master(&self) -> Option<usize> {
        let nodes = &self.fleet.nodes;
        let master = (0..HOSTS).find(|&host| nodes[host].is_master())?;
        let address = nodes[master].address();
        let names_it = |voter| {
            Client::try_connect(voter)
                .is_ok_and(|mut it| announced_master(&mut it) == Some(address))
        };
        let agreed = (0..HOSTS).all(|host| host == master || nodes[host].follows(address))
            && self.fleet.voter_addresses().into_iter().all(names_it);
        agreed.then_some(master)
    }

    fn save_evidence(&mut self) -> std::io::Result<PathBuf> {
        let directory =
            PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(format!("chaos-{}", self.name));
        fs::create_dir_all(&directory)?;
        self.timeline.sort();
        let mut timeline = String::new();
        for (at, event) in &self.timeline {
            let at = humantime::format_rfc3339_millis(SystemTime::now() - at.elapsed());
            writeln!(timeline, "{at} {event}").unwrap();
        }
        fs::write(directory.join("timeline"), timeline)?;
        for host in 0..HOSTS {
            let save = |kind, it: &Process| {
                fs::write(directory.join(format!("{kind}{host}.log")), it.log())
            };
            save("node", &self.fleet.nodes[host])?;
            save("proxy", self.proxy(host))?;
            self.fleet.sentinels.get(host).map(|it| save("sentinel", it)).transpose()?;
        }
        Ok(directory)
    }
}

impl Drop for Trial<'_> {
    fn drop(&mut self) {
        let directory = self.save_evidence();
        if std::thread::panicking() {
            eprintln!("the timeline and the logs are in {directory:?}");
        }
    }
}

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}
