//! The monitor's only contact with the world: what it was told, and what it asks for.

use std::time::{Duration, Instant};

use super::messages::{Answer, Effect, LinkId, Ticket};
use super::policy::{Identity, Policy, Timing};

#[derive(Debug)]
pub struct Context {
    /// Strictly increasing, so that comparing two times tells which came first.
    now: Instant,
    /// The earliest time that any rule is waiting for.
    wake_at: Instant,
    identity: Identity,
    policy: Policy,
    timing: Timing,
    effects: Vec<Effect>,
    rng: fastrand::Rng,
    links_opened: u64,
    #[cfg(test)]
    pub sabotage: Option<super::Sabotage>,
}

impl Context {
    pub fn new(now: Instant, seed: u64, identity: Identity, policy: Policy) -> Self {
        Self {
            now,
            wake_at: now,
            identity,
            timing: policy.timing(),
            policy,
            effects: Vec::new(),
            rng: fastrand::Rng::with_seed(seed),
            links_opened: 0,
            #[cfg(test)]
            sabotage: None,
        }
    }

    pub fn reconfigure(&mut self, identity: Identity, policy: Policy) {
        (self.identity, self.timing, self.policy) = (identity, policy.timing(), policy);
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn is_peer(&self) -> bool {
        self.identity.announce.is_some()
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn timing(&self) -> Timing {
        self.timing
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    /// Returns by how much the monitor has overslept, if it has.
    pub fn set_time(&mut self, now: Instant) -> Option<Duration> {
        let expected_by = self.wake_at.max(self.now);
        self.now = now.max(self.now + Duration::from_nanos(1));
        (now > expected_by).then(|| now - expected_by)
    }

    /// Forgets all timers. Each rule that still waits sets its own again, through `reached`.
    pub fn sleep_at_most(&mut self, time: Duration) {
        self.wake_at = self.now + time;
    }

    pub fn wake_at(&self) -> Instant {
        self.wake_at
    }

    /// Whether `time` has come. If not, the monitor is woken when it does.
    pub fn reached(&mut self, time: Instant) -> bool {
        let reached = time <= self.now;
        if !reached && time < self.wake_at {
            self.wake_at = time;
        }
        reached
    }

    pub fn since(&self, time: Instant) -> Duration {
        self.now.saturating_duration_since(time)
    }

    pub fn jitter(&mut self, most: Duration) -> Duration {
        most.mul_f64(self.rng.f64())
    }

    pub fn new_link(&mut self) -> LinkId {
        self.links_opened += 1;
        LinkId(self.links_opened)
    }

    pub fn emit(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    pub fn answer(&mut self, ticket: Ticket, answer: Answer) {
        self.emit(Effect::Answer { ticket, answer });
    }

    pub fn publish(&mut self, channel: &'static str, payload: String) {
        self.emit(Effect::Publish { channel, payload });
    }

    pub fn warn(&mut self, message: String) {
        self.emit(Effect::Warn(message));
    }

    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }
}
