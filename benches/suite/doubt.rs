//! How many errors a busy crowd sees in a failover, and what the receipts that spare it cost.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use crate::front::Front;
use crate::load::Load;
use crate::report::Limit::{AtLeast, AtMost};
use crate::report::{Table, Targets};
use crate::results::{Measure, Rounds};
use crate::support::{Client, Fleet, Signal, WriteLog, Writer};

const WAITING_CLIENTS: usize = 20;
const IDLE_WORKERS: usize = 20;
const PIPELINED_KEY: &str = "pipelined";
const WITH_RECEIPTS: &str = "receipts";
const WITHOUT_RECEIPTS: &str = "no receipts";

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    rounds: Rounds,
    /// Faults of each kind
    #[arg(long, default_value_t = 10)]
    faults: usize,
}

/// What all clients together saw of one fault.
#[derive(Default)]
struct Harm {
    errors: usize,
    errors_of_idle_workers: usize,
    lost: usize,
    applied_twice: usize,
}

pub fn run(options: &Options) {
    let mut targets = Targets::new();
    count_errors(options.faults, &mut targets);
    price_receipts(&options.rounds, &mut targets);
    targets.print();
}

fn count_errors(times: usize, targets: &mut Targets) {
    let fleet = Fleet::builder().threads(1).peers(3).down_after(Duration::from_secs(5));
    let mut fleet = fleet.failover_timeout(Duration::from_secs(60)).start();
    let mut table = Table::new(&[
        "Fault",
        "Errors, each time",
        "Idle workers' errors",
        "Acknowledged writes lost",
        "Applied twice",
    ]);
    for (name, signal) in
        [("Freeze", Signal::STOP), ("kill -9", Signal::KILL), ("SIGTERM", Signal::TERM)]
    {
        let harms: Vec<Harm> =
            (0..times).map(|turn| end_master(&mut fleet, signal, turn)).collect();
        let errors = || harms.iter().map(|harm| harm.errors);
        let twice: usize = harms.iter().map(|harm| harm.applied_twice).sum();
        table.add(vec![
            name.into(),
            errors().map(|count| count.to_string()).collect::<Vec<_>>().join(" "),
            harms.iter().map(|harm| harm.errors_of_idle_workers).sum::<usize>().to_string(),
            harms.iter().map(|harm| harm.lost).sum::<usize>().to_string(),
            twice.to_string(),
        ]);
        let most = errors().max().unwrap_or(0);
        targets.add(&format!("{name}: most errors"), most as f64, AtMost(2.0));
        targets.add(&format!("{name}: writes applied twice"), twice as f64, AtMost(0.0));
    }
    table.print();
}

/// The crowd takes the peers in turn, so that it is not always the leader's.
fn end_master(fleet: &mut Fleet, signal: Signal, turn: usize) -> Harm {
    fleet.master().call("FLUSHALL");
    let (address, old) = (fleet.peers[turn % fleet.peers.len()].address(), fleet.master_index());
    let start = |number: usize| Writer::start(&format!("waiting:{number}"), address);
    let (writers, is_over): (Vec<Writer>, _) =
        ((0..WAITING_CLIENTS).map(start).collect(), AtomicBool::new(false));
    let (pipelined, errors_of_idle_workers) = thread::scope(|scope| {
        let workers = [(); IDLE_WORKERS].map(|()| scope.spawn(|| await_jobs(address, &is_over)));
        let pipeliner = scope.spawn(|| pipeline(address, &is_over));
        // Masters that last less than a second are taken for a crash loop.
        sleep(Duration::from_millis(fastrand::u64(1500..2500)));
        fleet.nodes[old].signal(signal);
        if signal != Signal::STOP {
            fleet.nodes[old].wait_for_exit();
        }
        writers.iter().for_each(|writer| writer.wait_for_writes(10));
        is_over.store(true, Relaxed);
        let errors = workers.into_iter().map(|worker| worker.join().expect("no panic")).sum();
        (pipeliner.join().expect("no panic"), errors)
    });
    let logs: Vec<WriteLog> = writers.into_iter().map(Writer::stop).chain([pipelined]).collect();
    fleet.nodes[old].kill();
    let mut harm = Harm { errors_of_idle_workers, ..Harm::default() };
    let mut master = fleet.master().client();
    for log in logs {
        let audit = log.audit(&mut master);
        harm.errors += log.in_doubt + log.errors.len() + log.connections_cut;
        harm.lost += audit.lost;
        harm.applied_twice += audit.applied_twice;
    }
    eprintln!("{signal:?}, number {}: {} errors", turn + 1, harm.errors);
    fleet.rejoin(old);
    harm
}

/// No job ever comes. Returns how many errors did.
fn await_jobs(address: SocketAddr, is_over: &AtomicBool) -> usize {
    let mut client = Client::connect(address);
    let rounds = (0..).take_while(|_| !is_over.load(Relaxed));
    rounds.filter(|_| !client.call("BRPOP jobs 0.1").is_null()).count()
}

/// Appends a number every millisecond, whether or not the last has been answered.
fn pipeline(address: SocketAddr, is_over: &AtomicBool) -> WriteLog {
    let mut reader = Client::connect(address);
    let mut sender = Client::from_stream(reader.stream().try_clone().expect("share the socket"));
    let (sent, due) = mpsc::channel();
    let mut log = WriteLog { key: PIPELINED_KEY.into(), ..WriteLog::default() };
    thread::scope(|scope| {
        scope.spawn(move || {
            let began = Instant::now();
            for number in (1..).take_while(|_| !is_over.load(Relaxed)) {
                sleep(Duration::from_millis(number).saturating_sub(began.elapsed()));
                sender.send(["RPUSH", PIPELINED_KEY, &number.to_string()]);
                sent.send(number).expect("the reader is there");
            }
        });
        due.into_iter().for_each(|number| log.note(number, &reader.receive()));
    });
    log
}

/// A proxy whose monitoring user may not listen for receipts issues none.
fn price_receipts(rounds: &Rounds, targets: &mut Targets) {
    let deaf_user = "user deaf on >secret ~* resetchannels &__sentinel__:hello +@all";
    let fleet = Fleet::builder().threads(1).node_config(deaf_user).start();
    let deaf = fleet.observer().group("username", "deaf").group("password", "secret");
    let fronts = [
        Front::ours(WITH_RECEIPTS, fleet.observer().start()),
        Front::ours(WITHOUT_RECEIPTS, deaf.start()),
    ];
    let published = || fleet.master().calls("spublish");
    for (front, has_receipts) in fronts.iter().zip([true, false]) {
        let before = published();
        Load::ONE_CLIENT.shortened(4).measure(front);
        assert_eq!(published() > before, has_receipts, "{}", front.name);
    }
    let loads = [(Load::UNPIPELINED, 0.05), (Load::ONE_CLIENT, 0.15)];
    let results =
        rounds.run(&loads.map(|(load, _)| load), &fronts, |_, _| true, || fleet.wait_replicated());
    results.print();
    for (load, share) in loads {
        let pair = (WITH_RECEIPTS, WITHOUT_RECEIPTS);
        results.compare(targets, &load, Measure::Cost, pair, AtMost(1.0 + share));
        results.compare(targets, &load, Measure::Rate, pair, AtLeast(1.0 - share));
    }
}
