//! Which replication history branched from which. Offsets compare only within one history.

use std::collections::VecDeque;

use crate::resp::{Info, UpstreamLink};

const REMEMBERED: usize = 32;
/// Longer than any real id.
const LONGEST_ID: usize = 64;

#[derive(Debug)]
struct Branch {
    id: String,
    parent: String,
    shared: u64,
    /// A replica reports where it joined the branch, which may be before the branch begins.
    is_exact: bool,
    /// Some node has gone past `shared`. Until then, the parent holds all that the branch does.
    has_grown: bool,
    /// A master began it when it came back with less than it had, so the group's goes on without it.
    is_void: bool,
}

/// A server remembers one ancestor at most; this keeps those that any has ever shown.
#[derive(Debug, Default)]
pub struct Lineage {
    branches: VecDeque<Branch>,
    /// Histories that the group's master is known to have had, the latest first.
    ours: VecDeque<String>,
    /// The offset at which the latest of them was last seen, in this run.
    reached: Option<u64>,
}

impl Lineage {
    pub fn learn(&mut self, info: &Info) {
        let Some((parent, shared)) = &info.previous_history else { return };
        let has_grown = info.offset > *shared;
        if let Some(branch) =
            self.branches.iter_mut().find(|branch| branch.id == info.replication_id)
        {
            branch.shared = branch.shared.max(*shared);
            branch.is_exact |= info.is_master();
            branch.has_grown |= has_grown;
        } else {
            let (id, is_exact) = (info.replication_id.clone(), info.is_master());
            self.branches.push_front(Branch {
                id,
                parent: parent.clone(),
                shared: *shared,
                is_exact,
                has_grown,
                is_void: false,
            });
            self.branches.truncate(REMEMBERED);
        }
    }

    /// A master takes a new id, and shows no parent, when it creates or frees its backlog.
    pub fn learn_renaming(&mut self, before: &Info, after: &Info) {
        if before.run_id == after.run_id
            && before.is_master()
            && after.is_master()
            && !before.loading
            && after.previous_history.is_none()
            && before.replication_id != after.replication_id
        {
            let previous_history = Some((before.replication_id.clone(), after.offset));
            self.learn(&Info { previous_history, ..after.clone() });
        }
    }

    pub fn ours(&self) -> impl DoubleEndedIterator<Item = &String> {
        self.ours.iter()
    }

    pub fn has_ours(&self) -> bool {
        !self.ours.is_empty()
    }

    /// Whether the node's data descends from any that the group has had.
    pub fn is_ours(&self, info: &Info) -> bool {
        self.ours.iter().any(|history| self.held(info, history).is_some())
    }

    /// Whether nothing shows that the node's data goes on from the group's. Its descent may be
    /// hidden, but offsets only grow along a lineage.
    pub fn is_astray(&self, info: &Info) -> bool {
        self.has_ours() && !self.is_ours(info) && self.reached.is_none_or(|at| info.offset < at)
    }

    pub fn is_void(&self, history: &str) -> bool {
        self.branches.iter().any(|branch| branch.id == history && branch.is_void)
            && !self.ours.iter().any(|ours| ours == history)
    }

    pub(super) fn void(&mut self, history: &str) {
        if let Some(branch) = self.branches.iter_mut().find(|branch| branch.id == history) {
            branch.is_void = true;
        }
    }

    pub(super) fn note_reached(&mut self, offset: u64) {
        self.reached = Some(offset);
    }

    /// Returns whether it is new.
    pub(super) fn claim(&mut self, history: &str) -> bool {
        let is_new = history.len() <= LONGEST_ID && !self.ours.iter().any(|ours| ours == history);
        if is_new {
            self.ours.push_front(history.to_owned());
            self.ours.truncate(REMEMBERED);
        }
        is_new
    }

    pub(super) fn disclaim_all(&mut self) {
        self.ours.clear();
    }

    /// How much of `history` a node holds. `None` if its own is older or unrelated.
    pub fn held(&self, info: &Info, history: &str) -> Option<u64> {
        let (mut id, mut offset) = (&info.replication_id, info.offset);
        for _ in 0..=self.branches.len() {
            if id == history {
                return Some(offset);
            }
            let branch = self.branches.iter().find(|branch| branch.id == *id)?;
            (id, offset) = (&branch.parent, offset.min(branch.shared));
        }
        None
    }

    /// Like [`Self::held`], but an older history counts too, up to where the two part.
    pub fn shared<'a>(&'a self, info: &Info, mut history: &'a str) -> Option<u64> {
        // Only a master can have gone on past the point where its successor took over.
        let was_replica =
            info.upstream.as_ref().is_some_and(|upstream| upstream.link != UpstreamLink::NeverUp);
        let mut limit = u64::MAX;
        for _ in 0..=self.branches.len() {
            if let Some(held) = self.held(info, history) {
                return Some(held.min(limit));
            }
            let branch = self.branches.iter().find(|branch| branch.id == history)?;
            if branch.is_exact || (branch.has_grown && !was_replica) {
                limit = limit.min(branch.shared);
            }
            history = &branch.parent;
        }
        None
    }

    /// Whether the node is in `history`, or in one that it descends from.
    pub fn leads_to<'a>(&'a self, info: &Info, history: &'a str) -> bool {
        let parent_of = |id: &&'a str| {
            self.branches.iter().find(|branch| branch.id == **id).map(|branch| &*branch.parent)
        };
        let line = std::iter::successors(Some(history), parent_of);
        line.take(self.branches.len() + 1).any(|id| id == info.replication_id)
    }

    pub fn descends(&self, info: &Info, history: &str) -> bool {
        info.replication_id != history && self.held(info, history).is_some()
    }
}
