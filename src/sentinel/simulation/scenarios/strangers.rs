//! Who is taken for a member, and who is left alone.

use super::*;
use crate::sentinel::simulation::network::FIRST_ALIAS;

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
fn an_epoch_does_not_vouch_for_a_server_that_was_started_from_another_file() {
    let mut world = world(None);
    let straggler = world.process_host(2);
    world.cuts[straggler] = 1 << 1;
    world.run_for(600);
    // Server 1 gets ahead, and so is promoted.
    let frozen = world.freeze(2);
    world.run_for(100);
    world.crash_server(0, Disk::Nothing);
    world.undo(frozen);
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
fn a_peer_without_a_file_takes_the_others_word_that_the_master_is_a_stranger() {
    let mut world = world(None);
    world.crash_server(0, Disk::Nothing);
    world.run_until(|world| world.routed_master().is_some_and(|master| master != 0));
    world.run_for(200);
    let master = world.routed_master().unwrap();
    world.crash_process(2);
    world.lose_state_file(2);
    // With no replica left, the group keeps the address that the stranger takes.
    [3 - master, master].into_iter().for_each(|server| world.crash_server(server, Disk::Nothing));
    world.move_server(master, true);
    world.run_for(200);
    world.start_process(2);
    world.run_for(3000);
    assert!(world.checker.violation.is_none(), "{:?}", world.checker.violation);
}

#[test]
fn a_seed_is_not_announced_while_the_masters_real_address_is_being_tried() {
    for cut_for in (2600..3400).step_by(100) {
        let mut world = world(None);
        (0..world.voters).for_each(|process| world.crash_process(process));
        world.policy.nodes = vec![Address::new(HOST, FIRST_ALIAS)];
        world.processes[2].disk = Default::default();
        world.part(&[1, 2]);
        world.start_process(2);
        world.run_for(cut_for);
        world.undo(Fault::Cut);
        world.run_for(500);
        assert!(world.checker.violation.is_none(), "{:?}", world.checker.violation);
    }
}

#[test]
fn a_stranger_that_is_out_of_reach_renews_no_lease() {
    let plan = Plan { servers: 2, voters: 3, observers: 0, policy: plain_policy(0) };
    let mut world = World::new(plan, fastrand::Rng::with_seed(1), false).start();
    world.run_for(200);
    world.crash_server(1, Disk::Nothing);
    world.move_server(1, true);
    world.run_for(500);
    assert_eq!(world.routed_master(), Some(0));
    world.part(&[0, world.process_host(0)]);
    world.run_for(1000);
    assert_eq!(world.routed_master(), None);
}

#[test]
fn a_newcomer_behind_a_cut_reckons_with_a_replica_that_it_only_saw_listed() {
    // The replica is promoted before the newcomer has settled on a master, or after.
    for (servers, delay) in [(3, 0), (2, 1000)] {
        let mut world = world_of(servers, 0, None);
        let newcomer = world.process_host(0);
        world.crash_process(0);
        world.lose_state_file(0);
        world.policy.master.write_lease = Duration::from_millis(300);
        world.policy.nodes = vec![Address::new(HOST, FIRST_ALIAS)];
        let near = &[0, 2][..servers - 1];
        world.part(&[newcomer]);
        world.bridge(newcomer, near);
        world.start_process(0);
        world.run_for(delay);
        world.part(near);
        world.bridge(newcomer, near);
        world.bridge(0, &[1]);
        world.run_for(3000);
        assert!(world.checker.violation.is_none(), "{:?}", world.checker.violation);
        assert_eq!(world.servers[1].role, Role::Master);
    }
}
