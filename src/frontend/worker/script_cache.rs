//! The scripts that have passed through the proxy, within a budget.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use dashmap::DashMap;

use crate::backend::Digest;

/// What a script costs beyond its body.
const OVERHEAD: usize = 256;

#[derive(Debug, Default)]
pub struct ScriptCache {
    flushes: AtomicU64,
    bodies: DashMap<Digest, Arc<[u8]>>,
    /// Spares each `EVAL` of a known script its SHA-1. The flag: it has been called by digest.
    known: DashMap<Arc<[u8]>, AtomicBool, foldhash::fast::RandomState>,
    ledger: Mutex<Ledger>,
}

/// Oldest first. Scripts that were only ever sent whole are the first to go, so a program that
/// builds a new one for each call cannot push out those that others depend on.
#[derive(Debug, Default)]
struct Ledger {
    untried: VecDeque<Digest>,
    proven: VecDeque<Digest>,
    size: usize,
}

impl ScriptCache {
    pub fn insert(&self, body: &[u8], is_meant_for_digest: bool, budget: usize) {
        if let Some(is_wanted) = self.known.get(body) {
            is_wanted.fetch_or(is_meant_for_digest, Relaxed);
            return;
        }
        let Ok(digest) =
            Digest::try_from(sha1_smol::Sha1::from(body).digest().to_string().as_bytes())
        else {
            return;
        };
        let mut ledger = self.ledger.lock().unwrap_or_else(PoisonError::into_inner);
        if body.len() + OVERHEAD > budget || self.bodies.contains_key(&digest) {
            return;
        }
        ledger.size += body.len() + OVERHEAD;
        while ledger.size > budget && self.evict_one(&mut ledger) {}
        let body = Arc::<[u8]>::from(body);
        self.known.insert(Arc::clone(&body), is_meant_for_digest.into());
        self.bodies.insert(digest, body);
        ledger.untried.push_back(digest);
    }

    fn evict_one(&self, ledger: &mut Ledger) -> bool {
        while ledger.untried.front().is_some_and(|digest| self.is_wanted(digest)) {
            ledger.proven.extend(ledger.untried.pop_front());
        }
        let Some(digest) = ledger.untried.pop_front().or_else(|| ledger.proven.pop_front()) else {
            return false;
        };
        if let Some((_, body)) = self.bodies.remove(&digest) {
            self.known.remove(&body);
            ledger.size -= body.len() + OVERHEAD;
        }
        true
    }

    fn is_wanted(&self, digest: &Digest) -> bool {
        let body = self.bodies.get(digest).map(|body| Arc::clone(&body));
        body.and_then(|body| Some(self.known.get(&body)?.load(Relaxed))).unwrap_or(false)
    }

    pub fn get(&self, digest: &Digest) -> Option<Arc<[u8]>> {
        let body = Arc::clone(&*self.bodies.get(digest)?);
        self.known.get(&body)?.store(true, Relaxed);
        Some(body)
    }

    /// How often it has been cleared.
    #[inline]
    pub fn flushes(&self) -> u64 {
        self.flushes.load(Relaxed)
    }

    pub fn clear(&self) {
        self.flushes.fetch_add(1, Relaxed);
        let mut ledger = self.ledger.lock().unwrap_or_else(PoisonError::into_inner);
        self.bodies.clear();
        self.known.clear();
        *ledger = Ledger::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RETURN_1: &Digest = b"e0e1f9fabfc9d4800c877a703b823ac0578ff8db";

    #[test]
    fn one_off_scripts_do_not_push_out_a_loaded_one() {
        let cache = ScriptCache::default();
        cache.insert(b"return 1", true, 4096);
        for number in 2..1000 {
            cache.insert(format!("return {number}").as_bytes(), false, 4096);
        }
        assert_eq!(cache.get(RETURN_1).as_deref(), Some(b"return 1".as_slice()));
        assert_eq!(cache.bodies.len(), 4096 / (OVERHEAD + "return 999".len()));
    }

    #[test]
    fn loaded_scripts_keep_to_the_budget_too() {
        let cache = ScriptCache::default();
        for number in 1..1000 {
            cache.insert(format!("return {number}").as_bytes(), true, 4096);
        }
        assert_eq!(cache.get(RETURN_1), None);
        assert_eq!(cache.known.len(), 15);
    }
}
