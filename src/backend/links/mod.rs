//! The links of one backend, and who may use which.

mod lifecycle;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use super::arena::Arena;
use super::link::{Fault, Inbound, Link, Unanswered, Usage};
use super::loan::{Dropped, Loan};
use super::pool::{Membership, PoolId, Pools, Rejection, Sharing};
use super::topology::{Loss, NodeId, Topology};
use super::{ClientId, Environment, LinkId, LinkKey, Profile};
use crate::config::{GroupSettings, Limits};
use crate::net::{Buffer, BufferPool, Readiness};

/// Private links being opened at once for one profile and node. Borrowers take whichever link
/// comes free first, so a burst of short transactions needs only a few.
const MOST_OPENING: usize = 128;

#[derive(Debug)]
pub enum Unavailable {
    /// Ask again when the backend has news.
    NotYet,
    /// The same, but the link is there: its server is slow to answer.
    Overdue,
    Rejected(Rejection),
}

/// News for the clients. It must be handed out before any of them acts again.
#[derive(Debug)]
pub enum Event<T> {
    Closed(Closed<T>),
    /// A shared link has been replaced, because one request holds it up while its server answers
    /// on another. Reads are better sent again than left behind that request.
    Stalled(LinkId),
    /// A link's node is one of a Cluster, and does not answer. Another may do as well.
    Silent(LinkId),
}

/// A link that is gone, and what it leaves behind.
#[derive(Debug)]
pub struct Closed<T> {
    pub link: LinkId,
    pub borrower: Option<ClientId>,
    pub loss: Loss,
    /// The server closed it because we had, and so has ended what was blocked on it.
    pub was_hung_up: bool,
    pub unanswered: Vec<Unanswered<T>>,
    /// Writes that were answered, and not confirmed by the replicas.
    pub unacknowledged: Vec<T>,
    /// For the write that was blocked on it, if one was.
    pub trailer: Option<super::Trailer>,
    /// Since when the master has been unusable.
    pub since: Instant,
}

pub struct Links<T> {
    environment: Environment,
    topology: Topology,
    links: Arena<LinkKey, Link<T>>,
    pools: Pools,
    /// Links with bytes to send.
    unflushed: Vec<LinkId>,
    /// Links to read without waiting for an event.
    unread: Vec<LinkId>,
    /// Links that are not ready yet, or that are on their way out.
    watched: Vec<LinkId>,
    /// Links that await a reply, and some that did.
    timed: Vec<LinkId>,
    dropped: Dropped,
    events: VecDeque<Event<T>>,
    /// A request that could not get a link should ask again.
    has_news: bool,
}

/// Getting a link, and giving it up.
impl<T> Links<T> {
    pub fn join(&mut self, profile: &Profile) -> Membership {
        self.pools.join(profile)
    }

    /// The link that all clients of `pool` share, for a request that has waited `since`.
    #[inline]
    pub fn shared(
        &mut self,
        pool: PoolId,
        node: NodeId,
        sharing: Sharing,
        since: Instant,
    ) -> Result<LinkId, Unavailable> {
        let Some(id) = self.pools.at(pool, node).shared[sharing as usize] else {
            return Err(self.open_unless_rejected(pool, node, Usage::Shared(sharing), since));
        };
        match &self.links[id] {
            link if !link.is_ready() => Err(Unavailable::NotYet),
            link if link.is_overdue(self.environment.now) => Err(Unavailable::Overdue),
            _ => Ok(id),
        }
    }

    /// A feed carries messages, and none of its client's requests.
    pub fn borrow(
        &mut self,
        (pool, node): (PoolId, NodeId),
        client: ClientId,
        is_feed: bool,
        since: Instant,
    ) -> Result<Loan, Unavailable> {
        let id = self.take_idle((pool, node), Usage::Lent { client, is_feed }, since)?;
        Ok(Loan::new(id, &self.dropped))
    }

    pub(super) fn take_idle(
        &mut self,
        (pool, node): (PoolId, NodeId),
        usage: Usage,
        since: Instant,
    ) -> Result<LinkId, Unavailable> {
        let links = self.pools.at(pool, node);
        if let Some(id) = links.idle.pop() {
            let link = &mut self.links[id];
            debug_assert!(link.usage() == Usage::Idle && link.is_quiet() && link.is_reusable());
            link.set_usage(usage, self.environment.now);
            return Ok(id);
        }
        links.wanted += usize::from(matches!(usage, Usage::Lent { .. }));
        if links.opening >= links.wanted.clamp(1, MOST_OPENING) {
            return Err(Unavailable::NotYet);
        }
        Err(self.open_unless_rejected(pool, node, Usage::Spare, since))
    }

    #[cold]
    fn open_unless_rejected(
        &mut self,
        pool: PoolId,
        node: NodeId,
        usage: Usage,
        since: Instant,
    ) -> Unavailable {
        // An older rejection says nothing: the server's users may have changed since.
        if let Some(rejection) = &self.pools.at(pool, node).rejection
            && rejection.at >= since
        {
            return Unavailable::Rejected(rejection.clone());
        }
        if !self.topology.is_avoided(node, self.environment.now) {
            self.open(pool, node, usage);
        }
        Unavailable::NotYet
    }

    /// Returns a link to its pool if the loan is clean. If not, the link is closed.
    pub fn give_back(&mut self, loan: Loan) {
        let id = loan.link();
        match loan.into_clean_link() {
            Some(id) => self.make_spare(id),
            None => {
                self.links.get_mut(id).into_iter().for_each(|link| link.condemn(Fault::Discarded))
            }
        }
    }

    pub(super) fn make_spare(&mut self, id: LinkId) {
        if let Some(link) = self.links.get_mut(id) {
            let usage = if link.is_reusable() { Usage::Spare } else { Usage::Retired };
            link.set_usage(usage, self.environment.now);
            link.set_paused(false);
            // Not here and now, for the link may be the one that is being read.
            self.unread.extend((usage == Usage::Retired || link.is_readable()).then_some(id));
            self.list_if_idle(id);
        }
    }

    /// Gives a borrowed link its client's new profile, keeping what else it holds.
    pub fn move_to_pool(&mut self, loan: &Loan, pool: PoolId) {
        let Some(link) = self.links.get_mut(loan.link()) else { return };
        let commands = self.pools.profile(link.pool()).commands_to_become(self.pools.profile(pool));
        link.change_pool((pool, self.pools.rights(pool)), commands);
        self.flush_later(loan.link());
    }

    /// Closes our half of a borrowed link. A reply that is on its way still arrives.
    pub fn hang_up(&mut self, loan: &Loan) {
        self.links.get_mut(loan.link()).into_iter().for_each(Link::hang_up);
    }

    /// The same for the overdue shared links that have a request that `is_unwanted`.
    pub fn hang_up_overdue(&mut self, is_unwanted: impl Fn(&T) -> bool) {
        for id in self.overdue() {
            if self.links[id].tags().any(&is_unwanted) {
                self.retire(id);
                self.links[id].hang_up();
            }
        }
    }

    /// Puts no more requests on a link, unless it is lent. It closes once it is quiet.
    pub fn retire(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(id) else { return };
        let links = self.pools.at(link.pool(), link.node());
        match link.usage() {
            Usage::Lent { .. } => return,
            Usage::Shared(sharing) => {
                debug_assert_eq!(links.shared[sharing as usize], Some(id));
                links.shared[sharing as usize] = None;
                self.topology.change_version();
                self.has_news = true;
            }
            Usage::Idle => links.idle.retain(|&other| other != id),
            Usage::Spare if !link.is_ready() => links.opening -= 1,
            Usage::Spare | Usage::Relief { .. } | Usage::Retired => {}
        }
        link.set_usage(Usage::Retired, self.environment.now);
    }

    /// Makes `spare` the shared link in place of `stalled`.
    pub(super) fn replace(&mut self, stalled: LinkId, spare: Option<LinkId>) {
        let link = &self.links[stalled];
        let (Usage::Shared(sharing), pool, node) = (link.usage(), link.pool(), link.node()) else {
            return;
        };
        self.retire(stalled);
        self.pools.at(pool, node).shared[sharing as usize] = spare;
        if let Some(spare) = spare {
            self.links[spare].set_usage(Usage::Shared(sharing), self.environment.now);
        }
        self.events.push_back(Event::Stalled(stalled));
    }

    /// Takes the requests that `is_wanted` picks off a link, which will drop their replies.
    pub fn withdraw(
        &mut self,
        id: LinkId,
        is_wanted: impl FnMut(&T) -> bool,
    ) -> Vec<Unanswered<T>> {
        self.links.get_mut(id).map(|link| link.withdraw(is_wanted)).unwrap_or_default()
    }

    /// Leaves the server to hold a link's replies, or reads it again.
    pub fn set_paused(&mut self, id: LinkId, is_paused: bool) {
        if let Some(link) = self.links.get_mut(id) {
            link.set_paused(is_paused);
            self.unread.extend((!is_paused).then_some(id));
        }
    }

    /// Closes a link that was paused for a client that has left.
    pub fn abandon(&mut self, id: LinkId) {
        if self.links.get(id).is_some_and(Link::is_paused) {
            self.dropped.borrow_mut().push(id);
        }
    }

    /// A replica has said that it cannot serve.
    pub fn avoid(&mut self, node: NodeId) {
        self.topology.avoid(node, self.environment.now);
    }
}

/// The steps of a turn.
impl<T> Links<T> {
    pub(super) fn new(environment: Environment, topology: Topology) -> Self {
        Self {
            environment,
            topology,
            links: Arena::default(),
            pools: Pools::default(),
            unflushed: Vec::new(),
            unread: Vec::new(),
            watched: Vec::new(),
            timed: Vec::new(),
            dropped: Dropped::default(),
            events: VecDeque::new(),
            has_news: false,
        }
    }

    #[inline]
    pub fn begin_turn(&mut self, now: Instant) {
        self.environment.now = now;
    }

    pub fn reconfigure(&mut self, settings: Arc<GroupSettings>, limits: Limits) {
        (self.environment.settings, self.environment.limits) = (settings, limits);
    }

    #[inline]
    pub fn note(&mut self, token: usize, readiness: Readiness) -> Option<LinkId> {
        let id = self.links.id_of_token(token)?;
        self.links[id].note(readiness);
        Some(id)
    }

    /// Moves the links that are due to be read to `into`, which is empty.
    #[inline]
    pub fn take_unread(&mut self, into: &mut Vec<LinkId>) {
        std::mem::swap(&mut self.unread, into);
    }

    /// Reads a link, and lends out its input until [`Self::end_read`]. In between, no link closes.
    #[inline]
    pub fn begin_read(&mut self, id: LinkId, buffers: &mut BufferPool) -> Option<Buffer> {
        let link = self.links.get_mut(id)?;
        if link.is_readable() {
            return Some(link.take_input(buffers));
        }
        self.settle(id);
        None
    }

    #[inline]
    pub fn inbound(&mut self, id: LinkId) -> Inbound<'_, T> {
        Inbound::new(&mut self.links[id], &self.environment.settings)
    }

    #[inline]
    pub fn end_read(&mut self, id: LinkId, input: Buffer) {
        let (link, now) = (&mut self.links[id], self.environment.now);
        link.put_input(input);
        let was_overdue = link.is_overdue(now);
        self.timed.extend(link.time_replies(now).then_some(id));
        self.has_news |= was_overdue && !link.is_overdue(now);
        self.unread.extend(link.is_readable().then_some(id));
        self.settle(id);
    }

    #[inline]
    pub(super) fn for_sending(&mut self, id: LinkId) -> (&mut Link<T>, &GroupSettings) {
        let link = &mut self.links[id];
        self.unflushed.extend(link.list_for_flush().then_some(id));
        (link, &self.environment.settings)
    }

    #[inline]
    fn flush_later(&mut self, id: LinkId) {
        self.for_sending(id);
    }

    pub fn flush(&mut self) {
        let now = self.environment.now;
        while let Some(id) = self.unflushed.pop() {
            let Some(link) = self.links.get_mut(id) else { continue };
            let outcome = link.flush(&self.environment.settings, now);
            self.timed.extend(link.time_replies(now).then_some(id));
            // Replies that came before the failure are still worth reading; the read closes it.
            if let (Err(error), false) = (outcome, link.is_ready()) {
                self.fail(id, Fault::Broken(error.to_string()));
            }
        }
    }

    #[inline]
    pub fn next_event(&mut self) -> Option<Event<T>> {
        while self.events.is_empty() {
            let id = self.dropped.borrow_mut().pop()?;
            self.close(id);
        }
        self.events.pop_front()
    }

    pub fn announce_news(&mut self) {
        self.has_news = true;
    }

    /// If this is true, everyone who waits for a link must ask again.
    #[inline]
    pub fn take_news(&mut self) -> bool {
        if self.has_news {
            self.pools.forget_demand();
        }
        std::mem::take(&mut self.has_news)
    }

    #[inline]
    pub(super) fn has_work(&self) -> bool {
        self.has_news || !self.unflushed.is_empty() || !self.unread.is_empty()
    }

    #[inline]
    pub(super) fn needs_timer(&self) -> bool {
        !self.watched.is_empty()
    }

    #[inline]
    pub(super) fn environment(&self) -> &Environment {
        &self.environment
    }

    #[inline]
    pub(super) fn topology(&self) -> &Topology {
        &self.topology
    }

    #[inline]
    pub(super) fn get(&self, id: LinkId) -> Option<&Link<T>> {
        self.links.get(id)
    }

    pub(super) fn is_in_use(&self) -> bool {
        self.links.len() > 0
    }

    /// The links that have gone too long without a reply.
    pub(super) fn overdue(&mut self) -> Vec<LinkId> {
        self.timed.retain(|&id| self.links.get_mut(id).is_some_and(Link::keep_timing));
        let is_overdue = |id: &LinkId| self.links[*id].is_overdue(self.environment.now);
        self.timed.iter().copied().filter(is_overdue).collect()
    }

    pub(super) fn check_liveness(&mut self, id: LinkId) {
        self.for_sending(id).0.check_liveness();
    }

    pub(super) fn report_silence(&mut self, id: LinkId) {
        self.topology.note_silence(self.links[id].node(), self.environment.now);
        self.events.push_back(Event::Silent(id));
        self.has_news = true;
    }

    /// How many links are shared, and how many private.
    pub fn census(&self) -> (usize, usize) {
        let shared =
            self.links.values().filter(|link| matches!(link.usage(), Usage::Shared(_))).count();
        (shared, self.links.len() - shared)
    }

    #[cfg(test)]
    pub fn pool_count(&self) -> usize {
        self.pools.len()
    }
}
