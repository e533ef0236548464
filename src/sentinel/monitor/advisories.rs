//! Logs what is wrong with the group as a whole, once it has lasted, and only once.

use std::time::{Duration, Instant};

use super::fleet::Fleet;
use super::messages::Effect;
use super::status;

/// Two checks in a row outlast the time in which voters first hear of each other.
const PERIOD: Duration = Duration::from_millis(1500);

#[derive(Debug)]
pub struct Advisories {
    checked_at: Instant,
    /// What the last check found, and whether each has been logged.
    found: Vec<(String, bool)>,
}

impl Advisories {
    pub fn new(now: Instant) -> Self {
        Self { checked_at: now, found: Vec::new() }
    }

    pub fn review(&mut self, fleet: &mut Fleet) {
        if fleet.cx.since(self.checked_at) < PERIOD {
            return;
        }
        self.checked_at = fleet.cx.now();
        let mut lines: Vec<String> =
            status::troubles(fleet).iter().map(ToString::to_string).collect();
        let is_serving = fleet.durable.master().is_some_and(|master| fleet.is_usable(master));
        if let Some(trouble) = status::foresight(fleet).filter(|_| is_serving) {
            lines.push(format!("a failover would fail: {trouble}"));
        }
        let before = std::mem::take(&mut self.found);
        for (gone, _) in before.iter().filter(|(old, logged)| *logged && !lines.contains(old)) {
            let cause = gone.split(". Fix: ").next().unwrap_or_default();
            fleet.cx.emit(Effect::Note(format!("no longer so: {cause}")));
        }
        for line in lines {
            let was_logged = before.iter().find(|(old, _)| *old == line).map(|(_, logged)| *logged);
            if was_logged == Some(false) {
                fleet.cx.warn(line.clone());
            }
            self.found.push((line, was_logged.is_some()));
        }
    }
}
