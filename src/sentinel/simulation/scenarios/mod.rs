//! Cases that random faults find only once in many thousand seeds, step by step.

mod restarts;
mod strangers;
mod witnesses;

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

    /// Process 0 is to lead it.
    fn ask_to_hand_over(&mut self, to: Option<Address>, manner: Manner) {
        let leader = &mut self.processes[0];
        let (now, monitor) = (leader.clock(self.base, self.now), leader.monitor.as_mut().unwrap());
        monitor.hand_over(now, Ticket(u64::MAX), Handover { to, manner }).unwrap();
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

    /// A crashed server starts twice, too fast for a peer to see the first run and so its history.
    fn return_without_descent(&mut self, server: usize) {
        self.restart_server(server, 0);
        self.crash_server(server, Disk::Snapshot(0));
        self.restart_server(server, 0);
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

#[test]
fn a_demoted_master_refuses_its_own_clients_only_for_a_moment() {
    let mut world = world(None);
    world.ask_to_hand_over(None, Manner::Persistent);
    world.run_until(|world| world.servers[0].role != Role::Master);
    assert!(!world.servers[0].has_dropped_clients);
    let refusing = world.run_until(|world| world.servers[0].has_dropped_clients);
    assert!(refusing < 100, "{refusing} ms");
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
