//! What our observers can and cannot promise when a stock Sentinel leads.

use std::net::SocketAddr;
use std::time::Instant;

use super::faults::{Fault, hide_master_and_one_replica, restart_master_empty};
use super::guarantees::{PAUSE, assert_loss_within_the_lease, isolate_master};
use super::trial::{HOSTS, KEY, Trial, millis};
use super::writer::Workload;
use crate::support::{Fleet, MASTER_NAME, Network, Sentinel, wait_for, wait_until};

#[test]
fn the_lease_bounds_the_loss_in_a_cut() {
    Network::run(HOSTS, |network| {
        let mut trial = Trial::with_stock_sentinels("stock-lease", network, Fleet::builder());
        assert_loss_within_the_lease(&isolate_master(&mut trial));
    });
}

#[test]
fn with_ack_replicas_a_master_cut_off_alone_loses_nothing() {
    Network::run(HOSTS, |network| {
        let fleet = Fleet::builder().group("ack-replicas", 1);
        let mut trial = Trial::with_stock_sentinels("stock-ack", network, fleet);
        let report = isolate_master(&mut trial);
        report.assert_sound();
    });
}

/// Runs `test` without `ack-replicas` and with it, side by side.
fn under_both_settings(name: &str, test: impl Fn(&mut Trial) + Sync) {
    let run = |ack_replicas: i64| {
        Network::run(HOSTS, |network| {
            let fleet = Fleet::builder().group("ack-replicas", ack_replicas);
            test(&mut Trial::with_stock_sentinels(
                &format!("{name}-{ack_replicas}"),
                network,
                fleet,
            ));
        });
    };
    std::thread::scope(|scope| {
        scope.spawn(|| run(0));
        run(1);
    });
}

#[test]
fn a_replica_that_lacks_writes_can_be_promoted_even_with_ack_replicas() {
    under_both_settings("stock-hidden-replica", |trial| {
        trial.add_writer(0, &Workload::steady(KEY, PAUSE));
        hide_master_and_one_replica(trial, 0, 1);
        assert_eq!(trial.wait_for_promotion(0), 2);
        trial.network.reveal(1);
        trial.network.heal();
        assert_loss_within_the_lease(&trial.finish());
    });
}

#[test]
fn a_forced_failover_loses_nothing_written_through_us() {
    under_both_settings("stock-forced", |trial| {
        (0..HOSTS).for_each(|host| trial.add_writer(host, &Workload::steady(KEY, PAUSE)));
        assert_eq!(trial.fleet.sentinels[1].call(["SENTINEL", "FAILOVER", MASTER_NAME]), "OK");
        trial.wait_for_promotion(0);
        let master = trial.fleet.master().address();
        (0..HOSTS).for_each(|host| trial.writer(host).wait_for_more(10));
        demote_first_master(trial, master);
        trial.finish().assert_sound();
    });
}

#[test]
fn faults_that_spare_the_master_lose_nothing() {
    use Fault::{CrashReplica, FreezeProxy, IsolateReplica, KillProxy};
    under_both_settings("stock-mild", |trial| {
        (0..HOSTS).for_each(|host| trial.add_writer(host, &Workload::steady(KEY, PAUSE)));
        let mut rng = fastrand::Rng::with_seed(1);
        for fault in [CrashReplica, IsolateReplica, FreezeProxy, KillProxy] {
            let master = trial.wait_recovered();
            fault.inflict(trial, master, millis(500), &mut rng);
        }
        trial.finish().assert_sound();
    });
}

#[test]
#[ignore = "waits for stock Sentinel's timers"]
fn long_a_leader_that_dies_half_way_loses_no_more_than_the_crash_did() {
    stop_the_leader("stock-leader", |leader| leader.kill(), Sentinel::restart);
}

#[test]
#[ignore = "waits for stock Sentinel's timers"]
fn long_a_leader_that_freezes_half_way_loses_no_more_than_the_crash_did() {
    stop_the_leader("stock-frozen-leader", |leader| leader.freeze(), |leader| leader.thaw());
}

/// At each step of a failover in turn, until the other voters have got writes going again.
fn stop_the_leader(name: &str, stop: fn(&mut Sentinel), resume: fn(&mut Sentinel)) {
    for step in ["+elected-leader", "+failover-state-wait-promotion", "+promoted-slave"] {
        under_both_settings(&format!("{name}{step}"), |trial| {
            (1..HOSTS).for_each(|host| trial.add_writer(host, &Workload::steady(KEY, PAUSE)));
            trial.fleet.nodes[0].kill();
            let crashed_at = Instant::now();
            let sentinels = &mut trial.fleet.sentinels;
            let leads = |&host: &usize| sentinels[host].log().contains(step);
            let leader = wait_for("a leader", || (0..HOSTS).find(leads));
            stop(&mut sentinels[leader]);
            trial.writer(1).wait_for_more(20);
            resume(&mut trial.fleet.sentinels[leader]);
            trial.fleet.nodes[0].restart_as_master();
            let report = trial.finish();
            report.assert_sound_but_for_loss();
            assert!(report.lost.iter().all(|write| write.sent_at < crashed_at), "{report}");
        });
    }
}

#[test]
fn a_master_that_restarts_empty_within_down_after_wipes_its_replicas() {
    Network::run(HOSTS, |network| {
        let fleet = Fleet::builder().down_after(millis(10_000)).group("ack-replicas", 1);
        let mut trial = Trial::with_stock_sentinels("stock-empty", network, fleet);
        assert_eq!(trial.proxy(0).client().call("SET key value"), "OK");
        restart_master_empty(&mut trial, 0);
        wait_until("every copy to go", || {
            trial.fleet.nodes.iter().all(|it| it.call("DBSIZE") == 0)
        });
    });
}

/// Spares the ten seconds that a stock Sentinel takes to do it.
fn demote_first_master(trial: &Trial, master: SocketAddr) {
    let order = format!("REPLICAOF {} {}", master.ip(), master.port());
    assert!(trial.fleet.nodes[0].call(order).text().starts_with("OK"));
}
