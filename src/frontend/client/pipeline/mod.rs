//! The order of one client's requests: what has a place, what is in flight, and what waits. It has
//! no socket, and no clock of its own.
//!
//! Two values that cannot be copied keep the books. A [`Slot`] is the right to one reply, and a
//! [`Ticket`] is one call in flight. Only a pipeline makes them, and only giving them back to it
//! moves it on.

mod backlog;
mod contention;
mod flight;
mod outbox;

use std::time::Instant;

use self::backlog::Backlog;
pub use self::backlog::{Lost, Returned, Unsent};
use self::contention::Contention;
use self::flight::Flight;
use self::outbox::Outbox;
use crate::backend::ClientId;
use crate::command::CommandId;
use crate::frontend::call::{Call, KeyCount, Lane, Path, ReplyOwner, Route};
use crate::frontend::context::Moment;
use crate::net::BufferPool;

/// A place in the order of replies.
#[derive(Debug)]
#[must_use = "the client waits for this reply"]
pub struct Slot {
    place: u32,
    command: CommandId,
    received: Moment,
}

impl Slot {
    /// What was asked, and when.
    #[inline]
    pub fn origin(&self) -> (CommandId, Moment) {
        (self.command, self.received)
    }
}

/// A call in flight. It travels with the request, and finds the reply its client.
#[derive(Debug)]
#[must_use = "the client counts it as in flight"]
pub struct Ticket {
    client: ClientId,
    call: Call,
}

impl Ticket {
    #[inline]
    pub fn client(&self) -> ClientId {
        self.client
    }

    #[inline]
    pub fn call(&self) -> &Call {
        &self.call
    }
}

/// As `CLIENT REPLY` set it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyMode {
    On,
    Off,
    Skip,
}

#[derive(Debug)]
pub struct Pipeline {
    client: ClientId,
    outbox: Outbox,
    flight: Flight,
    backlog: Backlog,
    contention: Option<Box<Contention>>,
    /// No request is taken until this place has its reply.
    barrier: Option<u32>,
    reply_mode: ReplyMode,
    calls: u32,
    /// Bytes of replies that a feature keeps until it has the rest.
    gathered: usize,
}

/// The order of replies.
impl Pipeline {
    pub fn new(client: ClientId) -> Self {
        let (outbox, flight, backlog) = Default::default();
        let reply_mode = ReplyMode::On;
        Self {
            client,
            outbox,
            flight,
            backlog,
            contention: None,
            barrier: None,
            reply_mode,
            calls: 0,
            gathered: 0,
        }
    }

    #[inline]
    pub fn reserve(&mut self, command: CommandId, received: Moment) -> Slot {
        debug_assert!(self.barrier.is_none());
        let place = self.outbox.issue(self.reply_mode != ReplyMode::On);
        if self.reply_mode == ReplyMode::Skip {
            self.reply_mode = ReplyMode::On;
        }
        Slot { place, command, received }
    }

    /// Takes no more requests until `slot` has been completed.
    pub fn bar(&mut self, slot: &Slot) {
        self.barrier = Some(slot.place);
    }

    /// Adds a reply, or its last piece.
    #[inline]
    pub fn complete(&mut self, slot: Slot, bytes: &[u8], pool: &mut BufferPool) {
        self.barrier.take_if(|place| *place == slot.place);
        self.outbox.complete(slot.place, bytes, pool);
    }

    /// Adds a piece of a reply.
    pub fn append(&mut self, slot: &Slot, bytes: &[u8], pool: &mut BufferPool) {
        self.flight.note_replies(0, bytes.len());
        self.outbox.append(slot.place, bytes, pool);
    }

    pub fn has_started(&self, slot: &Slot) -> bool {
        self.outbox.has_started(slot.place)
    }

    /// Adds a message that answers no request.
    pub fn push(&mut self, pieces: &[&[u8]], pool: &mut BufferPool) {
        self.outbox.push(pieces, pool);
    }

    /// Keeps messages from now on behind the reply for `slot`.
    pub fn hold_messages(&mut self, slot: &Slot) {
        self.outbox.hold_messages(slot.place);
    }

    /// Lets a reply through whatever `CLIENT REPLY` has said.
    pub fn unmute(&mut self, slot: &Slot) {
        self.outbox.unmute(slot.place);
    }

    #[inline]
    pub fn reply_mode(&self) -> ReplyMode {
        self.reply_mode
    }

    pub fn set_reply_mode(&mut self, mode: ReplyMode) {
        self.reply_mode = mode;
    }

    pub fn gathered(&self) -> usize {
        self.gathered
    }

    pub fn set_gathered(&mut self, bytes: usize) {
        self.gathered = bytes;
    }

    /// What is in order, and ready to send.
    #[inline]
    pub fn output(&self) -> &[u8] {
        self.outbox.output()
    }

    #[inline]
    pub fn note_sent(&mut self, length: usize, pool: &mut BufferPool) {
        self.outbox.note_sent(length, pool);
    }

    /// The memory that replies take up.
    #[inline]
    pub fn unread(&self) -> usize {
        self.outbox.unread() + self.gathered
    }

    /// Whether every request that was taken has been answered.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.outbox.is_settled() && self.flight.is_empty() && self.backlog.is_empty()
    }

    #[inline]
    pub fn takes_requests(&mut self) -> bool {
        self.barrier.is_none() && self.flight.has_room()
    }

    /// Frees what a burst left behind.
    pub fn shrink(&mut self) {
        self.outbox.shrink();
        self.backlog.shrink();
        self.contention.take_if(|_| self.flight.is_empty());
    }
}

/// The order of calls.
impl Pipeline {
    #[inline]
    pub fn call(&mut self, owner: ReplyOwner, route: Route) -> Call {
        self.calls = self.calls.wrapping_add(1);
        Call { owner, route, number: self.calls }
    }

    /// Has the relay send a call, after those before it and ahead of any new request.
    pub fn submit(&mut self, owner: ReplyOwner, route: Route, request: Vec<u8>, since: Instant) {
        let call = self.call(owner, route);
        self.backlog.insert(Unsent { call, request, since, redirect: None, returned: None });
    }

    #[inline]
    pub fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    #[inline]
    pub fn backlog_mut(&mut self) -> &mut Backlog {
        &mut self.backlog
    }

    /// Whether nothing waits to be sent, and nothing has come back.
    #[inline]
    pub fn is_calm(&self) -> bool {
        self.backlog.is_empty() && !self.backlog.is_troubled()
    }

    /// The lane of what is in flight, if anything is.
    #[inline]
    pub fn lane_in_use(&self) -> Option<Lane> {
        self.flight.lane()
    }

    /// Whether a request, if sent now, would follow those before it on their links.
    #[inline]
    pub fn admits(&self, route: &Route, path: Path) -> bool {
        self.flight.admits(route, path)
    }

    /// In a Cluster: whether [`Self::admit_keys`] has anything to say about a request.
    #[inline]
    pub fn minds_keys(&self, route: &Route) -> bool {
        route.keys != KeyCount::AtMostOne || self.contention.is_some()
    }

    /// Whether a migration could not let a request overtake an earlier one that matters to it. If
    /// so, it is taken to be sent.
    pub fn admit_keys<'a>(
        &mut self,
        route: &Route,
        keys: impl Iterator<Item = &'a [u8]> + Clone,
    ) -> bool {
        let contention = self.contention.get_or_insert_default();
        if self.flight.is_empty() {
            contention.clear();
        }
        let is_admitted = contention.admits(route, keys.clone());
        if is_admitted && route.keys != KeyCount::AtMostOne {
            contention.add(route, keys);
        }
        is_admitted
    }

    /// Counts a call as in flight, until its ticket is redeemed.
    #[inline]
    pub fn issue_ticket(&mut self, call: Call, length: usize, path: Path) -> Ticket {
        self.flight.add(call.route.lane, length, path);
        Ticket { client: self.client, call }
    }

    #[inline]
    pub fn redeem(&mut self, ticket: Ticket) -> Call {
        debug_assert_eq!(ticket.client, self.client, "a ticket goes back to its own client");
        self.flight.remove();
        ticket.call
    }

    #[inline]
    pub fn note_reply(&mut self, length: usize) {
        self.flight.note_replies(1, length);
    }
}

/// Runs of replies, which are copied in one piece.
impl Pipeline {
    #[inline]
    pub fn takes_runs(&self) -> bool {
        self.outbox.is_straight() && !self.backlog.is_troubled()
    }

    /// A ticket's slot, if its reply is due after `ahead` others, and needs only passing on.
    #[inline]
    pub fn due_slot<'a>(&self, ticket: &'a Ticket, ahead: u32) -> Option<&'a Slot> {
        let Call { owner: ReplyOwner::Client(slot), route, .. } = &ticket.call else { return None };
        let is_due = ticket.client == self.client
            && self.outbox.distance_to(slot.place) == ahead
            && matches!(route.lane, Lane::Shared | Lane::Reads | Lane::Acknowledged)
            && !route.needs_replicas;
        is_due.then_some(slot)
    }

    /// Redeems a ticket that is due, and completes its slot. [`Self::end_run`] adds the reply.
    #[inline]
    pub fn pass(&mut self, ticket: Ticket) {
        debug_assert!(self.due_slot(&ticket, 0).is_some());
        self.redeem(ticket);
        self.outbox.skip();
    }

    #[inline]
    pub fn end_run(&mut self, count: u32, replies: &[u8], pool: &mut BufferPool) {
        self.flight.note_replies(count, replies.len());
        self.outbox.extend(replies, pool);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::Arena;
    use crate::frontend::context::Clock;

    fn pipeline() -> (Pipeline, BufferPool, impl Fn(&mut Pipeline) -> Slot) {
        let now = Clock::new(Instant::now()).now();
        let reserve = move |pipeline: &mut Pipeline| pipeline.reserve(CommandId::default(), now);
        (Pipeline::new(Arena::default().insert(())), BufferPool::default(), reserve)
    }

    #[test]
    fn replies_leave_in_the_order_of_their_slots_with_messages_behind() {
        let (mut pipeline, mut pool, reserve) = pipeline();
        let [first, second] = [(); 2].map(|()| reserve(&mut pipeline));
        pipeline.set_reply_mode(ReplyMode::Skip);
        let [muted, last] = [(); 2].map(|()| reserve(&mut pipeline));
        pipeline.complete(last, b"4", &mut pool);
        pipeline.push(&[b"!"], &mut pool);
        pipeline.complete(second, b"2", &mut pool);
        pipeline.complete(muted, b"3", &mut pool);
        assert!(pipeline.output().is_empty() && !pipeline.is_idle());
        pipeline.complete(first, b"1", &mut pool);
        assert!(pipeline.output() == b"124!" && pipeline.is_idle());
    }

    #[test]
    fn another_lane_or_route_waits_for_what_is_in_flight() {
        let (mut pipeline, _, reserve) = pipeline();
        let (shared, private) = (Route::internal(Lane::Shared), Route::internal(Lane::Private));
        let owner = ReplyOwner::Client(reserve(&mut pipeline));
        let call = pipeline.call(owner, shared);
        let ticket = pipeline.issue_ticket(call, 1, Path::new(7, None));
        assert!(
            pipeline.admits(&shared, Path::new(7, None))
                && !pipeline.admits(&shared, Path::new(8, None))
                && !pipeline.admits(&private, Path::new(7, None))
        );
        pipeline.redeem(ticket);
        assert!(pipeline.admits(&private, Path::new(8, None)));
    }
}
