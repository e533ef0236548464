//! A worker thread's event loop.

use std::io::{self, ErrorKind};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use mio::{Events, Poll, Registry, Token, Waker};
use slab::Slab;
use tokio::sync::oneshot;

use super::acceptor::Acceptor;
use super::engine::Engine;
use super::group::Group;
use super::mailbox::{Assignment, Mailbox, Message};
use crate::backend::{Source, Tokens};
use crate::config::Limits;
use crate::net::Poller;

const MAIL: Token = Token(usize::MAX);
/// A storm of connections must not delay the clients that are there.
const ACCEPTS_PER_TURN: usize = 64;

/// One group, at one worker.
struct Served {
    engine: Engine,
    acceptors: Vec<Acceptor>,
}

struct Worker {
    number: usize,
    poll: Poll,
    registry: Arc<Registry>,
    inbox: mpsc::Receiver<Message>,
    groups: Slab<Served>,
    drain: Option<(Instant, oneshot::Sender<()>)>,
}

pub fn spawn(number: usize) -> io::Result<Mailbox> {
    let poll = Poll::new()?;
    let waker = Waker::new(poll.registry(), MAIL)?;
    let registry = Arc::new(poll.registry().try_clone()?);
    let (sender, inbox) = mpsc::channel();
    std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
        let worker = Worker { number, poll, registry, inbox, groups: Slab::new(), drain: None };
        worker.run().expect("a worker can wait for events");
    })?;
    Ok(Mailbox::new(sender, waker))
}

impl Served {
    #[inline]
    fn timeout(&self, now: Instant) -> Option<Duration> {
        let accepts = self.acceptors.iter().filter_map(|acceptor| Some(acceptor.due_at()? - now));
        accepts.chain(self.engine.timeout()).min()
    }

    #[inline]
    fn accept(&mut self, worker: usize, now: Instant) {
        for acceptor in self.acceptors.iter_mut().filter(|acceptor| acceptor.due_at().is_some()) {
            let group = Arc::clone(self.engine.group());
            for client in std::iter::from_fn(|| acceptor.next(&group, now)).take(ACCEPTS_PER_TURN) {
                match group.worker_of(client.id) {
                    number if number == worker => self.engine.admit(client),
                    number => {
                        group.worker(number).send(Message::NewClient(Arc::clone(&group), client))
                    }
                }
            }
        }
    }
}

impl Worker {
    fn run(mut self) -> io::Result<()> {
        let (mut events, mut now) = (Events::with_capacity(1024), Instant::now());
        loop {
            let timeout = self.groups.iter().filter_map(|(_, served)| served.timeout(now)).min();
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                outcome => outcome?,
            }
            now = Instant::now();
            self.engines().for_each(|engine| engine.begin_turn(now));
            let mut has_mail = false;
            for event in &events {
                match (
                    self.groups.get_mut(event.token().0 >> Tokens::BITS),
                    Tokens::source(event.token()),
                ) {
                    (Some(served), Source::Listener(index)) => {
                        served
                            .acceptors
                            .get_mut(index)
                            .into_iter()
                            .for_each(|acceptor| acceptor.note_event(now));
                    }
                    (Some(served), source) => served.engine.handle(source, event.into()),
                    (None, _) => has_mail |= event.token() == MAIL,
                }
            }
            // After the sockets, so that what an old master said before a switch still counts.
            if has_mail {
                self.read_mail(now);
            }
            for (_, served) in &mut self.groups {
                served.engine.end_turn();
                served.accept(self.number, now);
            }
            if self.has_drained(now) {
                return Ok(());
            }
        }
    }

    fn engines(&mut self) -> impl Iterator<Item = &mut Engine> {
        self.groups.iter_mut().map(|(_, served)| &mut served.engine)
    }

    fn has_drained(&self, now: Instant) -> bool {
        let Some((deadline, _)) = &self.drain else { return false };
        let clients: usize =
            self.groups.iter().map(|(_, served)| served.engine.client_count()).sum();
        if clients > 0 && now >= *deadline {
            tracing::warn!(clients, "`drain-timeout` is up: closing clients that are still busy");
        }
        clients == 0 || now >= *deadline
    }

    fn read_mail(&mut self, now: Instant) {
        while let Ok(message) = self.inbox.try_recv() {
            match message {
                Message::Apply(assignments, limits) => self.apply(assignments, limits, now),
                Message::NewClient(group, client) => {
                    self.with_engine(&group, |engine| engine.admit(client))
                }
                Message::Notice(group, id, notice) => {
                    self.with_engine(&group, |engine| engine.deliver(id, &notice))
                }
                Message::Inquiry(inquiry) => {
                    self.with_engine(inquiry.group(), |engine| engine.inquire(&inquiry))
                }
                Message::Report(reply) => {
                    let _ = reply.send(
                        self.engines()
                            .map(|engine| (engine.group().name.clone(), engine.report()))
                            .collect(),
                    );
                }
                Message::StopAccepting(_done) => {
                    self.groups.iter_mut().for_each(|(_, served)| served.acceptors.clear())
                }
                Message::Drain(deadline, done) => {
                    self.drain = Some((deadline, done));
                    self.engines().for_each(Engine::drain);
                }
            }
        }
        self.engines().for_each(Engine::refresh);
    }

    fn with_engine(&mut self, group: &Arc<Group>, action: impl FnOnce(&mut Engine)) {
        if let Some(engine) = self.engines().find(|engine| Arc::ptr_eq(engine.group(), group)) {
            action(engine);
        }
    }

    fn apply(&mut self, assignments: Vec<Assignment>, limits: Limits, now: Instant) {
        let is_for = |served: &Served, assignment: &Assignment| {
            Arc::ptr_eq(served.engine.group(), &assignment.group)
        };
        self.groups.retain(|_, served| {
            // A listener can pass from one group to another.
            served.acceptors.clear();
            assignments.iter().any(|assignment| is_for(served, assignment))
        });
        for assignment in assignments {
            let known = self
                .groups
                .iter()
                .find(|(_, served)| is_for(served, &assignment))
                .map(|(key, _)| key);
            let Assignment { group, settings, entrances } = assignment;
            let key = known.unwrap_or(self.groups.vacant_key());
            let tokens = Tokens::of_group(key);
            if known.is_some() {
                self.groups[key].engine.reconfigure(settings, limits);
            } else {
                let poller = Poller::System(Arc::clone(&self.registry));
                let engine = Engine::new(group, (settings, limits), (poller, tokens), now);
                self.groups.insert(Served { engine, acceptors: Vec::new() });
            }
            let Served { engine, acceptors } = &mut self.groups[key];
            for entrance in entrances {
                match Acceptor::new(
                    entrance,
                    Arc::clone(&self.registry),
                    tokens.of(Source::Listener(acceptors.len())),
                ) {
                    Ok(acceptor) => acceptors.push(acceptor),
                    Err(error) => {
                        tracing::error!(master = engine.group().name, %error, "cannot accept connections")
                    }
                }
            }
        }
    }
}
