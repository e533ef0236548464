//! The timers of `SENTINEL DEBUG`.
//!
//! The two for hooks and the two defaults take effect. The others pace stock's polling, which our
//! monitor does not have: they are kept only to be shown.

use std::time::Duration;

use crate::config::LONGEST_DURATION;
use crate::config::stock::MasterOption;
use crate::sentinel::hooks::HookTimers;

/// In milliseconds.
const DEFAULTS: [(&str, i64); 13] = [
    ("INFO-PERIOD", 10_000),
    ("PING-PERIOD", 1000),
    ("ASK-PERIOD", 1000),
    ("PUBLISH-PERIOD", 2000),
    ("DEFAULT-DOWN-AFTER", 30_000),
    ("DEFAULT-FAILOVER-TIMEOUT", 180_000),
    ("TILT-TRIGGER", 2000),
    ("TILT-PERIOD", 30_000),
    ("SLAVE-RECONF-TIMEOUT", 10_000),
    ("MIN-LINK-RECONNECT-PERIOD", 15_000),
    ("ELECTION-TIMEOUT", 10_000),
    ("SCRIPT-MAX-RUNTIME", 60_000),
    ("SCRIPT-RETRY-DELAY", 30_000),
];

/// Those that have been set.
#[derive(Default)]
pub struct Timers([Option<i64>; DEFAULTS.len()]);

impl Timers {
    pub fn all(&self) -> impl Iterator<Item = (&'static str, i64)> {
        DEFAULTS
            .into_iter()
            .zip(self.0)
            .map(|((name, default), set)| (name, set.unwrap_or(default)))
    }

    pub fn slot(&mut self, name: &str) -> Option<&mut Option<i64>> {
        Some(&mut self.0[index(name)?])
    }

    pub fn for_hooks(&self) -> HookTimers {
        let duration = |name: &str, default| {
            let millis = self.get(name).map(i64::unsigned_abs);
            millis.map_or(default, Duration::from_millis).min(LONGEST_DURATION)
        };
        let default = HookTimers::default();
        HookTimers {
            max_runtime: duration("SCRIPT-MAX-RUNTIME", default.max_runtime),
            retry_delay: duration("SCRIPT-RETRY-DELAY", default.retry_delay),
        }
    }

    /// What a master that is added now starts with, where that is not the usual.
    pub fn for_new_masters(&self) -> impl Iterator<Item = (MasterOption, i64)> {
        let options = [
            (MasterOption::DownAfter, self.get("DEFAULT-DOWN-AFTER")),
            (MasterOption::FailoverTimeout, self.get("DEFAULT-FAILOVER-TIMEOUT")),
        ];
        options.into_iter().filter_map(|(option, millis)| Some((option, millis?)))
    }

    fn get(&self, name: &str) -> Option<i64> {
        self.0[index(name)?]
    }
}

fn index(name: &str) -> Option<usize> {
    DEFAULTS.iter().position(|(known, _)| known.eq_ignore_ascii_case(name))
}
