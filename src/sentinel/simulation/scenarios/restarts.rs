//! When a master that has restarted is trusted.

use super::*;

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
fn a_master_from_an_old_snapshot_waits_for_a_replica_that_is_still_loading() {
    let mut world = world_of(2, 1, None);
    world.crash_server(0, Disk::Snapshot(5));
    world.crash_server(1, Disk::Snapshot(0));
    world.restart_server(1, 600);
    world.restart_server(0, 0);
    world.run_for(1500);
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
fn a_switchover_is_given_up_if_the_master_has_come_back_empty_meanwhile() {
    let mut world = world_of(3, 2, None);
    world.servers[2].priority = 9;
    world.run_for(200);
    world.part(&[0, 1]);
    world.crash_server(0, Disk::Nothing);
    world.restart_server(0, 0);
    world.run_until(|world| world.servers[1].sync == Sync::Linked(0));
    world.ask_to_hand_over(Some(Address::new(HOST, home_port(1))), Manner::Persistent);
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
fn a_master_that_comes_back_as_a_replica_and_syncs_is_not_whole_again() {
    let mut world = world(None);
    let frozen = world.freeze(1);
    world.run_for(200);
    world.servers[0].configured = Role::Replica(home_port(1));
    world.servers[1].configured = Role::Master;
    world.crash_server(0, Disk::Nothing);
    world.undo(frozen);
    world.part(&[0, 1]);
    world.crash_server(1, Disk::Snapshot(0));
    world.restart_server(1, 0);
    world.restart_server(0, 0);
    world.run_until(|world| world.servers[0].has_synced);
    world.undo(Fault::Cut);
    world.assert_nothing_lost();
}

#[test]
fn an_emptied_master_gives_way_to_a_former_one_whose_descent_is_hidden() {
    let mut world = world_of(2, 1, None);
    world.crash_server(0, Disk::Snapshot(0));
    world.run_until(|world| world.routed_master() == Some(1));
    world.run_for(300);
    let kept = world.servers[0].data.clone();
    world.crash_server(1, Disk::Nothing);
    world.return_without_descent(0);
    world.run_for(500);
    world.restart_server(1, 0);
    world.run_for(5000);
    assert!(world.servers[world.routed_master().unwrap()].data.starts_with(&kept));
}

#[test]
fn without_a_lease_a_peer_that_remembers_no_run_does_not_trust_one_from_behind_a_cut() {
    let mut world = world(None);
    let peer = world.process_host(0);
    world.crash_process(0);
    world.processes[0].disk.master_run = None;
    world.processes[0].disk.histories.clear();
    world.part(&[0, 2, peer]);
    world.crash_server(0, Disk::Nothing);
    world.restart_server(0, 0);
    world.run_for(500);
    world.start_process(0);
    world.run_for(2000);
    assert_eq!(world.open_route(0), None, "server 1 may hold what the master lacks");
    let status = world.processes[0].monitor.as_ref().unwrap().status(world.base, Duration::ZERO);
    assert!(status.troubles.iter().any(|trouble| trouble.cause.contains("new to this proxy")));
    world.undo(Fault::Cut);
    world.run_until(|world| world.routed_master() == Some(1));
}

#[test]
fn a_peer_that_missed_a_promotion_awaits_a_loading_replica_before_it_trusts_an_empty_master() {
    let mut world = world_of(2, 1, None);
    let absent = world.process_host(2);
    world.part(&[absent]);
    world.run_for(600);
    world.crash_server(0, Disk::Snapshot(0));
    world.run_until(|world| world.open_route(0).is_some_and(|(server, _)| server == 1));
    world.crash_server(1, Disk::Nothing);
    world.restart_server(0, 2000);
    world.undo(Fault::Cut);
    world.run_for(700);
    world.restart_server(1, 0);
    world.run_for(500);
    assert_eq!(world.open_route(2), None, "server 0 may be loading the only copy");
    world.assert_nothing_lost();
}

#[test]
fn a_switchover_that_is_given_up_does_not_promote_a_master_that_may_have_restarted() {
    // At one of these moments, the leader has dialled the new run and has yet to hear from it.
    for delay in 0..12 {
        let mut world = world(None);
        world.ask_to_hand_over(None, Manner::Lossless);
        world.run_until(|world| world.servers[0].paused_until > 0);
        // The order to step down is on its way.
        world.run_for(1);
        world.crash_server(0, Disk::Nothing);
        world.restart_server(0, 0);
        world.run_for(delay);
        world.cuts[0] = 1 << world.process_host(0);
        world.run_until(|world| world.servers[0].role != Role::Master);
        for _ in 0..500 {
            world.run_for(1);
            assert!(world.servers[0].role != Role::Master, "its fence was lifted");
        }
    }
}
