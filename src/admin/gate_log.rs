//! Logs a write gate that stays closed, in the words of the status.
//!
//! A gate holds deadlines and closes by itself, so there is no event to log it by. It is looked at
//! once a second, and a closing that one look alone saw, as in a switchover, is passed over.

use std::collections::BTreeMap;
use std::rc::Weak;
use std::time::{Duration, Instant};

use tokio::time::sleep;
use tracing::{info, warn};

use super::Watched;
use super::status::GateView;

const PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Observed {
    /// The reasons last seen and last logged. `None` is an open gate.
    seen: Option<String>,
    logged: Option<String>,
}

/// Runs for as long as `watched` lives. Spawn it on the control plane's local set.
pub async fn log_gates(watched: Weak<Watched>) {
    let mut groups: BTreeMap<String, Observed> = BTreeMap::new();
    loop {
        sleep(PERIOD).await;
        let Some(watched) = watched.upgrade() else { return };
        let mut earlier = std::mem::take(&mut groups);
        for group in watched.groups.borrow().iter().filter(|group| group.settings.listen.is_some())
        {
            let name = &group.settings.name;
            let mut observed = earlier.remove(name).unwrap_or_default();
            observed.update(name, GateView::worst_of(group, Instant::now()));
            groups.insert(name.clone(), observed);
        }
    }
}

impl Observed {
    fn update(&mut self, master: &str, gate: GateView) {
        if gate.reason == self.seen && gate.reason != self.logged {
            match gate.trouble() {
                Some(trouble) => warn!(master, "{}: {trouble}", gate.state.fate_of_writes()),
                None => info!(master, "writes pass again"),
            }
            self.logged.clone_from(&gate.reason);
        }
        self.seen = gate.reason;
    }
}
