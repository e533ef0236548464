//! Order in a Cluster, where a migration can refuse one request and run the next.
//!
//! A request for keys `a` and `b` is refused while only `a` has moved, and a later one for `b` alone
//! would run ahead of it. So a request waits for an earlier one that has several keys, if they
//! share a key and either writes. One for the very same keys need not: it would be refused too.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::fast::FixedState;

use crate::frontend::call::{KeyCount, Route, Target};

const MOST_KEYS: usize = 4096;
/// The signature of a key that requests with different keys have read.
const MIXED: u64 = 0;

/// Slots, modulo 64.
#[derive(Clone, Copy, Debug, Default)]
struct Slots {
    read: u64,
    written: u64,
}

impl Slots {
    fn bit(route: &Route) -> u64 {
        if let Target::Slot(slot) = route.target { 1 << (slot % 64) } else { 0 }
    }

    fn conflict_with(self, route: &Route) -> bool {
        (self.written | if route.effect.may_write() { self.read } else { 0 }) & Self::bit(route)
            != 0
    }

    fn add(&mut self, route: &Route) {
        *(if route.effect.may_write() { &mut self.written } else { &mut self.read }) |=
            Self::bit(route);
    }
}

/// The requests for more than one key that a client has sent since it had none in flight.
#[derive(Debug, Default)]
pub struct Contention {
    /// By a key's hash: the signature of its request's keys, and whether that writes.
    keys: HashMap<u64, (u64, bool)>,
    listed: Slots,
    unlisted: Slots,
}

impl Contention {
    pub fn admits<'a>(&self, route: &Route, keys: impl Iterator<Item = &'a [u8]> + Clone) -> bool {
        if self.unlisted.conflict_with(route) || self.keys.len() >= MOST_KEYS {
            return false;
        }
        if !self.listed.conflict_with(route) {
            return true;
        }
        let (own, writes) = (signature(keys.clone()), route.effect.may_write());
        let is_clear = |key: &[u8]| {
            self.keys
                .get(&hash(key))
                .is_none_or(|&(other, is_written)| other == own || !(is_written || writes))
        };
        route.keys != KeyCount::Unlisted && keys.into_iter().all(is_clear)
    }

    pub fn add<'a>(&mut self, route: &Route, keys: impl Iterator<Item = &'a [u8]> + Clone) {
        if route.keys == KeyCount::Unlisted {
            return self.unlisted.add(route);
        }
        self.listed.add(route);
        let (own, writes) = (signature(keys.clone()), route.effect.may_write());
        for key in keys {
            let (other, is_written) = self.keys.entry(hash(key)).or_insert((own, writes));
            (*other, *is_written) =
                (if *other == own { own } else { MIXED }, *is_written || writes);
        }
    }

    pub fn clear(&mut self) {
        self.keys.clear();
        (self.listed, self.unlisted) = Default::default();
    }
}

fn hash(key: &[u8]) -> u64 {
    FixedState::default().hash_one(key)
}

fn signature<'a>(keys: impl Iterator<Item = &'a [u8]>) -> u64 {
    keys.fold(1, |sum: u64, key| sum.wrapping_add(hash(key)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::command::Effect;
    use crate::frontend::call::Lane;

    fn follows(first: (Effect, &str), second: (Effect, &str)) -> bool {
        let route = |(effect, keys): (Effect, &str)| {
            let keys = if keys.len() > 1 { KeyCount::Several } else { KeyCount::AtMostOne };
            Route { effect, keys, target: Target::Slot(7), ..Route::internal(Lane::Shared) }
        };
        let mut contention = Contention::default();
        contention.add(&route(first), first.1.as_bytes().chunks(1));
        contention.admits(&route(second), second.1.as_bytes().chunks(1))
    }

    #[test]
    fn only_a_request_that_could_overtake_and_matter_waits() {
        let (read, write) = (Effect::Read, Effect::Write);
        assert!(follows((write, "ab"), (write, "cd")));
        assert!(follows((write, "ab"), (write, "ba")));
        assert!(follows((read, "ab"), (read, "b")));
        assert!(!follows((write, "ab"), (read, "b")));
        assert!(!follows((read, "ab"), (write, "bc")));
    }
}
