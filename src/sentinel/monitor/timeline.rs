//! Recent failovers, and the time that each of their phases took.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::net::Address;
use crate::report::{FailoverRecord, Phase};

const REMEMBERED: usize = 16;

#[derive(Clone, Debug)]
struct Incident {
    began_at: Instant,
    from: Address,
    /// Each phase, and when it ended.
    phases: Vec<(&'static str, Instant)>,
}

#[derive(Debug)]
struct Entry {
    incident: Incident,
    epoch: u64,
    outcome: Result<Address, String>,
}

#[derive(Debug, Default)]
pub struct Timeline {
    open: Option<Incident>,
    entries: VecDeque<Entry>,
    switches: u64,
    total: Duration,
}

impl Timeline {
    pub fn switches(&self) -> u64 {
        self.switches
    }

    /// The time that all switches took together.
    pub fn total(&self) -> Duration {
        self.total
    }

    /// Does nothing if an incident is open already.
    pub fn open(&mut self, began_at: Instant, from: &Address) {
        self.open.get_or_insert_with(|| Incident {
            began_at,
            from: from.clone(),
            phases: Vec::new(),
        });
    }

    /// Ends a phase. One that is repeated takes the place of its first try and what followed.
    pub fn mark(&mut self, now: Instant, phase: &'static str) {
        if let Some(Incident { phases, .. }) = &mut self.open {
            phases.truncate(
                phases.iter().position(|(name, _)| *name == phase).unwrap_or(phases.len()),
            );
            phases.push((phase, now));
        }
    }

    /// The master came back, or whoever stood gave up.
    pub fn dismiss(&mut self) {
        self.open = None;
    }

    /// The incident stays open, for the next attempt.
    pub fn record_failure(&mut self, now: Instant, epoch: u64, reason: &str) {
        if let Some(mut incident) = self.open.clone() {
            incident.phases.push(("abort", now));
            self.push(Entry { incident, epoch, outcome: Err(reason.to_owned()) });
        }
    }

    pub fn close(&mut self, now: Instant, epoch: u64, outcome: Result<Address, String>) {
        let Some(mut incident) = self.open.take() else { return };
        if outcome.is_ok() {
            self.switches += 1;
            self.total += now.saturating_duration_since(incident.began_at);
            if incident.phases.last().is_none_or(|(name, _)| *name != "promotion") {
                incident.phases.push(("another leader", now));
            }
        }
        self.push(Entry { incident, epoch, outcome });
    }

    fn push(&mut self, entry: Entry) {
        if self.entries.len() == REMEMBERED {
            self.entries.pop_front();
        }
        self.entries.push_back(entry);
    }

    pub fn records(&self, now: Instant, unix_time: Duration) -> Vec<FailoverRecord> {
        let record = |Entry { incident, epoch, outcome }: &Entry| {
            let mut previous = incident.began_at;
            let phases = incident.phases.iter().map(|&(name, ended_at)| {
                let took = ended_at - std::mem::replace(&mut previous, ended_at);
                Phase { name: name.to_owned(), milliseconds: took.as_millis() as u64 }
            });
            FailoverRecord {
                started_unix_ms: unix_time.saturating_sub(now - incident.began_at).as_millis()
                    as u64,
                epoch: *epoch,
                from: incident.from.to_string(),
                to: outcome.as_ref().ok().map(Address::to_string),
                outcome: outcome.as_ref().map_or_else(String::clone, |_| "switched".to_owned()),
                phases: phases.collect(),
            }
        };
        self.entries.iter().map(record).collect()
    }
}
