//! Clients that write through the gate, and replication between the modelled servers.

use super::checker::{Excuse, Violation};
use super::server::{Role, Server, Sync, Write};
use super::world::{Millis, World};
use crate::routing::Verdict;

/// Stands for the second that a real replica waits before it tries again.
const RETRY: Millis = 150;
const FULL_SYNC: Millis = 60;

impl World {
    /// One client sends one write through a random process, if that would let it pass.
    pub fn write(&mut self) {
        let process = self.rng.usize(..self.processes.len());
        let Some((server, epoch)) = self.open_route(process) else { return };
        let master = &self.servers[server];
        if !self.is_path_open(self.process_host(process), server) || !master.takes_writes(self.now)
        {
            return;
        }
        let lease = self.policy.master.write_lease.as_millis() as Millis;
        self.checker.on_write(self.now, process, server, epoch, lease);
        let max_lag = self.policy.max_lag.as_millis() as Millis;
        let had_replicas = self.now <= self.had_replicas_at[server] + max_lag;
        self.checker.require(had_replicas, Violation::NoReplicas(process));
        self.writes += 1;
        if std::mem::take(&mut self.servers[server].is_unnoticed) {
            // It is trusted, so its history is now the group's.
            let history = self.servers[server].history;
            self.servers
                .iter_mut()
                .for_each(|other| other.lacks_history &= other.history != history);
        }
        let master = &mut self.servers[server];
        master.data.push(self.writes);
        master.unconfirmed.push((self.writes, master.offset()));
    }

    /// The server that a process would let a write through to, and its config epoch.
    pub fn open_route(&self, index: usize) -> Option<(usize, u64)> {
        let process = &self.processes[index];
        let monitor =
            process.monitor.as_ref().filter(|_| self.is_running(self.process_host(index)))?;
        let shard = monitor.table().shards.pop()?;
        let server = self.server_at(shard.master?.socket.port())?;
        let is_open = shard.gate.verdict(process.clock(self.base, self.now)) == Verdict::Open;
        // A restart breaks the data plane's connections, and a new one waits to be confirmed.
        let is_confirmed =
            shard.history == crate::routing::history_of(&self.servers[server].run.to_string());
        (is_open && is_confirmed).then_some((server, shard.epoch))
    }

    pub fn replicate(&mut self) {
        for index in 0..self.servers.len() {
            let Role::Replica(port) = self.servers[index].role else { continue };
            let Some(master) = self.server_at(port) else { continue };
            if self.is_path_open(master, index) && self.rng.u8(..4) > 0 {
                self.pull(index, master);
            }
        }
        for master in 0..self.servers.len() {
            self.acknowledge(master);
            if self.replicas_of(master).count() >= self.policy.min_replicas {
                self.had_replicas_at[master] = self.now + super::world::TICK;
            }
        }
    }

    fn replicas_of(&self, master: usize) -> impl Iterator<Item = &Server> + Clone {
        self.servers.iter().filter(move |server| server.sync == Sync::Linked(master))
    }

    fn pull(&mut self, index: usize, from: usize) {
        let (now, can_answer) = (self.now, self.is_path_open(index, from));
        let Ok([replica, master]) = self.servers.get_disjoint_mut([index, from]) else { return };
        match replica.sync {
            Sync::Linked(_) => {
                replica.data.extend_from_slice(&master.data[replica.data.len()..]);
                if can_answer {
                    replica.acknowledged = replica.offset();
                }
                return;
            }
            Sync::Idle(at) | Sync::Receiving(_, at)
                if now < at.max(replica.loading_until) || !can_answer =>
            {
                return;
            }
            Sync::Idle(_) if !master.can_feed(now) => {
                return replica.sync = Sync::Idle(now + RETRY);
            }
            Sync::Idle(_) if !replica.can_continue_from(master) => {
                replica.sync = Sync::Receiving(from, now + FULL_SYNC);
                if replica.flushes_before_sync {
                    self.drop_data(index, from);
                }
                return;
            }
            Sync::Idle(_) if replica.history == master.history => {}
            Sync::Idle(_) => replica.branch(master.history),
            Sync::Receiving(..) => {
                let (history, base, data) = (master.history, master.base, master.data.clone());
                self.drop_data(index, from);
                let replica = &mut self.servers[index];
                (replica.history, replica.base, replica.data) = (history, base, data);
            }
        }
        let is_in_vain = self.servers[from].is_unnoticed && self.servers[from].previous.is_none();
        let replica = &mut self.servers[index];
        (replica.sync, replica.has_synced, replica.acknowledged) = (Sync::Linked(from), true, 0);
        (replica.is_flushed, replica.is_from_disk) = (false, false);
        replica.lacks_history = is_in_vain;
        self.drop_replicas(index);
    }

    /// For a full sync from `master`. As in Redis, its own replicas are cut off first.
    fn drop_data(&mut self, index: usize, master: usize) {
        self.trace(format_args!("server {index} drops its data to sync from {master}"));
        self.drop_replicas(index);
        let replica = &mut self.servers[index];
        let dropped = std::mem::take(&mut replica.data);
        (replica.base, replica.previous, replica.is_flushed, replica.has_synced) =
            (0, None, true, false);
        let (forgot_role, is_from_disk) = (replica.forgot_role, replica.is_from_disk);
        let master = &self.servers[master];
        if master.is_from_disk && master.is_append_only && master.previous.is_none() {
            let own = dropped.iter().filter(|_| is_from_disk);
            let others = self.servers.iter().filter(|it| it.is_from_disk).flat_map(|it| &it.data);
            let is_in_memory =
                |write| self.servers.iter().any(|it| !it.is_from_disk && it.holds(write));
            for &write in
                own.chain(others).filter(|&&write| !is_in_memory(write) && !master.holds(write))
            {
                self.checker.excuse(write, Excuse::SnapshotGaveWayToALog);
            }
        }
        // A replica passes on what it has just got from such a master.
        let source = match master.sync {
            Sync::Linked(source) => &self.servers[source],
            _ => master,
        };
        let excuse = match source.is_unnoticed || master.is_stranger {
            _ if forgot_role => Excuse::RewriteFailed,
            true => Excuse::SyncedBeforeAnyPeerCame,
            false => return,
        };
        for write in dropped.into_iter().filter(|&write| !has_proof(&self.servers, write)) {
            self.checker.excuse(write, excuse);
        }
    }

    pub fn drop_replicas(&mut self, master: usize) {
        for replica in &mut self.servers {
            if matches!(replica.sync, Sync::Linked(from) | Sync::Receiving(from, _) if from == master)
            {
                replica.sync = Sync::Idle(self.now + self.rng.u64(..RETRY));
            }
        }
    }

    fn acknowledge(&mut self, master: usize) {
        while let Some(&(write, offset)) = self.servers[master].unconfirmed.first() {
            let holders = self.replicas_of(master).filter(|replica| replica.acknowledged >= offset);
            let is_unfenced = holders.clone().any(|replica| replica.forgot_role);
            if holders.count() < self.policy.ack_replicas || !self.is_running(master) {
                return;
            }
            self.servers[master].unconfirmed.remove(0);
            self.checker.on_acknowledged(write, self.policy.is_strict());
            if is_unfenced {
                self.checker.excuse(write, Excuse::RewriteFailed);
            }
        }
    }

    /// `server` is about to crash.
    pub fn excuse_unread_history(&mut self, server: usize) {
        let Server { is_unread: true, history, data, .. } = &self.servers[server] else { return };
        let is_elsewhere =
            |write| self.servers.iter().any(|it| it.history != *history && it.holds(write));
        data.iter()
            .filter(|&&write| !is_elsewhere(write))
            .for_each(|&write| self.checker.hide(write));
    }

    /// A server that held `held` has crashed.
    pub fn excuse_last_copies(&mut self, held: &[Write]) {
        for &write in held {
            if !self.servers.iter().any(|server| server.holds(write)) {
                self.checker.excuse(write, Excuse::EveryCopyLost);
            } else if !has_proof(&self.servers, write) {
                self.checker.excuse(write, Excuse::EveryCopyLostItsHistory);
            }
        }
    }
}

/// Whether some server holds `write`, and can show that it does.
fn has_proof(servers: &[Server], write: Write) -> bool {
    servers.iter().any(|server| server.holds(write) && !server.lacks_history)
}
