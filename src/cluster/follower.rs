//! Runs the tracker: sends its probes, feeds it hints and publishes its tables.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use super::probe::{Probe, ProbeError, Reply, Target};
use super::tracker::Tracker;
use crate::config::GroupSettings;
use crate::net::ControlConnection;
use crate::report::GroupStatus;
use crate::routing::Publisher;

const TICK: Duration = Duration::from_millis(25);
/// Every swap costs each worker a look at each shard, so large tables are swapped less often.
const SWAP_GAP_PER_SHARD: Duration = Duration::from_micros(50);
const MOST_HINTS_AT_ONCE: usize = 64;

/// Keeps one cluster's routing table current, until it is dropped.
pub struct Follower {
    tracker: SharedTracker,
    settings: watch::Sender<Arc<GroupSettings>>,
    task: JoinHandle<()>,
}

impl Follower {
    /// Call it on the control plane's runtime.
    pub fn start(settings: Arc<GroupSettings>, publisher: Publisher) -> Self {
        let tracker = SharedTracker(Arc::new(Mutex::new(Tracker::new(Arc::clone(&settings)))));
        let (settings, updates) = watch::channel(settings);
        let driver = Driver {
            tracker: tracker.clone(),
            settings: updates,
            publisher,
            probes: JoinSet::new(),
            idle_links: HashMap::new(),
            next_swap: Instant::now(),
        };
        Self { tracker, settings, task: tokio::spawn(driver.run()) }
    }

    pub fn update(&self, settings: Arc<GroupSettings>) {
        self.settings.send_replace(settings);
    }

    pub fn status(&self) -> GroupStatus {
        self.tracker.lock().status(Instant::now(), SystemTime::now())
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.task.abort();
    }
}

#[derive(Clone)]
struct SharedTracker(Arc<Mutex<Tracker>>);

impl SharedTracker {
    fn lock(&self) -> MutexGuard<'_, Tracker> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Finished {
    probe: Probe,
    outcome: Result<Reply, ProbeError>,
    link: Option<ControlConnection>,
}

struct Driver {
    tracker: SharedTracker,
    settings: watch::Receiver<Arc<GroupSettings>>,
    publisher: Publisher,
    probes: JoinSet<Finished>,
    /// Each with the probe that last used it.
    idle_links: HashMap<Target, (Probe, ControlConnection)>,
    next_swap: Instant,
}

impl Driver {
    async fn run(mut self) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut hints = Vec::new();
        loop {
            tokio::select! {
                Some(Ok(finished)) = self.probes.join_next() => self.finish(finished),
                1.. = self.publisher.hints.recv_many(&mut hints, MOST_HINTS_AT_ONCE) => {
                    let mut tracker = self.tracker.lock();
                    hints.drain(..).for_each(|hint| tracker.take_hint(hint));
                }
                Ok(()) = self.settings.changed() => {
                    // Credentials or certificates may have changed.
                    self.idle_links.clear();
                    self.tracker.lock().configure(Arc::clone(&self.settings.borrow()));
                }
                _ = ticks.tick() => {
                    let tracker = self.tracker.lock();
                    self.idle_links.retain(|target, _| tracker.monitors(target));
                }
            }
            while let Some(Ok(finished)) = self.probes.try_join_next() {
                self.finish(finished);
            }
            self.act(Instant::now());
            tokio::task::yield_now().await;
        }
    }

    fn finish(&mut self, Finished { probe, outcome, link }: Finished) {
        if let Some(link) = link {
            self.idle_links.insert(probe.target.clone(), (probe.clone(), link));
        }
        self.tracker.lock().take_outcome(Instant::now(), probe, outcome);
    }

    fn act(&mut self, now: Instant) {
        let mut tracker = self.tracker.lock();
        for probe in tracker.poll_probes(now) {
            let idle = self.idle_links.remove(&probe.target);
            let mut link =
                idle.filter(|(last, _)| last.endpoint == probe.endpoint).map(|(_, link)| link);
            let settings = Arc::clone(&self.settings.borrow());
            self.probes.spawn(async move {
                let outcome = probe.run(&settings, &mut link).await;
                Finished { probe, outcome, link }
            });
        }
        if now >= self.next_swap
            && let Some(table) = tracker.poll_table()
        {
            // A table that is held back leaves at the next tick. Small ones never are.
            let gap = SWAP_GAP_PER_SHARD * table.shards.len() as u32;
            self.next_swap = if gap < Duration::from_millis(1) { now } else { now + gap };
            self.publisher.publish(table);
        }
    }
}
