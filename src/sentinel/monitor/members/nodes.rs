//! All known data nodes. One process is one node, under however many addresses.

use std::ops::{Index, IndexMut};
use std::time::Instant;

use super::{Kinship, Lineage, Node, Source};
use crate::net::Address;
use crate::resp::Info;
use crate::sentinel::hello::is_plausible;
use crate::sentinel::monitor::context::Context;
use crate::sentinel::monitor::messages::Destination;

const MOST_NODES: usize = 256;

/// No key is used twice, so one that outlives its node can never mean another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeKey(u64);

#[derive(Debug, Default)]
pub struct Nodes {
    /// In the order of their keys.
    nodes: Vec<Node>,
    keys_issued: u64,
    lineage: Lineage,
    /// Something that belongs in the state file has changed.
    has_changes: bool,
}

impl Nodes {
    pub fn iter(&self) -> impl Iterator<Item = &Node> + Clone {
        self.nodes.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Node> {
        self.nodes.iter_mut()
    }

    pub fn keys(&self) -> Vec<NodeKey> {
        self.iter().map(Node::key).collect()
    }

    pub fn count(&self) -> usize {
        self.nodes.len()
    }

    pub fn get(&self, key: NodeKey) -> Option<&Node> {
        self.iter().find(|node| node.key() == key)
    }

    pub fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    pub fn find(&self, host: &str, port: u16) -> Option<&Node> {
        self.iter().find(|node| node.is_at(host, port))
    }

    pub fn is_known_by(&self, seed: &Address) -> bool {
        self.iter().any(|node| node.is_member() && node.was_reached_by(seed))
    }

    /// The node that `replica` is set to follow.
    pub fn upstream_of(&self, replica: &Node) -> Option<&Node> {
        let upstream = replica.info().upstream.as_ref()?;
        self.find(&upstream.host, upstream.port)
    }

    /// Another entry for the process `run_id`.
    pub fn twin_of(&self, key: NodeKey, run_id: &str) -> Option<&Node> {
        let mut others = self.iter().filter(|node| node.key() != key);
        others.find(|node| !run_id.is_empty() && node.info().run_id == run_id)
    }

    /// Finds the node at an address that `source` uses, or begins to probe one there.
    pub fn watch(&mut self, now: Instant, to: Destination, source: Source) -> Option<NodeKey> {
        let address = &to.address;
        let is_meant = |node: &&mut Node| match source {
            Source::Seed => node.was_reached_by(address),
            _ => node.is_at(&address.host, address.port),
        };
        if let Some(node) = self.nodes.iter_mut().find(is_meant) {
            node.note_use(address, source);
            return Some(node.key());
        }
        (is_plausible(address) && self.count() < MOST_NODES).then(|| {
            self.keys_issued += 1;
            let key = NodeKey(self.keys_issued);
            self.nodes.push(Node::new(key, to, source, now));
            key
        })
    }

    /// Watches a seed that is counted as a replica until it has shown what it is.
    pub fn presume(&mut self, now: Instant, seed: Destination) {
        if let Some(key) = self.watch(now, seed, Source::Seed) {
            self[key].belonging_mut().presume_member();
        }
    }

    /// Returns whether it is new to the group.
    pub fn admit(&mut self, key: NodeKey) -> bool {
        let is_new = !self[key].is_member();
        if is_new {
            self[key].belonging_mut().admit();
            self.has_changes = true;
        }
        is_new
    }

    pub fn set_kinship(&mut self, key: NodeKey, kinship: Kinship) {
        let node = &mut self[key];
        let is_another_file = node.belonging().config_file() != Some(&node.info().config_file);
        node.set_kinship(kinship);
        self.has_changes |=
            is_another_file && kinship == Kinship::Kin && self[key].belonging().was_master();
    }

    pub fn let_go(&mut self, key: NodeKey) {
        self[key].belonging_mut().finish_leaving();
        self.has_changes = true;
    }

    pub fn remove(&mut self, cx: &mut Context, key: NodeKey) -> Node {
        let mut node = self.take_out(key);
        node.endpoint_mut().close(cx);
        node
    }

    pub fn merge(&mut self, cx: &mut Context, kept: NodeKey, dropped: NodeKey) {
        debug_assert_ne!(kept, dropped);
        let twin = self.take_out(dropped);
        self[kept].absorb(cx, twin);
    }

    /// The node's address leads to other processes too. Returns whether it has a better one.
    pub fn fall_back(&mut self, cx: &mut Context, key: NodeKey) -> bool {
        self.has_changes = true;
        self[key].fall_back(cx)
    }

    /// Returns whether the node has restarted.
    pub fn take_info(&mut self, now: Instant, key: NodeKey, at: Instant, info: Box<Info>) -> bool {
        self.lineage.learn(&info);
        self.lineage.learn_renaming(self.nodes[self.position(key)].info(), &info);
        self[key].take_info(now, at, info)
    }

    /// The node's history, and the one that it branched from, are the group's.
    pub fn claim_history_of(&mut self, key: NodeKey) {
        let info = self.nodes[self.position(key)].info();
        let parent = info.previous_history.as_ref().map(|(parent, _)| parent);
        for history in parent.into_iter().chain([&info.replication_id]) {
            self.has_changes |= self.lineage.claim(history);
        }
        self.lineage.note_reached(info.offset);
    }

    pub fn void_history_of(&mut self, key: NodeKey) {
        self.lineage.void(&self.nodes[self.position(key)].info().replication_id);
    }

    /// From the state file, the latest first.
    pub fn recall_histories(&mut self, histories: &[String]) {
        for history in histories.iter().rev() {
            self.lineage.claim(history);
        }
    }

    pub fn disclaim_histories(&mut self) {
        self.lineage.disclaim_all();
    }

    /// The master was found at `offset` by a probe sent at `asked_at`.
    pub fn on_master_offset(&mut self, offset: u64, asked_at: Instant) {
        self.iter_mut().for_each(|node| node.on_master_offset(offset, asked_at));
    }

    pub fn on_new_master(&mut self, now: Instant, old: Option<NodeKey>, new: NodeKey) {
        self[new].belonging_mut().admit();
        self[new].become_master(old == Some(new));
        if let Some(old) = old.filter(|&old| old != new) {
            self.iter_mut().for_each(|node| node.on_switch(now, old, new));
        }
    }

    pub fn take_changes(&mut self) -> bool {
        std::mem::take(&mut self.has_changes)
    }

    fn take_out(&mut self, key: NodeKey) -> Node {
        self.has_changes = true;
        self.nodes.remove(self.position(key))
    }

    fn position(&self, key: NodeKey) -> usize {
        self.nodes.binary_search_by_key(&key, Node::key).expect("the key of a known node")
    }
}

impl Index<NodeKey> for Nodes {
    type Output = Node;

    fn index(&self, key: NodeKey) -> &Node {
        &self.nodes[self.position(key)]
    }
}

impl IndexMut<NodeKey> for Nodes {
    fn index_mut(&mut self, key: NodeKey) -> &mut Node {
        let position = self.position(key);
        &mut self.nodes[position]
    }
}
