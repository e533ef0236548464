//! The hosts, and the time that passes for them.

use std::collections::VecDeque;
use std::fmt;
use std::time::{Duration, Instant};

use super::checker::{Checker, Tally, Violation};
use super::faults::Fault;
use super::network::{BALANCER, Connection, FIRST_ALIAS, Weather};
use super::process::Process;
use super::server::{HOST, Role, Server, Sync, Write, home_port};
use crate::config::MasterSettings;
use crate::net::Address;
use crate::sentinel::id::VoterId;
use crate::sentinel::monitor::{Event, Policy, Sabotage};
use crate::sentinel::state::GroupState;

pub type Millis = u64;

const DOWN_AFTER: Millis = 400;
const FIRST_FAULT: Millis = 20;
const LAST_FAULT: Millis = 1500;
const RECOVERY_LIMIT: Millis = 30_000;
/// How long an operator gives a group to recover by itself.
const OPERATOR_DELAY: Millis = 6000;
/// Between two steps of clients and of replication.
pub const TICK: Millis = 10;

pub enum Task {
    Forward(usize),
    Backward(usize),
    Repeat(usize, Box<Event>),
    Inject,
    Undo(Fault),
}

/// Hosts are numbered: the group's servers, a stranger, the voters, and perhaps an observer.
pub struct World {
    pub rng: fastrand::Rng,
    /// Only differences from it matter, so a run does not depend on it.
    pub base: Instant,
    pub now: Millis,
    pub policy: Policy,
    pub sabotage: Option<Sabotage>,
    pub servers: Vec<Server>,
    pub processes: Vec<Process>,
    pub voters: usize,
    pub crashed: Vec<bool>,
    pub frozen: Vec<bool>,
    /// For each host, a bit for each host that its packets do not reach.
    pub cuts: Vec<u16>,
    pub weather: Weather,
    /// Added to every save. Healing does not end it.
    pub disk_delay: Millis,
    pub addresses_move: bool,
    pub may_lose_a_file: bool,
    /// For each server, when it last had `min-replicas-to-write` replicas.
    pub had_replicas_at: Vec<Millis>,
    pub connections: Vec<Connection>,
    pub live_connections: Vec<usize>,
    pub writes: Write,
    pub checker: Checker,
    /// One slot for each millisecond to come.
    agenda: VecDeque<Vec<Task>>,
    faults_pending: usize,
    uniques: u64,
    is_traced: bool,
}

/// The size of a world, and the settings of its voters.
pub struct Plan {
    pub servers: usize,
    pub voters: usize,
    pub observers: usize,
    pub policy: Policy,
}

impl World {
    pub fn random(seed: u64, sabotage: Option<Sabotage>, is_traced: bool) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let voters = [3, 3, 3, 3, 3, 4, 4, 5, 6, 7][rng.usize(..10)];
        let (servers, observers) = ([2, 3, 3, 3, 4][rng.usize(..5)], usize::from(rng.u8(..4) == 0));
        let policy = random_policy(&mut rng, voters, servers);
        let mut world =
            Self::new(Plan { servers, voters, observers, policy }, rng.fork(), is_traced);
        let (can_rewrite, flushes) = (rng.u8(..20) > 0, rng.u8(..4) == 0);
        for server in &mut world.servers {
            (server.priority, server.can_rewrite) = (rng.u32(1..4), can_rewrite);
            server.flushes_before_sync = flushes;
        }
        world.sabotage = sabotage;
        world.disk_delay = if rng.u8(..50) == 0 { rng.u64(..1500) } else { 0 };
        world.addresses_move = rng.u8(..8) == 0;
        world.may_lose_a_file = rng.u8(..4) == 0;
        for _ in 0..rng.usize(1..8) {
            world.schedule(rng.u64(FIRST_FAULT..LAST_FAULT), Task::Inject);
        }
        world
    }

    pub fn new(plan: Plan, mut rng: fastrand::Rng, is_traced: bool) -> Self {
        let Plan { servers, voters, observers, mut policy } = plan;
        let ids: Vec<VoterId> =
            (0..voters + observers).map(|_| VoterId::random(&mut rng)).collect();
        let (first_voter, hosts) = (servers + 1, servers + 1 + ids.len());
        let state = GroupState {
            master: Some(address(0)),
            replicas: (1..servers).map(address).collect(),
            voters: (0..voters).map(|voter| (ids[voter], address(first_voter + voter))).collect(),
            ..GroupState::default()
        };
        policy.master.sentinels = (first_voter..first_voter + voters).map(address).collect();
        let members = (0..servers).map(|index| Server::new(index, 1));
        Self {
            base: Instant::now(),
            now: 0,
            policy,
            sabotage: None,
            servers: members.chain([Server::stranger(servers)]).collect(),
            processes: ids.iter().map(|&id| Process::new(id, state.clone())).collect(),
            voters,
            crashed: (0..hosts).map(|host| host == servers).collect(),
            frozen: vec![false; hosts],
            cuts: vec![0; hosts],
            weather: Weather::default(),
            disk_delay: 0,
            addresses_move: false,
            may_lose_a_file: false,
            had_replicas_at: vec![0; servers + 1],
            connections: Vec::new(),
            live_connections: Vec::new(),
            writes: 0,
            checker: Checker::default(),
            agenda: VecDeque::new(),
            faults_pending: 0,
            uniques: 100,
            is_traced,
            rng,
        }
    }

    pub fn start(mut self) -> Self {
        let (servers, voters) = (self.stranger(), self.voters);
        self.trace(format_args!("{servers} servers, {voters} voters, {:?}", self.policy));
        (0..self.processes.len()).for_each(|process| self.start_process(process));
        self
    }

    pub fn run_for(&mut self, time: Millis) {
        (0..time).for_each(|_| self.step());
    }

    /// Runs until every fault is undone and the group has recovered, and checks its data.
    pub fn finish(mut self) -> Result<Tally, Violation> {
        let began_at = self.now;
        while self.checker.violation.is_none() {
            self.step();
            if self.faults_pending == 0
                && self.now.is_multiple_of(TICK)
                && let Some(master) = self.agreed_master()
            {
                self.checker.require_all_writes(master, &self.servers[master]);
                break;
            }
            if self.now >= OPERATOR_DELAY && self.now.is_multiple_of(1000) {
                self.rescue();
            }
            self.checker.require(self.now < began_at + RECOVERY_LIMIT, Violation::NoRecovery);
        }
        self.servers.iter().for_each(|server| self.trace(format_args!("{server:?}")));
        self.checker.violation.map_or(Ok(self.checker.tally), Err)
    }

    fn step(&mut self) {
        self.now += 1;
        for task in self.agenda.pop_front().unwrap_or_default() {
            self.perform(task);
        }
        for process in 0..self.processes.len() {
            if self.processes[process].wake_at <= self.now
                && self.is_running(self.process_host(process))
            {
                self.step_process(process);
            }
        }
        if self.now.is_multiple_of(TICK) {
            self.write();
            self.replicate();
        }
    }

    fn perform(&mut self, task: Task) {
        self.faults_pending -= usize::from(matches!(task, Task::Inject | Task::Undo(_)));
        match task {
            Task::Forward(connection) => self.forward(connection),
            Task::Backward(connection) => self.backward(connection),
            Task::Repeat(process, event) if self.is_running(self.process_host(process)) => {
                self.deliver(process, *event);
            }
            Task::Repeat(..) => {}
            Task::Inject => self.inject_fault(),
            Task::Undo(fault) => self.undo(fault),
        }
    }

    pub fn schedule(&mut self, at: Millis, task: Task) {
        self.faults_pending += usize::from(matches!(task, Task::Inject | Task::Undo(_)));
        let slot = (at - self.now - 1) as usize;
        if self.agenda.len() <= slot {
            self.agenda.resize_with(slot + 1, Vec::new);
        }
        self.agenda[slot].push(task);
    }

    /// The server that every process lets writes through to, and every other server follows.
    fn agreed_master(&self) -> Option<usize> {
        let master = self.members().position(|server| server.role == Role::Master)?;
        let followers = self.members().filter(|server| server.sync == Sync::Linked(master));
        let is_routed = |process| self.open_route(process).is_some_and(|(to, _)| to == master);
        (followers.count() == self.stranger() - 1 && (0..self.processes.len()).all(is_routed))
            .then_some(master)
    }

    /// The group's own servers.
    pub fn members(&self) -> impl Iterator<Item = &Server> {
        self.servers[..self.stranger()].iter()
    }

    pub fn stranger(&self) -> usize {
        self.servers.len() - 1
    }

    pub fn hosts(&self) -> usize {
        self.crashed.len()
    }

    pub fn process_host(&self, process: usize) -> usize {
        self.servers.len() + process
    }

    pub fn is_running(&self, host: usize) -> bool {
        !self.crashed[host] && !self.frozen[host]
    }

    pub fn unique(&mut self) -> u64 {
        self.uniques += 1;
        self.uniques
    }

    pub fn trace(&self, line: fmt::Arguments) {
        if self.is_traced {
            println!("{:6} {line}", self.now);
        }
    }
}

fn address(host: usize) -> Address {
    Address::new(HOST, home_port(host))
}

pub fn plain_policy(ack_replicas: usize) -> Policy {
    let down_after = Duration::from_millis(DOWN_AFTER);
    Policy {
        name: "m".to_owned(),
        nodes: Vec::new(),
        master: MasterSettings {
            down_after,
            failover_timeout: 10 * down_after,
            write_lease: down_after * 3 / 4,
            ..MasterSettings::default()
        },
        min_replicas: 0,
        max_lag: Duration::from_secs(1),
        ack_replicas,
        hold: Duration::from_secs(10),
    }
}

fn random_policy(rng: &mut fastrand::Rng, voters: usize, servers: usize) -> Policy {
    let mut policy = plain_policy([0, 1, 1, 2][rng.usize(..4)].min(servers - 1));
    policy.nodes = match rng.u8(..8) {
        0 => vec![Address::new(HOST, BALANCER)],
        1 => vec![Address::new(HOST, FIRST_ALIAS + rng.u16(..servers as u16))],
        2 => (0..servers).map(address).collect(),
        _ => Vec::new(),
    };
    policy.min_replicas = usize::from(rng.u8(..4) == 0);
    let settings = &mut policy.master;
    (settings.quorum, settings.parallel_syncs) = (rng.usize(1..=voters / 2 + 1), rng.usize(1..=2));
    settings.fast_failover = rng.bool();
    if rng.bool() {
        settings.write_lease = Duration::ZERO;
    }
    policy
}
