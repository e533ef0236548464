//! A client's socket, the requests that have not been taken off it yet, and its stage of life.

use std::io;
use std::time::{Duration, Instant};

use super::arrivals::Arrivals;
use crate::frontend::worker::{Share, Tally};
use crate::net::{Buffer, BufferPool, Readiness, Stream};
use crate::resp::{ProtocolError, RequestLimits, RequestScanner, Scanned};

/// A client that leaves after waiting this long has given up.
pub const GIVING_UP: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Open,
    /// Takes no more requests, and closes once its replies are out.
    Finishing,
    /// Closes in this turn.
    Closing,
}

/// How a client stopped sending. Whether it still reads cannot be seen, only guessed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Departure {
    /// Right after its last request: it awaits the replies, or never meant to.
    Done,
    /// After waiting. It may well send the same requests again, over a new connection.
    GaveUp,
}

#[derive(Debug)]
struct Held {
    since: Instant,
    /// Its share of `held-size`.
    share: Share,
    arrivals: Arrivals,
}

#[derive(Debug)]
pub struct Connection {
    stream: Stream,
    /// A request that has to wait stays here: that is all that holding is.
    input: Buffer,
    scanner: RequestScanner,
    /// The length of the first request in `input`, once it was found whole and could not be sent.
    stalled_length: usize,
    is_stalled: bool,
    /// Its next request waits for a link that is overdue.
    is_delayed: bool,
    held: Option<Box<Held>>,
    phase: Phase,
    departure: Option<Departure>,
    last_active: Instant,
    /// How much the client has read since it last had read everything.
    progress: usize,
}

impl Connection {
    pub fn new(stream: Stream, now: Instant) -> Self {
        Self {
            stream,
            input: Buffer::default(),
            scanner: RequestScanner::default(),
            stalled_length: 0,
            is_stalled: false,
            is_delayed: false,
            held: None,
            phase: Phase::Open,
            departure: None,
            last_active: now,
            progress: 0,
        }
    }

    #[inline]
    pub fn stream(&self) -> &Stream {
        &self.stream
    }

    #[inline]
    pub fn note(&mut self, readiness: Readiness) {
        self.stream.note(readiness);
    }

    /// A stalled client may not be read, but one that goes on sending has not given up.
    #[inline]
    pub fn note_event(&mut self, readiness: Readiness, now: Instant) {
        if self.is_stalled && readiness.readable && !readiness.closed {
            self.last_active = now;
        }
        self.note(readiness);
    }

    #[inline]
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// There is no way back.
    pub fn advance_to(&mut self, phase: Phase) {
        self.phase = self.phase.max(phase);
    }

    pub fn last_active(&self) -> Instant {
        self.last_active
    }

    pub fn progress(&self) -> usize {
        self.progress
    }

    #[inline]
    pub fn input(&self) -> &[u8] {
        &self.input
    }

    /// Returns how much has arrived.
    #[inline]
    pub fn read(&mut self, buffers: &mut BufferPool, now: Instant) -> usize {
        buffers.lend(&mut self.input);
        let length = self.stream.read(&mut self.input);
        if length > 0 {
            self.last_active = now;
        }
        length
    }

    #[inline]
    pub fn write(&mut self, output: &[u8]) -> io::Result<usize> {
        let length = self.stream.write(output)?;
        self.progress = if length == output.len() { 0 } else { self.progress + length };
        Ok(length)
    }

    /// Lends out the input until [`Self::put_input`].
    #[inline]
    pub fn take_input(&mut self) -> Buffer {
        std::mem::take(&mut self.input)
    }

    #[inline]
    pub fn put_input(&mut self, mut input: Buffer, buffers: &mut BufferPool) {
        if self.phase != Phase::Open {
            input.clear();
        }
        buffers.reclaim(&mut input);
        self.input = input;
    }

    /// Finds the first request of `input`, which is what [`Self::take_input`] has left to take.
    #[inline]
    pub fn scan(&mut self, input: &[u8], limits: RequestLimits) -> Result<Scanned, ProtocolError> {
        match std::mem::take(&mut self.stalled_length) {
            length if length > 0 && input[0] == b'*' => Ok(Scanned::Request(length)),
            _ => self.scanner.scan(input, limits),
        }
    }

    /// The request that was just found stays, and need not be scanned again.
    pub fn keep_request(&mut self, length: usize) {
        self.stalled_length = length;
    }

    #[inline]
    pub fn note_taken(&mut self, length: usize) {
        if let Some(held) = &mut self.held {
            held.arrivals.consume(length);
        }
    }

    /// Whether its next request could not be sent when it was last served.
    #[inline]
    pub fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    /// Its requests are moving, or wait for its own replies.
    #[inline]
    pub fn note_unheld(&mut self, is_stalled: bool) {
        (self.is_stalled, self.is_delayed, self.held) = (is_stalled, false, None);
    }

    /// Its next request waits for a moment, which does not count towards `hold`.
    pub fn note_delayed(&mut self) {
        (self.is_stalled, self.is_delayed) = (true, true);
    }

    /// Whether it waits in the proxy for something other than its own replies.
    pub fn is_stalled_on_server(&self) -> bool {
        self.is_delayed || self.is_held()
    }

    /// Its input is held, and `more` bytes that were taken from it.
    pub fn note_held(&mut self, more: usize, tally: &Tally, now: Instant) {
        let new =
            || Box::new(Held { since: now, share: tally.share(0), arrivals: Arrivals::default() });
        let held = self.held.get_or_insert_with(new);
        held.arrivals.note(self.input.len(), now);
        held.share.set(self.input.len() + more);
        self.is_stalled = true;
    }

    #[inline]
    pub fn is_held(&self) -> bool {
        self.held.is_some()
    }

    pub fn holds_too_much(&self, limit: usize) -> bool {
        self.held.as_ref().is_some_and(|held| held.share.is_excessive(limit))
    }

    /// When its next request arrived, if that has been held.
    #[inline]
    pub fn held_since(&self) -> Option<Instant> {
        self.held.as_ref()?.arrivals.of_next_request()
    }

    /// How many requests are in its input. Beyond the first few thousand, an estimate.
    pub fn count_requests(&self) -> usize {
        let limits = RequestLimits { arguments: 1024, argument_size: usize::MAX / 2 };
        let (mut count, mut counted) = (0, 0);
        while let Ok(Scanned::Request(length) | Scanned::Inline(length, _)) =
            RequestScanner::default().scan(&self.input[counted..], limits)
        {
            (count, counted) = (count + 1, counted + length);
            if count == 4096 {
                return self.input.len() * count / counted;
            }
        }
        count
    }

    pub fn departure(&self) -> Option<Departure> {
        self.departure
    }

    /// The client has closed its side. Returns how, if that is news.
    pub fn note_departure(&mut self, now: Instant) -> Option<Departure> {
        if self.departure.is_some() {
            return None;
        }
        // A request can have been in flight for long before it is held.
        let waiting_since =
            self.held.as_ref().map_or(self.last_active, |held| held.since.min(self.last_active));
        self.departure = Some(if now >= waiting_since + GIVING_UP {
            Departure::GaveUp
        } else {
            Departure::Done
        });
        self.departure
    }

    pub fn close(&mut self) {
        if self.stream.end().is_none() {
            // Closing with unread input resets the connection, which can destroy the last replies.
            self.stream.read(&mut Buffer::default());
            self.stream.finish();
        } else if self.stream.is_encrypted() {
            self.stream.finish();
        }
    }
}
