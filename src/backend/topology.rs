//! One worker's view of the routing table, with nodes numbered so that routing is indexing.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::arena::{Arena, Id};
use crate::net::Address;
use crate::routing::{Gate, HintKind, Node, Routes, Table};

/// How long a node that refused a connection is left alone.
const BACK_OFF: Duration = Duration::from_millis(25);
/// How long a node that was silent is spared the requests that any node can answer.
const SILENCE_PENALTY: Duration = Duration::from_millis(500);
/// A break is seen a little after the moment that its turn began.
const CLOCK_MARGIN: Duration = Duration::from_millis(5);
/// A replica that is still listed this long after a break has outlived it.
const REPLICA_NOTICE: Duration = Duration::from_millis(500);
/// A master that is back from a silence has been heard within this.
const RETURN_NOTICE: Duration = Duration::from_millis(50);
/// For how long after a failover its leader may close the connections of replicas.
const RECONFIGURATION: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub enum NodeKey {}
pub type NodeId = Id<NodeKey>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Master,
    /// Was the master, and nobody has taken its place: it may only be slow.
    Doubted {
        since: Instant,
    },
    Replica,
    Gone,
}

impl Standing {
    fn holds_office(self) -> bool {
        matches!(self, Self::Master | Self::Doubted { .. })
    }
}

#[derive(Debug)]
struct NodeState {
    node: Node,
    standing: Standing,
    shard: usize,
    /// As the table last gave it, while the node was master.
    history: u64,
    links: usize,
    avoid_until: Option<Instant>,
    silent_until: Option<Instant>,
}

#[derive(Debug, PartialEq, Eq)]
struct ShardNodes {
    master: Option<NodeId>,
    replicas: Vec<NodeId>,
    unfit_replicas: Vec<NodeId>,
}

/// A link that closed, and what its node was then.
#[derive(Clone, Copy, Debug)]
pub struct Loss {
    node: NodeId,
    history: u64,
    was_replica: bool,
    at: Instant,
}

impl Loss {
    pub(super) fn node(&self) -> NodeId {
        self.node
    }

    /// A silent master may have broken the link as it came back, before the control plane knows.
    pub fn may_be_a_return(&self, now: Instant) -> bool {
        now < self.at + RETURN_NOTICE
    }
}

/// What became of the node of a link that closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// The control plane has not heard from it since.
    Unknown,
    /// It does not answer, and has no successor yet.
    Doubted,
    /// It carries on, so only the connection broke.
    Alive,
    /// It has restarted, or another has its place.
    Replaced,
}

#[derive(Debug)]
pub struct Topology {
    routes: Routes,
    table: Arc<Table>,
    version: u32,
    generation: u32,
    generation_began: Option<Instant>,
    /// The master of [`Self::home_shard`], and when that last became another or came back.
    home: Option<NodeId>,
    home_changed_at: Option<Instant>,
    shards: Vec<ShardNodes>,
    /// Each shard that owns slots, with the first of them, in that order.
    first_slots: Vec<(u16, u16)>,
    /// For each shard, since when it has had no master.
    vacancies: Vec<Option<Instant>>,
    nodes: Arena<NodeKey, NodeState>,
    by_socket: HashMap<SocketAddr, NodeId>,
}

impl Topology {
    pub fn table(&self) -> &Table {
        &self.table
    }

    /// Changes whenever two requests for one key might take different links.
    #[inline]
    pub fn version(&self) -> u32 {
        self.version
    }

    /// Changes whenever a master is replaced.
    #[inline]
    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// When the latest successor took over.
    #[inline]
    pub fn generation_began(&self) -> Option<Instant> {
        self.generation_began
    }

    /// When subscribers last had to find another node.
    #[inline]
    pub fn subscribers_moved_at(&self) -> Option<Instant> {
        self.generation_began.max(self.home_changed_at)
    }

    pub fn shard_count(&self) -> usize {
        self.shards.len()
    }

    #[inline]
    pub fn gate(&self, shard: usize) -> &Gate {
        &self.table.shards[shard].gate
    }

    /// The shards that own slots, each with its first slot, in the order of those.
    pub fn shards_with_keys(&self) -> &[(u16, u16)] {
        &self.first_slots
    }

    pub fn shard_of_node(&self, id: NodeId) -> usize {
        self.nodes[id].shard
    }

    #[inline]
    pub fn shard_of_slot(&self, slot: u16) -> Option<usize> {
        Some((*self.table.slots.as_ref()?.get(usize::from(slot))?)?.into())
    }

    pub fn vacant_since(&self, shard: usize) -> Option<Instant> {
        *self.vacancies.get(shard)?
    }

    /// The shard where publishers and subscribers meet: the first that has a master.
    pub fn home_shard(&self) -> usize {
        self.shards.iter().position(|shard| shard.master.is_some()).unwrap_or(0)
    }

    /// The shard for a request that any can answer.
    #[inline]
    pub fn any_shard(&self, now: Instant) -> usize {
        if self.shards.len() <= 1 {
            return 0;
        }
        let responsive = (0..self.shards.len()).find(|&shard| self.is_responsive(shard, now));
        responsive.unwrap_or_else(|| self.home_shard())
    }

    pub fn is_responsive(&self, shard: usize, now: Instant) -> bool {
        self.master(shard).is_some_and(|master| {
            let is_silent = self.nodes[master].silent_until.is_some_and(|until| now < until);
            !is_silent && !self.is_avoided(master, now)
        })
    }

    /// The shard whose master a redirect names.
    pub fn shard_at(&self, address: &Address) -> Option<usize> {
        let named =
            |node: &Node| node.address == *address || Some(node.socket) == address.literal();
        self.table.shards.iter().position(|shard| shard.master.as_ref().is_some_and(named))
    }

    #[inline]
    pub fn master(&self, shard: usize) -> Option<NodeId> {
        self.shards.get(shard)?.master
    }

    /// Every replica of a Cluster's shard that answers.
    pub fn live_replicas(&self, shard: usize) -> impl Iterator<Item = NodeId> {
        let shard = self.shards.get(shard);
        shard
            .into_iter()
            .flat_map(|shard| shard.replicas.iter().chain(&shard.unfit_replicas))
            .copied()
    }

    /// The replica for reader number `turn`, or else the master. A reader keeps its replica, so
    /// that time does not run backwards for it.
    pub fn reader(&self, shard: usize, turn: u64, now: Instant) -> Option<NodeId> {
        let ShardNodes { master, replicas, .. } = self.shards.get(shard)?;
        let first = turn.checked_rem(replicas.len() as u64).unwrap_or(0) as usize;
        let mut in_turn = replicas[first..].iter().chain(&replicas[..first]).copied();
        in_turn.find(|&id| !self.is_avoided(id, now)).or(*master)
    }

    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id].node
    }

    pub fn hint(&self, id: NodeId, kind: HintKind) {
        self.routes.hint(self.node(id).socket, kind);
    }

    #[inline]
    pub fn note_write(&self, shard: usize) {
        if let Some(master) = &self.table.shards[shard].master {
            self.routes.note_write(master.socket);
        }
    }

    pub fn fate(&self, loss: &Loss, now: Instant) -> Fate {
        let Some(state) = self.nodes.get(loss.node) else { return Fate::Replaced };
        let Some(shard) = self.table.shards.get(state.shard) else { return Fate::Replaced };
        let is_reconfiguring = shard.master.is_none()
            || shard.gate.failover_under_way
            || self.generation_began.is_some_and(|began| loss.at < began + RECONFIGURATION);
        match (state.standing, loss.was_replica) {
            (Standing::Replica, true) if is_reconfiguring => Fate::Replaced,
            (Standing::Replica, true) if now < loss.at + REPLICA_NOTICE => Fate::Unknown,
            (Standing::Replica, true) => Fate::Alive,
            (Standing::Doubted { .. }, false) => Fate::Doubted,
            (Standing::Master, false) if state.history == loss.history => {
                if shard.gate.failover_under_way {
                    Fate::Unknown
                } else if shard.confirmed_at >= Some(loss.at + CLOCK_MARGIN) {
                    Fate::Alive
                } else {
                    Fate::Unknown
                }
            }
            _ => Fate::Replaced,
        }
    }
}

/// For the backend alone.
impl Topology {
    pub(super) fn new(routes: Routes) -> Self {
        Self {
            routes,
            table: Arc::default(),
            version: 0,
            generation: 0,
            generation_began: None,
            home: None,
            home_changed_at: None,
            shards: Vec::new(),
            first_slots: vec![(0, 0)],
            vacancies: Vec::new(),
            nodes: Arena::default(),
            by_socket: HashMap::default(),
        }
    }

    /// Takes up the latest table. Returns false if there is no new one.
    pub(super) fn refresh(&mut self, now: Instant) -> bool {
        let table = self.routes.load();
        if Arc::ptr_eq(&table, &self.table) {
            return false;
        }
        let shards: Vec<ShardNodes> = (table.shards.iter())
            .map(|shard| ShardNodes {
                master: shard.master.as_ref().map(|node| self.intern(node)),
                replicas: self.intern_in_order(&shard.replicas),
                unfit_replicas: self.intern_in_order(&shard.unfit_replicas),
            })
            .collect();
        let have_slots_moved = table.slots != self.table.slots;
        if let Some(slots) = table.slots.as_ref().filter(|_| have_slots_moved) {
            let mut is_seen = vec![false; shards.len()];
            let owned = (0..).zip(slots.iter()).filter_map(|(slot, shard)| Some(((*shard)?, slot)));
            let is_first = |&(shard, _): &(u16, u16)| {
                !std::mem::replace(&mut is_seen[usize::from(shard)], true)
            };
            self.first_slots = owned.filter(is_first).collect();
        }
        if shards != self.shards || have_slots_moved {
            self.change_version();
            self.shards = shards;
            self.rank_nodes(now);
        }
        self.table = table;
        self.note_restarts();
        true
    }

    /// By address, so that every proxy has the same first replica.
    fn intern_in_order(&mut self, nodes: &[Node]) -> Vec<NodeId> {
        let mut ids: Vec<NodeId> = nodes.iter().map(|node| self.intern(node)).collect();
        ids.sort_by_key(|&id| self.node(id).socket);
        ids
    }

    fn intern(&mut self, node: &Node) -> NodeId {
        *self.by_socket.entry(node.socket).or_insert_with(|| {
            self.nodes.insert(NodeState {
                node: node.clone(),
                standing: Standing::Gone,
                shard: 0,
                history: 0,
                links: 0,
                avoid_until: None,
                silent_until: None,
            })
        })
    }

    fn rank_nodes(&mut self, now: Instant) {
        let mut listed = HashMap::default();
        for (index, shard) in self.shards.iter().enumerate() {
            for replica in shard.replicas.iter().chain(&shard.unfit_replicas) {
                listed.entry(replica.index()).or_insert((Standing::Replica, index));
            }
            listed.extend(shard.master.map(|master| (master.index(), (Standing::Master, index))));
        }
        let mut has_promotion = false;
        for (id, state) in self.nodes.iter_mut() {
            let was = state.standing;
            let is_vacant =
                self.shards.get(state.shard).is_some_and(|shard| shard.master.is_none());
            (state.standing, state.shard) = match (listed.get(&id.index()), was) {
                (Some(&listed), _) => listed,
                (None, Standing::Master) if is_vacant => {
                    (Standing::Doubted { since: now }, state.shard)
                }
                (None, Standing::Doubted { .. }) if is_vacant => (was, state.shard),
                (None, _) => (Standing::Gone, state.shard),
            };
            if was.holds_office() && !state.standing.holds_office() {
                self.generation = self.generation.wrapping_add(1);
                state.history = 0;
            }
            has_promotion |= state.standing.holds_office() && !was.holds_office();
        }
        if has_promotion && self.generation > 0 {
            self.generation_began = Some(now);
        }
        let home = self.master(self.home_shard());
        if std::mem::replace(&mut self.home, home) != home
            && self.nodes.values().any(|node| node.links > 0 || node.history != 0)
        {
            self.home_changed_at = Some(now);
        }
        self.vacancies.resize(self.shards.len(), None);
        for (vacancy, shard) in self.vacancies.iter_mut().zip(&self.shards) {
            *vacancy = vacancy.or(Some(now)).filter(|_| shard.master.is_none());
        }
    }

    /// A master that has restarted may have lost writes, just as one that was replaced.
    fn note_restarts(&mut self) {
        for (nodes, shard) in self.shards.iter().zip(&self.table.shards) {
            if let Some(master) = nodes.master {
                let before = std::mem::replace(&mut self.nodes[master].history, shard.history);
                let has_restarted = before != 0 && before != shard.history;
                self.generation = self.generation.wrapping_add(has_restarted.into());
            }
        }
    }

    pub(super) fn change_version(&mut self) {
        self.version = self.version.wrapping_add(1);
    }

    /// Forgets, and returns, the nodes that the table and all links have left.
    pub(super) fn forget_gone(&mut self) -> Vec<NodeId> {
        let mut gone = Vec::new();
        self.nodes.retain(|id, state| {
            let is_needed = state.standing != Standing::Gone || state.links > 0;
            gone.extend((!is_needed).then_some(id));
            is_needed
        });
        self.by_socket.retain(|_, id| self.nodes.get(*id).is_some());
        gone
    }

    pub(super) fn standing(&self, id: NodeId) -> Standing {
        self.nodes[id].standing
    }

    pub(super) fn note_link_opened(&mut self, id: NodeId) {
        self.nodes[id].links += 1;
    }

    pub(super) fn note_link_closed(&mut self, id: NodeId) {
        self.nodes[id].links -= 1;
    }

    pub(super) fn loss(&self, node: NodeId, now: Instant) -> Loss {
        let state = &self.nodes[node];
        Loss {
            node,
            history: state.history,
            was_replica: state.standing == Standing::Replica,
            at: now,
        }
    }

    pub(super) fn knows(&self, id: NodeId) -> bool {
        self.nodes.get(id).is_some()
    }

    pub(super) fn is_avoided(&self, id: NodeId, now: Instant) -> bool {
        self.nodes[id].avoid_until.is_some_and(|until| now < until)
    }

    /// Returns whether this is the first failure of a series, and so worth a line in the log.
    pub(super) fn avoid(&mut self, id: NodeId, now: Instant) -> bool {
        let state = &mut self.nodes[id];
        // A master has no stand-in, so it is tried again sooner.
        let pause = BACK_OFF * if state.standing == Standing::Replica { 20 } else { 1 };
        state
            .avoid_until
            .replace(now + pause)
            .is_none_or(|until| now > until + Duration::from_secs(1))
    }

    pub(super) fn note_silence(&mut self, id: NodeId, now: Instant) {
        self.nodes[id].silent_until = Some(now + SILENCE_PENALTY);
    }

    /// Whether a connection opened at `opened` is known to lead to the server that the table means.
    pub(super) fn has_confirmed(&self, id: NodeId, opened: Instant) -> bool {
        let state = &self.nodes[id];
        match state.standing {
            Standing::Master => self.table.shards[state.shard].confirmed_at >= Some(opened),
            Standing::Replica => true,
            Standing::Doubted { .. } | Standing::Gone => false,
        }
    }
}
