//! Interleaved rounds of several loads on several fronts, and their medians.

use std::collections::HashMap;

use crate::front::Front;
use crate::load::{Load, Sample};
use crate::report::{Limit, Table, Targets, figure, median};

#[derive(clap::Args)]
pub struct Rounds {
    /// Each figure is the median of this many rounds [default: 5, or 3 with --quick]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// Make each run a quarter as long
    #[arg(long)]
    quick: bool,
}

#[derive(Clone, Copy)]
pub enum Measure {
    Cost,
    Rate,
    P50,
    P99,
}

impl Measure {
    fn of(self, sample: &Sample) -> f64 {
        match self {
            Self::Cost => sample.cost_micros,
            Self::Rate => sample.requests_per_second,
            Self::P50 => sample.p50_micros,
            Self::P99 => sample.p99_micros,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Cost => "time per request",
            Self::Rate => "requests/s",
            Self::P50 => "p50",
            Self::P99 => "p99",
        }
    }
}

pub struct Results {
    pub loads: Vec<Load>,
    pub fronts: Vec<String>,
    samples: HashMap<(&'static str, String), Vec<Sample>>,
}

impl Rounds {
    pub fn count(&self) -> usize {
        self.rounds.map_or(if self.quick { 3 } else { 5 }, usize::from)
    }

    /// Runs each load on the fronts that `applies` pairs it with, and calls `settle` before each
    /// run. Every round starts with another front, so that none always follows the same one.
    pub fn run(
        &self,
        loads: &[Load],
        fronts: &[Front],
        applies: impl Fn(&Load, &Front) -> bool,
        settle: impl Fn(),
    ) -> Results {
        let rounds = self.count();
        let mut samples: HashMap<_, Vec<Sample>> = HashMap::new();
        for round in 0..rounds {
            for load in loads {
                eprintln!("round {} of {rounds}: {}", round + 1, load.describe());
                let load = load.shortened(if self.quick { 4 } else { 1 });
                let order = fronts.iter().cycle().skip(round).take(fronts.len());
                for front in order.filter(|front| applies(&load, front)) {
                    settle();
                    let sample = load.measure(front);
                    samples.entry((load.name, front.name.clone())).or_default().push(sample);
                }
            }
        }
        let fronts = fronts.iter().map(|front| front.name.clone()).collect();
        Results { loads: loads.to_vec(), fronts, samples }
    }
}

impl Results {
    fn samples(&self, load: &Load, front: &str) -> Option<&[Sample]> {
        self.samples.get(&(load.name, front.to_owned())).map(Vec::as_slice)
    }

    pub fn median(&self, measure: Measure, load: &Load, front: &str) -> Option<f64> {
        Some(median(self.samples(load, front)?.iter().map(|sample| measure.of(sample))))
    }

    pub fn print(&self) {
        let mut table = Table::new(&[
            "Load",
            "Front",
            "Requests/s",
            "p50 µs",
            "p99 µs",
            "µs per request",
            "Range over rounds",
        ]);
        for load in &self.loads {
            let mut label = load.describe();
            for front in &self.fronts {
                let Some(samples) = self.samples(load, front) else { continue };
                let costs = samples.iter().map(|sample| sample.cost_micros);
                let (least, most) =
                    (costs.clone().fold(f64::MAX, f64::min), costs.fold(0.0, f64::max));
                let mut row = vec![std::mem::take(&mut label), front.clone()];
                let measures = [Measure::Rate, Measure::P50, Measure::P99, Measure::Cost];
                row.extend(
                    measures.iter().filter_map(|&m| self.median(m, load, front)).map(figure),
                );
                row.push(format!("{} to {}", figure(least), figure(most)));
                table.add(row);
            }
        }
        table.print();
    }

    /// Adds the ratio of `front` to `other` as a target, if both were measured on `load`. It is the
    /// median of each round's own ratio, since the machine's speed drifts between rounds.
    pub fn compare(
        &self,
        targets: &mut Targets,
        load: &Load,
        measure: Measure,
        (front, other): (&str, &str),
        limit: Limit,
    ) {
        if let Some((ours, theirs)) = self.samples(load, front).zip(self.samples(load, other)) {
            let ratios = ours.iter().zip(theirs).map(|(a, b)| measure.of(a) / measure.of(b));
            let what = format!("{}: {}, {front} ÷ {other}", load.describe(), measure.name());
            targets.add(&what, median(ratios), limit);
        }
    }
}
