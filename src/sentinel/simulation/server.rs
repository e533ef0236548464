//! A model of one Redis server: its role, its history and its data.

use super::world::Millis;
use crate::resp::{AttachedReplica, Info, ServerRole, Upstream, UpstreamLink};
use crate::sentinel::monitor::{NOWHERE, Order, Pong};

pub const HOST: &str = "127.0.0.1";

/// Numbered in the order in which they were made. Each advances the offset by one.
pub type Write = u32;

/// Writes change the same few keys, so a key count says nothing about which are held.
const KEYS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Master,
    /// Of whoever has this port.
    Replica(u16),
}

pub const FENCED: Role = Role::Replica(NOWHERE.1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sync {
    /// It tries to connect at this time.
    Idle(Millis),
    /// A full sync from this server ends at this time.
    Receiving(usize, Millis),
    /// To this server.
    Linked(usize),
}

/// What a server's disk gives back after a crash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disk {
    Nothing,
    /// A snapshot that lacks so many of the latest writes. It names its history.
    Snapshot(usize),
    /// An append-only file that lacks so many. It names none.
    AppendOnly(usize),
}

#[derive(Debug)]
pub struct Server {
    pub port: u16,
    pub run: u64,
    pub role: Role,
    /// The role that it restarts with.
    pub configured: Role,
    pub can_rewrite: bool,
    pub priority: u32,
    pub sync: Sync,
    pub has_synced: bool,
    pub history: u64,
    /// The history that this one branched from, and the offset at which it did.
    pub previous: Option<(u64, usize)>,
    pub data: Vec<Write>,
    /// How much of `data` came before offset 0.
    pub base: usize,
    /// The offset that its master knows it to hold.
    pub acknowledged: usize,
    /// Writes whose clients wait for replicas, with their offsets.
    pub unconfirmed: Vec<(Write, usize)>,
    pub paused_until: Millis,
    pub loading_until: Millis,
    pub has_disk_error: bool,
    pub has_dropped_clients: bool,
    pub flushes_before_sync: bool,
    pub is_flushed: bool,
    pub is_append_only: bool,
    /// Its data came from an append-only file, so nothing shows how recent it is.
    pub lacks_history: bool,
    /// It has restarted, and has not synced since.
    pub is_from_disk: bool,
    /// It restarted as a master, and no peer has had the chance to fence it.
    pub is_unnoticed: bool,
    /// It restarted as a master, and no peer has read its `INFO` since.
    pub is_unread: bool,
    /// It restarted in a role that it could not write down, and has been given no other since.
    pub forgot_role: bool,
    /// It belongs to another group.
    pub is_stranger: bool,
}

impl Server {
    pub fn new(index: usize, priority: u32) -> Self {
        let role = if index == 0 { Role::Master } else { Role::Replica(home_port(0)) };
        Self {
            port: home_port(index),
            run: index as u64,
            role,
            configured: role,
            can_rewrite: true,
            priority,
            sync: if index == 0 { Sync::Idle(0) } else { Sync::Linked(0) },
            has_synced: index != 0,
            history: 0,
            previous: None,
            data: vec![0],
            base: 0,
            acknowledged: 1,
            unconfirmed: Vec::new(),
            paused_until: 0,
            loading_until: 0,
            has_disk_error: false,
            has_dropped_clients: false,
            flushes_before_sync: false,
            is_flushed: false,
            is_append_only: false,
            lacks_history: false,
            is_from_disk: false,
            is_unnoticed: false,
            is_unread: false,
            forgot_role: false,
            is_stranger: false,
        }
    }

    /// A master with data of its own.
    pub fn stranger(index: usize) -> Self {
        let (role, data, sync) = (Role::Master, vec![0; 500], Sync::Idle(0));
        let (port, history) = (u16::MAX, 99);
        Self {
            port,
            role,
            configured: role,
            sync,
            history,
            data,
            is_stranger: true,
            ..Self::new(index, 1)
        }
    }

    pub fn offset(&self) -> usize {
        self.data.len() - self.base
    }

    pub fn holds(&self, write: Write) -> bool {
        self.data.binary_search(&write).is_ok()
    }

    pub fn takes_writes(&self, now: Millis) -> bool {
        self.role == Role::Master
            && self.paused_until.max(self.loading_until) <= now
            && !self.has_disk_error
    }

    pub fn crash(&mut self, disk: Disk) {
        // A snapshot from before its history began would name another.
        let floor = self.base + self.previous.map_or(0, |(_, offset)| offset);
        let kept = match disk {
            Disk::Nothing => 0,
            Disk::Snapshot(lost) => self.data.len().saturating_sub(lost).max(floor),
            Disk::AppendOnly(lost) => self.data.len().saturating_sub(lost).max(1),
        };
        self.data.truncate(kept);
        self.is_append_only = matches!(disk, Disk::AppendOnly(_));
        self.lacks_history |= self.is_append_only;
        self.sync = Sync::Idle(0);
    }

    /// `unique` serves as a run id and as the id of a new history.
    pub fn restart(&mut self, now: Millis, unique: u64) {
        self.forgot_role |= self.role != self.configured && !self.can_rewrite;
        (self.run, self.role) = (unique, self.configured);
        (self.sync, self.has_synced, self.paused_until) = (Sync::Idle(now), false, 0);
        (self.previous, self.is_flushed, self.is_from_disk) = (None, false, true);
        self.unconfirmed.clear();
        self.is_unnoticed = self.role == Role::Master;
        self.is_unread = self.is_unnoticed;
        if self.data.is_empty() || self.is_append_only {
            (self.history, self.base) = (unique, self.data.len());
        } else if self.role == Role::Master {
            self.branch(unique);
        }
    }

    pub fn branch(&mut self, history: u64) {
        self.previous = Some((std::mem::replace(&mut self.history, history), self.offset()));
    }

    /// Returns whether its replicas are disconnected, or its error.
    pub fn obey(&mut self, order: &Order, now: Millis, unique: u64) -> Result<bool, &'static str> {
        if now < self.loading_until {
            return Err("LOADING");
        }
        let mut role = self.role;
        match order {
            Order::Promote => role = Role::Master,
            Order::Follow(master) => role = Role::Replica(master.port),
            Order::Fence => role = FENCED,
            Order::DropReplicas => return Ok(true),
            Order::PauseWrites(time) => self.paused_until = now + time.as_millis() as Millis,
            Order::ResumeWrites => self.paused_until = 0,
            Order::RewriteConfig if self.can_rewrite => self.configured = role,
            Order::RewriteConfig => return Err("ERR The server is running without a config file"),
            Order::DropClients => self.has_dropped_clients = true,
            Order::KillScript | Order::ReadOnly(_) => {}
        }
        if std::mem::replace(&mut self.role, role) == role {
            return Ok(false);
        }
        if role == Role::Master {
            self.branch(unique);
            (self.has_synced, self.is_flushed) = (false, false);
        }
        (self.sync, self.is_unnoticed, self.forgot_role) = (Sync::Idle(now), false, false);
        self.unconfirmed.clear();
        Ok(true)
    }

    pub fn can_feed(&self, now: Millis) -> bool {
        now >= self.loading_until
            && (self.role == Role::Master || matches!(self.sync, Sync::Linked(_)))
    }

    pub fn can_continue_from(&self, master: &Self) -> bool {
        let shared = match master.previous {
            _ if master.history == self.history => master.offset(),
            Some((history, offset)) if history == self.history => offset,
            _ => return false,
        };
        !self.is_flushed && self.offset() <= shared
    }

    pub fn pong(&self) -> Pong {
        if self.has_disk_error { Pong::DiskError(Default::default()) } else { Pong::Serving }
    }

    pub fn info(&self, index: usize, all: &[Self], now: Millis) -> Info {
        let listing = |replica: &Self| AttachedReplica {
            host: HOST.to_owned(),
            port: replica.port,
            online: true,
            offset: replica.acknowledged as u64,
            lag: 0,
        };
        let upstream = |port: u16| Upstream {
            host: HOST.to_owned(),
            port,
            link: match (self.sync, self.has_synced) {
                (Sync::Linked(_), _) => UpstreamLink::Up,
                (_, true) => UpstreamLink::Down(0),
                (_, false) => UpstreamLink::NeverUp,
            },
            syncing: matches!(self.sync, Sync::Receiving(..)),
            priority: self.priority,
            ..Upstream::default()
        };
        let (role, upstream) = match self.role {
            Role::Master => (ServerRole::Master, None),
            Role::Replica(port) => (ServerRole::Replica, Some(upstream(port))),
        };
        let info = Info {
            run_id: self.run.to_string(),
            config_file: if self.is_stranger { "/other".to_owned() } else { String::new() },
            append_only: self.is_append_only,
            role: Some(role),
            upstream,
            ..Info::default()
        };
        if now < self.loading_until {
            return Info { loading: true, replication_id: format!("blank-{}", self.run), ..info };
        }
        Info {
            keys: self.data.len().min(KEYS) as u64,
            unsaved_changes: self.data.len() as u64,
            save_failed: self.has_disk_error,
            is_flushed: self.is_flushed,
            replicas: all
                .iter()
                .filter(|other| other.sync == Sync::Linked(index))
                .map(listing)
                .collect(),
            replication_id: self.history.to_string(),
            offset: self.offset() as u64,
            previous_history: self.previous.map(|(id, offset)| (id.to_string(), offset as u64)),
            ..info
        }
    }
}

/// Where a host begins.
pub fn home_port(host: usize) -> u16 {
    host as u16 + 1
}
