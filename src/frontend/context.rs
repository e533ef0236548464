//! What one worker's clients of one group have in common.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::client::Ticket;
use super::counters::Counters;
use super::relay::LanePolicy;
use super::worker::Group;
use crate::backend::{Backend, ClientId};
use crate::command::Catalog;
use crate::net::BufferPool;

pub struct Context {
    pub backend: Backend<Ticket>,
    pub catalog: Arc<Catalog>,
    pub group: Arc<Group>,
    pub counters: Counters,
    pub clock: Clock,
    pub lanes: LanePolicy,
    pub queues: RunQueues,
    pub input_buffers: BufferPool,
    pub output_buffers: BufferPool,
    /// The last new client was found to need no password, so the next probably does not either.
    pub is_open: bool,
    pub is_draining: bool,
}

impl Context {
    pub fn new(backend: Backend<Ticket>, group: Arc<Group>) -> Self {
        Self {
            clock: Clock::new(backend.now()),
            backend,
            catalog: group.catalog.load_full(),
            group,
            counters: Counters::default(),
            lanes: LanePolicy::default(),
            queues: RunQueues::default(),
            input_buffers: BufferPool::default(),
            output_buffers: BufferPool::default(),
            is_open: false,
            is_draining: false,
        }
    }

    /// When this turn of the loop began.
    #[inline]
    pub fn now(&self) -> Instant {
        self.backend.now()
    }
}

/// Microseconds on a [`Clock`]. Every request carries one, and it is half the size of an instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment(u64);

#[derive(Debug)]
pub struct Clock {
    epoch: Instant,
    now: Moment,
}

impl Clock {
    pub fn new(now: Instant) -> Self {
        Self { epoch: now, now: Moment(0) }
    }

    #[inline]
    pub fn set(&mut self, now: Instant) {
        self.now = self.moment(now);
    }

    #[inline]
    pub fn now(&self) -> Moment {
        self.now
    }

    #[inline]
    pub fn moment(&self, instant: Instant) -> Moment {
        let elapsed = instant.saturating_duration_since(self.epoch);
        Moment(elapsed.as_secs() * 1_000_000 + u64::from(elapsed.subsec_micros()))
    }

    #[inline]
    pub fn since(&self, moment: Moment) -> Duration {
        Duration::from_micros(self.now.0.saturating_sub(moment.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// To be looked at, and written to, before this turn ends.
    Touched,
    /// To be served again without waiting for an event.
    Unfinished,
    /// To be served again soon, and whenever the backend has news.
    Waiting,
}

/// The queues that have one client.
#[derive(Debug, Default)]
pub struct Queued([bool; 3]);

impl Queued {
    /// The worker has taken the client off `queue`.
    #[inline]
    pub fn leave(&mut self, queue: Queue) {
        self.0[queue as usize] = false;
    }
}

/// Each has a client at most once.
#[derive(Debug, Default)]
pub struct RunQueues([Vec<ClientId>; 3]);

impl RunQueues {
    #[inline]
    pub fn add(&mut self, queue: Queue, client: ClientId, queued: &mut Queued) {
        if !std::mem::replace(&mut queued.0[queue as usize], true) {
            self.0[queue as usize].push(client);
        }
    }

    #[inline]
    pub fn clients(&self, queue: Queue) -> &[ClientId] {
        &self.0[queue as usize]
    }

    /// Moves a queue's clients to `into`, which is empty.
    #[inline]
    pub fn take(&mut self, queue: Queue, into: &mut Vec<ClientId>) {
        debug_assert!(into.is_empty());
        std::mem::swap(&mut self.0[queue as usize], into);
    }
}
