//! Puts a client's replies in the order of its requests, however they arrive.

use std::collections::VecDeque;

use crate::net::{Buffer, BufferPool};

/// A reply that is not due yet, or not whole yet.
#[derive(Debug, Default)]
struct Parked {
    bytes: Buffer,
    is_started: bool,
    is_complete: bool,
    /// Messages that must not overtake it.
    trailer: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct Outbox {
    /// In order, and ready to send.
    output: Buffer,
    next: u32,
    due: u32,
    /// Indexed by distance from `due`. Empty as long as replies come in order.
    parked: VecDeque<Parked>,
    parked_bytes: usize,
    /// Places whose reply `CLIENT REPLY` has turned off.
    muted: VecDeque<u32>,
}

impl Outbox {
    /// The next place in the order.
    #[inline]
    pub fn issue(&mut self, is_muted: bool) -> u32 {
        let place = self.next;
        self.next = place.wrapping_add(1);
        if is_muted {
            self.muted.push_back(place);
        }
        place
    }

    /// Whether every place has its reply.
    #[inline]
    pub fn is_settled(&self) -> bool {
        self.next == self.due
    }

    #[inline]
    pub fn output(&self) -> &[u8] {
        &self.output
    }

    #[inline]
    pub fn note_sent(&mut self, length: usize, pool: &mut BufferPool) {
        self.output.consume(length);
        pool.reclaim(&mut self.output);
    }

    /// The memory that replies take up, with the bookkeeping of those that are parked.
    #[inline]
    pub fn unread(&self) -> usize {
        self.output.len() + self.parked_bytes + self.parked.len() * size_of::<Parked>()
    }

    /// Adds the reply for `place`, or its last piece.
    #[inline]
    pub fn complete(&mut self, place: u32, bytes: &[u8], pool: &mut BufferPool) {
        if self.goes_straight_out(place) {
            self.skip();
            self.extend(bytes, pool);
        } else {
            self.append(place, bytes, pool);
            self.parked(place).is_complete = true;
            self.release(pool);
        }
    }

    #[inline]
    fn goes_straight_out(&self, place: u32) -> bool {
        place == self.due && self.is_straight()
    }

    /// Whether replies that come in order can go out as they are.
    #[inline]
    pub fn is_straight(&self) -> bool {
        self.parked.is_empty() && self.muted.is_empty()
    }

    /// How many replies are due before that for `place`.
    #[inline]
    pub fn distance_to(&self, place: u32) -> u32 {
        place.wrapping_sub(self.due)
    }

    /// Moves past a place that goes straight out, whose reply [`Self::extend`] is about to add.
    #[inline]
    pub fn skip(&mut self) {
        debug_assert!(!self.is_settled() && self.goes_straight_out(self.due));
        self.due = self.due.wrapping_add(1);
    }

    #[inline]
    pub fn extend(&mut self, bytes: &[u8], pool: &mut BufferPool) {
        pool.lend(&mut self.output);
        self.output.extend(bytes);
    }

    /// Adds a piece of the reply for `place`.
    pub fn append(&mut self, place: u32, bytes: &[u8], pool: &mut BufferPool) {
        let parked = self.parked(place);
        debug_assert!(!parked.is_complete, "a place gets one reply");
        parked.is_started = true;
        if place == self.due {
            self.emit(bytes, pool);
        } else {
            self.parked_bytes += bytes.len();
            let parked = &mut self.parked(place).bytes;
            pool.lend(parked);
            parked.extend(bytes);
        }
    }

    /// Whether a piece of the reply for `place` has been added.
    pub fn has_started(&self, place: u32) -> bool {
        self.parked
            .get(place.wrapping_sub(self.due) as usize)
            .is_some_and(|parked| parked.is_started)
    }

    /// Keeps messages from now on behind the reply for `place`.
    pub fn hold_messages(&mut self, place: u32) {
        self.parked(place);
    }

    /// Adds a message that answers no request. It follows every reply that has arrived: an
    /// invalidation that overtook its value would leave the value in the client's cache.
    pub fn push(&mut self, pieces: &[&[u8]], pool: &mut BufferPool) {
        for piece in pieces {
            if let Some(last) = self.parked.back_mut() {
                self.parked_bytes += piece.len();
                last.trailer.extend_from_slice(piece);
            } else {
                self.extend(piece, pool);
            }
        }
    }

    /// Lets the reply for `place` through after all.
    pub fn unmute(&mut self, place: u32) {
        self.muted.retain(|&muted| muted != place);
    }

    fn parked(&mut self, place: u32) -> &mut Parked {
        let index = place.wrapping_sub(self.due) as usize;
        debug_assert!(index < self.next.wrapping_sub(self.due) as usize, "the place is open");
        while self.parked.len() <= index {
            self.parked.push_back(Parked::default());
        }
        &mut self.parked[index]
    }

    fn emit(&mut self, bytes: &[u8], pool: &mut BufferPool) {
        if self.muted.front() != Some(&self.due) {
            self.extend(bytes, pool);
        }
    }

    /// Moves on past every reply that is due and whole.
    fn release(&mut self, pool: &mut BufferPool) {
        while self.parked.front().is_some_and(|parked| parked.is_complete) {
            let trailer = self.parked.pop_front().unwrap_or_default().trailer;
            if self.muted.front() == Some(&self.due) {
                self.muted.pop_front();
            }
            self.due = self.due.wrapping_add(1);
            self.parked_bytes -= trailer.len();
            self.output.extend(&trailer);
            if let Some(next) = self.parked.front_mut() {
                let bytes = std::mem::take(&mut next.bytes);
                self.parked_bytes -= bytes.len();
                self.emit(&bytes, pool);
                pool.recycle(bytes);
            }
        }
    }

    /// Frees what a burst left behind.
    pub fn shrink(&mut self) {
        self.parked.shrink_to_fit();
        self.muted.shrink_to_fit();
    }
}
