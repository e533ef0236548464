//! A receipt for a pop that blocks.
//!
//! A receipt ahead of such a pop says nothing, since the pop may be served hours later. So a trailer
//! goes behind it. The server publishes that in the same turn of its loop in which it ends the pop,
//! and both reach the replicas in one write.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::HashMap;

/// Whether each trailer that still has an owner was heard, by its number.
type Awaited = Rc<RefCell<HashMap<u64, bool>>>;

#[derive(Debug, Default)]
pub struct Trailers {
    issued: u64,
    awaited: Awaited,
}

impl Trailers {
    pub fn issue(&mut self) -> Trailer {
        self.issued += 1;
        self.awaited.borrow_mut().insert(self.issued, false);
        Trailer { number: self.issued, awaited: Rc::clone(&self.awaited) }
    }

    pub fn hear(&self, number: u64) {
        self.awaited.borrow_mut().entry(number).and_modify(|is_heard| *is_heard = true);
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

    /// Whether its pop has ended, as some replica knows.
    pub fn is_heard(&self) -> bool {
        self.awaited.borrow()[&self.number]
    }
}

impl Drop for Trailer {
    fn drop(&mut self) {
        self.awaited.borrow_mut().remove(&self.number);
    }
}
