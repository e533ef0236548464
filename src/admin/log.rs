//! Logs the problems that are states and not events, in the words of the status.
//!
//! A write gate closes by itself when its deadline passes, and a replica's link is down for a moment
//! in every failover. So both are looked at now and then, and logged if two looks in a row agree.

use std::collections::BTreeSet;
use std::rc::Weak;
use std::time::{Duration, Instant};

use tokio::time::sleep;
use tracing::{info, warn};

use super::status::GateView;
use super::{Watched, problems};

const GATE_PERIOD: Duration = Duration::from_secs(1);
const REPLICA_PERIOD: Duration = Duration::from_secs(5);

/// Each line with its group's name.
type Lines = BTreeSet<(String, String)>;

/// Runs for as long as `watched` lives. Spawn it on the control plane's local set.
pub async fn log_problems(watched: Weak<Watched>) {
    let gates = async {
        let mut log = Log::default();
        while let Some(lines) = watched.upgrade().map(|watched| closed_gates(&watched)) {
            for master in log.update(lines) {
                info!(master, "the write gate is no longer closed");
            }
            sleep(GATE_PERIOD).await;
        }
    };
    let replicas = async {
        let mut log = Log::default();
        while let Some(watched) = watched.upgrade() {
            let lines = ailing_replicas(&watched).await;
            drop(watched);
            log.update(lines);
            sleep(REPLICA_PERIOD).await;
        }
    };
    tokio::join!(gates, replicas);
}

fn closed_gates(watched: &Watched) -> Lines {
    let groups = watched.groups.borrow();
    let served = groups.iter().filter(|group| group.settings.listen.is_some());
    let lines = served.filter_map(|group| {
        let gate = GateView::worst_of(group, Instant::now());
        let line = format!("{}: {}", gate.state.fate_of_writes(), gate.trouble()?);
        Some((group.settings.name.clone(), line))
    });
    lines.collect()
}

/// A node that has a trouble of its own was logged when that arose.
async fn ailing_replicas(watched: &Watched) -> Lines {
    let mut groups = watched.sentinel.status().await;
    let served = watched.groups.borrow();
    groups.extend(served.iter().filter_map(|group| Some(group.follower.as_ref()?.status())));
    let mut lines = Lines::new();
    for group in &groups {
        let replicas = group.shards.iter().flat_map(|shard| &shard.replicas);
        for replica in replicas.filter(|replica| replica.trouble.is_none()) {
            if let Some(problem) = problems::of_node("replica", replica) {
                let line = format!("{}: {}", problem.subject, problem.trouble);
                lines.insert((group.name.clone(), line));
            }
        }
    }
    lines
}

#[derive(Default)]
struct Log {
    seen: Lines,
    logged: Lines,
}

impl Log {
    /// Returns the groups that had a line logged, and now have none at all.
    fn update(&mut self, lines: Lines) -> BTreeSet<String> {
        for entry @ (master, line) in lines.intersection(&self.seen) {
            if self.logged.insert(entry.clone()) {
                warn!(master, "{line}");
            }
        }
        self.seen = lines;
        let is_clear = |master: &String| self.seen.iter().all(|(other, _)| other != master);
        let cleared: BTreeSet<String> =
            self.logged.iter().map(|(master, _)| master.clone()).filter(is_clear).collect();
        // A line is kept while its group has others, so that the end of them all is noticed.
        self.logged.retain(|(master, _)| !cleared.contains(master));
        cleared
    }
}
