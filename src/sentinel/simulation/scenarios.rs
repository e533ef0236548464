//! Cases that random faults find only once in many thousand seeds, step by step.

use std::time::Duration;

use super::checker::Violation;
use super::faults::Fault;
use super::server::{Disk, HOST, Role, Sync, home_port};
use super::world::{Millis, Plan, World, plain_policy};
use crate::net::Address;
use crate::sentinel::hello::Hello;
use crate::sentinel::monitor::{Event, Handover, LinkKind, Manner, Order, Sabotage, Ticket};

/// Three voters, `ack-replicas = 1` and no lease.
fn world(sabotage: Option<Sabotage>) -> World {
    world_of(3, 1, sabotage)
}

fn world_of(servers: usize, ack_replicas: usize, sabotage: Option<Sabotage>) -> World {
    let mut policy = plain_policy(ack_replicas);
    policy.master.write_lease = Duration::ZERO;
    let plan = Plan { servers, voters: 3, observers: 0, policy };
    let is_traced = std::env::var_os("SIMULATION_SEED").is_some();
    let mut world = World::new(plan, fastrand::Rng::with_seed(1), is_traced);
    world.sabotage = sabotage;
    let mut world = world.start();
    world.run_for(200);
    world
}

impl World {
    fn part(&mut self, hosts: &[usize]) {
        self.cut(hosts.iter().map(|host| 1 << host).sum(), true, true);
    }

    /// Lets `host` through the cut to `servers`, and them to it.
    fn bridge(&mut self, host: usize, servers: &[usize]) {
        for &server in servers {
            self.cuts[host] &= !(1 << server);
            self.cuts[server] &= !(1 << host);
        }
    }

    /// Cuts `hosts` off, at a moment when server 1 is ahead of server 2.
    fn part_with_one_ahead(&mut self, hosts: &[usize]) {
        let frozen = self.freeze(2);
        self.run_for(100);
        self.part(hosts);
        self.undo(frozen);
    }

    /// Returns how long it took.
    fn run_until(&mut self, condition: impl Fn(&Self) -> bool) -> Millis {
        let began_at = self.now;
        while !condition(self) {
            assert!(self.now < began_at + 10_000, "the scenario is stuck");
            self.run_for(1);
        }
        self.now - began_at
    }

    fn routed_master(&self) -> Option<usize> {
        self.open_route(0).map(|(server, _)| server)
    }

    /// Each run begins a history, and a server remembers only the one before its own.
    fn restart_twice(&mut self, server: usize) {
        for _ in 0..2 {
            self.crash_server(server, Disk::Snapshot(0));
            self.restart_server(server, 0);
            self.run_for(400);
        }
    }

    fn write_past_the_proxies(&mut self, server: usize) {
        self.writes += 1;
        self.servers[server].data.push(self.writes);
    }

    fn assert_nothing_lost(self) {
        let tally = self.finish().unwrap();
        assert!(tally.promised_writes > 10 && tally.excused_losses.is_empty(), "{tally:?}");
    }
}

#[test]
fn a_sync_from_a_deposed_master_restores_no_witness() {
    let mut world = world(None);
    world.servers[2].can_rewrite = false;
    world.part_with_one_ahead(&[0]);
    world.run_until(|world| world.routed_master().is_some_and(|master| master != 0));
    assert_eq!(world.routed_master(), Some(1));
    world.run_for(500);

    // Server 2 alone has confirmed the new master's writes. It forgets them, and its new role.
    world.crash_server(1, Disk::Snapshot(0));
    world.crash_server(2, Disk::Nothing);
    world.undo(Fault::Cut);
    world.restart_server(2, 0);
    world.run_for(3000);
    assert!(world.servers[2].has_synced);
    assert_eq!(world.checker.tally.promotions, 1, "only server 1 holds every write");

    world.restart_server(1, 0);
    world.assert_nothing_lost();
}

#[test]
fn a_history_that_began_out_of_sight_is_continued() {
    let mut world = world(None);
    let witness = world.process_host(2);
    world.part(&[0, 2, witness]);
    world.bridge(witness, &[1]);
    world.restart_twice(0);
    world.run_for(1000);
    assert!(world.servers[2].data.len() > world.servers[1].data.len() + 10);

    // The one voter that saw those restarts forgets them, and the master comes back empty.
    world.crash_process(2);
    world.crash_server(0, Disk::Nothing);
    world.undo(Fault::Cut);
    world.part(&[2]);
    world.restart_server(0, 0);
    world.run_for(200);
    world.undo(Fault::Cut);
    world.start_process(2);
    world.assert_nothing_lost();
}

#[test]
fn a_deposed_masters_unconfirmed_writes_are_no_newer_history() {
    let mut world = world(None);
    let (witness, others) = (world.process_host(2), [0, 1].map(|at| world.process_host(at)));
    world.part_with_one_ahead(&[0, witness]);
    let frozen = others.map(|host| world.freeze(host));
    world.bridge(witness, &[1, 2]);
    world.restart_twice(0);
    world.part(&[0, witness]);
    world.run_for(1100);
    frozen.into_iter().for_each(|fault| world.undo(fault));
    world.run_until(|world| world.routed_master() == Some(1));
    world.run_for(200);
    assert!(world.servers[0].offset() > world.servers[2].offset());

    world.crash_process(2);
    world.carry_out(0, &Order::Fence);
    world.crash_server(1, Disk::Nothing);
    world.undo(Fault::Cut);
    world.part(&[2]);
    world.restart_server(1, 0);
    world.run_for(200);
    world.undo(Fault::Cut);
    world.run_until(|world| world.checker.tally.promotions == 2);
    world.start_process(2);
    world.assert_nothing_lost();
}

#[test]
fn a_fence_outlives_a_restart_and_it_is_noticed_if_it_does_not() {
    let run = |sabotage| {
        let mut world = world(sabotage);
        let straggler = world.process_host(2);
        world.part_with_one_ahead(&[0, straggler]);
        world.run_until(|world| world.routed_master() == Some(1));

        // Server 2 restarts on the old master's side, where a proxy still sends writes.
        world.crash_server(2, Disk::Snapshot(0));
        world.undo(Fault::Cut);
        world.part(&[0, 2, straggler]);
        world.restart_server(2, 0);
        world.run_for(1000);
        world.undo(Fault::Cut);
        world.finish()
    };
    assert!(run(None).unwrap().excused_losses.is_empty());
    assert!(matches!(run(Some(Sabotage::SkipRewrite)), Err(Violation::WriteLost { .. })));
}

#[test]
fn masters_that_die_as_soon_as_they_are_promoted_cause_no_storm() {
    let mut world = world(None);
    let mut outages = Vec::new();
    for _ in 0..6 {
        let old = world.routed_master().unwrap();
        world.crash_server(old, Disk::Snapshot(0));
        outages.push(world.run_until(|world| world.routed_master().is_some_and(|new| new != old)));
        world.restart_server(old, 0);
        world.run_until(|world| {
            world.servers[old].role != Role::Master && world.servers[old].has_synced
        });
        world.run_for(150);
    }
    let down_after = world.policy.master.down_after.as_millis() as Millis;
    let waited: Vec<bool> = outages.iter().map(|&outage| outage >= down_after).collect();
    assert_eq!(waited, [false, false, false, true, true, true], "{outages:?}");

    world.run_for(1500);
    let old = world.routed_master().unwrap();
    world.crash_server(old, Disk::Snapshot(0));
    assert!(
        world.run_until(|world| world.routed_master().is_some_and(|new| new != old)) < down_after
    );
}

impl World {
    /// Server 0 is replaced, and stays away until the peers have restarted and know none of its
    /// histories.
    fn forget_the_first_master(&mut self) {
        self.crash_server(0, Disk::Snapshot(0));
        self.run_until(|world| world.routed_master().is_some_and(|master| master != 0));
        self.run_for(500);
        // As after many failovers.
        self.servers[0].history = self.unique();
        for process in 0..self.voters {
            self.crash_process(process);
            self.start_process(process);
        }
        self.run_for(500);
    }
}

#[test]
fn a_former_master_is_taken_back_however_old_its_snapshot() {
    let mut world = world(None);
    world.forget_the_first_master();
    world.restart_server(0, 0);
    world.run_until(|world| world.servers[0].has_synced);
    world.assert_nothing_lost();
}

#[test]
fn a_former_master_that_restarted_twice_out_of_sight_is_taken_back() {
    let mut world = world(None);
    world.part(&[0]);
    world.run_until(|world| world.routed_master().is_some_and(|master| master != 0));
    world.restart_twice(0);
    world.undo(Fault::Cut);
    world.run_until(|world| world.servers[0].has_synced);
    world.assert_nothing_lost();
}

#[test]
fn a_stranger_at_a_former_masters_address_is_known_by_its_file_after_the_peers_restart() {
    let mut world = world(None);
    world.forget_the_first_master();
    world.move_server(0, true);
    world.run_for(6000);
    assert!(world.checker.violation.is_none(), "{:?}", world.checker.violation);
}

#[test]
fn a_replica_that_flushes_for_a_full_sync_cuts_off_its_own_replicas() {
    let mut world = world(None);
    let peers = [0, 1, 2].map(|process| world.process_host(process));
    world.part(&peers);
    world.servers[1].flushes_before_sync = true;
    world.servers[2].role = Role::Replica(home_port(1));
    world.servers[2].sync = Sync::Linked(1);
    // It may not continue, and is the one replica that asks again.
    (world.servers[1].history, world.servers[1].sync) = (world.unique(), Sync::Idle(0));
    world.run_until(|world| world.servers[1].is_flushed);
    assert_ne!(world.servers[2].sync, Sync::Linked(1));
}

#[test]
fn a_replica_that_synced_from_an_emptied_former_master_is_no_witness() {
    for (peers_restart, is_repointed) in [(false, false), (true, false), (true, true)] {
        let mut world = world_of(3, 2, None);
        world.part(&[2]);
        world.crash_server(0, Disk::Nothing);
        world.run_until(|world| world.routed_master() == Some(1));
        world.undo(Fault::Cut);
        world.part(&[0, 2]);
        world.restart_server(0, 0);
        world.run_until(|world| world.servers[2].data.is_empty());
        world.run_for(200);

        world.crash_server(1, Disk::Snapshot(0));
        if is_repointed {
            world.carry_out(2, &Order::Follow(Address::new(HOST, home_port(1))));
        }
        for process in (0..world.voters).filter(|_| peers_restart) {
            world.crash_process(process);
            world.start_process(process);
        }
        world.undo(Fault::Cut);
        world.run_for(2000);
        assert_eq!(world.checker.tally.promotions, 1, "only server 1 holds the writes");
        world.restart_server(1, 0);
        world.assert_nothing_lost();
    }
}

#[test]
fn a_restarted_master_waits_for_a_silent_replica_that_may_hold_more() {
    let mut world = world(None);
    world.part(&[0, 1].map(|process| world.process_host(process)));
    world.run_for(50);
    let frozen = world.freeze(1);
    world.run_for(100);
    // It comes back with all that any peer has seen, and all that the other replica holds.
    world.crash_process(2);
    let lost = world.servers[0].data.len() - world.servers[1].data.len();
    world.crash_server(0, Disk::Snapshot(lost));
    world.undo(Fault::Cut);
    world.part(&[2]);
    world.undo(frozen);
    world.restart_server(0, 0);
    world.start_process(2);
    world.run_for(2000);
    assert_eq!(world.routed_master(), None);
    world.undo(Fault::Cut);
    world.assert_nothing_lost();
}

#[test]
fn an_emptied_master_waits_for_a_silent_replica_that_was_last_seen_loading() {
    let mut world = world_of(2, 1, None);
    world.crash_server(1, Disk::Snapshot(0));
    world.restart_server(1, 1000);
    world.run_for(300);
    world.part(&[1]);
    world.run_for(600);
    world.crash_server(0, Disk::Nothing);
    world.restart_server(0, 0);
    world.run_for(1000);
    world.undo(Fault::Cut);
    world.assert_nothing_lost();
}

#[test]
fn a_peer_that_missed_a_restart_takes_the_others_word_although_a_replica_has_died_since() {
    for was_stopped in [false, true] {
        let mut world = world(None);
        match was_stopped {
            true => world.crash_process(2),
            false => world.part(&[world.process_host(2)]),
        }
        world.crash_server(0, Disk::Snapshot(0));
        world.restart_server(0, 0);
        world.run_for(600);
        world.crash_server(2, Disk::Nothing);
        world.run_for(600);
        world.undo(Fault::Crash(world.process_host(2)));
        world.undo(Fault::Cut);
        world.run_until(|world| world.open_route(2).is_some());
        assert_eq!((world.servers[0].role, world.checker.tally.elections), (Role::Master, 0));
    }
}

#[test]
fn a_sync_while_every_peer_was_away_does_not_vouch_for_a_restarted_master() {
    let mut world = world(None);
    (0..world.voters).for_each(|process| world.crash_process(process));
    world.run_for(100);
    world.carry_out(2, &Order::Fence);
    world.crash_server(0, Disk::AppendOnly(10));
    world.restart_server(0, 0);
    world.run_until(|world| world.servers[1].sync == Sync::Linked(0));
    (0..world.voters).for_each(|process| world.start_process(process));
    world.assert_nothing_lost();
}

#[test]
fn an_epoch_does_not_vouch_for_a_server_that_was_started_from_another_file() {
    let mut world = world(None);
    let straggler = world.process_host(2);
    world.cuts[straggler] = 1 << 1;
    world.servers[2].priority = 9;
    world.run_for(600);
    world.crash_server(0, Disk::Nothing);
    world.run_until(|world| world.routed_master() == Some(1));
    world.run_for(100);

    (0..2).for_each(|process| world.crash_process(process));
    world.carry_out(2, &Order::Fence);
    world.crash_server(1, Disk::Snapshot(0));
    world.move_server(1, true);
    world.undo(Fault::Cut);
    world.run_for(4000);
    assert!(world.checker.violation.is_none(), "{:?}", world.checker.violation);
}

#[test]
fn a_master_that_restarted_twice_out_of_sight_goes_before_a_replica_that_is_far_behind() {
    let mut world = world(None);
    world.part(&[2]);
    world.run_for(500);
    world.crash_server(0, Disk::Snapshot(15));
    world.crash_server(1, Disk::Nothing);
    world.undo(Fault::Cut);
    world.part(&[0]);
    world.restart_server(1, 0);
    world.restart_server(0, 0);
    world.restart_twice(0);
    let kept = world.servers[0].data.clone();
    assert!(kept.len() > world.servers[2].data.len());

    // While that replica is silent, the master is fenced, so it takes an election to go on.
    world.undo(Fault::Cut);
    world.part(&[2]);
    world.run_until(|world| world.servers[0].role != Role::Master);
    world.undo(Fault::Cut);
    world.run_until(|world| world.routed_master().is_some());
    assert!(world.servers[world.routed_master().unwrap()].data.starts_with(&kept));
    world.finish().unwrap();
}

#[test]
fn a_former_master_that_restarted_before_we_saw_it_is_no_witness() {
    let mut world = world_of(2, 1, None);
    world.crash_server(0, Disk::Snapshot(5));
    world.run_until(|world| world.routed_master() == Some(1));
    world.run_for(200);
    world.part(&[1]);
    (0..world.voters).for_each(|process| world.crash_process(process));
    world.restart_server(0, 0);
    (0..world.voters).for_each(|process| world.start_process(process));
    world.run_for(100);
    world.undo(Fault::Cut);
    world.run_until(|world| world.servers[0].role != Role::Master);
    world.part(&[1]);
    world.run_for(2000);
    assert_eq!(world.checker.tally.promotions, 1, "only server 1 holds every write");
    world.undo(Fault::Cut);
    world.assert_nothing_lost();
}

#[test]
fn replicas_that_synced_from_a_master_that_came_back_with_less_are_no_witnesses() {
    for restarts_again in [false, true] {
        let mut world = world_of(4, 2, None);
        world.part(&[0, 2, 3]);
        world.crash_server(0, Disk::Snapshot(10));
        world.restart_server(0, 0);
        world.run_until(|world| [2, 3].map(|at| world.servers[at].sync) == [Sync::Linked(0); 2]);
        world.undo(Fault::Cut);
        world.part(&[1]);
        world.run_until(|world| world.servers[0].role != Role::Master);
        if restarts_again {
            world.crash_server(0, Disk::Nothing);
            world.restart_server(0, 0);
        }
        world.run_for(2000);
        assert_eq!(world.checker.tally.promotions, 0, "only server 1 holds every write");
        world.undo(Fault::Cut);
        let tally = world.finish().unwrap();
        assert_eq!(tally.promotions, 1);
    }
}

/// Nothing shows which is newer, and a snapshot is usually far older.
#[test]
fn after_a_power_cut_a_masters_append_only_file_goes_before_a_replicas_snapshot() {
    let mut world = world_of(2, 1, None);
    world.crash_server(1, Disk::Snapshot(10));
    world.crash_server(0, Disk::AppendOnly(0));
    (0..2).rev().for_each(|server| {
        world.restart_server(server, 0);
        world.run_for(50);
    });
    world.assert_nothing_lost();
}

#[test]
fn a_replica_that_synced_from_a_former_masters_snapshot_is_no_witness() {
    let mut world = world_of(3, 2, None);
    world.part(&[2]);
    world.crash_server(0, Disk::Snapshot(10));
    world.run_until(|world| world.routed_master() == Some(1));
    world.undo(Fault::Cut);
    world.part(&[0, 2]);
    world.restart_server(0, 0);
    world.run_until(|world| world.servers[2].sync == Sync::Linked(0));

    let frozen = world.freeze(1);
    world.undo(Fault::Cut);
    world.run_for(2000);
    assert_eq!(world.checker.tally.promotions, 1, "only server 1 holds the writes");
    world.undo(frozen);
    world.assert_nothing_lost();
}

#[test]
fn a_replica_that_restarted_and_synced_from_another_replica_is_no_witness() {
    let mut world = world(None);
    world.part_with_one_ahead(&[0]);
    // Server 2 still feeds others, since it has yet to notice that its master is gone.
    world.crash_server(1, Disk::Nothing);
    world.servers[1].configured = Role::Replica(home_port(2));
    world.restart_server(1, 0);
    world.run_for(2000);
    assert!(world.servers[1].has_synced);
    assert_eq!(world.checker.tally.promotions, 0, "only the master holds every write");
    world.undo(Fault::Cut);
    world.assert_nothing_lost();
}

#[test]
fn a_switchover_is_given_up_if_the_master_has_come_back_empty_meanwhile() {
    let mut world = world_of(3, 2, None);
    world.servers[2].priority = 9;
    world.run_for(200);
    world.part(&[0, 1]);
    world.crash_server(0, Disk::Nothing);
    world.restart_server(0, 0);
    world.run_until(|world| world.servers[1].sync == Sync::Linked(0));
    let leader = &mut world.processes[0];
    let (now, monitor) = (leader.clock(world.base, world.now), leader.monitor.as_mut().unwrap());
    let handover =
        Handover { to: Some(Address::new(HOST, home_port(1))), manner: Manner::Persistent };
    monitor.hand_over(now, Ticket(u64::MAX), handover).unwrap();
    world.undo(Fault::Cut);
    world.run_for(1000);
    world.assert_nothing_lost();
}

#[test]
fn a_restarted_master_waits_for_a_replica_whose_address_a_stranger_has_taken() {
    let mut world = world_of(3, 2, None);
    world.crash_server(1, Disk::Snapshot(0));
    world.move_server(1, true);
    world.crash_server(0, Disk::Nothing);
    world.part(&[0, 2]);
    world.restart_server(0, 0);
    world.run_until(|world| world.servers[2].sync == Sync::Linked(0));
    world.undo(Fault::Cut);
    world.run_for(2000);
    assert_eq!((world.routed_master(), world.checker.tally.promotions), (None, 0));
}

#[test]
fn a_peer_without_a_file_does_not_take_an_emptied_masters_history_for_the_groups() {
    let mut world = world_of(3, 2, None);
    (0..world.voters).for_each(|process| world.crash_process(process));
    world.run_for(100);
    world.carry_out(1, &Order::Fence);
    world.crash_server(0, Disk::Nothing);
    world.restart_server(0, 0);
    world.run_until(|world| world.servers[2].sync == Sync::Linked(0));
    // They hear the emptied replica first.
    let frozen = world.freeze(0);
    for process in 0..world.voters {
        let disk = &mut world.processes[process].disk;
        (disk.master_run, disk.histories) = (None, Vec::new());
        world.start_process(process);
    }
    world.run_for(50);
    world.undo(frozen);
    world.assert_nothing_lost();
}

#[test]
fn a_hello_does_not_overtake_the_news_that_a_node_has_gone() {
    // One of these is shortly before a hello is due.
    for time in (1400..2200).step_by(100) {
        let mut world = world(None);
        world.run_for(time);
        world.crash_server(2, Disk::Nothing);
        world.move_server(2, true);
        for connection in world.live_connections.clone() {
            let pipe = &world.connections[connection];
            if pipe.target == 2 && pipe.kind == LinkKind::NodeCommands {
                world.delay_replies(connection, 380);
            }
        }
        world.run_for(1000);
        assert!(world.checker.violation.is_none(), "{:?}", world.checker.violation);
    }
}

#[test]
fn a_replica_that_is_still_catching_up_after_a_restart_is_no_witness() {
    let mut world = world_of(2, 1, None);
    world.crash_server(1, Disk::Snapshot(15));
    world.restart_server(1, 0);
    world.run_until(|world| world.servers[1].has_synced);
    world.crash_server(0, Disk::Snapshot(0));
    world.run_for(2000);
    assert_eq!(world.checker.tally.promotions, 0, "only the master holds every write");
    world.restart_server(0, 0);
    world.assert_nothing_lost();
}

#[test]
fn a_master_with_less_goes_before_a_replica_that_never_joined_its_history() {
    let mut world = world(None);
    world.servers[2].priority = 9;
    world.carry_out(0, &Order::PauseWrites(Duration::from_secs(1)));
    world.run_for(200);
    world.crash_server(0, Disk::Snapshot(0));
    world.run_until(|world| world.servers[1].role == Role::Master);
    world.part(&[2]);
    world.restart_server(0, 0);
    world.run_for(1500);
    world.crash_server(1, Disk::Snapshot(15));
    let kept = world.servers[1].data.clone();
    assert!(kept.len() > world.servers[2].data.len());
    world.restart_server(1, 0);
    world.run_until(|world| world.servers[1].role != Role::Master);
    world.crash_server(0, Disk::Nothing);
    world.restart_server(0, 0);
    world.undo(Fault::Cut);
    world.run_until(|world| world.routed_master().is_some());
    assert!(world.servers[world.routed_master().unwrap()].data.starts_with(&kept));
}

#[test]
fn a_peer_that_was_stopped_knows_a_stranger_at_its_masters_address_by_its_file() {
    let mut world = world(None);
    world.crash_process(2);
    world.crash_server(0, Disk::Nothing);
    world.run_until(|world| world.routed_master().is_some_and(|master| master != 0));
    world.run_for(200);
    world.move_server(0, true);
    world.part(&[0, 1].map(|process| world.process_host(process)));
    world.start_process(2);
    world.run_for(3000);
    assert!(world.checker.violation.is_none(), "{:?}", world.checker.violation);
}

#[test]
fn a_newer_epoch_for_the_same_master_does_not_hide_its_restart() {
    let mut world = world(None);
    world.carry_out(1, &Order::Fence);
    world.crash_server(0, Disk::Snapshot(10));
    world.part(&[0, 2]);
    world.restart_server(0, 0);
    world.run_until(|world| world.servers[2].sync == Sync::Linked(0));
    world.run_for(500);
    // From a leader that heard the master just before it crashed.
    let hello = Hello {
        address: Address::new(HOST, home_port(world.process_host(0))),
        id: world.processes[0].id,
        current_epoch: 9,
        master_name: world.policy.name.clone(),
        master: Address::new(HOST, home_port(0)),
        config_epoch: 9,
    };
    (1..world.voters).for_each(|process| world.deliver(process, Event::Hello(hello.clone())));
    world.run_for(100);
    world.undo(Fault::Cut);
    world.run_for(1000);
    assert_eq!(world.routed_master(), Some(1));
    world.finish().unwrap();
}

#[test]
fn a_deposed_masters_unconfirmed_writes_do_not_discredit_a_successor_that_restarted() {
    let mut world = world(None);
    world.servers[2].priority = 9;
    let straggler = world.process_host(2);
    world.part_with_one_ahead(&[0]);
    // It learns of the new master, but last saw it as a replica.
    world.run_for(350);
    world.cuts[straggler] |= 0b110;
    (0..200).for_each(|_| world.write_past_the_proxies(0));
    world.run_until(|world| world.routed_master() == Some(1));
    world.run_for(300);
    world.crash_server(1, Disk::Snapshot(0));
    world.restart_server(1, 0);
    world.run_for(300);
    world.undo(Fault::Cut);
    world.run_for(1000);
    world.assert_nothing_lost();
}

#[test]
fn a_replica_that_restarted_twice_as_a_master_goes_before_one_that_is_behind() {
    let mut world = world(None);
    let frozen = world.freeze(2);
    world.run_for(300);
    world.crash_server(0, Disk::Nothing);
    world.undo(frozen);
    world.part(&[1]);
    world.servers[1].configured = Role::Master;
    world.restart_twice(1);
    let kept = world.servers[1].data.clone();
    world.undo(Fault::Cut);
    // An operator vouches for it.
    world.run_for(200);
    world.carry_out(1, &Order::Fence);
    world.run_for(200);
    world.carry_out(1, &Order::Promote);
    world.restart_server(0, 0);
    world.run_until(|world| world.routed_master().is_some());
    assert!(world.servers[world.routed_master().unwrap()].data.starts_with(&kept));
}
