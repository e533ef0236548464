//! Runs the real monitors against modelled servers, networks, disks and clocks.
//!
//! One seed decides everything. `SIMULATION_SEED=n` replays one with a trace, and
//! `SIMULATION_SEEDS=n` sets how many the long test runs, from `SIMULATION_FIRST` on.

mod checker;
mod faults;
mod network;
mod process;
mod replication;
mod scenarios;
mod server;
mod world;

use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::Mutex;

use self::checker::{Tally, Violation};
use self::world::World;
use super::monitor::Sabotage;

fn number_from(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().expect("a number"))
}

fn run_all(seeds: Range<u64>) -> Tally {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let (tally, failures) = (Mutex::new(Tally::default()), Mutex::new(Vec::new()));
    let run = |seed| {
        let failure = match catch_unwind(|| World::random(seed, None, false).start().finish()) {
            Ok(Ok(more)) => return tally.lock().unwrap().add(more),
            Ok(Err(violation)) => violation.to_string(),
            Err(_) => "it panicked".into(),
        };
        failures.lock().unwrap().push(format!("SIMULATION_SEED={seed}: {failure}"));
    };
    std::thread::scope(|scope| {
        for thread in 0..threads {
            let share = seeds.clone().skip(thread).step_by(threads);
            scope.spawn(|| share.for_each(run));
        }
    });
    let failures = failures.into_inner().unwrap();
    assert!(failures.is_empty(), "{} seeds failed:\n{}", failures.len(), failures.join("\n"));
    tally.into_inner().unwrap()
}

#[test]
fn no_seed_breaks_a_rule() {
    if let Some(seed) = number_from("SIMULATION_SEED") {
        World::random(seed, None, true)
            .start()
            .finish()
            .unwrap_or_else(|violation| panic!("{violation}"));
        return;
    }
    let tally = run_all(0..2000);
    println!("{tally:?}");
    assert!(tally.promotions > 1000 && tally.lost_elections > 100, "too tame: {tally:?}");
}

#[test]
#[ignore = "takes minutes, or a quarter of an hour with --release"]
fn long_no_seed_breaks_a_rule() {
    let first = number_from("SIMULATION_FIRST").unwrap_or(0);
    let seeds = if cfg!(debug_assertions) { 20_000 } else { 1_000_000 };
    println!("{:?}", run_all(first..first + number_from("SIMULATION_SEEDS").unwrap_or(seeds)));
}

#[test]
fn a_seed_replays_exactly() {
    let run = |seed| World::random(seed, None, false).start().finish().unwrap();
    assert_eq!(run(7), run(7));
    assert_ne!(run(7), run(8));
}

fn is_noticed(sabotage: Sabotage, is_expected: fn(&Violation) -> bool) -> bool {
    (0..2000).any(|seed| {
        World::random(seed, Some(sabotage), false)
            .start()
            .finish()
            .is_err_and(|broken| is_expected(&broken))
    })
}

#[test]
fn voting_twice_is_noticed() {
    assert!(is_noticed(Sabotage::VoteTwice, |broken| matches!(
        broken,
        Violation::VotedTwice { .. }
    )));
}

#[test]
fn settling_for_a_minority_is_noticed() {
    assert!(is_noticed(Sabotage::SettleForMinority, |broken| matches!(
        broken,
        Violation::Minority { .. }
    )));
}

#[test]
fn promoting_without_fencing_is_noticed() {
    assert!(is_noticed(Sabotage::SkipFencing, |broken| matches!(
        broken,
        Violation::WriteLost { .. }
    )));
}
