//! The real relay, driven from a seed against modelled servers and clients.
//!
//! The servers split replies anywhere, break connections at any byte, refuse, redirect, stall, are
//! cut off, fail over, and send a frame too many or too few. `checker` says what must hold.
//!
//! `RELAY_SEED=n` replays one seed with a trace. `RELAY_SEEDS` sets how many the long run tries.

mod checker;
mod client;
mod commands;
mod fleet;
mod node;
mod pops;
mod world;

use self::world::{Bug, World};

fn trace(line: std::fmt::Arguments<'_>) {
    if std::env::var_os("RELAY_SEED").is_some() {
        println!("{line}");
    }
}

fn seeds(count: u64) -> std::ops::Range<u64> {
    std::env::var("RELAY_SEED").map_or(0..count, |seed| {
        let seed = seed.parse().unwrap();
        seed..seed + 1
    })
}

fn check(seeds: std::ops::Range<u64>) -> checker::Coverage {
    let (mut coverage, mut failures) = (checker::Coverage::default(), Vec::new());
    for seed in seeds {
        match std::panic::catch_unwind(|| World::new(seed, None).run()) {
            Ok(Ok(run)) => coverage.add(run),
            Ok(Err(violation)) => failures.push(format!("RELAY_SEED={seed}: {violation:?}")),
            Err(_) => failures.push(format!("RELAY_SEED={seed}: the relay panicked")),
        }
        if failures.len() == 10 {
            break;
        }
    }
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
    println!("{coverage:?}");
    coverage
}

#[test]
fn every_client_gets_its_own_replies_whatever_the_servers_do() {
    let seeds = seeds(2000);
    let is_replay = seeds.end - seeds.start == 1;
    let coverage = check(seeds);
    assert!(is_replay || coverage.has_every_kind(), "{coverage:?}");
}

/// A login is moved off a silent shard, and comes back to it.
#[test]
fn a_login_never_follows_an_unanswered_one_on_its_link() {
    check(813_809..813_810);
}

/// A master thaws, serves a pop whose time is up, and breaks its link.
#[test]
fn a_pop_that_a_returning_master_may_have_served_does_not_time_out() {
    check(766_464..766_465);
}

/// Each bug defeats one of the relay's defences from outside.
#[test]
fn the_checker_notices_a_planted_bug_of_each_kind() {
    use checker::Violation::*;
    let notices = |bug: Bug, is_kind: fn(&checker::Violation) -> bool| {
        let found = (0..2000).any(|seed| {
            World::new(seed, Some(bug)).run().is_err_and(|violation| is_kind(&violation))
        });
        assert!(found, "{bug:?} went unnoticed");
    };
    notices(Bug::ExtraFrameWithoutFence, |violation| matches!(violation, WrongReply(_)));
    notices(Bug::DeafWitness, |violation| matches!(violation, RanTwice(_)));
    notices(Bug::RefusalAfterRunning, |violation| matches!(violation, RanThoughRefused(_)));
    notices(Bug::EveryBreakLooksLikeARestart, |violation| matches!(violation, Unbounded(_)));
    notices(Bug::ClientNeverSeenToLeave, |violation| matches!(violation, Leak(_)));
    notices(Bug::SwallowedRequest, |violation| matches!(violation, Stuck(_)));
}

#[test]
#[ignore = "takes minutes"]
fn long_many_seeds() {
    let number = |name: &str, default: u64| {
        std::env::var(name).map_or(default, |text| text.parse().unwrap())
    };
    let first = number("RELAY_FIRST_SEED", 2000);
    check(first..first + number("RELAY_SEEDS", 50_000));
}
