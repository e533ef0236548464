//! Nodes that answer probes as a test tells them to. Node `n` starts on port `n + 1`.

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use crate::cluster::nodes::{NodeId, SlotRange, View};
use crate::cluster::probe::{Probe, ProbeError, Reply};
use crate::cluster::tracker::Tracker;
use crate::config::{GroupKind, GroupSettings, Listen};
use crate::net::{ControlError, Dialer, ListenAddress};
use crate::report::GroupStatus;
use crate::resp::Info;
use crate::routing::{Hint, HintKind, SLOTS, Table, Verdict};

pub const STEP_MS: u64 = 25;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum State {
    #[default]
    Up,
    Dead,
    /// Probes stay unanswered until it is up again.
    Hung,
    Busy,
}

#[derive(Clone, Debug, Default)]
pub struct FakeNode {
    pub id: usize,
    pub port: u16,
    pub state: State,
    pub follows: Option<usize>,
    pub epoch: u64,
    pub slots: Vec<SlotRange>,
    /// What others say of it, such as `,fail`.
    pub flags: &'static str,
    pub lag: u64,
    pub unlisted: bool,
    /// What it reports instead of the truth.
    pub belief: Option<Vec<FakeNode>>,
}

pub struct World {
    pub nodes: Vec<FakeNode>,
    pub tracker: Tracker,
    pub table: Table,
    pub now: Instant,
    pub sent: Vec<Probe>,
    unanswered: Vec<Probe>,
}

pub fn socket(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

pub fn settings() -> GroupSettings {
    GroupSettings {
        in_doubt: crate::config::InDoubt::Error,
        name: "cache".into(),
        kind: GroupKind::Cluster,
        listen: Some(Listen { address: ListenAddress::Tcp(socket(0)), tls: None }),
        read_listen: None,
        nodes: vec![socket(1).into()],
        credentials: None,
        dialer: Dialer::default(),
        min_replicas_to_write: 0,
        min_replicas_max_lag: Duration::from_secs(2),
        ack_replicas: 0,
        ack_timeout: Duration::from_secs(1),
        hold: Duration::from_secs(10),
    }
}

/// Masters first; node `n + shards` is the replica of node `n`.
pub fn layout(shards: usize) -> Vec<FakeNode> {
    let boundary = |shard: usize| (shard * SLOTS / shards) as u16;
    let node = |id: usize| FakeNode {
        id,
        port: id as u16 + 1,
        follows: id.checked_sub(shards),
        epoch: (id % shards) as u64 + 1,
        slots: Vec::from_iter((id < shards).then(|| (boundary(id), boundary(id + 1) - 1))),
        ..FakeNode::default()
    };
    (0..2 * shards).map(node).collect()
}

impl World {
    pub fn new() -> Self {
        Self::with(3, settings())
    }

    pub fn with(shards: usize, settings: GroupSettings) -> Self {
        let (tracker, now) = (Tracker::new(Arc::new(settings)), Instant::now());
        let (table, sent, unanswered) = Default::default();
        let mut world = Self { nodes: layout(shards), tracker, table, now, sent, unanswered };
        world.run(1000);
        assert!(world.table.is_ready());
        world.sent.clear();
        world
    }

    pub fn run(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds / STEP_MS {
            self.now += Duration::from_millis(STEP_MS);
            self.exchange();
        }
    }

    /// Runs, and checks the world after every step.
    pub fn run_checking(&mut self, milliseconds: u64, check: impl Fn(&Self)) {
        for _ in 0..milliseconds / STEP_MS {
            self.run(STEP_MS);
            check(self);
        }
    }

    pub fn hint(&mut self, node: usize, kind: HintKind) {
        self.now += Duration::from_millis(5);
        self.tracker.take_hint(Hint { node: socket(self.nodes[node].port), kind });
        self.exchange();
    }

    /// Sends the probes that are due, and answers all that can be answered.
    pub fn exchange(&mut self) {
        let probes = self.tracker.poll_probes(self.now);
        self.sent.extend(probes.iter().cloned());
        for probe in std::mem::take(&mut self.unanswered).into_iter().chain(probes) {
            match self.answer(&probe) {
                Some(outcome) => self.tracker.take_outcome(self.now, probe, outcome),
                None if self.now - probe.sent_at > Duration::from_secs(5) => {
                    self.tracker.take_outcome(self.now, probe, Err(ProbeError::Silent));
                }
                None => self.unanswered.push(probe),
            }
        }
        if let Some(table) = self.tracker.poll_table() {
            self.table = table;
        }
    }

    /// The port that `slot` is routed to.
    pub fn route(&self, slot: usize) -> Option<u16> {
        let shard = &self.table.shards[usize::from(self.table.slots.as_ref()?[slot]?)];
        Some(shard.master.as_ref()?.socket.port())
    }

    /// Each shard's port, or 0 while it has no usable master.
    pub fn masters(&self) -> Vec<u16> {
        self.table
            .shards
            .iter()
            .map(|it| it.master.as_ref().map_or(0, |it| it.socket.port()))
            .collect()
    }

    pub fn verdict(&self, shard: usize) -> Verdict {
        self.table.shards[shard].gate.verdict(self.now)
    }

    pub fn status(&self) -> GroupStatus {
        self.tracker.status(self.now, SystemTime::now())
    }

    pub fn promote(&mut self, replica: usize, epoch: u64) {
        let master = self.nodes[replica].follows.take().unwrap();
        self.nodes[replica].slots = std::mem::take(&mut self.nodes[master].slots);
        self.nodes[replica].epoch = epoch;
    }

    /// From now on `node` reports the cluster as it is at this moment.
    pub fn isolate(&mut self, node: usize) -> &mut Vec<FakeNode> {
        let snapshot = self.nodes.clone();
        self.nodes[node].belief.insert(snapshot)
    }

    pub fn answer(&self, probe: &Probe) -> Option<Result<Reply, ProbeError>> {
        let port = probe.endpoint.address.port;
        let node = self.nodes.iter().find(|it| it.port == port && it.state != State::Dead);
        let Some(node) = node else { return Some(Err(ControlError::Closed.into())) };
        match node.state {
            State::Hung => return None,
            State::Busy => return Some(Err(ProbeError::Busy)),
            _ => {}
        }
        let known = node.belief.as_ref().unwrap_or(&self.nodes);
        let view =
            || View::parse(nodes_text(known, node.id).as_bytes(), socket(port).ip()).unwrap();
        Some(Ok(Reply {
            socket: socket(port),
            id: NodeId::parse(format!("{:040x}", node.id).as_bytes()).unwrap(),
            info: Info::parse(info_text(known, node.id).as_bytes()),
            view: probe.with_view.then(view),
        }))
    }
}

pub fn nodes_text(nodes: &[FakeNode], reporter: usize) -> String {
    let mut text = String::new();
    for node in nodes.iter().filter(|it| !it.unlisted || it.id == reporter) {
        let FakeNode { id, port, epoch, .. } = node;
        let (myself, flags) = if *id == reporter { ("myself,", "") } else { ("", node.flags) };
        let role = match node.follows {
            Some(master) => format!("slave{flags} {master:040x}"),
            None => format!("master{flags} -"),
        };
        let slots = String::from_iter(node.slots.iter().map(|(from, to)| format!(" {from}-{to}")));
        let address = format!("127.0.0.1:{port}@0");
        writeln!(text, "{id:040x} {address} {myself}{role} 0 0 {epoch} connected{slots}").unwrap();
    }
    text
}

fn info_text(nodes: &[FakeNode], id: usize) -> String {
    if let Some(master) = nodes.iter().find(|it| it.id == id).unwrap().follows {
        return format!("role:slave\nmaster_link_status:up\nmaster_replid:{master}\n");
    }
    let attached = nodes.iter().filter(|it| it.follows == Some(id) && it.state != State::Dead);
    let line = |it: &FakeNode| {
        format!("slave0:ip=127.0.0.1,port={},state=online,lag={}\n", it.port, it.lag)
    };
    format!("role:master\nmaster_replid:{id}\n{}", String::from_iter(attached.map(line)))
}
