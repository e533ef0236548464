//! Calls that have their place in a client's order, and are on no link.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::backend::{Loss, Receipt, Trailer};
use crate::command::{Effect, Footprint};
use crate::frontend::call::{Call, Redirect, Route, Target};
use crate::frontend::failure::Failure;

const LONGEST_PAUSE: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub struct Unsent {
    pub call: Call,
    pub request: Vec<u8>,
    /// Since when it has waited.
    pub since: Instant,
    pub redirect: Option<Redirect>,
    /// Set once it has come back from a link, after which later requests can overtake it.
    pub returned: Option<Box<Returned>>,
}

#[derive(Debug)]
pub struct Returned {
    pub footprint: Footprint,
    /// Set until it is known whether it may be sent again.
    pub lost: Option<Lost>,
    /// Set once it may not.
    pub failure: Option<Failure>,
    /// The failure if a later write gets ahead of it.
    pub if_overtaken: Failure,
}

/// A request that a server was sent, and may have run.
#[derive(Debug)]
pub struct Lost {
    pub loss: Loss,
    pub receipt: Option<Receipt>,
    pub trailer: Option<Trailer>,
    /// The start of its reply had arrived.
    pub has_run: bool,
    /// How it ends if it has an effect, and there is no proof that the master lacks it.
    pub if_unproven: Failure,
}

impl Unsent {
    /// Whether it matters which runs first: this, or a request with that target and footprint.
    pub fn meets(&self, target: Target, footprint: &Footprint) -> bool {
        let are_apart = matches!((self.call.route.target, target), (Target::Slot(a), Target::Slot(b)) if a != b);
        !are_apart
            && self.returned.as_ref().is_some_and(|returned| returned.footprint.overlaps(footprint))
    }
}

/// From a request coming back unanswered until all have their replies.
#[derive(Clone, Copy, Debug)]
struct Trouble {
    since: Instant,
    resend_at: Instant,
    /// What is still in flight must come back before anything is resent.
    is_draining: bool,
}

#[derive(Debug, Default)]
pub struct Backlog {
    unsent: VecDeque<Unsent>,
    trouble: Option<Trouble>,
}

impl Backlog {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.unsent.is_empty()
    }

    #[inline]
    pub fn is_troubled(&self) -> bool {
        self.trouble.is_some()
    }

    /// When to resend, if something has come back since the last time.
    pub fn resend_at(&self) -> Option<Instant> {
        self.trouble.filter(|trouble| trouble.is_draining).map(|trouble| trouble.resend_at)
    }

    pub fn len(&self) -> usize {
        self.unsent.len()
    }

    pub fn bytes(&self) -> usize {
        self.unsent.iter().map(|unsent| unsent.request.len()).sum()
    }

    pub fn get(&self, index: usize) -> Option<&Unsent> {
        self.unsent.get(index)
    }

    pub fn route_mut(&mut self, index: usize) -> Option<&mut Route> {
        Some(&mut self.unsent.get_mut(index)?.call.route)
    }

    /// A call that was lost is known not to have run. It is sent again, unless it has a failure.
    pub fn settle(&mut self, index: usize, failure: Option<Failure>) {
        if let Some(returned) = &mut self.unsent[index].returned {
            (returned.lost, returned.failure) = (None, failure.or(returned.failure.take()));
        }
    }

    /// A call that was lost may have run.
    pub fn settle_in_doubt(&mut self, index: usize, is_clustered: bool) {
        let Unsent { call, returned: Some(returned), .. } = &mut self.unsent[index] else { return };
        returned.failure = returned.lost.take().map(|lost| lost.if_unproven);
        let (number, route, footprint) = (call.number, call.route, returned.footprint.clone());
        if route.effect.may_write() {
            self.note_overtaking(number, route.target, &footprint, is_clustered);
        }
    }

    /// Call `number` is a write that has run, or may have. What should have run before it, and
    /// matters to it, now cannot.
    pub fn note_overtaking(
        &mut self,
        number: u32,
        target: Target,
        footprint: &Footprint,
        is_clustered: bool,
    ) {
        for earlier in self.before(number) {
            // One master keeps the order of all writes; a Cluster, of those to each key.
            let is_ordered = !is_clustered && earlier.call.route.effect != Effect::Read;
            if (is_ordered || earlier.meets(target, footprint))
                && let Some(returned) = &mut earlier.returned
            {
                returned.failure.get_or_insert_with(|| returned.if_overtaken.clone());
            }
        }
    }

    /// The requests that came back, and were taken before call `number`.
    pub fn before(&mut self, number: u32) -> impl Iterator<Item = &mut Unsent> {
        let earlier =
            self.unsent.iter_mut().take_while(move |unsent| precedes(unsent.call.number, number));
        earlier.filter(|unsent| unsent.returned.is_some())
    }

    pub fn pop(&mut self) -> Option<Unsent> {
        self.unsent.pop_front()
    }

    /// Puts a call where it belongs.
    pub fn insert(&mut self, unsent: Unsent) {
        let index =
            self.unsent.partition_point(|other| precedes(other.call.number, unsent.call.number));
        self.unsent.insert(index, unsent);
    }

    /// Takes back a call that was on a link. Its first two setbacks are retried at once, and later
    /// ones ever more slowly.
    pub fn take_back(&mut self, mut unsent: Unsent, now: Instant) {
        let setbacks = &mut unsent.call.route.history.setbacks;
        *setbacks = setbacks.saturating_add(1);
        let pause = match *setbacks {
            0..=2 => Duration::ZERO,
            setbacks => Duration::from_millis(1 << setbacks.min(8)).min(LONGEST_PAUSE),
        };
        let trouble = self.trouble.get_or_insert(Trouble {
            since: unsent.since,
            resend_at: now,
            is_draining: true,
        });
        (trouble.resend_at, trouble.is_draining) = (trouble.resend_at.max(now + pause), true);
        // A blocked command can meet a new failover long after the last.
        if !unsent.call.route.shape.blocks {
            unsent.since = trouble.since;
        }
        self.insert(unsent);
    }

    pub fn begin_resending(&mut self) {
        self.trouble.iter_mut().for_each(|trouble| trouble.is_draining = false);
    }

    pub fn end_trouble(&mut self) {
        debug_assert!(self.is_empty());
        self.trouble = None;
    }

    pub fn shrink(&mut self) {
        self.unsent.shrink_to_fit();
    }
}

/// Numbers wrap around, and those in use are never far apart.
fn precedes(first: u32, second: u32) -> bool {
    second.wrapping_sub(first).cast_signed() > 0
}
