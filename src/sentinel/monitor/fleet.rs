//! Everything that a voter knows of its group, and the plain facts that follow from it.
//!
//! Each part keeps its own state private. A rule that only judges takes `&Fleet`.

use super::context::Context;
use super::detector::Detector;
use super::durable::Durable;
use super::mastership::{self, Startup};
use super::members::{Endpoint, Node, NodeKey, Nodes, Voter, Voters};
use super::probing::Schedule;
use super::timeline::Timeline;
use crate::net::Address;

#[derive(Debug)]
pub struct Fleet {
    pub cx: Context,
    pub nodes: Nodes,
    pub voters: Voters,
    pub durable: Durable,
    pub detector: Detector,
    pub startup: Startup,
    pub schedule: Schedule,
    pub timeline: Timeline,
}

impl Fleet {
    pub fn master(&self) -> Option<&Node> {
        self.durable.master().map(|master| &self.nodes[master])
    }

    pub fn is_master(&self, node: NodeKey) -> bool {
        self.durable.master() == Some(node)
    }

    pub fn is_master_at(&self, address: &Address) -> bool {
        self.master().is_some_and(|master| master.is_at(&address.host, address.port))
    }

    /// The members other than the master, whatever role they claim.
    pub fn replicas(&self) -> impl Iterator<Item = &Node> + Clone {
        self.nodes.iter().filter(|node| node.is_member() && !self.is_master(node.key()))
    }

    /// Whether requests may be sent to the master.
    pub fn is_usable(&self, master: NodeKey) -> bool {
        let node = &self.nodes[master];
        self.detector.trusts_master()
            && node.info().is_master()
            && !(node.info().loading || node.endpoint().is_unreachable())
            && !node.is_unresponsive(&self.cx)
            && !mastership::is_contested(self)
    }

    pub fn follows_master(&self, node: &Node) -> bool {
        let (Some(upstream), Some(master)) = (&node.info().upstream, self.master()) else {
            return false;
        };
        master.is_at(&upstream.host, upstream.port)
            || (node.is_linked()
                && node.info().replication_id == master.info().replication_id
                && self.nodes.upstream_of(node).is_none_or(|followed| !followed.is_member()))
    }

    /// The address to give out for a node, in replies, hellos and orders.
    pub fn announced(&self, node: NodeKey) -> Address {
        let node = &self.nodes[node];
        match node.endpoint().socket() {
            Some(socket) if !self.may_announce_names() => socket.into(),
            _ => node.fleet_address(),
        }
    }

    /// A stock Sentinel that was not set up to resolve names drops a hello from one, and takes
    /// the epoch but keeps the old master if told of one. It shows by giving IP addresses itself.
    pub fn may_announce_names(&self) -> bool {
        let gives_ip = |voter: &Voter| {
            voter.is_stock() && voter.report().is_some_and(|told| told.master.literal().is_some())
        };
        let setting = self.cx.policy().master.announce_hostnames;
        setting.unwrap_or_else(|| !self.voters.known().any(gives_ip))
    }

    /// All voters, dead ones and this one included.
    pub fn electorate(&self) -> usize {
        self.voters.known().count() + usize::from(self.cx.is_peer())
    }

    pub fn majority(&self) -> usize {
        #[cfg(test)]
        if self.cx.sabotage == Some(super::Sabotage::SettleForMinority) {
            return self.electorate() / 2;
        }
        self.electorate() / 2 + 1
    }

    pub fn votes_needed(&self) -> usize {
        self.majority().max(self.cx.policy().master.quorum)
    }

    pub fn endpoints(&self) -> impl Iterator<Item = &Endpoint> {
        self.nodes.iter().map(Node::endpoint).chain(self.voters.iter().map(Voter::endpoint))
    }

    pub fn for_each_endpoint(&mut self, mut action: impl FnMut(&mut Endpoint, &mut Context)) {
        let nodes = self.nodes.iter_mut().map(Node::endpoint_mut);
        for endpoint in nodes.chain(self.voters.iter_mut().map(Voter::endpoint_mut)) {
            action(endpoint, &mut self.cx);
        }
    }
}
