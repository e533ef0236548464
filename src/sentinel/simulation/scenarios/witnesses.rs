//! Whose data counts in a failover.

use super::*;

#[test]
fn a_sync_from_a_deposed_master_restores_no_witness() {
    let mut world = world(None);
    world.servers[2].can_rewrite = false;
    world.part_with_one_ahead(&[0]);
    world.run_until(|world| world.routed_master().is_some_and(|master| master != 0));
    assert_eq!(world.routed_master(), Some(1));
    world.run_for(500);
    // The writes that were in flight at the cut have met `ack-timeout`.
    world.servers[0].unconfirmed.clear();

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
fn a_restarted_replica_is_no_witness_for_reaching_the_offset_that_was_last_read_from_it() {
    let mut world = world_of(2, 1, None);
    world.part(&[1]);
    world.bridge(1, &[0]);
    world.run_for(300);
    world.crash_server(1, Disk::Snapshot(5));
    world.restart_server(1, 0);
    world.run_until(|world| world.servers[1].has_synced);
    world.crash_server(0, Disk::Snapshot(0));
    world.undo(Fault::Cut);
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

#[test]
fn a_former_master_is_no_witness_for_a_peer_that_never_heard_the_present_one() {
    let mut world = world_of(2, 1, None);
    let peers = [0, 1, 2].map(|process| world.process_host(process));
    world.crash_process(0);
    world.crash_server(0, Disk::Snapshot(5));
    world.run_until(|world| world.open_route(1).is_some_and(|(server, _)| server == 1));
    world.run_for(200);
    world.part(&[1]);
    world.start_process(0);
    world.run_for(1000);

    // It comes back as a master, and only the peer that was away can reach it.
    for peer in &peers[1..] {
        world.cuts[*peer] |= 1;
        world.cuts[0] |= 1 << peer;
    }
    world.restart_server(0, 0);
    world.run_for(3000);
    assert_eq!(world.checker.tally.promotions, 1, "only server 1 holds every write");
    world.undo(Fault::Cut);
    world.assert_nothing_lost();
}

#[test]
fn a_restarted_replica_is_a_witness_again_under_a_master_that_counts_from_zero() {
    let mut world = world_of(2, 1, None);
    world.run_for(10_000);
    world.part(&[0]);
    world.bridge(0, &[0, 1, 2].map(|process| world.process_host(process)));
    world.crash_server(1, Disk::Nothing);
    world.restart_server(1, 0);
    world.run_for(500);
    world.crash_server(0, Disk::AppendOnly(0));
    world.restart_server(0, 0);
    world.run_for(500);
    world.undo(Fault::Cut);
    world.run_until(|world| world.servers[1].has_synced);
    world.run_for(1500);
    assert_eq!(world.checker.tally.promotions, 0);
    world.crash_server(0, Disk::Nothing);
    world.run_until(|world| world.routed_master() == Some(1));
}

#[test]
fn a_peer_that_never_heard_the_master_leaves_the_failover_to_those_that_did() {
    let mut world = world_of(3, 2, None);
    world.crash_process(0);
    world.part(&[0, 1]);
    world.run_until(|world| world.open_route(1).is_some_and(|(server, _)| server == 2));
    // Behind the cut, the former master comes back with less, and its replica syncs from it.
    world.crash_server(0, Disk::Snapshot(10));
    world.restart_server(0, 0);
    world.run_for(500);
    world.undo(Fault::Cut);
    world.run_until(|world| world.servers[0].role != Role::Master);
    world.crash_server(2, Disk::Snapshot(0));
    world.start_process(0);
    world.run_for(3000);
    assert_eq!(world.checker.tally.promotions, 1, "only server 2 holds every write");
    world.restart_server(2, 0);
    world.assert_nothing_lost();
}

#[test]
fn a_leader_learns_of_a_replica_that_only_other_peers_have_seen() {
    let mut world = world(None);
    let leader = world.process_host(0);
    world.part(&[leader, 2]);
    world.bridge(leader, &[1, 2].map(|process| world.process_host(process)));
    world.crash_server(1, Disk::Nothing);
    world.move_server(1, false);
    world.restart_server(1, 0);
    world.run_until(|world| world.servers[1].has_synced);
    world.run_for(200);
    world.crash_server(0, Disk::Nothing);
    world.undo(Fault::Cut);
    world.run_for(1000);
    let old_address = format!("{HOST}:{}", home_port(1));
    let peer = &mut world.processes[0];
    let now = peer.clock(world.base, world.now);
    peer.monitor.as_mut().unwrap().forget(now, &old_address).unwrap();
    world.run_until(|world| world.routed_master().is_some_and(|master| master != 0));
    assert_eq!(world.routed_master(), Some(1), "only it holds every write");
}

#[test]
fn a_replica_that_synced_again_unseen_goes_before_a_master_with_a_short_log() {
    let mut world = world_of(2, 1, None);
    world.part(&[1]);
    world.bridge(1, &[0]);
    world.crash_server(1, Disk::Nothing);
    world.restart_server(1, 0);
    world.run_until(|world| world.servers[1].has_synced);
    world.run_for(40);
    world.crash_server(0, Disk::AppendOnly(5));
    world.undo(Fault::Cut);
    world.run_for(1000);
    world.restart_server(0, 0);
    world.assert_nothing_lost();
}

#[test]
fn an_emptied_replica_does_not_go_before_a_former_master_whose_descent_is_hidden() {
    let mut world = world(None);
    world.crash_server(0, Disk::Snapshot(0));
    world.run_until(|world| world.routed_master().is_some_and(|master| master != 0));
    world.run_for(300);
    let master = world.routed_master().unwrap();
    let (replica, kept) = (3 - master, world.servers[0].data.clone());

    // Out of the peers' sight, the master comes back empty and its replica syncs from it.
    world.part(&[0, 1, 2]);
    world.crash_server(master, Disk::Nothing);
    world.restart_server(master, 0);
    world.run_until(|world| {
        world.servers[replica].has_synced && world.servers[replica].data.is_empty()
    });
    world.undo(Fault::Cut);
    world.run_for(1000);
    world.return_without_descent(0);
    world.run_until(|world| world.checker.tally.promotions > 1);
    world.run_for(500);
    assert!(world.servers[world.routed_master().unwrap()].data.starts_with(&kept));
}

#[test]
fn replicas_of_an_emptied_master_are_no_witnesses_for_a_peer_that_came_later() {
    let mut world = world_of(4, 2, None);
    let others = [1, 2].map(|process| world.process_host(process));
    world.crash_process(0);
    world.lose_state_file(0);
    world.part(&others);
    world.bridge(world.process_host(0), &others);
    world.carry_out(3, &Order::Fence);
    world.crash_server(0, Disk::Nothing);
    world.restart_server(0, 0);
    world.run_for(500);

    // It sees that server 3 holds what the master lacks, and then hears no more from it.
    world.start_process(0);
    world.run_until(|world| world.servers[0].role != Role::Master);
    let frozen = world.freeze(3);
    world.run_for(3000);
    assert_eq!(world.checker.tally.promotions, 0, "only server 3 holds any data");
    world.undo(frozen);
    world.run_until(|world| world.routed_master() == Some(3));
}
