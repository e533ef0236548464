//! A model of one Redis server: its role, its history and its data.

use super::world::Millis;
use crate::resp::{AttachedReplica, Info, ServerRole, Upstream, UpstreamLink};
use crate::sentinel::monitor::{NOWHERE, Order};

pub const HOST: &str = "127.0.0.1";

/// Numbered in the order in which they were made. Each advances the offset by one.
pub type Write = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Master,
    /// Of the server with this index, or of none.
    Replica(Option<usize>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sync {
    /// It tries to connect at this time.
    Idle(Millis),
    /// A full sync ends at this time.
    Loading(Millis),
    Linked,
}

#[derive(Debug)]
pub struct Server {
    pub run: u64,
    pub role: Role,
    /// The role that it restarts with.
    pub configured: Role,
    pub priority: u32,
    pub sync: Sync,
    pub has_synced: bool,
    pub history: u64,
    pub previous: Option<(u64, usize)>,
    pub data: Vec<Write>,
    /// How much its master knows it to hold.
    pub acknowledged: usize,
    /// Positions in `data` of writes whose clients wait for replicas.
    pub unconfirmed: Vec<usize>,
    pub paused_until: Millis,
    /// It restarted empty as a master, and no monitor has given it an order since.
    pub is_unnoticed: bool,
    /// It restarted before its role was written down, and has been given no other since.
    pub forgot_role: bool,
}

pub fn port_of(server: usize) -> u16 {
    server as u16 + 1
}

impl Server {
    pub fn new(index: usize, priority: u32) -> Self {
        let role = if index == 0 { Role::Master } else { Role::Replica(Some(0)) };
        Self {
            run: index as u64,
            role,
            configured: role,
            priority,
            sync: if index == 0 { Sync::Idle(0) } else { Sync::Linked },
            has_synced: index != 0,
            history: 0,
            previous: None,
            data: vec![0],
            acknowledged: 1,
            unconfirmed: Vec::new(),
            paused_until: 0,
            is_unnoticed: false,
            forgot_role: false,
        }
    }

    /// `unique` serves as a run id and as the id of a new history.
    pub fn restart(&mut self, now: Millis, unique: u64) {
        self.forgot_role |= self.role != self.configured;
        (self.run, self.role) = (unique, self.configured);
        (self.sync, self.has_synced, self.paused_until) = (Sync::Idle(now), false, 0);
        self.unconfirmed.clear();
        self.previous = None;
        self.is_unnoticed = self.data.is_empty() && self.role == Role::Master;
        if self.data.is_empty() {
            self.history = unique;
        } else if self.role == Role::Master {
            self.branch(unique);
        }
    }

    pub fn branch(&mut self, history: u64) {
        self.previous = Some((std::mem::replace(&mut self.history, history), self.data.len()));
    }

    /// Returns whether its replicas are disconnected.
    pub fn obey(&mut self, order: &Order, now: Millis, unique: u64) -> bool {
        let role = match order {
            Order::Promote => Role::Master,
            Order::Follow(master) => Role::Replica(Some(usize::from(master.port) - 1)),
            Order::Fence => Role::Replica(None),
            Order::DropReplicas => return true,
            Order::PauseWrites(time) => {
                self.paused_until = now + time.as_millis() as Millis;
                self.role
            }
            Order::ResumeWrites => {
                self.paused_until = 0;
                self.role
            }
            Order::RewriteConfig => {
                self.configured = self.role;
                self.role
            }
            Order::DropClients | Order::KillScript | Order::ReadOnly(_) => self.role,
        };
        if std::mem::replace(&mut self.role, role) == role {
            return false;
        }
        if role == Role::Master {
            self.branch(unique);
            self.has_synced = false;
        }
        (self.sync, self.is_unnoticed, self.forgot_role) = (Sync::Idle(now), false, false);
        self.unconfirmed.clear();
        true
    }

    pub fn can_feed(&self) -> bool {
        self.role == Role::Master || self.sync == Sync::Linked
    }

    pub fn can_continue_from(&self, master: &Self) -> bool {
        let shared = match master.previous {
            _ if master.history == self.history => master.data.len(),
            Some((history, length)) if history == self.history => length,
            _ => return false,
        };
        self.data.len() <= shared
    }

    pub fn info(&self, index: usize, all: &[Self]) -> Info {
        let is_attached =
            |it: &Self| it.role == Role::Replica(Some(index)) && it.sync == Sync::Linked;
        let attached = all.iter().enumerate().filter(|it| is_attached(it.1));
        let listing = |(index, replica): (usize, &Self)| AttachedReplica {
            host: HOST.to_owned(),
            port: port_of(index),
            online: true,
            offset: replica.acknowledged as u64,
            lag: 0,
        };
        let upstream = |master: Option<usize>| Upstream {
            host: HOST.to_owned(),
            port: master.map_or(NOWHERE.1, port_of),
            link: match (self.sync, self.has_synced) {
                (Sync::Linked, _) => UpstreamLink::Up,
                (_, true) => UpstreamLink::Down(0),
                (_, false) => UpstreamLink::NeverUp,
            },
            syncing: matches!(self.sync, Sync::Loading(_)),
            priority: self.priority,
            ..Upstream::default()
        };
        let (role, upstream) = match self.role {
            Role::Master => (ServerRole::Master, None),
            Role::Replica(master) => (ServerRole::Replica, Some(upstream(master))),
        };
        Info {
            run_id: self.run.to_string(),
            keys: self.data.len() as u64,
            role: Some(role),
            replicas: attached.map(listing).collect(),
            upstream,
            replication_id: self.history.to_string(),
            offset: self.data.len() as u64,
            previous_history: self.previous.map(|(id, length)| (id.to_string(), length as u64)),
            ..Info::default()
        }
    }
}
