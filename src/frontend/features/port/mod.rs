//! All that a feature can see and do.
//!
//! A feature answers slots and enqueues calls. It never routes, reads or closes a socket itself,
//! and nothing that it calls here calls back into it.

mod fleet;
mod links;

use std::time::Instant;

pub use self::fleet::Fleet;
pub use self::links::LinkPort;
use super::Purpose;
use crate::backend::{Membership, Profile};
use crate::command::Catalog;
use crate::config::InDoubt;
use crate::frontend::call::{Lane, ReplyOwner, Route};
use crate::frontend::client::{
    Connection, Core, Habits, Identity, Login, Names, Phase, ReplyMode, Slot, Written,
};
use crate::frontend::context::{Context, Queue};
use crate::frontend::counters::Counters;
use crate::frontend::failure::{Failure, Outcome, Stall};
use crate::frontend::worker::Group;
use crate::resp::{self, Protocol};

pub struct Port<'a> {
    core: &'a mut Core,
    cx: &'a mut Context,
}

/// What the client is, and what lies behind the proxy.
impl<'a> Port<'a> {
    #[inline]
    pub fn new(core: &'a mut Core, cx: &'a mut Context) -> Self {
        Self { core, cx }
    }

    #[inline]
    pub fn now(&self) -> Instant {
        self.cx.now()
    }

    #[inline]
    pub fn catalog(&self) -> &Catalog {
        &self.cx.catalog
    }

    pub fn group(&self) -> &std::sync::Arc<Group> {
        &self.cx.group
    }

    pub fn counters(&mut self) -> &mut Counters {
        &mut self.cx.counters
    }

    #[inline]
    pub fn fleet(&self) -> Fleet<'_> {
        Fleet::new(self.core, &self.cx.backend)
    }

    pub fn links(&mut self) -> LinkPort<'_> {
        LinkPort::new(self.core, self.cx)
    }

    pub fn profile(&self) -> &Profile {
        self.core.login.profile()
    }

    pub fn protocol(&self) -> Protocol {
        self.profile().protocol
    }

    pub fn login(&mut self) -> &mut Login {
        &mut self.core.login
    }

    /// Whether `MULTI` and `EXEC` can be counted on to work for this user.
    pub fn may_transact(&self) -> bool {
        self.core.login.membership().may_transact()
    }

    pub fn identity(&self) -> &Identity {
        &self.core.identity
    }

    pub fn names(&mut self) -> &mut Names {
        &mut self.core.identity.names
    }

    pub fn connection(&self) -> &Connection {
        &self.core.connection
    }

    pub fn written(&mut self) -> &mut Written {
        &mut self.core.written
    }

    pub fn habits(&mut self) -> &mut Habits {
        &mut self.core.habits
    }

    pub fn last_command(&self) -> crate::command::CommandId {
        self.core.command
    }

    pub fn join(&mut self, profile: &Profile) -> Membership {
        self.cx.backend.links().join(profile)
    }

    /// Whether the last new client was found to need no password.
    pub fn set_open(&mut self, is_open: bool) {
        self.cx.is_open = is_open;
    }
}

/// Replies.
impl Port<'_> {
    /// Gives the request that is being taken its place in the order of replies.
    #[inline]
    pub fn reserve(&mut self) -> Slot {
        let received = match self.core.connection.held_since() {
            Some(arrived) => self.cx.clock.moment(arrived),
            None => self.cx.clock.now(),
        };
        self.core.pipeline.reserve(self.core.command, received)
    }

    /// The same, and no other request is taken until it has been answered.
    pub fn reserve_alone(&mut self) -> Slot {
        let slot = self.reserve();
        self.core.pipeline.bar(&slot);
        slot
    }

    /// Answers the request that is being taken, without a server.
    pub fn answer(&mut self, reply: &[u8]) {
        let slot = self.reserve();
        self.complete(slot, reply);
    }

    #[inline]
    pub fn complete(&mut self, slot: Slot, reply: &[u8]) {
        if resp::is_error(reply) {
            self.cx.counters.error_reply(reply);
        }
        self.complete_streamed(slot, reply);
    }

    /// Adds the last piece of a reply.
    #[inline]
    pub fn complete_streamed(&mut self, slot: Slot, piece: &[u8]) {
        let (command, received) = slot.origin();
        self.cx.counters.commands(command, self.cx.clock.since(received), 1);
        self.core.pipeline.complete(slot, piece, &mut self.cx.output_buffers);
        self.touch();
    }

    pub fn fail(&mut self, slot: Slot, failure: &Failure) {
        self.fail_after(slot, &[], failure);
    }

    /// For a slot that stands for several commands, of which the last fails.
    pub fn fail_after(&mut self, slot: Slot, earlier_replies: &[u8], failure: &Failure) {
        let reply = failure.reply(self.protocol());
        if resp::is_error(&reply) {
            self.cx.counters.error_reply(&reply);
        }
        if failure.is_outage() && self.cx.backend.settings().in_doubt == InDoubt::Close {
            return self.disconnect();
        }
        self.complete_streamed(slot, &[earlier_replies, &reply].concat());
    }

    pub fn conclude(&mut self, slot: Slot, outcome: Outcome<'_>) {
        match outcome {
            Outcome::Reply(reply) => self.complete(slot, reply),
            Outcome::Failure(failure) => self.fail(slot, &failure),
        }
    }

    /// Sends the client a message that answers no request.
    pub fn push(&mut self, pieces: &[&[u8]]) {
        if !self.core.is_closing() {
            self.core.pipeline.push(pieces, &mut self.cx.output_buffers);
            self.touch();
        }
    }

    /// Keeps messages from now on behind the reply for `slot`.
    pub fn hold_messages(&mut self, slot: &Slot) {
        self.core.pipeline.hold_messages(slot);
    }

    /// Lets a reply through whatever `CLIENT REPLY` has said.
    pub fn unmute(&mut self, slot: &Slot) {
        self.core.pipeline.unmute(slot);
    }

    #[inline]
    pub fn reply_mode(&self) -> ReplyMode {
        self.core.pipeline.reply_mode()
    }

    pub fn set_reply_mode(&mut self, mode: ReplyMode) {
        self.core.pipeline.set_reply_mode(mode);
    }

    /// So many bytes of replies wait in a feature, and count towards the client's limit.
    pub fn set_gathered(&mut self, bytes: usize) {
        self.core.pipeline.set_gathered(bytes);
    }

    pub fn unread(&self) -> usize {
        self.core.pipeline.unread()
    }
}

/// Calls, and the client's turn.
impl Port<'_> {
    /// Has the relay route a call, and send it again for as long as that is safe.
    pub fn submit(&mut self, purpose: Purpose, route: Route, request: Vec<u8>) {
        self.submit_for(ReplyOwner::Feature(purpose), route, request);
    }

    pub fn submit_for(&mut self, owner: ReplyOwner, route: Route, request: Vec<u8>) {
        debug_assert!(route.lane != Lane::Bound);
        let since = self.fleet().arrival();
        self.core.pipeline.submit(owner, route, request, since);
    }

    pub fn is_idle(&self) -> bool {
        self.core.pipeline.is_idle()
    }

    pub fn require_idle(&self) -> Result<(), Stall> {
        if self.is_idle() { Ok(()) } else { Err(Stall::Busy) }
    }

    #[inline]
    fn touch(&mut self) {
        self.core.enqueue(Queue::Touched, self.cx);
    }

    /// Has the client served again: at once, or soon.
    pub fn wake(&mut self, queue: Queue) {
        self.core.enqueue(queue, self.cx);
    }

    /// Takes no more requests, and closes once the replies are out.
    pub fn finish(&mut self) {
        self.core.connection.advance_to(Phase::Finishing);
        self.touch();
    }

    /// Closes the connection in this turn, whatever is still owed.
    pub fn disconnect(&mut self) {
        self.core.connection.advance_to(Phase::Closing);
        self.touch();
    }

    /// Closes the connection, and tells the operator why.
    pub fn expel(&mut self, kind: &'static str, reason: &str) {
        if !self.core.is_closing() {
            let (master, client) = (&self.cx.group.name, &self.core.identity.peer);
            tracing::warn!(master, %client, reason, "closing a client");
            self.cx.counters.error(kind);
            self.disconnect();
        }
    }
}
