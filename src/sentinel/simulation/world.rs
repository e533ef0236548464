//! The hosts, and the time that passes for them.

use std::collections::VecDeque;
use std::fmt;
use std::time::{Duration, Instant};

use super::checker::{Checker, Tally, Violation};
use super::faults::Fault;
use super::network::{Connection, Weather};
use super::process::Process;
use super::server::{HOST, Role, Server, Sync, Write, port_of};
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
/// Between two steps of clients and of replication.
const TICK: Millis = 10;

pub enum Task {
    Forward(usize),
    Backward(usize),
    Repeat(usize, Box<Event>),
    Inject,
    Undo(Fault),
}

/// Hosts are numbered: servers first, then voters, then perhaps an observer. A host's port is its
/// number plus one.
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

impl World {
    pub fn new(seed: u64, sabotage: Option<Sabotage>, is_traced: bool) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let voters = [3, 3, 3, 3, 3, 4, 4, 5, 6, 7][rng.usize(..10)];
        let (servers, processes) =
            ([2, 3, 3, 3, 4][rng.usize(..5)], voters + usize::from(rng.u8(..4) == 0));
        let address = |host: usize| Address::new(HOST, port_of(host));
        let ids: Vec<VoterId> = (0..processes).map(|_| VoterId::random(&mut rng)).collect();
        let state = GroupState {
            master: Some(address(0)),
            replicas: (1..servers).map(address).collect(),
            voters: (0..voters).map(|voter| (ids[voter], address(servers + voter))).collect(),
            ..GroupState::default()
        };
        let hosts = servers + processes;
        Self {
            base: Instant::now(),
            now: 0,
            policy: random_policy(&mut rng, voters, servers),
            sabotage,
            servers: (0..servers).map(|index| Server::new(index, rng.u32(1..4))).collect(),
            processes: ids.iter().map(|&id| Process::new(id, state.clone(), servers)).collect(),
            voters,
            crashed: vec![false; hosts],
            frozen: vec![false; hosts],
            cuts: vec![0; hosts],
            weather: Weather::default(),
            disk_delay: if rng.u8(..50) == 0 { rng.u64(..1500) } else { 0 },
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

    pub fn run(mut self) -> Result<Tally, Violation> {
        self.trace(format_args!(
            "{} servers, {} voters, {:?}",
            self.servers.len(),
            self.voters,
            self.policy
        ));
        (0..self.processes.len()).for_each(|process| self.start_process(process));
        for _ in 0..self.rng.usize(1..8) {
            let at = self.rng.u64(FIRST_FAULT..LAST_FAULT);
            self.schedule(at, Task::Inject);
        }
        while self.checker.violation.is_none() {
            self.step();
            if self.faults_pending == 0
                && self.now.is_multiple_of(TICK)
                && let Some(master) = self.agreed_master()
            {
                self.checker.require_all_writes(master, &self.servers[master].data);
                break;
            }
            self.checker.require(self.now < RECOVERY_LIMIT, Violation::NoRecovery);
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
        let master = self.servers.iter().position(|it| it.role == Role::Master)?;
        let follows =
            |it: &Server| it.role == Role::Replica(Some(master)) && it.sync == Sync::Linked;
        let is_agreed = self.servers.iter().filter(|it| follows(it)).count()
            == self.servers.len() - 1
            && (0..self.processes.len()).all(|process| self.open_route(process) == Some(master));
        is_agreed.then_some(master)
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

    pub fn voter_ids(&self) -> Vec<VoterId> {
        self.processes[..self.voters].iter().map(|it| it.id).collect()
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

fn random_policy(rng: &mut fastrand::Rng, voters: usize, servers: usize) -> Policy {
    let down_after = Duration::from_millis(DOWN_AFTER);
    Policy {
        name: "m".to_owned(),
        nodes: Vec::new(),
        master: MasterSettings {
            fast_failover: false,
            stale_reads: true,
            sentinels: Vec::new(),
            quorum: rng.usize(1..=voters / 2 + 1),
            down_after,
            failover_timeout: 10 * down_after,
            parallel_syncs: rng.usize(1..=2),
            write_lease: if rng.bool() { down_after * 3 / 4 } else { Duration::ZERO },
            ..MasterSettings::default()
        },
        min_replicas: 0,
        max_lag: Duration::from_secs(10),
        ack_replicas: [0, 1, 1, 2][rng.usize(..4)].min(servers - 1),
        hold: Duration::from_secs(10),
    }
}
