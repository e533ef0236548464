//! One worker's share of one group: its clients and links, and the order of work in a turn.
//!
//! It has no socket or clock of its own, so the simulation drives it just as the event loop does.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::group::{Group, Notice};
use super::mailbox::NewClient;
use crate::backend::{Backend, ClientId, LinkId, Profile, Source, Tokens};
use crate::config::{GroupSettings, Limits};
use crate::frontend::client::{Client, Identity, Login, Names, Ticket};
use crate::frontend::context::{Context, Queue};
use crate::frontend::features::Inquiry;
use crate::frontend::relay::{Clients, intake, output, replies, setbacks};
use crate::net::{Buffer, Poller, Readiness};
use crate::report::Traffic;

/// How often waiting clients and links look at the clock.
const TICK: Duration = Duration::from_millis(10);
const TIDY_EVERY: Duration = Duration::from_millis(400);

pub struct Engine {
    clients: Clients,
    cx: Context,
    poller: Poller,
    tokens: Tokens,
    next_tick: Instant,
    next_tidy: Instant,
    tidies: u32,
    /// Lists to swap with those that can grow while they are worked through.
    due_clients: Vec<ClientId>,
    due_links: Vec<LinkId>,
    withheld: Vec<(Ticket, Buffer)>,
}

impl Engine {
    pub fn new(
        group: Arc<Group>,
        (settings, limits): (Arc<GroupSettings>, Limits),
        (poller, tokens): (Poller, Tokens),
        now: Instant,
    ) -> Self {
        let backend =
            Backend::new(settings, limits, group.routes.clone(), (poller.clone(), tokens), now);
        Self {
            clients: Clients::default(),
            cx: Context::new(backend, group),
            poller,
            tokens,
            next_tick: now,
            next_tidy: now,
            tidies: 0,
            due_clients: Vec::new(),
            due_links: Vec::new(),
            withheld: Vec::new(),
        }
    }

    pub fn group(&self) -> &Arc<Group> {
        &self.cx.group
    }

    pub fn reconfigure(&mut self, settings: Arc<GroupSettings>, limits: Limits) {
        self.cx.backend.links().reconfigure(settings, limits);
        // Whoever waited because of the old limits may not have to now.
        self.with_each_client(|client, cx| client.core.enqueue(Queue::Touched, cx));
    }

    /// Does something with one client, and then tells everyone of the links that this closed.
    #[inline]
    fn with_client(&mut self, id: ClientId, action: impl FnOnce(&mut Client, &mut Context)) {
        if let Some(client) = self.clients.get_mut(id) {
            action(client, &mut self.cx);
            self.take_events();
        }
    }

    fn with_each_client(&mut self, mut action: impl FnMut(&mut Client, &mut Context)) {
        self.clients.ids().into_iter().for_each(|id| self.with_client(id, &mut action));
    }

    #[inline]
    fn take_events(&mut self) {
        setbacks::take_events(&mut self.clients, &mut self.cx);
    }

    #[inline]
    pub fn begin_turn(&mut self, now: Instant) {
        self.cx.backend.links().begin_turn(now);
        self.cx.clock.set(now);
    }

    #[inline]
    pub fn handle(&mut self, source: Source, readiness: Readiness) {
        match source {
            Source::Client(token) => {
                let Some(id) = self.clients.id_of_token(token) else { return };
                self.with_client(id, |client, cx| {
                    client.core.connection.note_event(readiness, cx.now());
                    intake::serve(client, cx);
                    if client.core.has_unsent_output() {
                        client.core.enqueue(Queue::Touched, cx);
                    }
                });
            }
            Source::Link(token) => {
                self.cx
                    .backend
                    .links()
                    .note(token, readiness)
                    .into_iter()
                    .for_each(|link| self.read(link));
            }
            Source::Witness(token) => self.cx.backend.handle_witness(token, readiness),
            Source::Listener(_) => {}
        }
    }

    #[inline]
    fn read(&mut self, link: LinkId) {
        replies::read_link(&mut self.clients, &mut self.cx, link, &mut self.withheld);
        self.take_events();
    }

    /// Takes up a new routing table or catalog, if there is one.
    pub fn refresh(&mut self) {
        let catalog = self.cx.group.catalog.load();
        if !Arc::ptr_eq(&catalog, &self.cx.catalog) {
            self.cx.catalog = Arc::clone(&catalog);
            self.cx.backend.links().announce_news();
        }
        self.cx.lanes.set_output_limit(self.cx.group.has_output_limit.load(Relaxed));
        let shards = self.cx.backend.topology().shard_count();
        self.cx.backend.refresh();
        self.take_events();
        if self.cx.backend.topology().shard_count() > shards {
            self.with_each_client(|client, cx| {
                let (features, mut port) = client.split(cx);
                features.review_subscriptions(&mut port);
            });
        }
    }

    /// Serves those who are due, and then sends all that this turn has gathered.
    #[inline]
    pub fn end_turn(&mut self) {
        let mut links = std::mem::take(&mut self.due_links);
        self.cx.backend.links().take_unread(&mut links);
        links.drain(..).for_each(|link| self.read(link));
        self.due_links = links;
        if self.cx.now() >= self.next_tick {
            self.tick();
        }
        self.work_through(Queue::Unfinished, |this, id| this.with_client(id, intake::serve));
        if self.cx.backend.links().take_news() {
            self.work_through(Queue::Waiting, |this, id| this.with_client(id, intake::serve));
        }
        let mut next = 0;
        while let Some(&id) = self.cx.queues.clients(Queue::Touched).get(next) {
            next += 1;
            if self.clients.get(id).is_some_and(Client::has_work) {
                self.with_client(id, intake::serve);
            }
        }
        // Servers first, so that they work while the clients are written to.
        self.cx.backend.links().flush();
        self.take_events();
        self.work_through(Queue::Touched, Self::flush);
    }

    #[inline]
    fn work_through(&mut self, queue: Queue, action: impl Fn(&mut Self, ClientId)) {
        if self.cx.queues.clients(queue).is_empty() {
            return;
        }
        let mut due = std::mem::take(&mut self.due_clients);
        self.cx.queues.take(queue, &mut due);
        for id in due.drain(..) {
            if let Some(client) = self.clients.get_mut(id) {
                client.core.queued.leave(queue);
                action(self, id);
            }
        }
        self.due_clients = due;
    }

    #[inline]
    fn flush(&mut self, id: ClientId) {
        if !output::flush(&mut self.clients[id], &mut self.cx) {
            self.clients
                .remove(id)
                .into_iter()
                .for_each(|client| output::close(client, &mut self.cx));
            self.take_events();
        }
    }

    fn tick(&mut self) {
        let now = self.cx.now();
        self.next_tick = now + TICK;
        self.cx.backend.tick();
        if !self.cx.queues.clients(Queue::Waiting).is_empty() {
            self.cx.backend.links().announce_news();
        }
        self.take_events();
        if now >= self.next_tidy {
            self.next_tidy = now + TIDY_EVERY;
            self.tidy();
        }
    }

    fn tidy(&mut self) {
        self.cx.backend.links().tidy();
        self.take_events();
        self.tidies = self.tidies.wrapping_add(1);
        if self.tidies.is_multiple_of(4) {
            self.cx.input_buffers.trim();
            self.cx.output_buffers.trim();
            self.cx.lanes.tidy(self.cx.backend.now());
            self.with_each_client(intake::check_idle);
        }
    }

    /// How long the worker may sleep. Arming a timer for each sleep is dear, so for slow work it
    /// relies on being woken.
    #[inline]
    pub fn timeout(&self) -> Option<Duration> {
        let (cx, has) = (&self.cx, |queue| !self.cx.queues.clients(queue).is_empty());
        if has(Queue::Touched) || has(Queue::Unfinished) || cx.backend.has_work() {
            Some(Duration::ZERO)
        } else {
            (has(Queue::Waiting) || cx.backend.needs_timer() || cx.is_draining).then_some(TICK)
        }
    }

    pub fn admit(&mut self, new: NewClient) {
        let NewClient { stream, id: public_id, turn, peer, reads_replicas, is_unvetted, permit } =
            new;
        let id = self.clients.next_id();
        if let Err(error) = self.poller.watch(&stream, self.tokens.of(Source::Client(id.token()))) {
            return tracing::error!(master = self.cx.group.name, %error, "cannot take on a client");
        }
        let (connected, names) = (self.cx.now(), Names::default());
        let identity = Identity { id: public_id, turn, peer, connected, names, _permit: permit };
        let membership =
            self.cx.backend.links().join(&Profile { reads_replicas, ..Profile::default() });
        self.clients.insert(Client::new(id, stream, Login::new(membership, is_unvetted), identity));
        self.cx.group.list_client(public_id, id);
        self.cx.counters.accepted();
    }

    pub fn deliver(&mut self, id: ClientId, notice: &Notice) {
        self.with_client(id, |client, cx| {
            let (features, mut port) = client.split(cx);
            match notice {
                Notice::Invalidation(message) => features.receive_invalidation(&mut port, message),
                Notice::Answer(reply) => features.receive_answer(&mut port, reply),
            }
        });
    }

    pub fn inquire(&mut self, inquiry: &Inquiry) {
        self.with_each_client(|client, cx| {
            let (features, mut port) = client.split(cx);
            features.submit_to(&mut port, inquiry);
        });
    }

    /// From now on, each client is closed as soon as it is between requests.
    pub fn drain(&mut self) {
        self.cx.is_draining = true;
        self.with_each_client(|client, cx| {
            client.core.connection.note(Readiness { readable: true, ..Readiness::default() });
            intake::serve(client, cx);
        });
    }

    pub fn client_count(&self) -> usize {
        self.clients.len()
    }

    pub fn report(&mut self) -> Traffic {
        let mut traffic = self.cx.counters.snapshot(&self.cx.catalog);
        for core in
            self.clients.values().map(|client| &client.core).filter(|core| !core.is_closing())
        {
            traffic.clients += 1;
            if core.connection.is_held() {
                let backlog = core.pipeline.backlog();
                // The probe of a new client is ours, and its request is still in its input.
                let calls = backlog.len()
                    * usize::from(core.login.is_granted() || core.connection.input().is_empty());
                traffic.held_requests += (core.connection.count_requests() + calls).max(1) as u64;
                traffic.held_bytes += (core.connection.input().len() + backlog.bytes()) as u64;
            }
        }
        let (shared, private) = self.cx.backend.links().census();
        (traffic.shared_connections, traffic.private_connections) = (shared as u64, private as u64);
        traffic
    }

    #[cfg(test)]
    pub fn pool_count(&mut self) -> usize {
        self.cx.backend.links().pool_count()
    }
}
