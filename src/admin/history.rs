//! Each group's traffic over the last minutes, for the page's charts.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use serde::Serialize;

use crate::report::{LATENCY_BOUNDS_MICROS, Latency, Traffic};

pub const SAMPLE_PERIOD: Duration = Duration::from_secs(5);
const SAMPLES_KEPT: usize = 60;

/// Their time is the client's own choice, and would hide everyone else's.
const BLOCKING: [&str; 12] = [
    "blmove",
    "blmpop",
    "blpop",
    "brpop",
    "brpoplpush",
    "bzmpop",
    "bzpopmax",
    "bzpopmin",
    "wait",
    "waitaof",
    "xread",
    "xreadgroup",
];

/// One period. A percentile is the upper bound of its bucket, or the last bound if above them all.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Sample {
    commands_per_second: f64,
    errors_per_second: f64,
    p50_micros: Option<u64>,
    p99_micros: Option<u64>,
}

#[derive(Default, Serialize)]
pub struct History {
    /// By group, oldest first.
    #[serde(flatten)]
    samples: BTreeMap<String, VecDeque<Sample>>,
    #[serde(skip)]
    latest: BTreeMap<String, Totals>,
}

#[derive(Clone, Copy)]
struct Totals {
    at: Instant,
    commands: u64,
    errors: u64,
    latency: Latency,
}

impl History {
    pub fn record(&mut self, now: Instant, traffic: &BTreeMap<String, Traffic>) {
        self.samples.retain(|name, _| traffic.contains_key(name));
        self.latest.retain(|name, _| traffic.contains_key(name));
        for (name, traffic) in traffic {
            let totals = Totals::of(traffic, now);
            let Some(earlier) = self.latest.insert(name.clone(), totals) else { continue };
            let samples = self.samples.entry(name.clone()).or_default();
            if samples.len() == SAMPLES_KEPT {
                samples.pop_front();
            }
            samples.push_back(totals.since(&earlier));
        }
    }
}

impl Totals {
    fn of(traffic: &Traffic, at: Instant) -> Self {
        let mut latency = Latency::default();
        let timed = traffic.commands.iter().filter(|(name, _)| !BLOCKING.contains(&name.as_str()));
        timed.for_each(|(_, command)| latency.add(command));
        let commands = traffic.commands.values().map(Latency::count).sum();
        Self { at, commands, errors: traffic.errors.values().sum(), latency }
    }

    /// Counters start again when a group is removed and added between two samples.
    fn since(&self, earlier: &Self) -> Sample {
        let seconds = (self.at - earlier.at).as_secs_f64().max(1e-3);
        let rate =
            |now: u64, then: u64| (now.saturating_sub(then) as f64 / seconds * 10.).round() / 10.;
        let counts = self.latency.buckets.iter().zip(earlier.latency.buckets);
        let counts: Vec<u64> = counts.map(|(now, then)| now.saturating_sub(then)).collect();
        Sample {
            commands_per_second: rate(self.commands, earlier.commands),
            errors_per_second: rate(self.errors, earlier.errors),
            p50_micros: percentile(&counts, 50),
            p99_micros: percentile(&counts, 99),
        }
    }
}

fn percentile(counts: &[u64], percent: u64) -> Option<u64> {
    let rank = (counts.iter().sum::<u64>() * percent).div_ceil(100);
    let mut below = 0;
    let bucket = counts.iter().position(|count| {
        below += count;
        below >= rank.max(1)
    })?;
    Some(LATENCY_BOUNDS_MICROS[bucket.min(LATENCY_BOUNDS_MICROS.len() - 1)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_covers_its_own_period_and_leaves_blocked_time_out() {
        let (mut history, start) = (History::default(), Instant::now());
        let mut traffic = Traffic::default();
        let mut run = |period: u32, commands: &[(&str, u64, u64)]| {
            for &(name, micros, count) in commands {
                let latency = traffic.commands.entry(name.to_owned()).or_default();
                latency.record(Duration::from_micros(micros), count);
            }
            history.record(start + period * SAMPLE_PERIOD, &[("g".into(), traffic.clone())].into());
            let samples = history.samples.get("g").cloned().unwrap_or_default();
            (
                samples.len(),
                samples.back().map(|s| (s.commands_per_second, s.p50_micros, s.p99_micros)),
            )
        };
        assert_eq!(run(0, &[("get", 9_000, 1_000)]), (0, None));
        let busy = [("get", 200, 98), ("set", 3_000, 2), ("brpop", 4_000_000, 50)];
        assert_eq!(run(1, &busy), (1, Some((30., Some(250), Some(5_000)))));
        assert_eq!(run(2, &[]), (2, Some((0., None, None))));
        assert_eq!((3..200).map(|period| run(period, &[]).0).max(), Some(SAMPLES_KEPT));
        history.record(start, &BTreeMap::new());
        assert!(history.samples.is_empty() && history.latest.is_empty());
    }
}
