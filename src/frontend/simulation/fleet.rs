//! The modelled servers as a whole, with their replication, their faults and their control plane.
//!
//! A Sentinel group is a master and two replicas, each with a history of its own. A Cluster is two
//! masters that trade halves of the slots, and share one history.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::commands::Execution;
use super::node::{Blocked, Connection, Effect, Health, Node, Words};
use super::pops::{BlockingPops, News};
use super::world::Bug;
use crate::frontend::call::slot_of;
use crate::net::Address;
use crate::net::memory::Network;
use crate::resp::{self, Protocol, Request, RequestLimits, RequestScanner, Scanned};
use crate::routing::{self, Gate, SLOTS, Shard, Slots, Table};

const DOWN_AFTER: Duration = Duration::from_millis(60);

pub struct Fleet {
    pub random: Rng,
    pub now: Instant,
    pub nodes: Vec<Node>,
    /// How often each request has run, on any node.
    pub runs: BTreeMap<u64, u32>,
    /// Writes that a node read from a connection which the proxy had already given up.
    pub late_writes: BTreeSet<u64>,
    pub blocking_pops: BlockingPops,
    pub faults: u64,
    pub failovers: u64,
    /// How often a node has frozen or died.
    pub outages: u64,
    is_clustered: bool,
    bug: Option<Bug>,
    master: usize,
    /// When each node was last heard from as a working master.
    heard_at: Vec<Instant>,
    restarts: u64,
    /// Which node has each half of the slots, and whether some of its keys have left already.
    owners: [usize; 2],
    is_migrating: bool,
    slots: [Arc<Slots>; 2],
}

impl Fleet {
    pub fn new(random: Rng, now: Instant, is_clustered: bool, bug: Option<Bug>) -> Self {
        let count = if is_clustered { 2 } else { 3 };
        let slots = [0, 1].map(|first| {
            Arc::new(std::array::from_fn(|slot| Some(u16::from(slot >= SLOTS / 2) ^ first)))
        });
        Self {
            random,
            now,
            nodes: (0..count)
                .map(|index| Node::new(7000 + index, is_clustered || index == 0, now))
                .collect(),
            runs: BTreeMap::new(),
            late_writes: BTreeSet::new(),
            blocking_pops: BlockingPops::default(),
            faults: 0,
            failovers: 0,
            outages: 0,
            is_clustered,
            bug,
            master: 0,
            heard_at: vec![now; count.into()],
            restarts: 1,
            owners: [0, 1],
            is_migrating: false,
            slots,
        }
    }

    pub fn is_bug_due(&mut self, bug: Bug) -> bool {
        self.bug == Some(bug) && self.random.u8(..8) == 0
    }

    pub fn history(&self, node: usize) -> &[Effect] {
        &self.nodes[if self.is_clustered { 0 } else { node }].history
    }

    pub fn history_mut(&mut self, node: usize) -> &mut Vec<Effect> {
        &mut self.nodes[if self.is_clustered { 0 } else { node }].history
    }

    pub fn final_history(&self) -> &[Effect] {
        self.history(self.master)
    }

    pub fn ids(&self, node: usize, wanted: &str) -> Vec<u64> {
        let id_of = |effect: &Effect| match effect {
            Effect::Write { key, id } if key == wanted => Some(*id),
            _ => None,
        };
        self.history(node).iter().filter_map(id_of).collect()
    }

    pub fn add_job(&mut self, key: &str) {
        self.history_mut(self.master).push(Effect::Push(key.into()));
    }

    pub fn pop(&mut self, node: usize, key: &str) -> Option<Vec<u8>> {
        let count =
            |wanted: Effect| self.history(node).iter().filter(|effect| **effect == wanted).count();
        (count(Effect::Push(key.into())) > count(Effect::Pop(key.into()))).then(|| {
            self.history_mut(node).push(Effect::Pop(key.into()));
            resp::command(&[key, "job"])
        })
    }

    /// The same outside a transaction.
    pub fn pop_blocking(
        &mut self,
        node: usize,
        connection: usize,
        key: &str,
        until: Option<Instant>,
    ) -> Option<Vec<u8>> {
        let reply = self.pop(node, key)?;
        let pop = self.blocking_pops.note_served(key, node, until.is_some());
        let connection = &mut self.nodes[node].connections[connection];
        connection.last_pop = Some(pop);
        connection.news.push(News::Reply(pop));
        Some(reply)
    }

    pub fn publish(&mut self, node: usize, channel: &str, text: &str) -> usize {
        if self.nodes[node].is_master {
            self.history_mut(node)
                .push(Effect::Message { channel: channel.into(), text: text.into() });
        }
        self.nodes[node].publish(channel, text)
    }

    pub fn redirect(&self, node: usize, key: &str, is_asking: bool) -> Option<String> {
        let slot = slot_of(key.as_bytes());
        let owner = self.owners[usize::from(slot) / (SLOTS / 2)];
        let has_left = self.is_migrating && slot.is_multiple_of(2);
        let to =
            |code: &str, node: usize| Some(format!("{code} {slot} {}", self.nodes[node].socket));
        match (self.is_clustered, node == owner) {
            (true, true) if has_left => to("ASK", 1 - owner),
            (true, false) if !(has_left && is_asking) => to("MOVED", owner),
            _ => None,
        }
    }

    pub fn note_break(&mut self) {
        self.faults += 1;
        self.restarts += u64::from(self.bug == Some(Bug::EveryBreakLooksLikeARestart));
    }

    pub fn inject_fault(&mut self) -> &'static str {
        self.faults += 1;
        let index = if self.is_clustered || self.random.u8(..4) == 0 {
            self.random.usize(..self.nodes.len())
        } else {
            self.master
        };
        let (span, node) = (Duration::from_millis(self.random.u64(5..400)), &mut self.nodes[index]);
        let connection = self.random.usize(..node.connections.len().max(1));
        if node.health != Health::Up {
            return "nothing";
        }
        let mut befall =
            |health: Health| (node.health, node.recovers_at) = (health, self.now + span);
        match self.random.u8(..11) {
            0 => befall(Health::Loading),
            1 => befall(Health::Frozen),
            2 => befall(Health::Dead),
            10 => befall(Health::CutOff),
            3 if self.is_clustered => self.owners.reverse(),
            4 if self.is_clustered => self.is_migrating ^= true,
            3 => return if self.fail_over() { "a switchover" } else { "nothing" },
            4 if !node.is_master => self.resync(index),
            5 | 6 if connection < node.connections.len() => {
                node.connections[connection]
                    .blocked
                    .get_or_insert(Blocked::Stall { until: self.now + span });
                return "a stalled connection";
            }
            _ if connection < node.connections.len() => {
                node.connections[connection].is_closing = true;
                return "a broken connection";
            }
            _ => return "nothing",
        }
        if !self.nodes[index].answers() {
            self.outages += 1;
            self.blocking_pops.note_loss(index);
        }
        "a change to a node"
    }

    fn resync(&mut self, replica: usize) {
        let Node { history, history_id, .. } = &self.nodes[self.master];
        let (history, history_id) = (history.clone(), *history_id);
        let node = &mut self.nodes[replica];
        // A server that is demoted closes its blocked clients.
        let waits =
            |connection: &&mut Connection| matches!(connection.blocked, Some(Blocked::Wait { .. }));
        node.connections
            .iter_mut()
            .filter(waits)
            .for_each(|connection| connection.is_closing = true);
        (node.backlog_start, node.branch) = (history.len(), (0, 0));
        (node.history, node.history_id, node.is_master) = (history, history_id, false);
    }

    fn is_following(&self, node: usize) -> bool {
        !self.nodes[node].is_master
            && self.nodes[node].history_id == self.nodes[self.master].history_id
    }

    /// Promotes the replica that has the most. As under `ack-replicas`, every one must be heard.
    fn fail_over(&mut self) -> bool {
        let others = || (0..self.nodes.len()).filter(|&node| node != self.master);
        if others().any(|node| self.nodes[node].health != Health::Up || !self.is_following(node)) {
            return false;
        }
        let Some(chosen) = others().max_by_key(|&node| self.nodes[node].history.len()) else {
            return false;
        };
        super::trace(format_args!("node {chosen} is promoted"));
        self.failovers += 1;
        let (old, node) = (std::mem::replace(&mut self.master, chosen), &mut self.nodes[chosen]);
        self.blocking_pops.note_loss(old);
        (node.branch, node.history_id, node.is_master) =
            ((node.history_id, node.history.len()), self.failovers + 1, true);
        if self.random.bool() {
            // As a stock leader does.
            node.drop_connections();
        }
        // Otherwise it goes on taking writes, until it is told.
        self.nodes[old].is_master &= self.random.bool();
        self.heard_at[chosen] = self.now;
        true
    }

    pub fn table(&self) -> Table {
        let routed = |node: &Node| routing::Node {
            address: Address::from(node.socket),
            socket: node.socket,
        };
        let is_down = |node: usize| {
            self.nodes[node].health == Health::Dead || self.now >= self.heard_at[node] + DOWN_AFTER
        };
        let shard = |master: usize| {
            let is_readable =
                |&node: &usize| self.is_following(node) && self.nodes[node].health == Health::Up;
            Shard {
                master: (!is_down(master)).then(|| routed(&self.nodes[master])),
                confirmed_at: Some(self.heard_at[master]),
                history: self.restarts,
                replicas: (0..self.nodes.len())
                    .filter(is_readable)
                    .map(|node| routed(&self.nodes[node]))
                    .collect(),
                gate: Gate::default(),
                ..Shard::default()
            }
        };
        Table {
            shards: if self.is_clustered {
                vec![shard(0), shard(1)]
            } else {
                vec![shard(self.master)]
            },
            slots: self.is_clustered.then(|| Arc::clone(&self.slots[self.owners[0]])),
            down: self
                .nodes
                .iter()
                .filter(|node| !node.answers())
                .map(|node| node.socket)
                .collect(),
        }
    }

    /// The control plane looks at the nodes.
    pub fn probe(&mut self) {
        for (index, (node, heard_at)) in self.nodes.iter().zip(&mut self.heard_at).enumerate() {
            if node.answers() && node.is_master {
                *heard_at = self.now;
            } else if self.now >= *heard_at + DOWN_AFTER {
                self.blocking_pops.note_loss(index);
            }
        }
        if !self.is_clustered && self.now >= self.heard_at[self.master] + DOWN_AFTER {
            self.fail_over();
        }
    }

    /// How many connections the proxy holds, if that is more than `most`.
    pub fn connections_over(&self, most: usize) -> Option<usize> {
        let all = || self.nodes.iter().flat_map(|node| &node.connections);
        all().nth(most)?;
        Some(all().filter(|connection| !connection.wire.is_dropped()).count()).filter(|&n| n > most)
    }

    /// With `is_smooth`, everything that can move does.
    pub fn step(&mut self, network: &Network, is_smooth: bool) {
        for (socket, wire) in network.take_dialled() {
            match self
                .nodes
                .iter_mut()
                .find(|node| node.socket == socket && node.health != Health::Dead)
            {
                Some(node) => node.connections.push(Connection::new(wire)),
                None => wire.reset(),
            }
        }
        for index in 0..self.nodes.len() {
            let node = &mut self.nodes[index];
            if node.health == Health::Dead {
                node.drop_connections();
            }
            if self.now >= node.recovers_at {
                node.health = Health::Up;
            }
            if node.works() {
                (0..node.connections.len())
                    .for_each(|connection| self.serve(index, connection, is_smooth));
                self.replicate_to(index, is_smooth);
            }
            if self.nodes[index].answers() {
                self.send_output(index, is_smooth);
            }
        }
    }

    fn replicate_to(&mut self, replica: usize, is_smooth: bool) {
        if self.is_clustered || replica == self.master || !self.nodes[self.master].works() {
            return;
        }
        if !self.is_following(replica) {
            if self.random.u8(..20) == 0 {
                self.resync(replica);
            }
            return;
        }
        let (have, all) =
            (self.nodes[replica].history.len(), self.nodes[self.master].history.len());
        let lag = if is_smooth { 0 } else { self.random.usize(..=2 * (all - have)) };
        let end = all.saturating_sub(lag);
        for index in have..end {
            let effect = self.nodes[self.master].history[index].clone();
            if matches!(effect, Effect::Transaction(effects) if index + effects >= end) {
                break;
            }
            if let (Effect::Message { channel, text }, false) =
                (&effect, self.bug == Some(Bug::DeafWitness))
            {
                self.nodes[replica].publish(channel, text);
            }
            self.nodes[replica].history.push(effect);
        }
    }

    fn serve(&mut self, node: usize, index: usize, is_smooth: bool) {
        let most = self.amount(is_smooth);
        let connection = &mut self.nodes[node].connections[index];
        // The proxy resets what it closes, which discards what has not been read.
        if connection.wire.is_dropped() && self.random.bool() {
            connection.is_closing = true;
        }
        connection.wire.take(most, &mut connection.input);
        while !self.nodes[node].connections[index].is_closing
            && self.unblock(node, index)
            && let Some(words) = take_request(&mut self.nodes[node].connections[index].input)
        {
            let reply = Execution { fleet: self, node, connection: index }.run(&words);
            super::trace(format_args!(
                "    node {node}, link {index}: {words:?} -> {}",
                reply[..reply.len().min(40)].escape_ascii()
            ));
            let connection = &mut self.nodes[node].connections[index];
            connection.output.extend(reply);
            let state = &connection.state;
            if state.is_tracking && state.protocol == Protocol::Resp3 && self.random.u8(..4) == 0 {
                connection.output.extend_from_slice(b">2\r\n$10\r\ninvalidate\r\n_\r\n");
            }
        }
    }

    /// Returns whether the connection can go on.
    fn unblock(&mut self, node: usize, index: usize) -> bool {
        let Some(blocked) = self.nodes[node].connections[index].blocked.take() else { return true };
        let (now, null) =
            (self.now, self.nodes[node].connections[index].state.protocol.null_array());
        let is_over = |until: &Option<Instant>| until.is_some_and(|until| now >= until);
        let reply = match &blocked {
            Blocked::Stall { until } => (now >= *until).then(Vec::new),
            Blocked::Pop { key, .. }
                if !self.nodes[node].is_master || self.redirect(node, key, true).is_some() =>
            {
                let demoted =
                    "UNBLOCKED force unblock from blocking operation, instance state changed";
                Some(resp::error(&self.redirect(node, key, true).unwrap_or(demoted.into())))
            }
            Blocked::Pop { key, until } => self
                .pop_blocking(node, index, key, *until)
                .or_else(|| is_over(until).then(|| null.into())),
            Blocked::Wait { replicas, offset, until } => {
                let has_it = |&other: &usize| {
                    self.is_following(other) && self.nodes[other].history.len() >= *offset
                };
                let count = if node == self.master {
                    (0..self.nodes.len()).filter(has_it).count()
                } else {
                    0
                };
                (count >= *replicas || is_over(until)).then(|| resp::integer(count))
            }
        };
        let connection = &mut self.nodes[node].connections[index];
        connection.blocked = reply.is_none().then_some(blocked);
        connection.output.extend(reply.unwrap_or_default());
        connection.blocked.is_none()
    }

    fn send_output(&mut self, node: usize, is_smooth: bool) {
        let mut connections = std::mem::take(&mut self.nodes[node].connections);
        connections.retain_mut(|connection| {
            // A connection that breaks does so at any byte.
            let most =
                self.amount(is_smooth && !connection.is_closing).min(connection.output.len());
            let most = if connection.is_closing {
                self.random.usize(..=most).saturating_sub(1)
            } else {
                most
            };
            connection.wire.deliver(connection.output.drain(..most).as_slice());
            if connection.output.is_empty() {
                connection.news.drain(..).for_each(|news| self.blocking_pops.note_delivery(news));
            }
            let is_at_end = connection.output.is_empty() && connection.wire.is_at_end();
            if connection.is_closing {
                connection.wire.reset();
            } else if is_at_end {
                connection.wire.close();
            }
            !connection.is_closing && !is_at_end
        });
        self.nodes[node].connections = connections;
    }

    fn amount(&mut self, is_smooth: bool) -> usize {
        match self.random.u8(..6) {
            0 if !is_smooth => 0,
            1 | 2 if !is_smooth => self.random.usize(1..60),
            _ => usize::MAX,
        }
    }
}

fn take_request(input: &mut Vec<u8>) -> Option<Words> {
    let limits = RequestLimits { arguments: 100, argument_size: 1 << 20 };
    loop {
        match RequestScanner::default().scan(input, limits).expect("the proxy sends valid requests")
        {
            Scanned::Empty(length) => drop(input.drain(..length)),
            Scanned::Request(length) => {
                let words = Request::new(&input[..length])
                    .arguments()
                    .map(|word| String::from_utf8_lossy(word).into());
                let words = words.collect();
                input.drain(..length);
                return Some(words);
            }
            _ => return None,
        }
    }
}
