//! Links by profile and node: the shared ones, and clean private ones to borrow.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Instant;

use foldhash::HashMap;

use super::arena::{Arena, Id};
use super::{LinkId, NodeId, Profile};

#[derive(Debug)]
pub enum PoolKey {}
pub type PoolId = Id<PoolKey>;

/// Which of a pool's shared links a request takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    Plain,
    /// For writes under `ack-replicas`, so that their `WAIT` delays nobody's reads.
    Acknowledged,
    /// For reads, where a large reply makes the server close the link.
    Reads,
    /// For pops, so that hanging up to cancel one costs no other request.
    Pops,
}

/// Whether a pool's user may run one of our own commands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Right {
    #[default]
    Untested,
    Granted,
    Denied,
}

/// What the server has shown of a pool's user. Its links find out, and share it.
#[derive(Debug, Default)]
pub(super) struct Rights {
    pub echo: Cell<Right>,
    pub receipts: Cell<Right>,
    /// When it was first refused one of the profile's options.
    pub options_denied_at: Cell<Option<Instant>>,
}

/// Keeps a pool alive.
#[derive(Clone, Debug)]
pub struct Membership(Rc<Member>);

#[derive(Debug)]
struct Member {
    pool: PoolId,
    profile: Profile,
    has_logged_in: Cell<bool>,
    may_transact: Cell<bool>,
}

impl Membership {
    #[inline]
    pub fn pool(&self) -> PoolId {
        self.0.pool
    }

    #[inline]
    pub fn profile(&self) -> &Profile {
        &self.0.profile
    }

    /// Whether the server accepted the last login with the profile's credentials.
    pub fn has_logged_in(&self) -> bool {
        self.0.has_logged_in.get()
    }

    /// False once the server has refused the profile's user a `MULTI`.
    pub fn may_transact(&self) -> bool {
        self.0.may_transact.get()
    }

    pub fn note_multi_refused(&self) {
        self.0.may_transact.set(false);
    }

    pub fn note_login(&self, was_accepted: bool) {
        self.0.has_logged_in.set(was_accepted);
    }
}

/// A server's refusal of a new link.
#[derive(Clone, Debug)]
pub struct Rejection {
    pub at: Instant,
    pub error: Rc<[u8]>,
}

impl Rejection {
    pub fn is_busy(&self) -> bool {
        self.error.starts_with(b"-BUSY")
    }

    /// Whether the profile is at fault, and not the server's state.
    pub fn is_final(&self) -> bool {
        !self.is_busy() && !self.error.starts_with(b"-ERR max number")
    }
}

/// One pool's links to one node.
#[derive(Debug, Default)]
pub(super) struct NodeLinks {
    pub shared: [Option<LinkId>; 4],
    pub idle: Vec<LinkId>,
    /// Private links that are not ready yet.
    pub opening: usize,
    /// Requests that found no idle link since the backend last had news.
    pub wanted: usize,
    pub rejection: Option<Rejection>,
}

#[derive(Debug)]
struct Pool {
    membership: Membership,
    /// Each link holds one reference.
    rights: Rc<Rights>,
    /// By the node's index.
    nodes: Vec<NodeLinks>,
}

impl Pool {
    fn has_members(&self) -> bool {
        Rc::strong_count(&self.membership.0) > 1
    }
}

#[derive(Debug, Default)]
pub(super) struct Pools {
    pools: Arena<PoolKey, Pool>,
    by_profile: HashMap<Profile, PoolId>,
}

impl Pools {
    pub fn join(&mut self, profile: &Profile) -> Membership {
        if let Some(&pool) = self.by_profile.get(profile) {
            return self.pools[pool].membership.clone();
        }
        let pool = self.pools.next_id();
        let member = Member {
            pool,
            profile: profile.clone(),
            has_logged_in: Cell::new(false),
            may_transact: Cell::new(true),
        };
        let membership = Membership(Rc::new(member));
        let (rights, nodes) = Default::default();
        self.pools.insert(Pool { membership: membership.clone(), rights, nodes });
        self.by_profile.insert(profile.clone(), pool);
        membership
    }

    pub fn profile(&self, pool: PoolId) -> &Profile {
        self.pools[pool].membership.profile()
    }

    /// For a link to hold, which keeps the pool alive.
    pub fn rights(&self, pool: PoolId) -> Rc<Rights> {
        Rc::clone(&self.pools[pool].rights)
    }

    pub fn has_members(&self, pool: PoolId) -> bool {
        self.pools[pool].has_members()
    }

    #[inline]
    pub fn at(&mut self, pool: PoolId, node: NodeId) -> &mut NodeLinks {
        let nodes = &mut self.pools[pool].nodes;
        if nodes.len() <= node.index() {
            nodes.resize_with(node.index() + 1, NodeLinks::default);
        }
        &mut nodes[node.index()]
    }

    pub fn forget_demand(&mut self) {
        let nodes = self.pools.iter_mut().flat_map(|(_, pool)| &mut pool.nodes);
        nodes.for_each(|links| links.wanted = 0);
    }

    pub fn forget_node(&mut self, node: NodeId) {
        for links in self.pools.iter_mut().filter_map(|(_, pool)| pool.nodes.get_mut(node.index()))
        {
            debug_assert!(links.idle.is_empty() && links.shared == [None; 4] && links.opening == 0);
            *links = NodeLinks::default();
        }
    }

    pub fn forget_unused(&mut self) {
        self.pools.retain(|_, pool| pool.has_members() || Rc::strong_count(&pool.rights) > 1);
        self.by_profile.retain(|_, pool| self.pools.get(*pool).is_some());
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.pools.len()
    }
}
