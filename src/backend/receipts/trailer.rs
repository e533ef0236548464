//! A receipt for a pop that blocks.
//!
//! A receipt ahead of such a pop says nothing, since the pop may be served hours later. So a trailer
//! goes behind it. The server publishes that in the same turn of its loop in which it ends the pop,
//! whether with an element or at its time-out. Both reach the replicas in one write.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

/// How much sooner than by our clock a server may end a wait. It counts in whole milliseconds.
const ROUNDING: Duration = Duration::from_millis(5);

/// When each trailer that still has an owner was first heard, by its number.
type Awaited = Rc<RefCell<HashMap<u64, Option<Instant>>>>;

#[derive(Debug, Default)]
pub struct Trailers {
    issued: u64,
    awaited: Awaited,
}

impl Trailers {
    pub fn issue(&mut self) -> Trailer {
        self.issued += 1;
        self.awaited.borrow_mut().insert(self.issued, None);
        Trailer { number: self.issued, awaited: Rc::clone(&self.awaited) }
    }

    pub fn hear(&self, number: u64, now: Instant) {
        self.awaited
            .borrow_mut()
            .entry(number)
            .and_modify(|heard_at| _ = heard_at.get_or_insert(now));
    }
}

#[derive(Debug)]
pub struct Trailer {
    number: u64,
    awaited: Awaited,
}

impl Trailer {
    pub(super) fn number(&self) -> u64 {
        self.number
    }

    /// Whether its pop is known to have ended, too soon for that to be its time-out.
    pub fn shows_pop_served(&self, times_out_at: Option<Instant>) -> bool {
        let heard_at = self.awaited.borrow()[&self.number];
        heard_at.is_some_and(|heard_at| times_out_at.is_none_or(|end| heard_at + ROUNDING < end))
    }
}

impl Drop for Trailer {
    fn drop(&mut self) {
        self.awaited.borrow_mut().remove(&self.number);
    }
}
