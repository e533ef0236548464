//! Busy job workers through a lost master, behind the proxy and behind HAProxy.
//!
//! All use one fleet, on the default timers, each in a database of its own. So each fault meets
//! every front at the same instant.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::workload::Workload;
use crate::support::*;

const FRAMEWORKS: [(&str, &str); 5] = [
    ("Celery", "busy/celery_app.py"),
    ("BullMQ", "busy/bullmq_app.js"),
    ("Sidekiq", "busy/sidekiq_app.rb"),
    ("RQ", "busy/rq_app.py"),
    ("socket.io", "busy/socket_io_app.js"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Kill,
    Sigterm,
    Freeze,
    /// No master for longer than `hold`.
    Outage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Front {
    Proxy,
    /// With `in-doubt = "close"`.
    ClosingProxy,
    HaProxy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Harm {
    None,
    /// A job that was accepted did not run, ran twice, or was recorded as failed.
    Jobs,
    /// A process exited, or no longer works.
    Stopped,
}

struct Application {
    name: &'static str,
    front: Front,
    worker: Workload,
    producer: Workload,
}

impl Application {
    /// Returns once its producer waits to be set going.
    fn start((name, program): (&'static str, &str), front: Front, url: &str) -> Self {
        let start = |role: &str| Workload::start(program, &[url.to_owned(), role.to_owned()]);
        let (worker, producer) = (start("worker"), start("producer"));
        wait_until("the producer to start", || producer.is_paused());
        Self { name, front, worker, producer }
    }

    fn is_running(&self) -> bool {
        self.worker.is_running() && self.producer.is_running()
    }

    /// Messages that are published while a master is lost are lost, behind any front.
    fn is_lossy(&self) -> bool {
        self.name == "socket.io"
    }

    fn waiting(&self) -> Vec<u64> {
        let ran: BTreeSet<u64> = self.worker.numbers("ran").into_iter().collect();
        self.producer.numbers("queued").into_iter().filter(|job| !ran.contains(job)).collect()
    }

    fn harm_to_jobs(&self) -> Harm {
        let ran = self.worker.numbers("ran");
        let twice = ran.len() - ran.iter().collect::<BTreeSet<_>>().len();
        let (waiting, failed) = (self.waiting(), self.worker.numbers("failed"));
        if twice == 0 && failed.is_empty() && (waiting.is_empty() || self.is_lossy()) {
            return Harm::None;
        }
        let (name, front) = (self.name, self.front);
        eprintln!("{name} behind {front:?}: not run {waiting:?}, failed {failed:?}, {twice} twice");
        Harm::Jobs
    }
}

/// As HAProxy is usually put in front of Redis: it sends clients to whichever node says master.
fn haproxy(fleet: &Fleet) -> (Process, SocketAddr) {
    let address = free_address();
    let mut config = format!(
        "defaults\n mode tcp\n timeout connect 3s\n timeout check 2s\n timeout client 1h\n \
         timeout server 1h\nlisten redis\n bind {address}\n option tcp-check\n \
         tcp-check send info\\ replication\\r\\n\n tcp-check expect string role:master\n \
         default-server check inter 1s fall 2 rise 1 on-marked-down shutdown-sessions\n"
    );
    for (index, node) in fleet.nodes.iter().enumerate() {
        config += &format!(" server node{index} {}\n", node.address());
    }
    let mut command = Command::new("haproxy");
    command.args(["-db", "-f", "haproxy.cfg"]);
    let process = Process::spawn_with_files("haproxy", command, &[("haproxy.cfg", &config)]);
    process.wait_until_it("has ruled out the replicas", || {
        process.log().matches("is DOWN").count() >= 2
    });
    (process, address)
}

/// Returns the old master's index once there is a new one.
fn inflict(fault: Fault, fleet: &mut Fleet) -> usize {
    let old = fleet.master_index();
    let others = |fleet: &Fleet, act: fn(&Process)| {
        (0..fleet.nodes.len())
            .filter(|&index| index != old)
            .for_each(|index| act(&fleet.nodes[index]));
    };
    // The pauses are the faults themselves. A master is stopped before it is killed, so that every
    // worker has a command in flight.
    match fault {
        Fault::Kill => {
            fleet.nodes[old].freeze();
            sleep(Duration::from_millis(300));
            fleet.nodes[old].kill();
        }
        Fault::Sigterm => {
            fleet.nodes[old].signal(Signal::TERM);
            fleet.nodes[old].wait_for_exit();
        }
        Fault::Freeze => fleet.nodes[old].freeze(),
        Fault::Outage => {
            fleet.nodes[old].freeze();
            sleep(Duration::from_millis(300));
            others(fleet, Process::freeze);
            fleet.nodes[old].kill();
            sleep(Duration::from_secs(13));
            others(fleet, Process::thaw);
        }
    }
    assert_ne!(fleet.master_index(), old);
    old
}

/// Whether `condition` came true within `limit`.
fn comes_true(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + limit;
    wait_within(2 * limit, "a verdict", || {
        sleep(Duration::from_millis(200));
        let is_true = condition();
        (is_true || Instant::now() > deadline).then_some(is_true)
    })
}

struct Bench {
    fleet: Fleet,
    fronts: Vec<(Front, SocketAddr)>,
    /// By database. One that a trial has harmed is started afresh for the next.
    applications: Vec<Option<Application>>,
    _helpers: (Proxy, Option<Process>),
}

impl Bench {
    fn start(compares: bool) -> Self {
        let (down_after, failover_timeout) = (Duration::from_secs(5), Duration::from_secs(60));
        let fleet = Fleet::builder()
            .down_after(down_after)
            .failover_timeout(failover_timeout)
            .peers(3)
            .start();
        let closing = fleet.observer().group("in-doubt", "close").start();
        let mut fronts = vec![(Front::Proxy, fleet.peers[0].address())];
        let balancer = compares.then(|| haproxy(&fleet)).map(|(process, address)| {
            fronts.extend([(Front::ClosingProxy, closing.address()), (Front::HaProxy, address)]);
            process
        });
        let applications = (0..fronts.len() * FRAMEWORKS.len()).map(|_| None).collect();
        Self { fleet, fronts, applications, _helpers: (closing, balancer) }
    }

    fn fill_gaps(&mut self) -> Vec<Application> {
        let start = |(database, kept): (usize, Option<Application>)| {
            kept.unwrap_or_else(|| {
                let flush = [format!("SELECT {database}"), "FLUSHDB".to_owned()];
                assert_eq!(self.fleet.master().client().pipeline(flush), ["OK"; 2]);
                let (front, address) = self.fronts[database / FRAMEWORKS.len()];
                let url = format!("redis://{address}/{database}");
                Application::start(FRAMEWORKS[database % FRAMEWORKS.len()], front, &url)
            })
        };
        std::mem::take(&mut self.applications).into_iter().enumerate().map(start).collect()
    }

    fn trial(&mut self, fault: Fault) -> Vec<(&'static str, Front, Harm)> {
        let applications = self.fill_gaps();
        applications.iter().for_each(|each| each.producer.set_going(true));
        assert!(!keep_working(&applications).contains(&false), "all work before the fault");
        let old = inflict(fault, &mut self.fleet);
        let recovered = keep_working(&applications);
        drain(&applications);

        let mut verdicts = Vec::new();
        for (each, has_recovered) in applications.into_iter().zip(recovered) {
            let Application { name, front, worker, producer } = &each;
            let harm = if has_recovered && each.is_running() {
                each.harm_to_jobs()
            } else {
                Harm::Stopped
            };
            if harm == Harm::Stopped {
                eprintln!(
                    "{name} behind {front:?} stopped:\n{}\n{}",
                    worker.tail(),
                    producer.tail()
                );
            }
            verdicts.push((*name, *front, harm));
            self.applications.push(Some(each).filter(|_| harm == Harm::None));
        }
        self.fleet.rejoin(old);
        verdicts
    }
}

/// Which of them go on to run jobs that have yet to be queued.
fn keep_working(applications: &[Application]) -> Vec<bool> {
    let newest =
        |workload: &Workload, verb: &str| workload.numbers(verb).into_iter().max().unwrap_or(0);
    let goals: Vec<u64> =
        applications.iter().map(|each| newest(&each.producer, "queued") + 5).collect();
    let works = |(each, goal): (&Application, &u64)| newest(&each.worker, "ran") > *goal;
    let with_goals = || applications.iter().zip(&goals);
    comes_true(DEADLINE, || with_goals().all(|pair| !pair.0.is_running() || works(pair)));
    with_goals().map(works).collect()
}

/// Holds the producers, and waits for the backlog as long as it changes.
fn drain(applications: &[Application]) {
    applications.iter().for_each(|each| each.producer.set_going(false));
    let backlog = || -> usize {
        let live = applications.iter().filter(|each| each.is_running() && !each.is_lossy());
        live.map(|each| each.waiting().len() + usize::from(!each.producer.is_paused())).sum()
    };
    while let before @ 1.. = backlog() {
        if !comes_true(Duration::from_secs(5), || backlog() != before) {
            return;
        }
    }
}

#[test]
fn no_busy_worker_stops_when_the_master_is_killed() {
    for (name, _, harm) in Bench::start(false).trial(Fault::Kill) {
        // Replication is asynchronous, so a crash can cost a job that was just accepted.
        assert!(harm < Harm::Stopped, "{name}");
    }
}

/// Prints the table of docs/clients.md. `TRIALS` and `FAULT` narrow it.
#[test]
#[ignore = "takes minutes"]
fn long_no_busy_worker_is_worse_off_than_behind_haproxy() {
    let trials: usize = std::env::var("TRIALS").map_or(3, |count| count.parse().unwrap());
    let is_wanted =
        |fault: &Fault| std::env::var("FAULT").map_or(true, |name| name == format!("{fault:?}"));
    let mut harms: BTreeMap<(Fault, &str, Front), Vec<Harm>> = BTreeMap::new();
    let (mut bench, faults) =
        (Bench::start(true), [Fault::Kill, Fault::Sigterm, Fault::Freeze, Fault::Outage]);
    for fault in (0..trials).flat_map(|_| faults).filter(is_wanted) {
        let verdicts = bench.trial(fault);
        let harmed: Vec<_> = verdicts.iter().filter(|(.., harm)| *harm != Harm::None).collect();
        eprintln!("== {fault:?} harmed {harmed:?}");
        for (name, front, harm) in verdicts {
            harms.entry((fault, name, front)).or_default().push(harm);
        }
    }
    harms.iter().for_each(|(cell, found)| println!("{cell:?}: {found:?}"));

    let count = |cell, least: Harm| harms[&cell].iter().filter(|&&harm| harm >= least).count();
    let is_worse = |&(fault, name, front): &(Fault, &'static str, Front)| {
        // Only a long outage needs the setting that the page gives.
        let is_promised = front == Front::ClosingProxy || fault != Fault::Outage;
        let exceeds = |least| {
            count((fault, name, front), least) > count((fault, name, Front::HaProxy), least)
        };
        is_promised && (exceeds(Harm::Jobs) || exceeds(Harm::Stopped))
    };
    let worse: Vec<_> = harms.keys().copied().filter(is_worse).collect();
    assert!(worse.is_empty(), "worse off than behind HAProxy: {worse:?}");
}
