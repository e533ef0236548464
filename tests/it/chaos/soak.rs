//! Every kind of fault in a seeded order, under our own leaders, on each kind of server.
//!
//! `CHAOS_SEED` replays a run's faults and workload; the servers' timing is their own.
//! `CHAOS_ONLY=KillLeader` makes every fault of a run that one.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use std::{env, thread};

use fastrand::Rng;

use super::checker::Report;
use super::faults::Fault;
use super::overlap::Storm;
use super::trial::{HOSTS, KEY, Trial, millis};
use super::writer::Workload;
use crate::support::{Flavor, Fleet, Network};

/// The fleet's lease is half of this.
const DOWN_AFTER: Duration = millis(500);

#[test]
fn with_ack_replicas_each_kind_of_fault_loses_nothing() {
    Soak { name: "short", ack_replicas: 1, fleets: 4, overlapping: 8 }.run(&Fault::ALL, 1);
}

#[test]
fn without_ack_replicas_faults_that_spare_the_master_lose_nothing() {
    use Fault::{CrashReplica, FreezeProxy, IsolateReplica, KillProxy, Switchover};
    let faults = [CrashReplica, FreezeProxy, IsolateReplica, KillProxy, Switchover];
    Soak { name: "mild", ack_replicas: 0, fleets: 1, overlapping: 0 }
        .run(&faults, 1)
        .assert_sound();
}

#[test]
#[ignore = "takes minutes"]
fn long_with_ack_replicas_a_thousand_faults_lose_nothing() {
    Soak { name: "long", ack_replicas: 1, fleets: 4, overlapping: 125 }
        .run(&Fault::ALL.repeat(20), fastrand::u64(..1_000_000));
}

#[test]
#[ignore = "takes minutes"]
fn long_without_ack_replicas_the_same_faults_do_lose_writes() {
    let report = Soak { name: "plain", ack_replicas: 0, fleets: 4, overlapping: 0 }
        .run(&Fault::ALL.repeat(6), 1);
    assert!(!report.lost.is_empty(), "{report}");
}

struct Soak {
    name: &'static str,
    ack_replicas: i64,
    /// How many run side by side, and share the faults.
    fleets: usize,
    /// How many more each fleet then gets, with no time to recover between them.
    overlapping: usize,
}

impl Soak {
    fn run(&self, faults: &[Fault], default_seed: u64) -> Report {
        let seed = env::var("CHAOS_SEED").map_or(default_seed, |it| it.parse().expect("a seed"));
        println!("CHAOS_SEED={seed}");
        let mut rng = Rng::with_seed(seed);
        let mut faults = faults.to_vec();
        rng.shuffle(&mut faults);
        if let Ok(name) = env::var("CHAOS_ONLY") {
            let only = Fault::ALL.into_iter().find(|it| format!("{it:?}") == name);
            faults.fill(only.expect("the name of a fault in CHAOS_ONLY"));
        }
        let mut total = Report::default();
        thread::scope(|scope| {
            let start = |(hand, flavor): (_, Flavor)| {
                let (name, rng) = (format!("{}-{seed}-{flavor:?}", self.name), rng.fork());
                scope.spawn(move || {
                    Network::run(HOSTS, |it| self.endure(&name, it, flavor, hand, rng))
                })
            };
            let hands = faults.chunks(faults.len().div_ceil(self.fleets));
            let runs: Vec<_> =
                hands.zip(Flavor::ALL.into_iter().cycle().skip(1)).map(start).collect();
            runs.into_iter().for_each(|run| total.absorb(run.join().expect("a fleet failed")));
        });
        let count = faults.len() + self.fleets * self.overlapping;
        println!("ack-replicas = {}, {count} faults: {total}", self.ack_replicas);
        total
    }

    fn endure(
        &self,
        name: &str,
        network: &Network,
        flavor: Flavor,
        faults: &[Fault],
        mut rng: Rng,
    ) -> Report {
        let fleet = Fleet::builder()
            .flavor(flavor)
            .down_after(DOWN_AFTER)
            .failover_timeout(millis(2000))
            .group("ack-replicas", self.ack_replicas)
            // Short enough that some writes are refused.
            .group("hold", "1s");
        let mut trial = Trial::with_peers(name, network, fleet);
        for host in (0..HOSTS).chain(0..HOSTS) {
            trial.add_writer(host, &Workload::mixed(&[KEY.to_owned()], millis(40), rng.u64(..)));
        }
        let mut ends = Vec::new();
        for fault in faults {
            let master = trial.wait_recovered();
            fault.inflict(&mut trial, master, DOWN_AFTER, &mut rng);
            ends.push((Instant::now(), *fault));
        }
        trial.wait_recovered();
        let overlaps = Storm::rage(&mut trial, self.overlapping, DOWN_AFTER, &mut rng);
        let (report, promotions) = (trial.finish(), trial.promotions());
        println!("{name}: {promotions} promotions, {overlaps} overlaps: {report}");
        let certain = faults.iter().filter(|fault| fault.always_moves_the_master()).count();
        assert!(promotions >= certain.div_ceil(2), "{promotions} promotions for {certain} losses");
        for (fault, span) in longest_losses(&report, &ends) {
            println!("{name}: one {fault:?} lost the writes of {span:.0?}");
        }
        if self.ack_replicas > 0 {
            report.assert_sound()
        } else {
            report.assert_sound_but_for_loss()
        }
        report
    }
}

/// For each kind of fault, the longest time over which the writes that it lost were sent.
/// A write counts against the first fault to end after it.
fn longest_losses(report: &Report, ends: &[(Instant, Fault)]) -> BTreeMap<Fault, Duration> {
    let mut by_fault: BTreeMap<usize, Vec<Instant>> = BTreeMap::new();
    for write in &report.lost {
        let index = ends.partition_point(|(end, _)| *end < write.sent_at).min(ends.len() - 1);
        by_fault.entry(index).or_default().push(write.sent_at);
    }
    let mut longest = BTreeMap::new();
    for (index, mut times) in by_fault {
        times.sort();
        let span: &mut Duration = longest.entry(ends[index].1).or_default();
        *span = (times[times.len() - 1] - times[0]).max(*span);
    }
    longest
}
