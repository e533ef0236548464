//! What goes wrong.

use std::time::Duration;

use super::network::Weather;
use super::server::{Disk, HOST, Role, home_port};
use super::world::{Millis, Task, World};
use crate::sentinel::id::VoterId;
use crate::sentinel::monitor::{Activity, Handover, Manner, Order, Ticket};
use crate::sentinel::state::GroupState;

/// Each is undone after a while, unless healing comes first.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Crash(usize),
    Freeze(usize),
    FullDisk(usize),
    DiskError(usize),
    Cut,
    Weather,
}

/// Where a server goes when it moves.
const AWAY: u16 = 50;

impl World {
    /// The master and whoever leads are hit far more often than chance would have it.
    fn victim(&mut self) -> usize {
        let is_leading = |&process: &usize| {
            let monitor = self.processes[process].monitor.as_ref();
            let report = monitor.and_then(|monitor| monitor.report(self.base));
            report.is_some_and(|report| report.activity != Activity::Idle)
        };
        let leader = (0..self.voters).find(is_leading).map(|process| self.process_host(process));
        let master = self.members().position(|server| server.role == Role::Master);
        let favourite = leader.or(master).filter(|_| self.rng.u8(..3) > 0);
        favourite.unwrap_or_else(|| self.rng.usize(..self.hosts()))
    }

    pub fn inject_fault(&mut self) {
        let (host, process) = (self.victim(), self.rng.usize(..self.processes.len()));
        let is_target = self.is_running(host) && host != self.stranger();
        let fault = match self.rng.u8(..17) {
            0..5 if is_target => self.crash_at_random(host),
            5..7 if is_target => self.freeze(host),
            7..11 => self.cut_at_random(host),
            11 => {
                let (loss, duplication) = (self.rng.u32(..100), self.rng.u32(..500));
                self.weather = Weather { longest_delay: self.rng.u64(..60), loss, duplication };
                Fault::Weather
            }
            12 => {
                self.processes[process].disk_is_full = true;
                Fault::FullDisk(process)
            }
            13 => {
                let jump = self.rng.u64(..4000);
                self.processes[process].skew += jump;
                self.processes[process].wake_at = self.now;
                return self.trace(format_args!("process {process}: the clock jumps {jump} ms"));
            }
            14 => return self.reset_some_connections(),
            15 if host < self.stranger() => {
                self.servers[host].has_disk_error = true;
                Fault::DiskError(host)
            }
            _ => {
                let manner = if self.rng.bool() { Manner::Lossless } else { Manner::Persistent };
                return self.ask_for_handover(process, manner);
            }
        };
        self.trace(format_args!("{fault:?}"));
        let longest = if self.rng.u8(..4) == 0 { 100 } else { 2000 };
        let ends_at = self.now + self.rng.u64(1..longest);
        self.schedule(ends_at, Task::Undo(fault));
    }

    fn crash_at_random(&mut self, host: usize) -> Fault {
        if let Some(process) = host.checked_sub(self.servers.len()) {
            self.crash_process(process);
            if self.may_lose_a_file && process < self.voters && self.rng.bool() {
                self.lose_state_file(process);
            }
            return Fault::Crash(host);
        }
        let lost = if self.rng.bool() { 0 } else { self.rng.usize(..20) };
        let disks = [Disk::Nothing, Disk::Nothing, Disk::Snapshot(lost), Disk::AppendOnly(lost)];
        let disk = disks[self.rng.usize(..disks.len())];
        self.crash_server(host, disk);
        if self.addresses_move && self.rng.bool() {
            // Replicas sync from whoever is at their master's address, which no peer can prevent.
            let port = self.servers[host].port;
            let is_followed = self
                .members()
                .any(|server| [server.role, server.configured].contains(&Role::Replica(port)));
            let is_reused =
                self.rng.bool() && !is_followed && self.servers[host].role != Role::Master;
            self.move_server(host, is_reused);
        }
        Fault::Crash(host)
    }

    pub fn crash_process(&mut self, process: usize) {
        self.power_off(self.process_host(process));
        self.kill_process(process);
    }

    pub fn crash_server(&mut self, server: usize, disk: Disk) {
        self.trace(format_args!("server {server} crashes, and keeps {disk:?}"));
        self.power_off(server);
        self.drop_replicas(server);
        self.excuse_unread_history(server);
        let held = self.servers[server].data.clone();
        self.servers[server].crash(disk);
        self.excuse_last_copies(&held);
    }

    fn power_off(&mut self, host: usize) {
        self.crashed[host] = true;
        for connection in self.live_connections.clone() {
            if self.connections[connection].target == host {
                self.reset(connection);
            }
        }
    }

    /// It returns under a new id. More than one such loss could be a majority's.
    pub fn lose_state_file(&mut self, index: usize) {
        self.trace(format_args!("process {index} loses its state file"));
        self.may_lose_a_file = false;
        self.checker.on_file_lost(self.processes[index].disk.voted_epoch);
        let process = &mut self.processes[index];
        (process.id, process.disk) = (VoterId::random(&mut self.rng), GroupState::default());
    }

    /// A crashed server gets another address. A stranger may start on its old one.
    pub fn move_server(&mut self, server: usize, is_reused: bool) {
        let (old, stranger) = (self.servers[server].port, self.stranger());
        if old != home_port(server) {
            return;
        }
        self.trace(format_args!("server {server} moves; its address is reused: {is_reused}"));
        self.servers[server].port = old + AWAY;
        self.checker.tally.moves += 1;
        if is_reused && self.crashed[stranger] {
            self.servers[stranger].port = old;
            self.restart_server(stranger, 0);
        }
    }

    /// What an operator does about a group that does not recover: vouches for a server that can
    /// show no history and is taken for a stranger, moves one that no peer has found back to its
    /// address, and forgets the addresses that are out of use.
    pub fn rescue(&mut self) {
        let stranger = self.stranger();
        for server in 0..stranger {
            if self
                .states_at(self.servers[server].port)
                .all(|state| state.as_deref() == Some("stranger"))
            {
                self.checker.tally.rescues = 1;
                self.carry_out(server, &Order::Fence);
            }
        }
        if self.checker.tally.moves == 0 {
            return;
        }
        self.checker.tally.rescues = 1;
        for server in 0..stranger {
            let (home, away) = (home_port(server), home_port(server) + AWAY);
            if self.servers[server].port == away
                && self.states_at(away).all(|state| state.is_none())
            {
                if self.servers[stranger].port == home {
                    self.crash_server(stranger, Disk::Snapshot(0));
                    self.servers[stranger].port = u16::MAX;
                }
                self.crash_server(server, Disk::Snapshot(0));
                self.servers[server].port = home;
                self.restart_server(server, 0);
            }
            let unused = format!("{HOST}:{}", home + away - self.servers[server].port);
            for process in &mut self.processes {
                let now = process.clock(self.base, self.now);
                let _not_known_or_not_now =
                    process.monitor.as_mut().map(|monitor| monitor.forget(now, &unused));
            }
        }
        self.retry_all();
    }

    /// What each peer's status says of the node at `port`.
    fn states_at(&self, port: u16) -> impl Iterator<Item = Option<String>> {
        let monitors =
            self.processes[..self.voters].iter().filter_map(|peer| peer.monitor.as_ref());
        monitors.map(move |monitor| {
            let shard = monitor.status(self.base, Duration::ZERO).shards.pop()?;
            let mut nodes = shard.master.into_iter().chain(shard.replicas);
            nodes.find(|node| node.address == format!("{HOST}:{port}")).map(|node| node.state)
        })
    }

    pub fn freeze(&mut self, host: usize) -> Fault {
        self.frozen[host] = true;
        Fault::Freeze(host)
    }

    /// Parts `host`, and perhaps some others, from the rest: one way or both.
    fn cut_at_random(&mut self, host: usize) -> Fault {
        let company = if self.rng.bool() { self.rng.u16(..) & self.rng.u16(..) } else { 0 };
        let (outwards, inwards) = [(true, true), (true, false), (false, true)][self.rng.usize(..3)];
        self.cut(company | (1 << host), outwards, inwards)
    }

    /// `side` has a bit for each host on it.
    pub fn cut(&mut self, side: u16, outwards: bool, inwards: bool) -> Fault {
        for (host, cuts) in self.cuts.iter_mut().enumerate() {
            match side & (1 << host) != 0 {
                true if outwards => *cuts |= !side,
                false if inwards => *cuts |= side,
                _ => {}
            }
        }
        self.trace(format_args!("hosts {side:#b} are cut: outwards {outwards}, inwards {inwards}"));
        Fault::Cut
    }

    fn reset_some_connections(&mut self) {
        for connection in self.live_connections.clone() {
            if self.rng.u8(..4) == 0 {
                self.reset(connection);
            }
        }
    }

    fn ask_for_handover(&mut self, index: usize, manner: Manner) {
        let is_running = self.is_running(self.process_host(index));
        let process = &mut self.processes[index];
        let now = process.clock(self.base, self.now);
        if let Some(monitor) = process.monitor.as_mut().filter(|_| is_running) {
            let begun = monitor.hand_over(now, Ticket(u64::MAX), Handover { to: None, manner });
            process.wake_at = self.now;
            self.trace(format_args!("process {index}: {manner:?} handover: {begun:?}"));
        }
    }

    pub fn restart_server(&mut self, index: usize, loading_time: Millis) {
        let unique = self.unique();
        self.crashed[index] = false;
        self.servers[index].restart(self.now, unique);
        self.servers[index].loading_until = self.now + loading_time;
    }

    pub fn undo(&mut self, fault: Fault) {
        match fault {
            Fault::Crash(host) if !self.crashed[host] => return,
            Fault::Crash(host) => match host.checked_sub(self.servers.len()) {
                Some(process) => self.start_process(process),
                None => {
                    let is_slow = !self.servers[host].data.is_empty() && self.rng.u8(..4) == 0;
                    let loading_time = if is_slow { self.rng.u64(..1000) } else { 0 };
                    self.restart_server(host, loading_time);
                }
            },
            Fault::Freeze(host) => self.frozen[host] = false,
            Fault::FullDisk(process) => self.processes[process].disk_is_full = false,
            Fault::DiskError(server) => self.servers[server].has_disk_error = false,
            Fault::Cut => self.cuts.fill(0),
            Fault::Weather => self.weather = Weather::default(),
        }
        self.trace(format_args!("{fault:?} ends"));
        self.retry_all();
    }
}
