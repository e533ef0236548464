//! The data plane, as the rest of the process sees it.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio::task::JoinSet;

use super::acceptor::Entrance;
use super::group::Group;
use super::mailbox::{Assignment, Mailbox, Mailboxes, Message};
use super::tally::Tally;
use super::{event_loop, lookout};
use crate::config::{GroupSettings, Limits};
use crate::net::Listener;
use crate::report::Traffic;
use crate::routing::Routes;

const FIRST_REQUEST_GRACE: Duration = Duration::from_millis(250);

/// One group, as the data plane serves it.
#[derive(Clone, Debug)]
pub struct Service {
    pub settings: Arc<GroupSettings>,
    pub routes: Routes,
    pub listener: Arc<Listener>,
    pub read_listener: Option<Arc<Listener>>,
}

/// The worker threads. Call its methods on the control plane's runtime.
pub struct Workers {
    mailboxes: Mailboxes,
    permits: Tally,
    serving: Mutex<Serving>,
}

#[derive(Default)]
struct Serving {
    groups: Vec<Arc<Group>>,
    lookouts: JoinSet<()>,
}

impl Workers {
    pub fn start(threads: NonZeroUsize) -> io::Result<Self> {
        let mailboxes = (0..threads.get()).map(event_loop::spawn).collect::<io::Result<_>>()?;
        Ok(Self { mailboxes, permits: Tally::default(), serving: Mutex::default() })
    }

    fn serving(&self) -> MutexGuard<'_, Serving> {
        self.serving.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Serves exactly `services` from now on. A group that keeps its routes keeps its clients.
    pub fn apply(&self, services: Vec<Service>, limits: Limits, protected_mode: bool) {
        let mut serving = self.serving();
        let before = std::mem::take(&mut *serving).groups;
        let mut groups = Vec::new();
        for Service { settings, routes, listener, read_listener } in services {
            let known =
                before.iter().find(|group| group.routes.has_same_publisher(&routes)).cloned();
            let mailboxes = Arc::clone(&self.mailboxes);
            let group = known
                .unwrap_or_else(|| Arc::new(Group::new(settings.name.clone(), routes, mailboxes)));
            let listeners = [
                (Some(listener), &settings.listen, false),
                (read_listener, &settings.read_listen, true),
            ];
            let entrances =
                listeners.into_iter().filter_map(|(listener, listen, reads_replicas)| {
                    let (permits, max_clients) = (self.permits.clone(), limits.max_clients);
                    let tls = listen.as_ref()?.tls.clone();
                    Some(Entrance {
                        listener: listener?,
                        tls,
                        reads_replicas,
                        protected_mode,
                        permits,
                        max_clients,
                    })
                });
            let entrances: Vec<Entrance> = entrances.collect();
            serving.lookouts.spawn(lookout::relay_tables(Arc::clone(&group)));
            serving
                .lookouts
                .spawn(lookout::follow_catalog(Arc::clone(&group), Arc::clone(&settings)));
            serving.groups.push(Arc::clone(&group));
            groups.push((group, settings, entrances));
        }
        for (number, worker) in self.mailboxes.iter().enumerate().rev() {
            // The first worker accepts for all, and is told last, so the others know its groups.
            let assignments = groups.iter().map(|(group, settings, entrances)| Assignment {
                group: Arc::clone(group),
                settings: Arc::clone(settings),
                entrances: if number == 0 { entrances.clone() } else { Vec::new() },
            });
            worker.send(Message::Apply(assignments.collect(), limits));
        }
    }

    /// Whether the group can serve requests now.
    pub fn is_ready(&self, name: &str) -> bool {
        let is_ready =
            |group: &Group| group.routes.load().is_ready() && !group.catalog.load().is_blank();
        self.serving().groups.iter().any(|group| group.name == name && is_ready(group))
    }

    /// Every group's counters, by name.
    pub async fn traffic(&self) -> BTreeMap<String, Traffic> {
        let mut totals: BTreeMap<String, Traffic> = BTreeMap::new();
        for group in &self.serving().groups {
            let refused = group.clients_refused();
            let errors = (refused > 0).then_some(("max-clients", refused));
            totals.entry(group.name.clone()).or_default().errors.extend(errors);
        }
        for report in self.ask_all(Message::Report) {
            for (name, traffic) in report.await.unwrap_or_default() {
                totals.entry(name).or_default().add(&traffic);
            }
        }
        totals
    }

    /// Stops accepting, finishes what was accepted within `timeout`, and ends the threads.
    pub async fn drain(&self, timeout: Duration) {
        for stopped in self.ask_all(Message::StopAccepting) {
            let _ = stopped.await;
        }
        let deadline = Instant::now() + timeout;
        // A client that has only just connected looks idle until its first request arrives.
        tokio::time::sleep(FIRST_REQUEST_GRACE.min(timeout / 2)).await;
        for ended in self.ask_all(|done| Message::Drain(deadline, done)) {
            let _ = ended.await;
        }
    }

    fn ask_all<T>(
        &self,
        message: impl Fn(oneshot::Sender<T>) -> Message,
    ) -> Vec<oneshot::Receiver<T>> {
        let ask = |worker: &Mailbox| {
            let (sender, receiver) = oneshot::channel();
            worker.send(message(sender));
            receiver
        };
        self.mailboxes.iter().map(ask).collect()
    }
}
