//! The data plane, as the rest of the process sees it.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio::task::JoinSet;

use super::acceptor::Acceptor;
use super::group::Group;
use super::mailbox::{Mailboxes, Message};
use super::tally::Tally;
use super::{lookout, worker};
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
    seats: Tally,
    serving: Mutex<Serving>,
}

#[derive(Default)]
struct Serving {
    groups: Vec<Arc<Group>>,
    acceptors: JoinSet<()>,
    lookouts: JoinSet<()>,
}

impl Workers {
    pub fn start(threads: NonZeroUsize) -> io::Result<Self> {
        let mailboxes = (0..threads.get()).map(worker::spawn).collect::<io::Result<_>>()?;
        Ok(Self { mailboxes, seats: Tally::default(), serving: Mutex::default() })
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
            for (listener, listen, reads_replicas) in listeners {
                let (Some(listener), Some(listen)) = (listener, listen) else { continue };
                let acceptor = Acceptor {
                    group: Arc::clone(&group),
                    listener,
                    tls: listen.tls.clone(),
                    reads_replicas,
                    protected_mode,
                    seats: self.seats.clone(),
                    max_clients: limits.max_clients,
                };
                serving.acceptors.spawn(acceptor.run());
            }
            serving.lookouts.spawn(lookout::relay_tables(Arc::clone(&group)));
            serving
                .lookouts
                .spawn(lookout::follow_catalog(Arc::clone(&group), Arc::clone(&settings)));
            serving.groups.push(Arc::clone(&group));
            groups.push((group, settings));
        }
        self.mailboxes
            .iter()
            .for_each(|worker| worker.send(Message::Apply(groups.clone(), limits)));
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
            let refused = group.clients_refused.load(Relaxed);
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

    /// Stops accepting, finishes what was accepted within `patience`, and ends the threads.
    pub async fn drain(&self, patience: Duration) {
        let mut acceptors = std::mem::take(&mut self.serving().acceptors);
        acceptors.shutdown().await;
        let deadline = Instant::now() + patience;
        // A client that has only just connected looks idle until its first request arrives.
        tokio::time::sleep(FIRST_REQUEST_GRACE.min(patience / 2)).await;
        for ended in self.ask_all(|done| Message::Drain(deadline, done)) {
            let _ = ended.await;
        }
    }

    fn ask_all<T>(
        &self,
        message: impl Fn(oneshot::Sender<T>) -> Message,
    ) -> Vec<oneshot::Receiver<T>> {
        let ask = |worker: &super::mailbox::Mailbox| {
            let (sender, receiver) = oneshot::channel();
            worker.send(message(sender));
            receiver
        };
        self.mailboxes.iter().map(ask).collect()
    }
}
