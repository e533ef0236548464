//! `CLIENT TRACKING`. A server tracks keys by connection, so a tracking client keeps a private
//! link for all that it sends. When that link is lost, the client is told to flush its cache.

use std::time::Instant;

use super::subscriptions::feed_profile;
use super::{Port, Sending, Taking};
use crate::backend::{Claim, LinkId, Membership};
use crate::frontend::call::{Lane, Route, Target};
use crate::frontend::client::Slot;
use crate::frontend::context::Queue;
use crate::frontend::failure::{self, Failure, Outcome, Stall};
use crate::frontend::worker::Notice;
use crate::resp::{self, Protocol, Request, is_option, parse_integer};

const FLUSH: &[u8] = b">2\r\n$10\r\ninvalidate\r\n_\r\n";

#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    /// The client's own `CLIENT TRACKING`.
    Command,
    /// Turns tracking on again.
    Rearm,
    /// Learns the id of the link that receives redirected invalidations.
    ReceiverId,
}

#[derive(Debug, Default)]
pub struct Tracking {
    /// The link on which tracking is on.
    link: Option<LinkId>,
    /// The commands that turned it on and added to it, without their `REDIRECT`.
    accepted: Vec<Vec<u8>>,
    /// The one that is in flight.
    pending: Option<(Slot, Vec<u8>)>,
    redirection: Option<Redirection>,
    /// The last request, if it was `CLIENT CACHING`.
    caching: Option<Vec<u8>>,
}

/// The server sends invalidations to a second link of ours, and we pass them to the client named.
#[derive(Debug)]
struct Redirection {
    client: u64,
    membership: Membership,
    receiver: Option<LinkId>,
    server_id: Option<i64>,
}

/// A `CLIENT TRACKING` without its `REDIRECT` options, and their values.
fn split_redirect(request: Request<'_>) -> (Vec<&[u8]>, Vec<&[u8]>) {
    let mut words = request.arguments();
    let (mut kept, mut ids): (Vec<_>, Vec<_>) = (words.by_ref().take(3).collect(), Vec::new());
    while let Some(word) = words.next() {
        if is_option(word, "redirect") && words.len() > 0 {
            ids.extend(words.next());
        } else {
            kept.push(word);
            kept.extend(words.by_ref().take(is_option(word, "prefix").into()));
        }
    }
    (kept, ids)
}

impl Tracking {
    pub fn size(&self) -> usize {
        self.accepted.iter().map(Vec::len).sum()
    }

    /// As `CLIENT GETREDIR` gives it.
    pub fn redirect_id(&self) -> u64 {
        self.redirection.as_ref().map_or(0, |redirection| redirection.client)
    }

    fn receiver(&self) -> Option<LinkId> {
        self.redirection.as_ref()?.receiver
    }

    pub fn command(
        this: &mut Option<Box<Self>>,
        port: &mut Port<'_>,
        taking: Taking<'_>,
    ) -> Result<(), Stall> {
        port.require_idle()?;
        let (words, ids) = split_redirect(taking.request);
        let client = match ids[..] {
            [] => None,
            [id] => Some(parse_integer(id).ok_or(failure::NOT_AN_INTEGER)?.cast_unsigned()),
            _ => {
                return Err(Failure::error(
                    "ERR A client can only redirect to a single other client",
                )
                .into());
            }
        };
        if client.is_some_and(|id| !port.group().has_client(id)) {
            return Err(
                Failure::error("ERR The client ID you want redirect to does not exist").into()
            );
        }
        let tracking = this.get_or_insert_default();
        if taking.request.has(2, "on") {
            tracking.redirect_to(port, client);
        }
        let request = resp::command(&words);
        tracking.pending = Some((port.reserve_alone(), request.clone()));
        port.submit(
            super::Purpose::Tracking(Purpose::Command),
            Route { lane: Lane::Private, ..taking.route },
            request,
        );
        Ok(())
    }

    fn redirect_to(&mut self, port: &mut Port<'_>, client: Option<u64>) {
        match (client, &mut self.redirection) {
            (Some(client), Some(redirection)) => redirection.client = client,
            (Some(client), none) => {
                let membership = port.join(&feed_profile(port));
                *none = Some(Redirection { client, membership, receiver: None, server_id: None });
            }
            (None, redirection) => {
                redirection
                    .take()
                    .and_then(|old| old.receiver)
                    .into_iter()
                    .for_each(|link| port.links().close(link));
            }
        }
    }

    pub fn with_redirect(&self, request: Request<'_>) -> Vec<u8> {
        let server_id = self.redirection.as_ref().and_then(|redirection| redirection.server_id);
        let server_id = server_id.map(|id| id.to_string());
        let mut words = split_redirect(request).0;
        if let Some(id) = &server_id {
            words.splice(3..3, [b"REDIRECT", id.as_bytes()]);
        }
        resp::command(&words)
    }

    /// Makes sure that what is sent is tracked, as the client wants it to be.
    pub fn prepare(&mut self, port: &mut Port<'_>, sending: &Sending<'_>) -> Result<(), Stall> {
        let (link, request) = (sending.link, sending.request);
        self.arm(port, link, sending.since)?;
        // `CLIENT CACHING` holds for the connection's next request. A keep-alive, a command of ours
        // or a new link may have come between, so it is said again. Within a transaction it holds
        // until the end, and a repeat would be queued.
        let is_caching = request.has(0, "client") && request.has(1, "caching");
        let previous =
            std::mem::replace(&mut self.caching, is_caching.then(|| request.bytes().to_vec()));
        if let Some(caching) =
            previous.filter(|_| !port.links().has_claim(link, Claim::Transaction))
        {
            port.links().send_ignored(link, &caching);
        }
        Ok(())
    }

    fn arm(&mut self, port: &mut Port<'_>, link: LinkId, since: Instant) -> Result<(), Stall> {
        let node = port.links().get(link).map(|link| link.node()).ok_or(Stall::Soon)?;
        // A reader can move to another replica, which knows nothing of the first one's keys and ids.
        if let Some(old) = self.link.filter(|&old| old != link) {
            self.lose_link(port, old);
        }
        if let Some(receiver) = self.receiver()
            && port.links().get(receiver).is_none_or(|receiver| receiver.node() != node)
        {
            self.lose_link(port, receiver);
            return Err(Stall::Soon);
        }
        match &mut self.redirection {
            Some(Redirection { receiver: none @ None, membership, .. }) => {
                let receiver = *none.insert(port.links().feed(membership.pool(), node, since)?);
                let ask = resp::command(&["CLIENT", "ID"]);
                port.links().send(receiver, super::Purpose::Tracking(Purpose::ReceiverId), &ask);
                return Err(Stall::Busy);
            }
            Some(Redirection { server_id: None, .. }) => return Err(Stall::Busy),
            _ if self.link.replace(link).is_some() => return Ok(()),
            _ => {}
        }
        port.links().claim(link, Claim::Tracking);
        // Invalidations can still come after tracking has been turned off.
        port.links().spoil(link);
        for command in &self.accepted {
            let command = self.with_redirect(Request::new(command));
            port.links().send(link, super::Purpose::Tracking(Purpose::Rearm), &command);
        }
        Ok(())
    }

    pub fn conclude(
        this: &mut Option<Box<Self>>,
        port: &mut Port<'_>,
        purpose: Purpose,
        outcome: Outcome<'_>,
    ) {
        let Some(tracking) = this else { return };
        match (purpose, outcome) {
            (Purpose::Command, outcome) => tracking.conclude_command(port, outcome),
            // Its link has closed, and `poll` starts over.
            (_, Outcome::Failure(_)) => {}
            (_, Outcome::Reply(reply)) if resp::is_error(reply) => {
                port.expel(
                    "tracking",
                    &format!("its tracking cannot be kept: {}", resp::line_of(reply)),
                );
            }
            // Its other connections may have filled the cache while nobody was watching.
            (Purpose::Rearm, _) => tracking.invalidate(port, FLUSH),
            (Purpose::ReceiverId, Outcome::Reply(id)) => {
                tracking
                    .redirection
                    .iter_mut()
                    .for_each(|redirection| redirection.server_id = resp::integer_of(id));
            }
        }
        if let Some(mut tracking) =
            this.take_if(|tracking| tracking.accepted.is_empty() && tracking.pending.is_none())
        {
            tracking.redirect_to(port, None);
            tracking.link.into_iter().for_each(|link| port.links().release(link, Claim::Tracking));
        }
    }

    fn conclude_command(&mut self, port: &mut Port<'_>, outcome: Outcome<'_>) {
        let Some((slot, command)) = self.pending.take() else { return };
        if matches!(outcome, Outcome::Reply(reply) if !resp::is_error(reply)) {
            if Request::new(&command).has(2, "off") {
                self.accepted.clear();
            } else if !self.accepted.contains(&command) {
                self.accepted.push(command);
            }
        }
        port.conclude(slot, outcome);
    }

    /// Turns tracking on again without waiting for a request: in `BCAST` mode none may come.
    pub fn poll(&mut self, port: &mut Port<'_>) {
        if self.link.is_some() || !port.is_idle() {
            return;
        }
        let (now, pool) = (port.now(), port.login().membership().pool());
        let node = port.fleet().locate(Target::Any, false);
        let link = node.and_then(|(_, node)| port.links().private(pool, node, now).ok());
        if link.is_none_or(|link| self.arm(port, link, now).is_err()) {
            port.wake(Queue::Waiting);
        }
    }

    /// Either of its links is useless without the other.
    pub fn lose_link(&mut self, port: &mut Port<'_>, link: LinkId) {
        let pair = [self.link, self.receiver()];
        if !pair.contains(&Some(link)) {
            return;
        }
        pair.into_iter().flatten().for_each(|link| port.links().close(link));
        self.link = None;
        if let Some(redirection) = &mut self.redirection {
            (redirection.receiver, redirection.server_id) = (None, None);
        }
        if !self.accepted.is_empty() {
            self.invalidate(port, FLUSH);
        }
    }

    /// Passes a RESP3 invalidation to whichever client should have it.
    pub fn invalidate(&self, port: &mut Port<'_>, message: &[u8]) {
        let is_resp3 = port.protocol() == Protocol::Resp3;
        match self.redirection.as_ref().map(|redirection| redirection.client) {
            Some(id)
                if !port.group().notify(id, Notice::Invalidation(message.to_vec())) && is_resp3 =>
            {
                port.push(&[b">2\r\n", &resp::bulk("tracking-redir-broken"), &resp::integer(id)]);
            }
            None if is_resp3 => port.push(&[message]),
            _ => {}
        }
    }
}

/// Another client has redirected its invalidations to this one.
pub fn receive(port: &mut Port<'_>, message: &[u8], is_in_subscribed_mode: bool) {
    if port.protocol() == Protocol::Resp3 {
        port.push(&[message]);
    } else if is_in_subscribed_mode && let Some(keys) = resp::elements_of(message).nth(1) {
        let keys = if resp::is_null(keys) { Protocol::Resp2.null() } else { keys };
        port.push(&[b"*3\r\n$7\r\nmessage\r\n$20\r\n__redis__:invalidate\r\n", keys]);
    }
}
