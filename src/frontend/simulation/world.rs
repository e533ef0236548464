//! One run: a worker, woken just as its event loop would wake it, between clients and servers.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::checker::{self, Coverage, Told, Violation};
use super::client::{Client, Record};
use super::fleet::Fleet;
use super::node::Effect;
use super::{commands, trace};
use crate::backend::Tokens;
use crate::config::{GroupKind, GroupSettings, InDoubt, Limits, MasterSettings};
use crate::frontend::client::Peer;
use crate::frontend::worker::{Engine, Group, Mailbox, NewClient, Tally};
use crate::net::memory::Network;
use crate::net::{Poller, Stream, Transport};
use crate::routing::{self, Publisher};

const STEPS: usize = 250;
const MOST_CLIENTS: usize = 6;
const PROBE_PERIOD: Duration = Duration::from_millis(20);

/// A lie that the relay cannot see through, planted to show that the checker can.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    ExtraFrameWithoutFence,
    DeafWitness,
    RefusalAfterRunning,
    EveryBreakLooksLikeARestart,
    ClientNeverSeenToLeave,
    SwallowedRequest,
}

pub struct World {
    random: Rng,
    engine: Engine,
    network: Network,
    publisher: Publisher,
    permits: Tally,
    fleet: Fleet,
    clients: Vec<Client>,
    record: Record,
    settings: Arc<GroupSettings>,
    bug: Option<Bug>,
    /// One step in so many has a fault. Zero is none at all.
    fault_rarity: u32,
    probe_at: Instant,
    wake_at: Option<Instant>,
}

impl World {
    pub fn new(seed: u64, bug: Option<Bug>) -> Self {
        let (mut random, now) = (Rng::with_seed(seed), Instant::now());
        let is_clustered = random.u8(..4) == 0;
        let settings = Arc::new(GroupSettings {
            kind: if is_clustered {
                GroupKind::Cluster
            } else {
                GroupKind::Master(MasterSettings::default())
            },
            ack_replicas: usize::from(!is_clustered && random.u8(..3) == 0),
            ack_timeout: Duration::from_millis(200),
            hold: Duration::from_millis(random.choice([100, 2000]).unwrap()),
            in_doubt: if random.u8(..6) == 0 { InDoubt::Close } else { InDoubt::Error },
            name: "simulated".into(),
            listen: None,
            read_listen: None,
            nodes: Vec::new(),
            credentials: None,
            dialer: Default::default(),
            min_replicas_to_write: 0,
            min_replicas_max_lag: Duration::ZERO,
        });
        let (publisher, routes) = routing::channel();
        let group = Arc::new(Group::new(
            "simulated".into(),
            routes,
            Arc::new([Mailbox::new(mpsc::channel().0, None)]),
        ));
        group.catalog.store(Arc::new(commands::catalog()));
        group.has_output_limit.store(random.u8(..5) == 0, std::sync::atomic::Ordering::Relaxed);
        let network = Network::default();
        let poller = (Poller::Memory(network.clone()), Tokens::of_group(0));
        Self {
            engine: Engine::new(group, (Arc::clone(&settings), Limits::default()), poller, now),
            network,
            publisher,
            permits: Tally::default(),
            fleet: Fleet::new(random.fork(), now, is_clustered, bug),
            clients: Vec::new(),
            record: Record::default(),
            settings,
            bug,
            fault_rarity: random.choice([0, 10, 30, 30, 100]).unwrap(),
            probe_at: now,
            wake_at: None,
            random,
        }
    }

    pub fn run(mut self) -> Result<Coverage, Violation> {
        for _ in 0..STEPS {
            self.act();
            let pause = Duration::from_micros(self.random.u64(100..4000));
            self.step(pause, false)?;
        }
        let deadline = self.fleet.now + Duration::from_secs(60);
        while let Some(client) = self.clients.iter().find(|client| client.is_waiting()) {
            if self.fleet.now > deadline {
                return Err(Violation::Stuck(format!("{client:?}")));
            }
            if client.awaits_job() && self.random.u8(..8) == 0 {
                self.fleet.add_job(&client.queue());
            }
            self.step(Duration::from_millis(2), true)?;
        }
        self.check_effects()?;
        self.check_all_is_given_back()?;
        let mut coverage = self.record.coverage;
        (coverage.failovers, coverage.resent) =
            (self.fleet.failovers, self.engine.report().requests_resent);
        let is_settled =
            |(id, told): &(&u64, &Told)| **told == Told::Done && self.fleet.runs.get(id) > Some(&1);
        coverage.settled = self.record.told.iter().filter(is_settled).count() as u64;
        Ok(coverage)
    }

    fn act(&mut self) {
        let is_hostile = self.fault_rarity > 0;
        if is_hostile && self.random.u32(..self.fault_rarity) == 0 {
            let fault = self.fleet.inject_fault();
            trace(format_args!("fault: {fault}"));
        }
        let open: Vec<usize> =
            (0..self.clients.len()).filter(|&index| !self.clients[index].is_closed()).collect();
        if open.len() < MOST_CLIENTS && self.random.u8(..4) == 0 {
            return self.connect();
        }
        let Some(client) = self.random.choice(open).map(|index| &mut self.clients[index]) else {
            return;
        };
        match self.random.u8(..100) {
            0 | 1 => client.leave(),
            2..=9 => self.fleet.add_job(&client.queue()),
            _ if client.is_waiting() && self.random.u8(..4) > 0 => {}
            _ => {
                let is_clustered = matches!(self.settings.kind, GroupKind::Cluster);
                for _ in 0..self.random.u8(1..5) {
                    client.act(&mut self.random, &mut self.record, is_clustered, is_hostile);
                }
            }
        }
    }

    fn connect(&mut self) {
        let ((endpoint, wire), id) = (self.network.pair(), self.engine.group().next_client_id());
        wire.establish();
        self.engine.admit(NewClient {
            stream: Stream::incoming(Transport::Memory(endpoint), None).unwrap(),
            id,
            turn: id,
            peer: Peer::Unix("simulated".into()),
            reads_replicas: false,
            is_unvetted: false,
            permit: self.permits.share(1),
        });
        self.clients.push(Client::new(wire, id));
    }

    fn step(&mut self, pause: Duration, is_smooth: bool) -> Result<(), Violation> {
        self.fleet.now += pause;
        self.fleet.step(&self.network, is_smooth);
        for client in &mut self.clients {
            let most = [(); 2].map(|()| {
                if is_smooth || self.random.bool() { usize::MAX } else { self.random.usize(..80) }
            });
            client.exchange(most, &mut self.record, self.fleet.failovers == 0)?;
        }
        let has_hints = std::iter::from_fn(|| self.publisher.hints.try_recv().ok()).count() > 0;
        let has_table = has_hints || self.fleet.now >= self.probe_at;
        if has_table {
            self.probe_at = self.fleet.now + PROBE_PERIOD;
            self.fleet.probe();
            self.publisher.publish(self.fleet.table());
        }
        self.take_turn(has_table);
        // Four users in two protocols can each leave a shared link and an idle one on two masters.
        let pooled = 4 * 2 * 2 * 2;
        if let Some(connections) = self.fleet.connections_over(pooled + 5 * self.clients.len()) {
            return Err(Violation::Unbounded(format!("{connections} connections")));
        }
        Ok(())
    }

    fn take_turn(&mut self, has_mail: bool) {
        let mut events = self.network.take_events();
        let now = self.fleet.now;
        if events.is_empty() && !has_mail && self.wake_at.is_none_or(|at| now < at) {
            return;
        }
        self.random.shuffle(&mut events);
        self.engine.begin_turn(now);
        events
            .into_iter()
            .for_each(|(token, readiness)| self.engine.handle(Tokens::source(token), readiness));
        if has_mail {
            self.engine.refresh();
        }
        self.engine.end_turn();
        self.wake_at = self.engine.timeout().map(|timeout| now + timeout);
    }

    fn check_effects(&self) -> Result<(), Violation> {
        let (fleet, coverage) = (&self.fleet, &self.record.coverage);
        let is_unsettled =
            |id: &u64| self.record.told.get(id).is_none_or(|&it| it == Told::Unknown);
        let late = fleet.late_writes.iter().copied().filter(is_unsettled).collect();
        fleet.nodes.iter().try_for_each(|node| checker::check_history(&node.history, &late))?;
        let must_last = fleet.failovers == 0 || self.settings.ack_replicas > 0;
        checker::check_answers(fleet.final_history(), &self.record.told, must_last)?;
        for client in &self.clients {
            let pop = Effect::Pop(client.queue());
            let taken = fleet.final_history().iter().filter(|effect| **effect == pop).count();
            if taken > client.most_pops() + fleet.blocking_pops.excuses(&client.queue()) {
                return Err(Violation::RanTwice(0));
            }
        }
        // Twice, and again after each loss of a node. Once more if it was moved off a stalled link.
        let most_runs = 3 + 2 * (fleet.failovers + fleet.outages) as u32;
        if let Some(id) =
            self.record.poisons.iter().find(|id| fleet.runs.get(id) > Some(&most_runs))
        {
            return Err(Violation::Unbounded(format!("request {id} ran {} times", fleet.runs[id])));
        }
        if fleet.faults == 0 && coverage.in_doubt + coverage.not_run + coverage.clients_closed > 0 {
            return Err(Violation::Unprovoked(format!("{coverage:?}")));
        }
        Ok(())
    }

    fn check_all_is_given_back(&mut self) -> Result<(), Violation> {
        let unseen = usize::from(self.bug == Some(Bug::ClientNeverSeenToLeave));
        self.clients.iter_mut().rev().skip(unseen).for_each(Client::leave);
        (0..50).try_for_each(|_| self.step(Duration::from_millis(410), true))?;
        let (pools, group) = (self.engine.pool_count(), self.engine.group());
        let held = [
            ("clients", self.engine.client_count()),
            ("permits", self.permits.total()),
            ("held bytes", group.held.total()),
            ("absent subscribers", group.absent_subscribers.total()),
            ("connections", self.fleet.connections_over(0).unwrap_or(0)),
            ("pools", pools),
        ];
        held.iter()
            .find(|(_, count)| *count > 0)
            .map_or(Ok(()), |leak| Err(Violation::Leak(format!("{leak:?}"))))
    }
}
