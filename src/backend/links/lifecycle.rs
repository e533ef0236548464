//! A link's life: connect, confirm, greet, serve, and close when it or its node is finished.

use std::time::Duration;

use tracing::{debug, warn};

use super::{Closed, Event, Links};
use crate::backend::link::{Fault, Link, Remains, Usage};
use crate::backend::pool::{PoolId, Rejection};
use crate::backend::topology::Standing;
use crate::backend::{LinkId, NodeId, Source};
use crate::resp;
use crate::routing::HintKind;

/// How long a node that was replaced, but is up, may take to answer what it was sent.
const DEPOSED_GRACE: Duration = Duration::from_secs(1);
/// The same for a Cluster's master that has become a replica. Redis 6.2.6 and earlier keep its writes
/// paused for ten seconds, and only their redirections show that they did not run.
const DEMOTED_GRACE: Duration = Duration::from_secs(11);
/// A server's `timeout` is at least a second.
const KEEP_ALIVE: Duration = Duration::from_millis(250);
/// Hints can be dropped.
const HINT_AGAIN: Duration = Duration::from_millis(50);
/// A node that takes this long to set up a link counts as silent.
const SLOW_SET_UP: Duration = Duration::from_millis(250);
/// How long links outlive the need for them.
const LINGER: Duration = Duration::from_secs(5);

impl<T> Links<T> {
    pub(super) fn open(&mut self, pool: PoolId, node: NodeId, usage: Usage) {
        let (environment, target) = (&self.environment, self.topology.node(node));
        let token = environment.tokens.of(Source::Link(self.links.next_id().token()));
        let dialer = &environment.settings.dialer;
        let stream =
            match environment.poller.connect(dialer, &target.address.host, target.socket, token) {
                Ok(stream) => stream,
                Err(error) => return self.note_failure(node, &error.to_string()),
            };
        let link = Link::new(stream, node, (pool, self.pools.rights(pool)), usage, environment.now);
        let id = self.links.insert(link);
        self.watched.push(id);
        self.topology.note_link_opened(node);
        match usage {
            Usage::Shared(sharing) => self.pools.at(pool, node).shared[sharing as usize] = Some(id),
            _ => self.pools.at(pool, node).opening += 1,
        }
    }

    /// Moves a link on, after it was read or something else changed for it.
    #[inline]
    pub(super) fn settle(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(id) else { return };
        if let Some(fault) = link.take_fault() {
            return self.fail(id, fault);
        }
        let is_finished = match link.deposed_at() {
            // What had arrived for a blocked link has been read, and no more is worth waiting for.
            Some(_) => {
                link.is_quiet() && !link.is_feed() || link.is_blocked() && !link.is_readable()
            }
            None => link.usage() == Usage::Retired && link.is_quiet(),
        };
        if is_finished {
            return self.close(id);
        }
        if !link.is_ready() {
            self.set_up(id);
        }
        if self.links[id].has_unsent() {
            self.flush_later(id);
        }
        self.list_if_idle(id);
    }

    #[inline]
    pub(super) fn list_if_idle(&mut self, id: LinkId) {
        let link = &mut self.links[id];
        if link.usage() == Usage::Spare && link.is_ready() && link.is_quiet() && !link.has_input() {
            link.set_usage(Usage::Idle, self.environment.now);
            let links = self.pools.at(link.pool(), link.node());
            links.idle.push(id);
            self.has_news |= links.wanted > 0;
        }
    }

    fn set_up(&mut self, id: LinkId) {
        let (link, now) = (&mut self.links[id], self.environment.now);
        let (node, pool) = (link.node(), link.pool());
        match link.confirming_since(now) {
            Some(since) if self.topology.has_confirmed(node, since) => {
                let needs_earlier_login = self.pools.rights(pool).options_denied_at.get().is_some();
                link.begin_greeting(
                    self.pools
                        .profile(pool)
                        .greeting(self.environment.is_clustered(), needs_earlier_login),
                );
            }
            Some(since) if now == since || now > since + HINT_AGAIN => {
                self.topology.hint(node, HintKind::Connected);
            }
            _ => {}
        }
        if link.greet() {
            self.pools.at(pool, node).opening -= usize::from(link.usage() == Usage::Spare);
            self.has_news = true;
        }
    }

    pub(super) fn fail(&mut self, id: LinkId, fault: Fault) {
        let link = &self.links[id];
        let is_passing =
            |error: &[u8]| error.starts_with(b"-LOADING") || error.starts_with(b"-MASTERDOWN");
        let rights = self.pools.rights(link.pool());
        let may_try_earlier_logins = !self.pools.profile(link.pool()).earlier_logins.is_empty()
            && rights.options_denied_at.get().is_none_or(|denied_at| link.opened_at() <= denied_at);
        let reason = match fault {
            Fault::Discarded => return self.close(id),
            // The next link has its options set by the users that set them for the client.
            Fault::Rejected(error) if error.starts_with(b"-NOPERM") && may_try_earlier_logins => {
                rights
                    .options_denied_at
                    .set(rights.options_denied_at.get().or(Some(self.environment.now)));
                self.has_news = true;
                return self.close(id);
            }
            Fault::Rejected(error)
                if !link.is_ready() && resp::is_error(&error) && !is_passing(&error) =>
            {
                let rejection = Rejection { at: self.environment.now, error: error.into() };
                self.pools.at(link.pool(), link.node()).rejection = Some(rejection);
                self.has_news = true;
                return self.close(id);
            }
            Fault::Rejected(reply) => resp::line_of(&reply[..reply.len().min(200)]).into_owned(),
            Fault::Broken(reason) => reason,
        };
        if link.is_ready() {
            let (master, node) =
                (&self.environment.settings.name, &self.topology.node(link.node()).address);
            let requests = link.tags().count();
            if requests > 0 && link.borrower().is_none() {
                warn!(master, %node, requests, reason, "lost a connection in use");
            } else {
                debug!(master, %node, reason, "lost a connection");
            }
            self.topology.hint(link.node(), HintKind::Lost);
        } else {
            self.note_failure(link.node(), &reason);
        }
        self.close(id);
    }

    fn note_failure(&mut self, node: NodeId, reason: &str) {
        if self.topology.avoid(node, self.environment.now) {
            let (master, node) =
                (&self.environment.settings.name, &self.topology.node(node).address);
            warn!(master, %node, reason, "cannot connect for clients");
        }
        self.topology.hint(node, HintKind::Lost);
        self.has_news = true;
    }

    /// Closes a link. What it owed comes out of [`Self::next_event`].
    pub(super) fn close(&mut self, id: LinkId) {
        self.retire(id);
        let Some(link) = self.links.remove(id) else { return };
        let (node, now) = (link.node(), self.environment.now);
        let (borrower, was_hung_up) = (link.borrower(), link.was_hung_up_cleanly());
        let since = if let Standing::Doubted { since } = self.topology.standing(node) {
            since
        } else {
            now
        };
        let loss = self.topology.loss(node, now);
        self.topology.note_link_closed(node);
        let Remains { unanswered, unacknowledged, trailer } = link.into_remains();
        let closed = Closed {
            link: id,
            borrower,
            loss,
            was_hung_up,
            unanswered,
            unacknowledged,
            trailer,
            since,
        };
        self.events.push_back(Event::Closed(closed));
    }

    /// Takes up the latest routing table.
    pub(in crate::backend) fn refresh(&mut self) {
        let version = self.topology.version();
        if !self.topology.refresh(self.environment.now) {
            return;
        }
        self.has_news = true;
        if self.topology.version() != version {
            self.links.ids().into_iter().for_each(|id| self.review(id));
        }
        self.check_watched();
    }

    /// Deposes a link whose node no longer serves its profile.
    fn review(&mut self, id: LinkId) {
        let link = &self.links[id];
        let is_fit = match self.topology.standing(link.node()) {
            Standing::Master => true,
            // In a Cluster, subscribers and publishers move to a shard that has a master.
            Standing::Doubted { .. } => {
                link.is_ready() && !(link.is_feed() && self.environment.is_clustered())
            }
            Standing::Replica => self.pools.profile(link.pool()).reads_replicas,
            Standing::Gone => false,
        };
        // A node that is master again has been a replica in between, and may have lost what it had.
        let is_back =
            link.deposed_at().is_some() && self.topology.standing(link.node()) == Standing::Master;
        if is_back || (!is_fit && !link.is_ready()) {
            self.close(id);
        } else if !is_fit && link.deposed_at().is_none() {
            self.retire(id);
            self.links[id].depose(self.environment.now);
            self.watched.push(id);
            self.unread.push(id);
        }
    }

    /// Moves on, or gives up on, links that are being set up or have been deposed.
    pub(in crate::backend) fn check_watched(&mut self) {
        let now = self.environment.now;
        let mut watched = std::mem::take(&mut self.watched);
        watched.retain(|&id| {
            // What has arrived is read first.
            if self.links.get(id).is_some_and(|link| link.deposed_at() != Some(now)) {
                self.settle(id);
            }
            let Some(link) = self.links.get(id) else { return false };
            let is_down =
                self.topology.table().down.contains(&self.topology.node(link.node()).socket);
            let is_demoted = self.environment.is_clustered()
                && self.topology.standing(link.node()) == Standing::Replica;
            let grace = if is_demoted { DEMOTED_GRACE } else { DEPOSED_GRACE };
            match link.deposed_at() {
                Some(at) if now >= at + grace || (is_down && !link.is_readable()) => self.close(id),
                Some(_) => return true,
                None if link.is_ready() => {}
                None if now >= link.opened_at() + self.environment.limits.handshake_timeout => {
                    self.fail(id, Fault::Broken("timed out".into()));
                }
                None => {
                    if now >= link.opened_at() + SLOW_SET_UP {
                        self.topology.note_silence(link.node(), now);
                    }
                    return true;
                }
            }
            false
        });
        self.watched.append(&mut watched);
    }

    /// A few times a second: closes what is not needed, and keeps the rest from timing out.
    pub fn tidy(&mut self) {
        for id in self.links.ids() {
            if self.has_expired(id) {
                self.close(id);
                continue;
            }
            let link = &mut self.links[id];
            if link.is_ready()
                && link.is_quiet()
                && self.environment.now >= link.used_at() + KEEP_ALIVE
            {
                link.keep_alive();
            }
        }
        self.pools.forget_unused();
        self.topology.forget_gone().into_iter().for_each(|node| self.pools.forget_node(node));
    }

    fn has_expired(&mut self, id: LinkId) -> bool {
        let (link, environment) = (&self.links[id], &self.environment);
        if let Standing::Doubted { since } = self.topology.standing(link.node()) {
            // A feed or a blocked command is as well off waiting here as in the proxy.
            return !link.is_blocked() && environment.now >= since + environment.settings.hold;
        }
        let is_wanted = self.pools.has_members(link.pool());
        let is_unwanted = match link.usage() {
            Usage::Shared(_) => !is_wanted,
            Usage::Idle => {
                !is_wanted
                    || self.pools.at(link.pool(), link.node()).idle.len()
                        > environment.limits.idle_connections
            }
            _ => false,
        };
        is_unwanted && link.is_quiet() && environment.now >= link.used_at() + LINGER
    }
}
