//! Sentinel's events, on their way to the log, to subscribers and to hooks.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use tokio::sync::broadcast::{Receiver, Sender};
use tracing::{info, warn};

use super::hooks::HookQueue;

/// A subscriber that falls further behind is disconnected.
const QUEUED_EVENTS: usize = 4096;

/// For `SENTINEL SIMULATE-FAILURE`: each name, and the event at which the process then exits.
pub const SIMULATED_FAILURES: [(&str, &str); 2] =
    [("crash-after-election", "+elected-leader"), ("crash-after-promotion", "+promoted-slave")];
const SIMULATED_EXIT_STATUS: i32 = 99;

#[derive(Clone, Debug)]
pub struct Published {
    pub channel: &'static str,
    pub payload: Arc<str>,
}

pub struct Events {
    subscribers: Sender<Published>,
    hooks: HookQueue,
    /// One bit for each of [`SIMULATED_FAILURES`].
    simulated_failures: AtomicU8,
}

impl Default for Events {
    fn default() -> Self {
        let (hooks, simulated_failures) = Default::default();
        Self { subscribers: Sender::new(QUEUED_EVENTS), hooks, simulated_failures }
    }
}

impl Events {
    /// `master` names the group that the event is about, and is empty if there is none.
    pub fn publish(&self, master: &str, channel: &'static str, payload: &str) {
        let is_alarming = matches!(channel, "+odown" | "+switch-master")
            || channel.contains("-abort-")
            || channel.starts_with("-script-");
        if is_alarming {
            warn!(master, "{channel} {payload}");
        } else {
            info!(master, "{channel} {payload}");
        }
        let failure = SIMULATED_FAILURES.iter().position(|&(_, event)| event == channel);
        if failure.is_some_and(|bit| self.simulated_failures() & (1 << bit) != 0) {
            std::process::exit(SIMULATED_EXIT_STATUS);
        }
        self.hooks.on_event(master, channel, payload);
        let _nobody_listens = self.subscribers.send(Published { channel, payload: payload.into() });
    }

    pub fn subscribe(&self) -> Receiver<Published> {
        self.subscribers.subscribe()
    }

    pub fn hooks(&self) -> &HookQueue {
        &self.hooks
    }

    pub fn simulated_failures(&self) -> u8 {
        self.simulated_failures.load(Ordering::Relaxed)
    }

    pub fn simulate_failures(&self, bits: u8) {
        self.simulated_failures.store(bits, Ordering::Relaxed);
    }
}
