//! The faults. Each is inflicted on a healthy group, lasts for a while, and is then undone.

use std::fs;
use std::net::Shutdown;
use std::sync::OnceLock;
use std::thread::{self, sleep};
use std::time::Duration;

use fastrand::Rng;

use super::trial::{HOSTS, Trial};
use crate::support::{Client, Cut, MASTER_NAME, Process, Proxy, Server, Signal, wait_until};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// It comes back as a master, with whatever it last saved.
    CrashMaster,
    CrashMasterAndItsProxy,
    CrashReplica,
    FreezeMaster,
    FreezeMasterAndItsProxy,
    FreezeProxy,
    IsolateMaster,
    IsolateReplica,
    /// The master's host hears the others, and they do not hear it.
    MuteMaster,
    DeafenMaster,
    /// Of the master's links to other hosts, only one replica's survives.
    LeaveMasterOneReplica,
    /// The same, and no voter can reach that replica. The other lacks acknowledged writes.
    HideMasterAndOneReplica,
    /// One replica falls behind, and is back just as the master crashes.
    CrashMasterOfLaggingReplica,
    /// Several random cuts in a row, with no time to recover between them.
    ShiftingCuts,
    KillLeader,
    /// It wakes up with a failover half done, perhaps after another has finished it.
    FreezeLeader,
    KillProxy,
    /// It is back within `down-after`.
    RestartMasterEmpty,
    Switchover,
    /// SIGTERM.
    ShutDownMaster,
    /// The server's own `FAILOVER`.
    ServerHandsOver,
    MasterDiskError,
    /// It is back at once with an old snapshot, which it takes long to load.
    RestartMasterSlowly,
    ProxyLosesItsFile,
    /// A master of another group has a dead replica's address for a while.
    StrangerTakesReplicasAddress,
}

impl Fault {
    pub const ALL: [Self; 25] = [
        Self::CrashMaster,
        Self::CrashMasterAndItsProxy,
        Self::CrashReplica,
        Self::FreezeMaster,
        Self::FreezeMasterAndItsProxy,
        Self::FreezeProxy,
        Self::IsolateMaster,
        Self::IsolateReplica,
        Self::MuteMaster,
        Self::DeafenMaster,
        Self::LeaveMasterOneReplica,
        Self::HideMasterAndOneReplica,
        Self::CrashMasterOfLaggingReplica,
        Self::ShiftingCuts,
        Self::KillLeader,
        Self::FreezeLeader,
        Self::KillProxy,
        Self::RestartMasterEmpty,
        Self::Switchover,
        Self::ShutDownMaster,
        Self::ServerHandsOver,
        Self::MasterDiskError,
        Self::RestartMasterSlowly,
        Self::ProxyLosesItsFile,
        Self::StrangerTakesReplicasAddress,
    ];

    /// Unless the machine is so busy that the master is back before anyone has looked.
    pub fn always_moves_the_master(self) -> bool {
        use Fault::{CrashMaster, CrashMasterAndItsProxy, RestartMasterEmpty, ShutDownMaster};
        matches!(self, CrashMaster | CrashMasterAndItsProxy | RestartMasterEmpty | ShutDownMaster)
    }

    /// The sleeps here are the length of the fault. Some end before a failover can start, some in
    /// the middle of one, and most after it.
    pub fn inflict(self, trial: &mut Trial, master: usize, down_after: Duration, rng: &mut Rng) {
        let span = down_after.mul_f64(0.5 + 3.5 * rng.f64());
        let replica = (master + rng.usize(1..HOSTS)) % HOSTS;
        let anyone = rng.usize(..HOSTS);
        trial.note(format!(
            "{self:?} for {span:.0?}: master {master}, replica {replica}, any {anyone}"
        ));
        let network = trial.network;
        let others = (0..HOSTS).filter(|&host| host != master).map(|host| network.ip(host));
        let cut_for_a_while = |cut: Cut| {
            network.apply(&cut);
            sleep(span);
            network.heal();
        };
        let (nodes, peers) = (&mut trial.fleet.nodes, &mut trial.fleet.peers);
        match self {
            Self::CrashMaster => {
                nodes[master].kill();
                sleep(span);
                nodes[master].restart_as_master();
            }
            Self::CrashMasterAndItsProxy => {
                nodes[master].kill();
                trial.kill_proxy(master);
                sleep(span);
                trial.proxy_mut(master).restart();
                trial.fleet.nodes[master].restart_as_master();
            }
            Self::CrashReplica => {
                nodes[replica].kill();
                sleep(span);
                nodes[replica].restart();
            }
            Self::FreezeMaster => freeze(&[&nodes[master]], span),
            Self::FreezeMasterAndItsProxy => freeze(&[&nodes[master], &peers[master]], span),
            Self::FreezeProxy => freeze(&[trial.proxy(anyone)], span),
            Self::IsolateMaster => cut_for_a_while(network.cut_around(master)),
            Self::IsolateReplica => cut_for_a_while(network.cut_around(replica)),
            Self::MuteMaster => {
                cut_for_a_while(
                    others.fold(Cut::default(), |cut, to| cut.one_way(network.ip(master), to)),
                );
            }
            Self::DeafenMaster => {
                cut_for_a_while(
                    others.fold(Cut::default(), |cut, from| cut.one_way(from, network.ip(master))),
                );
            }
            Self::LeaveMasterOneReplica => {
                cut_for_a_while(
                    network.cut_around(master).sparing(trial.replication_link(master, replica)),
                );
            }
            Self::HideMasterAndOneReplica => {
                hide_master_and_one_replica(trial, master, replica);
                sleep(span);
                network.reveal(replica);
                network.heal();
            }
            Self::CrashMasterOfLaggingReplica => {
                network.isolate(replica);
                sleep(span / 2);
                nodes[master].kill();
                network.heal();
                sleep(span);
                nodes[master].restart_as_master();
            }
            Self::ShiftingCuts => shift_cuts(trial, down_after, rng),
            Self::KillLeader => {
                let leader = interrupt_failover(trial, master, Signal::KILL, rng);
                trial.kill_proxy(leader);
                sleep(span);
                trial.fleet.peers[leader].restart();
                trial.fleet.nodes[master].restart_as_master();
            }
            Self::FreezeLeader => {
                let leader = interrupt_failover(trial, master, Signal::STOP, rng);
                sleep(span * 2);
                trial.fleet.peers[leader].thaw();
                trial.fleet.nodes[master].restart_as_master();
            }
            Self::KillProxy | Self::ProxyLosesItsFile => {
                trial.kill_proxy(anyone);
                if self == Self::ProxyLosesItsFile {
                    fs::remove_file(trial.proxy(anyone).path("proxy.state")).unwrap();
                }
                sleep(span / 2);
                trial.proxy_mut(anyone).restart();
            }
            Self::ShutDownMaster => {
                nodes[master].signal(Signal::TERM);
                sleep(span);
                nodes[master].restart_as_master();
            }
            Self::ServerHandsOver => {
                nodes[master].call("FAILOVER TIMEOUT 400");
                sleep(span);
            }
            Self::MasterDiskError => {
                nodes[master].break_disk();
                sleep(span);
                nodes[master].mend_disk();
            }
            Self::RestartMasterSlowly => restart_slowly(&mut nodes[master], span),
            Self::StrangerTakesReplicasAddress => {
                nodes[replica].kill();
                let stranger = Server::builder().host(network.host(replica));
                let (stranger, _files) =
                    stranger.address(nodes[replica].address()).start_with_data();
                sleep(span);
                assert!(
                    stranger.is_master() && stranger.calls("publish") == 0,
                    "it was taken over"
                );
                drop(stranger);
                nodes[replica].restart();
            }
            Self::RestartMasterEmpty => restart_master_empty(trial, master),
            Self::Switchover => {
                let reply =
                    peers[anyone].sentinel_client().call(["SENTINEL", "FAILOVER", MASTER_NAME]);
                trial.note(format!("  {reply:?}"));
                sleep(span / 2);
            }
        }
        trial.note("  undone");
    }
}

pub fn hide_master_and_one_replica(trial: &Trial, master: usize, replica: usize) {
    let network = trial.network;
    let cut = network.cut_around(master).sparing(trial.replication_link(master, replica));
    network.hide(replica, trial.fleet.nodes[replica].address());
    network.apply(&cut);
}

pub fn restart_master_empty(trial: &mut Trial, master: usize) {
    let node = &mut trial.fleet.nodes[master];
    node.kill();
    // Absent if it never saved.
    let _ = fs::remove_file(node.path("dump.rdb"));
    node.restart_as_master();
}

fn restart_slowly(node: &mut Server, span: Duration) {
    node.call("MSET a 1 b 2 c 3 d 4");
    node.call("SAVE");
    // Redis 6.2 has no such setting, and is silent while it loads so little.
    let answers_often = node.info("redis_version").is_some_and(|version| version.as_str() >= "7");
    node.kill();
    let file = node.path("redis.conf");
    let mut config = fs::read_to_string(&file).unwrap();
    config += &format!("\nkey-load-delay {}\n", span.as_micros() / 5);
    if answers_often {
        config += "loading-process-events-interval-bytes 1024\n";
    }
    fs::write(&file, config).unwrap();
    node.restart();
    for command in ["CONFIG SET key-load-delay 0", "CONFIG REWRITE"] {
        wait_until("it to take the command", || {
            node.try_call(command).is_some_and(|reply| reply == "OK")
        });
    }
}

fn freeze(processes: &[&Process], span: Duration) {
    processes.iter().for_each(|it| it.freeze());
    sleep(span);
    processes.iter().for_each(|it| it.thaw());
}

fn shift_cuts(trial: &mut Trial, down_after: Duration, rng: &mut Rng) {
    let network = trial.network;
    for _ in 0..4 {
        let (from, step) = (rng.usize(..HOSTS), rng.usize(1..HOSTS));
        let (a, b) = (network.ip(from), network.ip((from + step) % HOSTS));
        let cut = match rng.u8(..4) {
            0 => Cut::default().one_way(a, b),
            1 => Cut::default().between(a, b),
            _ => network.cut_around(from),
        };
        trial.note(format!("  {cut:?}"));
        network.apply(&cut);
        sleep(down_after.mul_f64(0.8 + rng.f64()));
    }
    network.heal();
}

/// Crashes the master, and signals the first peer that announces a certain step of the failover.
/// Returns that peer's host.
fn interrupt_failover(trial: &mut Trial, master: usize, signal: Signal, rng: &mut Rng) -> usize {
    let step = rng
        .choice(["+try-failover", "+elected-leader", "+selected-slave", "+promoted-slave"])
        .unwrap();
    let subscribe = |peer: &Proxy| {
        let mut events = peer.sentinel_client();
        events.call(["SUBSCRIBE", step]);
        events
    };
    let (nodes, peers) = (&mut trial.fleet.nodes, &trial.fleet.peers);
    let subscriptions: Vec<Client> = peers.iter().map(subscribe).collect();
    let sockets = Vec::from_iter(subscriptions.iter().map(|it| it.stream().try_clone().unwrap()));
    let victim = OnceLock::new();
    nodes[master].kill();
    thread::scope(|scope| {
        for (host, mut events) in subscriptions.into_iter().enumerate() {
            let (victim, sockets) = (&victim, &sockets);
            scope.spawn(move || {
                if events.try_receive().is_ok() && victim.set(host).is_ok() {
                    peers[host].signal(signal);
                    sockets.iter().for_each(|it| drop(it.shutdown(Shutdown::Both)));
                }
            });
        }
    });
    let leader = *victim.get().expect("a peer to lead a failover");
    trial.note(format!("  stopped proxy {leader} at {step}"));
    leader
}
