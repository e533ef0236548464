//! Runs one group's monitor: feeds it events and time, and carries out its effects.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::sync::{Notify, oneshot};
use tracing::{info, warn};

use super::trunk::LinkHandle;
use super::{Shared, lock};
use crate::config::{GroupKind, GroupSettings};
use crate::report::Trouble;
use crate::routing::{Publisher, Table};
use crate::sentinel::monitor::{Answer, Effect, Event, LinkEvent, LinkId, Monitor, Policy, Ticket};
use crate::sentinel::state::GroupState;

/// The data plane hints at a write only once, until that is taken.
const WRITE_HINT_PERIOD: Duration = Duration::from_secs(1);

struct Inner {
    monitor: Monitor,
    links: HashMap<LinkId, LinkHandle>,
    questions: HashMap<Ticket, oneshot::Sender<Answer>>,
    tickets_issued: u64,
    is_stopped: bool,
}

pub struct Group {
    pub name: String,
    pub(super) shared: Arc<Shared>,
    pub(super) settings: ArcSwap<GroupSettings>,
    inner: Mutex<Inner>,
    changed: Notify,
}

impl Group {
    /// Returns `None` for a Cluster.
    pub fn start(
        shared: Arc<Shared>,
        settings: Arc<GroupSettings>,
        publisher: Publisher,
    ) -> Option<Arc<Self>> {
        let state = lock(&shared.store).as_ref().map(|store| store.group(&settings.name));
        let (identity, policy) = (shared.identity(None), policy(&settings)?);
        let seed = fastrand::u64(..);
        let inner = Inner {
            monitor: Monitor::new(
                Instant::now(),
                seed,
                identity,
                policy,
                state.unwrap_or_default(),
            ),
            links: HashMap::new(),
            questions: HashMap::new(),
            tickets_issued: 0,
            is_stopped: false,
        };
        let group = Arc::new(Self {
            name: settings.name.clone(),
            shared,
            settings: ArcSwap::new(settings),
            inner: Mutex::new(inner),
            changed: Notify::new(),
        });
        tokio::spawn(Arc::clone(&group).run(publisher));
        group.resolve_own_name();
        Some(group)
    }

    pub fn stop(&self) {
        let mut inner = lock(&self.inner);
        inner.is_stopped = true;
        inner.links.clear();
        inner.questions.clear();
        self.changed.notify_one();
    }

    pub fn reconfigure(self: &Arc<Self>, settings: Option<Arc<GroupSettings>>) {
        if let Some(settings) = settings {
            self.settings.store(settings);
        }
        self.apply_settings(None);
        self.resolve_own_name();
    }

    fn apply_settings(&self, own_ip: Option<IpAddr>) {
        if let Some(policy) = policy(&self.settings.load()) {
            let identity = self.shared.identity(own_ip);
            self.change(|monitor, now| monitor.reconfigure(now, identity, policy));
        }
    }

    /// For voters that take no host names. Many hosts map their own name to a loopback address,
    /// which is of no use to anyone else.
    fn resolve_own_name(self: &Arc<Self>) {
        let announce = self.shared.access.load().settings.announce.clone();
        let Some(name) = announce.filter(|address| address.literal().is_none()) else { return };
        let group = Arc::clone(self);
        tokio::spawn(async move {
            let sockets = group.shared.resolver.resolve(&name).await.unwrap_or_default();
            let usable = sockets.iter().map(SocketAddr::ip).filter(|ip| !ip.is_loopback());
            group.apply_settings(usable.min());
        });
    }

    pub fn read<T>(&self, query: impl FnOnce(&Monitor) -> T) -> T {
        query(&lock(&self.inner).monitor)
    }

    /// The monitor advances once everything that is ready has been handed to it.
    pub fn change<T>(&self, action: impl FnOnce(&mut Monitor, Instant) -> T) -> T {
        self.changed.notify_one();
        action(&mut lock(&self.inner).monitor, Instant::now())
    }

    pub fn handle(&self, event: Event) {
        self.change(|monitor, now| monitor.handle(now, event));
    }

    /// Asks a question whose answer comes later, unless it is refused at once.
    pub fn ask<E>(
        &self,
        question: impl FnOnce(&mut Monitor, Instant, Ticket) -> Result<(), E>,
    ) -> Result<oneshot::Receiver<Answer>, E> {
        let mut inner = lock(&self.inner);
        inner.tickets_issued += 1;
        let ticket = Ticket(inner.tickets_issued);
        question(&mut inner.monitor, Instant::now(), ticket)?;
        let (sender, receiver) = oneshot::channel();
        inner.questions.insert(ticket, sender);
        self.changed.notify_one();
        Ok(receiver)
    }

    async fn run(self: Arc<Self>, mut publisher: Publisher) {
        let mut published = Table::default();
        let mut rearmed_at = Instant::now();
        while let Some(wake_at) = self.advance(&mut publisher, &mut published) {
            if rearmed_at.elapsed() > WRITE_HINT_PERIOD && publisher.take_writes() {
                rearmed_at = Instant::now();
            }
            tokio::select! {
                () = self.changed.notified() => {}
                () = tokio::time::sleep_until(wake_at.into()) => {}
                Some(hint) = publisher.hints.recv() => {
                    lock(&self.inner).monitor.handle(Instant::now(), Event::Hint(hint));
                }
            }
        }
    }

    fn advance(
        self: &Arc<Self>,
        publisher: &mut Publisher,
        published: &mut Table,
    ) -> Option<Instant> {
        let mut inner = lock(&self.inner);
        if inner.is_stopped {
            return None;
        }
        for _ in 0..publisher.hints.len() {
            let Ok(hint) = publisher.hints.try_recv() else { break };
            inner.monitor.handle(Instant::now(), Event::Hint(hint));
        }
        let wake_at = inner.monitor.advance(Instant::now());
        let table = inner.monitor.table();
        if table != *published {
            published.clone_from(&table);
            publisher.publish(table);
        }
        for effect in inner.monitor.take_effects() {
            self.carry_out(&mut inner, effect);
        }
        Some(wake_at)
    }

    fn carry_out(self: &Arc<Self>, inner: &mut Inner, effect: Effect) {
        match effect {
            Effect::Open { link, to, kind } => {
                let (handle, opened) = self.shared.trunks.open(self, link, kind, to);
                inner.links.insert(link, handle);
                if let Some(opened) = opened {
                    self.handle_later(inner, Event::Link(link, opened));
                }
            }
            Effect::Send { link, request } => {
                if inner.links.get(&link).is_some_and(|handle| !handle.send(request)) {
                    inner.links.remove(&link);
                    let trouble = Trouble::new("it does not read what it is sent", "see its log");
                    let closed = LinkEvent::Closed { trouble, is_refused: false };
                    self.handle_later(inner, Event::Link(link, closed));
                }
            }
            Effect::Close { link } => drop(inner.links.remove(&link)),
            Effect::Save { revision, state } => self.save(inner, revision, *state),
            Effect::Answer { ticket, answer } => {
                if let Some(sender) = inner.questions.remove(&ticket) {
                    let _nobody_waits = sender.send(answer);
                }
            }
            Effect::Publish { channel, payload } => {
                self.shared.events.publish(&self.name, channel, &payload);
            }
            Effect::Note(message) => info!(master = self.name, "{message}"),
            Effect::Warn(message) => warn!(master = self.name, "{message}"),
        }
    }

    fn save(self: &Arc<Self>, inner: &mut Inner, revision: u64, state: GroupState) {
        match &*lock(&self.shared.store) {
            Some(store) => {
                let group = Arc::clone(self);
                let done = move |succeeded| group.handle(Event::Saved { revision, succeeded });
                store.save(&self.name, state, Box::new(done));
            }
            // Only an observer has no state file, and it has no vote to record.
            None => self.handle_later(inner, Event::Saved { revision, succeeded: true }),
        }
    }

    fn handle_later(&self, inner: &mut Inner, event: Event) {
        inner.monitor.handle(Instant::now(), event);
        self.changed.notify_one();
    }
}

fn policy(settings: &GroupSettings) -> Option<Policy> {
    let GroupKind::Master(master) = &settings.kind else { return None };
    Some(Policy {
        name: settings.name.clone(),
        nodes: settings.nodes.clone(),
        master: master.clone(),
        min_replicas: settings.min_replicas_to_write,
        max_lag: settings.min_replicas_max_lag,
        ack_replicas: settings.ack_replicas,
        hold: settings.hold,
    })
}
