//! When held requests arrived, so that each waits for `hold` and no longer.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Requests that arrive this close together share one deadline.
const RESOLUTION: Duration = Duration::from_millis(20);

/// Empty unless the client is, or just was, held.
#[derive(Debug, Default)]
pub struct Arrivals {
    /// Runs of bytes of the client's input, oldest first.
    runs: VecDeque<(usize, Instant)>,
    length: usize,
}

impl Arrivals {
    /// The client's input is now `length` bytes long.
    pub fn note(&mut self, length: usize, now: Instant) {
        let added = length.saturating_sub(self.length);
        self.length += added;
        match self.runs.back_mut() {
            Some((run, arrived)) if now < *arrived + RESOLUTION => *run += added,
            _ if added > 0 => self.runs.push_back((added, now)),
            _ => {}
        }
    }

    #[inline]
    pub fn of_next_request(&self) -> Option<Instant> {
        self.runs.front().map(|&(_, arrived)| arrived)
    }

    #[inline]
    pub fn consume(&mut self, mut length: usize) {
        while let Some((run, _)) = self.runs.front_mut() {
            let taken = length.min(*run);
            *run -= taken;
            self.length -= taken;
            length -= taken;
            if *run > 0 {
                break;
            }
            self.runs.pop_front();
        }
    }
}
