//! A modelled server: its connections, and its history of effects.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Instant;

use super::pops::News;
use crate::net::memory::Wire;
use crate::resp::{self, Protocol};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    Write {
        key: String,
        id: u64,
    },
    Message {
        channel: String,
        text: String,
    },
    Push(String),
    Pop(String),
    /// A replica applies so many of the effects that follow together, or none.
    Transaction(usize),
}

pub type Words = Vec<String>;

#[derive(Debug)]
pub enum Blocked {
    Pop {
        key: String,
        until: Option<Instant>,
    },
    Wait {
        replicas: usize,
        offset: usize,
        until: Option<Instant>,
    },
    /// Nothing more is read, as in a pause.
    Stall {
        until: Instant,
    },
}

/// What a connection has been told to be.
#[derive(Debug, Default)]
pub struct State {
    pub user: Option<String>,
    pub database: String,
    pub protocol: Protocol,
    /// The steps of an open transaction, and whether one was refused.
    pub queued: Option<(Vec<Words>, bool)>,
    /// The length of each watched key.
    pub watched: Vec<(String, usize)>,
    pub channels: BTreeSet<String>,
    pub is_asking: bool,
    pub is_tracking: bool,
}

#[derive(Debug)]
pub struct Connection {
    pub wire: Wire,
    pub input: Vec<u8>,
    pub output: Vec<u8>,
    pub state: State,
    pub blocked: Option<Blocked>,
    pub is_closing: bool,
    /// The pop that its next trailer speaks for, by its number among the blocking pops.
    pub last_pop: Option<usize>,
    pub news: Vec<News>,
}

impl Connection {
    pub fn new(wire: Wire) -> Self {
        wire.establish();
        let (input, output, state, news) = Default::default();
        Self { wire, input, output, state, blocked: None, is_closing: false, last_pop: None, news }
    }

    pub fn push(&mut self, words: [&str; 2], last: &[u8]) {
        self.state.protocol.put_push(&mut self.output, 3);
        words.iter().for_each(|word| resp::put_bulk(&mut self.output, word));
        self.output.extend_from_slice(last);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Up,
    /// It answers `LOADING`.
    Loading,
    /// It works and replicates, but only its replicas hear from it.
    CutOff,
    Frozen,
    Dead,
}

#[derive(Debug)]
pub struct Node {
    pub socket: SocketAddr,
    pub health: Health,
    /// When it is up again.
    pub recovers_at: Instant,
    pub is_master: bool,
    pub connections: Vec<Connection>,
    pub history: Vec<Effect>,
    pub history_id: u64,
    /// The history that this one branched from, and where.
    pub branch: (u64, usize),
    pub backlog_start: usize,
}

impl Node {
    pub fn new(port: u16, is_master: bool, now: Instant) -> Self {
        Self {
            socket: SocketAddr::from(([127, 0, 0, 1], port)),
            health: Health::Up,
            recovers_at: now,
            is_master,
            connections: Vec::new(),
            history: Vec::new(),
            history_id: 1,
            branch: (0, 0),
            backlog_start: 0,
        }
    }

    pub fn answers(&self) -> bool {
        matches!(self.health, Health::Up | Health::Loading)
    }

    pub fn works(&self) -> bool {
        self.answers() || self.health == Health::CutOff
    }

    /// Drops every connection, with whatever it had not sent yet.
    pub fn drop_connections(&mut self) {
        self.connections.drain(..).for_each(|connection| connection.wire.reset());
    }

    pub fn publish(&mut self, channel: &str, text: &str) -> usize {
        let listeners = self
            .connections
            .iter_mut()
            .filter(|connection| connection.state.channels.contains(channel));
        let tell = |listener: &mut Connection| {
            listener.push(["message", channel], &resp::bulk(text));
            listener.news.extend(text.starts_with('-').then(|| News::Trailer(text.into())));
        };
        listeners.map(tell).count()
    }

    pub fn replication_info(&self) -> String {
        let role = if self.is_master { "master" } else { "slave" };
        format!(
            "role:{role}\r\nmaster_replid:{}\r\nmaster_replid2:{}\r\nmaster_repl_offset:{}\r\n\
             second_repl_offset:{}\r\nrepl_backlog_first_byte_offset:{}\r\n",
            self.history_id,
            self.branch.0,
            self.history.len(),
            self.branch.1 + 1,
            self.backlog_start + 1,
        )
    }
}
