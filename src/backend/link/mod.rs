//! One connection to a node: its socket, its stage of life, and the requests on it.
//!
//! [`Outbound`] puts requests on a link, and [`Inbound`] takes replies off it.

mod acknowledgements;
mod fence;
mod framer;
mod inbound;
mod ledger;
mod outbound;

use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use self::acknowledgements::Acknowledgements;
use self::fence::{Fence, Fences};
use self::framer::Framer;
pub use self::framer::Reply;
pub use self::inbound::{Inbound, Next};
use self::ledger::{Internal, Ledger, Owner};
pub use self::ledger::{Shape, Unanswered};
pub use self::outbound::{Digest, Outbound};
use super::pool::{PoolId, Right, Rights};
use super::receipts::{Receipt, Trailer};
use super::{ClientId, LinkId, NodeId, Sharing};
use crate::config::GroupSettings;
use crate::net::{Buffer, BufferPool, Readiness, Stream};
use crate::resp::{self, Request};

/// The least time without a reply after which a link is overdue.
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(10);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(1);
const LARGEST_IDLE_BUFFER: usize = 8 << 20;

#[derive(Debug, PartialEq, Eq)]
enum Phase {
    Connecting,
    /// Until the control plane has heard from the master since this moment.
    Confirming {
        since: Instant,
    },
    /// Taking on its profile, with these commands still to send.
    Greeting(VecDeque<Vec<u8>>),
    Ready,
}

/// Who may put requests on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    /// All clients of its pool.
    Shared(Sharing),
    /// Nobody yet: it becomes idle once it is ready and quiet.
    Spare,
    /// Its pool lists it, for the next borrower.
    Idle,
    Lent {
        client: ClientId,
        is_feed: bool,
    },
    /// It checks whether the server answers while `stalled` does not.
    Relief {
        stalled: LinkId,
    },
    /// Nobody ever again: it closes once it is quiet.
    Retired,
}

/// Why a link must close now.
#[derive(Debug)]
pub enum Fault {
    Broken(String),
    /// A command of our own failed with this error, or the server spoke unasked.
    Rejected(Vec<u8>),
    /// Its borrower has no more use for it.
    Discarded,
}

#[derive(Debug)]
pub struct Link<T> {
    node: NodeId,
    pool: PoolId,
    rights: Rc<Rights>,
    /// So many of its first replies were to another user, and say nothing of `rights`.
    foreign_replies: u64,
    stream: Stream,
    input: Buffer,
    framer: Framer,
    ledger: Ledger<T>,
    acknowledgements: Acknowledgements<T>,
    fences: Fences,
    /// A fence that cannot be refused, sent because one that can has gone missing.
    backstop: Option<Fence>,
    /// The last receipt that the server accepted, unless it has refused one since.
    receipt: Option<Receipt>,
    /// That of the write that is blocked on it.
    trailer: Option<Trailer>,
    /// What the requests queued since the last flush already have ahead of them.
    batch: Batch,
    /// Digests of the scripts loaded through it, since the group had had `script_flushes`.
    scripts: HashSet<Digest>,
    script_flushes: u64,
    phase: Phase,
    usage: Usage,
    fault: Option<Fault>,
    /// We have closed our half, to end a blocked command.
    has_hung_up: bool,
    is_paused: bool,
    /// When its node stopped being the right one.
    deposed_at: Option<Instant>,
    opened_at: Instant,
    used_at: Instant,
    timeout: Duration,
    /// When it will have gone too long without a reply, and how many it had had by then.
    overdue: Option<(Instant, u64)>,
    /// The backend's list of links that may become overdue has it.
    is_timed: bool,
}

#[derive(Debug, Default)]
struct Batch {
    /// The backend's list of links to flush has it.
    is_listed: bool,
    has_receipt: bool,
    has_reset: bool,
}

/// What a link leaves behind.
pub struct Remains<T> {
    pub unanswered: Vec<Unanswered<T>>,
    /// Writes that were answered, and not confirmed by the replicas.
    pub unacknowledged: Vec<T>,
    pub trailer: Option<Trailer>,
}

impl<T> Link<T> {
    pub(super) fn new(
        stream: Stream,
        node: NodeId,
        (pool, rights): (PoolId, Rc<Rights>),
        usage: Usage,
        now: Instant,
    ) -> Self {
        Self {
            node,
            pool,
            rights,
            foreign_replies: 0,
            stream,
            input: Buffer::default(),
            framer: Framer::default(),
            ledger: Ledger::default(),
            acknowledgements: Acknowledgements::default(),
            fences: Fences::default(),
            backstop: None,
            receipt: None,
            trailer: None,
            batch: Batch::default(),
            scripts: HashSet::default(),
            script_flushes: 0,
            phase: Phase::Connecting,
            usage,
            fault: None,
            has_hung_up: false,
            is_paused: false,
            deposed_at: None,
            opened_at: now,
            used_at: now,
            timeout: SHORTEST_TIMEOUT,
            overdue: None,
            is_timed: false,
        }
    }

    #[inline]
    pub fn node(&self) -> NodeId {
        self.node
    }

    #[inline]
    pub fn pool(&self) -> PoolId {
        self.pool
    }

    #[inline]
    pub fn usage(&self) -> Usage {
        self.usage
    }

    pub fn borrower(&self) -> Option<ClientId> {
        if let Usage::Lent { client, .. } = self.usage { Some(client) } else { None }
    }

    #[inline]
    pub fn is_feed(&self) -> bool {
        matches!(self.usage, Usage::Lent { is_feed: true, .. })
    }

    #[inline]
    pub fn is_ready(&self) -> bool {
        matches!(self.phase, Phase::Ready)
    }

    /// Whether nothing on it awaits a reply.
    #[inline]
    pub fn is_quiet(&self) -> bool {
        self.ledger.is_empty() && self.acknowledgements.is_settled()
    }

    /// Whether all that awaits a reply is a trailer, which a pause of writes can hold up.
    #[inline]
    pub fn owes_only_trailer(&self) -> bool {
        let mut owners = self.ledger.entries().map(|entry| &entry.owner);
        matches!((owners.next(), owners.next()), (Some(Owner::Internal(Internal::Trailer)), None))
            && self.acknowledgements.is_settled()
    }

    /// Whether it can take requests from a client that has had none on it.
    pub fn is_reusable(&self) -> bool {
        self.fault.is_none() && !self.has_hung_up && self.deposed_at.is_none()
    }

    /// Whether it waits for something that may never come.
    pub fn is_blocked(&self) -> bool {
        self.is_feed() || self.ledger.entries().any(|entry| entry.shape.blocks)
    }

    #[inline]
    pub fn is_overdue(&self, now: Instant) -> bool {
        self.overdue.is_some_and(|(at, _)| now >= at)
    }

    pub fn overdue_at(&self) -> Option<Instant> {
        self.overdue.map(|(at, _)| at)
    }

    #[inline]
    pub fn deposed_at(&self) -> Option<Instant> {
        self.deposed_at
    }

    pub fn opened_at(&self) -> Instant {
        self.opened_at
    }

    pub fn used_at(&self) -> Instant {
        self.used_at
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    /// The tags of the requests that have had no reply, or whose reply is withheld.
    pub fn tags(&self) -> impl Iterator<Item = &T> {
        self.ledger.tags().chain(self.acknowledgements.tags())
    }

    /// The request whose reply is next, or is arriving.
    #[inline]
    pub fn head(&self) -> Option<&T> {
        match &self.ledger.head()?.owner {
            Owner::Tag(tag) => Some(tag),
            Owner::Internal(_) => None,
        }
    }

    pub fn has_input(&self) -> bool {
        !self.input.is_empty() || self.framer.is_streaming()
    }

    #[inline]
    pub fn has_unsent(&self) -> bool {
        !self.ledger.unsent().is_empty()
            || self.stream.has_unsent_records()
            || self.acknowledgements.is_wait_due()
    }
}

/// For the backend alone.
impl<T> Link<T> {
    pub(super) fn set_usage(&mut self, usage: Usage, now: Instant) {
        debug_assert!(self.usage != Usage::Retired || usage == Usage::Retired);
        (self.usage, self.used_at) = (usage, now);
    }

    /// Sends what turns its profile into that of `pool`.
    pub(super) fn change_pool(
        &mut self,
        (pool, rights): (PoolId, Rc<Rights>),
        commands: Vec<Vec<u8>>,
    ) {
        (self.pool, self.rights) = (pool, rights);
        self.foreign_replies = self.ledger.answered() + self.ledger.entries().count() as u64;
        commands.iter().for_each(|command| self.send_internal(Internal::Required, command));
    }

    pub(super) fn check_liveness(&mut self) {
        // No ACL and no state of the server refuses it to a link that is logged in.
        self.send_internal(Internal::Liveness, &resp::command(&["HELLO"]));
    }

    fn send_internal(&mut self, internal: Internal, command: &[u8]) {
        self.ledger.push(Owner::Internal(internal), Shape::PLAIN, command);
    }

    pub(super) fn depose(&mut self, now: Instant) {
        self.deposed_at = Some(now);
        self.stream.assume_readable();
    }

    pub(super) fn condemn(&mut self, fault: Fault) {
        self.fault.get_or_insert(fault);
    }

    #[inline]
    pub(super) fn take_fault(&mut self) -> Option<Fault> {
        self.fault.take().or_else(|| Some(Fault::Broken(self.stream.end()?.to_string())))
    }

    /// Closes our half. Replies that are on their way still arrive.
    pub(super) fn hang_up(&mut self) {
        self.has_hung_up = true;
        self.stream.finish();
    }

    pub(super) fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    #[inline]
    pub(super) fn note(&mut self, readiness: Readiness) {
        self.stream.note(readiness);
    }

    #[inline]
    pub(super) fn is_readable(&self) -> bool {
        self.stream.is_readable() && !self.is_paused && self.fault.is_none()
    }

    /// Reads, and lends out all that has arrived until [`Self::put_input`].
    #[inline]
    pub(super) fn take_input(&mut self, buffers: &mut BufferPool) -> Buffer {
        let mut input = std::mem::take(&mut self.input);
        buffers.lend(&mut input);
        self.stream.read(&mut input);
        input
    }

    #[inline]
    pub(super) fn put_input(&mut self, input: Buffer) {
        self.input = input;
        self.ledger.shrink(LARGEST_IDLE_BUFFER);
    }

    /// Moves the set-up on. Returns since when it has awaited confirmation, if it does.
    pub(super) fn confirming_since(&mut self, now: Instant) -> Option<Instant> {
        if self.phase == Phase::Connecting && self.stream.is_established() {
            self.phase = Phase::Confirming { since: now };
            // Connecting took a round trip, which no reply can beat.
            self.timeout = (4 * (now - self.opened_at)).clamp(SHORTEST_TIMEOUT, LONGEST_TIMEOUT);
        }
        if let Phase::Confirming { since } = self.phase { Some(since) } else { None }
    }

    pub(super) fn begin_greeting(&mut self, commands: Vec<Vec<u8>>) {
        debug_assert!(matches!(self.phase, Phase::Confirming { .. }));
        self.phase = Phase::Greeting(commands.into());
    }

    /// Sends the next of the greeting. Returns true if that has just ended.
    pub(super) fn greet(&mut self) -> bool {
        let Phase::Greeting(commands) = &mut self.phase else { return false };
        if commands.is_empty() && self.ledger.is_empty() {
            self.phase = Phase::Ready;
            return true;
        }
        // Some servers do not answer a failed AUTH that follows unsent output.
        while let Some(command) = commands.front()
            && (self.ledger.is_empty() || !Request::new(command).has(0, "auth"))
        {
            self.ledger.push(Owner::Internal(Internal::Required), Shape::PLAIN, command);
            commands.pop_front();
        }
        false
    }

    /// Returns true if the link was not listed to be flushed yet.
    #[inline]
    pub(super) fn list_for_flush(&mut self) -> bool {
        !std::mem::replace(&mut self.batch.is_listed, true)
    }

    #[inline]
    pub(super) fn flush(&mut self, settings: &GroupSettings, now: Instant) -> io::Result<()> {
        (self.batch, self.used_at) = (Batch::default(), now);
        if self.acknowledgements.is_wait_due() {
            self.acknowledgements.send_wait(&mut self.ledger, settings);
        }
        if self.fault.is_none() {
            let length = self.stream.write(self.ledger.unsent())?;
            self.ledger.note_sent(length);
        }
        Ok(())
    }

    /// Restarts the clock if a reply has come. Returns true if the link is newly in need of watching.
    #[inline]
    pub(super) fn time_replies(&mut self, now: Instant) -> bool {
        let answered = self.ledger.answered();
        let is_expected = self.ledger.head().is_some_and(|entry| {
            !entry.shape.blocks
                && !matches!(entry.owner, Owner::Internal(Internal::Acknowledgement))
        });
        if !is_expected {
            self.overdue = None;
        } else if self.overdue.is_none_or(|(_, before)| before != answered) {
            self.overdue = Some((now + self.timeout, answered));
        }
        is_expected && !std::mem::replace(&mut self.is_timed, true)
    }

    /// Returns whether it still needs watching.
    pub(super) fn keep_timing(&mut self) -> bool {
        self.is_timed = self.overdue.is_some();
        self.is_timed
    }

    /// An empty line counts as activity against the server's `timeout`. It needs no permission,
    /// and gets no reply.
    pub(super) fn keep_alive(&mut self) {
        debug_assert!(self.is_quiet());
        self.ledger.shrink(0);
        // Subscribers are exempt from that time-out.
        if !self.is_feed() {
            let _ = self.stream.write(b"\n");
        }
    }

    pub(super) fn withdraw(&mut self, is_wanted: impl FnMut(&T) -> bool) -> Vec<Unanswered<T>> {
        self.ledger.withdraw(None, is_wanted)
    }

    pub(super) fn into_remains(mut self) -> Remains<T> {
        let has_run = self.has_input() && self.head().is_some();
        let mut unanswered = self.ledger.withdraw(self.receipt, |_| true);
        if self.rights.receipts.get() != Right::Granted {
            unanswered.iter_mut().for_each(|request| request.receipt = None);
        }
        if let Some(first) = unanswered.first_mut() {
            first.has_run = has_run;
        }
        let mut withheld = Vec::new();
        self.acknowledgements.release(&mut withheld);
        let unacknowledged = withheld.into_iter().map(|(tag, _)| tag).collect();
        Remains { unanswered, unacknowledged, trailer: self.trailer }
    }

    /// Whether the server closed in answer to [`Self::hang_up`], having sent all that it had.
    pub(super) fn was_hung_up_cleanly(&self) -> bool {
        let is_orderly = |error: &io::Error| error.kind() == io::ErrorKind::UnexpectedEof;
        self.has_hung_up
            && self.framer.is_between_frames(&self.input)
            && self.stream.end().is_some_and(is_orderly)
    }
}
