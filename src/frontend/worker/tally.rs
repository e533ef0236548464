//! A total that all workers add to, and that cannot leak.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Clone, Debug, Default)]
pub struct Tally(Arc<AtomicUsize>);

/// Counts towards its tally until it is dropped.
#[derive(Debug)]
pub struct Share {
    tally: Tally,
    amount: usize,
}

impl Tally {
    pub fn total(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub fn share(&self, amount: usize) -> Share {
        self.0.fetch_add(amount, Relaxed);
        Share { tally: self.clone(), amount }
    }
}

impl Share {
    pub fn set(&mut self, amount: usize) {
        if amount != self.amount {
            self.tally.0.fetch_add(amount.wrapping_sub(self.amount), Relaxed);
            self.amount = amount;
        }
    }

    /// Whether the total is over `limit`, and this share should give way. Small shares do so only
    /// at twice the limit, so that one flood does not fail everyone's requests.
    pub fn is_excessive(&self, limit: usize) -> bool {
        let total = self.tally.total();
        total > limit && (self.amount > limit / 1024 || total / 2 > limit)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}
