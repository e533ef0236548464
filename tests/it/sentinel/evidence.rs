//! A node is judged by what it can prove, and never more leniently than by a stock Sentinel.

use std::fs;

use super::*;
use crate::support::{Audit, Flavor, Server, Writer, holds_for, wait_for};

fn fill(node: &Server, keys: usize) {
    let writes = (0..keys).map(|key| format!("SET key:{key} {}", made_up_id('v')));
    node.client().pipeline(writes);
}

/// Runs `check` on a fleet with one peer, and on one with one stock Sentinel.
fn beside_stock(builder: FleetBuilder, check: impl Fn(Fleet) + Sync) {
    std::thread::scope(|scope| {
        scope.spawn(|| check(builder.clone().stock_sentinels(1).start()));
        check(builder.clone().peers(1).start());
    });
}

fn wait_replaced(fleet: &Fleet) -> usize {
    wait_for("another master", || (1..fleet.nodes.len()).find(|&at| fleet.nodes[at].is_master()))
}

#[test]
fn a_master_with_a_disk_error_is_replaced_as_by_stock() {
    beside_stock(Fleet::builder(), |mut fleet| {
        fleet.nodes[0].break_disk();
        let new = wait_replaced(&fleet);
        let Some(peer) = fleet.peers.first() else { return };
        wait_until("a write", || peer.client().call("SET key 1") == "OK");
        assert!(!fleet.nodes[0].is_master(), "it would take writes again once its disk does");

        fleet.nodes[0].mend_disk();
        wait_until("it to rejoin", || fleet.nodes[0].follows(fleet.nodes[new].address()));
    });
}

#[test]
fn a_replica_with_a_disk_error_is_passed_over_as_by_stock() {
    beside_stock(Fleet::builder(), |mut fleet| {
        assert_eq!(fleet.nodes[1].call("CONFIG SET replica-priority 1"), "OK");
        assert_eq!(fleet.nodes[1].call("CONFIG SET replica-ignore-disk-write-errors yes"), "OK");
        fleet.nodes[1].break_disk();
        let mut voter = fleet.voter_clients().remove(0);
        wait_until("it to count as down", || {
            format!("{:?}", voter.call(["SENTINEL", "REPLICAS", MASTER_NAME])).contains("s_down")
        });
        fleet.nodes[0].kill();
        assert_eq!(wait_replaced(&fleet), 2);
    });
}

#[test]
#[ignore = "waits for ten times down-after"]
fn long_replicas_are_filtered_and_ranked_as_by_stock() {
    let builder = Fleet::builder().replicas(5).down_after(Duration::from_secs(2));
    beside_stock(builder, |mut fleet| {
        let [_, _barred, frozen, unlinked, unannounced, _plain] = &fleet.nodes[..] else {
            unreachable!()
        };
        for (priority, replica) in fleet.nodes[1..].iter().enumerate() {
            assert_eq!(replica.call(format!("CONFIG SET replica-priority {priority}")), "OK");
        }
        assert_eq!(unannounced.call("CONFIG SET replica-announced no"), "OK");
        assert_eq!(unlinked.call("CONFIG SET masterauth wrong"), "OK");
        unlinked.call("CLIENT KILL TYPE master");
        frozen.freeze();
        let mut voter = fleet.voter_clients().remove(0);
        wait_until(
            "the voter to know, and the link to be down for over ten times down-after",
            || {
                let replicas = voter.call(["SENTINEL", "REPLICAS", MASTER_NAME]);
                let is_stale = |record: &Value| record["master-link-down-time"].int() > 24_000;
                replicas.items().len() == 4 && replicas.items().iter().any(is_stale)
            },
        );
        fleet.nodes[0].kill();
        assert_eq!(wait_replaced(&fleet), 4);
    });
}

#[test]
fn a_script_that_keeps_the_master_busy_is_killed_as_by_stock() {
    beside_stock(Fleet::builder().replicas(0).node_config("lua-time-limit 50"), |fleet| {
        let reply = fleet.nodes[0].call(["EVAL", "while true do end", "0"]);
        assert!(format!("{reply:?}").contains("killed"), "{reply:?}");
    });
}

#[test]
#[ignore = "stock Sentinel waits 20 s"]
fn long_a_master_that_has_become_a_replica_is_replaced_as_by_stock() {
    beside_stock(Fleet::builder().down_after(Duration::from_secs(4)), |fleet| {
        assert_eq!(fleet.nodes[0].call("REPLICAOF 127.0.0.1 1"), "OK");
        wait_for("a master", || fleet.nodes.iter().position(Server::is_master));
    });
}

#[test]
fn a_replica_that_has_flushed_for_a_full_sync_is_passed_over() {
    let builder = Fleet::builder().flavor(Flavor::Valkey9).peers(1).down_after(QUICK);
    let mut fleet = builder.node_config("repl-backlog-size 16kb\nrdbcompression no").start();
    let [master, flushed, _] = &fleet.nodes[..] else { unreachable!() };
    let settings = "repl-diskless-load flush-before-load replica-priority 1";
    assert_eq!(flushed.call(format!("CONFIG SET {settings}")), "OK");
    assert_eq!(flushed.call("CONFIG SET loading-process-events-interval-bytes 1024"), "OK");
    assert_eq!(master.call("CONFIG SET repl-diskless-sync yes rdb-key-save-delay 20000"), "OK");

    // It misses more than the backlog holds.
    flushed.freeze();
    master.call("CLIENT KILL TYPE replica");
    wait_until("one replica", || master.info("connected_slaves").as_deref() == Some("1"));
    (0..4).for_each(|_| fill(master, 1000));
    fleet.wait_replicated();
    flushed.thaw();
    wait_until("it to flush", || flushed.log().matches("Flushing old data").count() > 1);
    let saver = master.log().rsplit("started by pid ").next().unwrap().to_owned();
    fleet.nodes[0].kill();
    end_orphan(saver.split_whitespace().next().unwrap());

    assert_eq!(fleet.master_index(), 2);
    assert_eq!(fleet.peers[0].client().call("DBSIZE"), 1000);
}

/// The child that a killed server forked would go on sending its snapshot.
fn end_orphan(pid: &str) {
    let pid = rustix::process::Pid::from_raw(pid.parse().unwrap()).unwrap();
    let _already_gone = rustix::process::kill_process(pid, rustix::process::Signal::KILL);
}

#[test]
fn a_master_whose_append_only_file_lost_its_tail_gives_way_to_a_replica() {
    for ack_replicas in [0, 1] {
        let builder = patient().peers(1).node_config("appendonly yes\nappendfsync always");
        let mut fleet = builder.group("ack-replicas", ack_replicas).start();
        let mut client = fleet.peers[0].client();
        let file = fleet.nodes[0].path("appendonlydir/appendonly.aof.1.incr.aof");
        (1..=3).for_each(|count| assert_eq!(client.call("INCR counter"), count));
        let on_disk = fs::read(&file).unwrap();
        (4..=28).for_each(|count| assert_eq!(client.call("INCR counter"), count));
        fleet.wait_replicated();

        hold_replicas_back(&fleet);
        fleet.nodes[0].kill();
        fs::write(&file, on_disk).unwrap();
        fleet.nodes[0].restart();
        assert_eq!(client.call("GET counter"), "28");
        assert_ne!(fleet.master_index(), 0);
    }
}

#[test]
fn a_master_with_an_append_only_file_stays_if_no_replica_could_do_better() {
    for lacks_majority in [false, true] {
        let builder =
            patient().replicas(1).peers(3).node_config("appendonly yes\nappendfsync always");
        let mut fleet = builder.start();
        assert_eq!(fleet.peers[0].client().call("INCR counter"), 1);
        fleet.wait_replicated();
        if lacks_majority {
            fleet.peers[1..].iter_mut().for_each(|peer| peer.kill());
            wait_until("the majority to be missed", || {
                fleet.peers[0].status()["groups"][0]["election"]["margin"] == -1
            });
        } else {
            assert_eq!(fleet.nodes[1].call("CONFIG SET masterauth wrong"), "OK");
            fleet.nodes[0].call("CLIENT KILL TYPE replica");
        }
        assert_eq!(fleet.peers[0].client().call("INCR counter"), 2);
        let written_at = std::time::Instant::now();
        for peer in fleet.peers.iter().filter(|peer| peer.is_running()) {
            wait_until("a poll to see the write", || {
                let since_write = written_at.elapsed().as_millis() as i64;
                master_record(peer)["info-refresh"].int() < since_write
            });
        }
        fleet.nodes[0].restart();
        assert_eq!(fleet.peers[0].client().call("GET counter"), "2");
        assert!(fleet.nodes[0].is_master());
    }
}

/// The first master restarts with a delay before any full sync, so that no test depends on a race.
fn hold_replicas_back(fleet: &Fleet) {
    let settings = "repl-diskless-sync yes repl-diskless-sync-delay 30";
    assert_eq!(fleet.nodes[0].call(format!("CONFIG SET {settings}")), "OK");
    assert_eq!(fleet.nodes[0].call("CONFIG REWRITE"), "OK");
}

#[test]
fn an_old_snapshot_is_noticed_by_a_peer_that_restarted_with_it() {
    let mut fleet = patient().peers(1).group("ack-replicas", 1).start();
    assert_eq!(fleet.peers[0].client().call("INCR counter"), 1);
    assert_eq!(fleet.nodes[0].call("SAVE"), "OK");
    assert_eq!(fleet.peers[0].client().call("INCR counter"), 2);
    fleet.wait_replicated();
    let (state, run_id) = (fleet.peers[0].path("proxy.state"), fleet.nodes[0].info("run_id"));
    wait_until("the run to be saved", || {
        fs::read_to_string(&state).unwrap().contains(run_id.as_ref().unwrap())
    });

    hold_replicas_back(&fleet);
    fleet.peers[0].kill();
    fleet.nodes[0].restart();
    fleet.peers[0].restart();
    assert_eq!(fleet.peers[0].client().call("GET counter"), "2");
}

#[test]
fn a_master_that_has_only_deleted_its_keys_and_its_backlog_is_left_alone() {
    for restarts_peer in [false, true] {
        let mut fleet = patient().replicas(1).peers(1).node_config("repl-backlog-ttl 1").start();
        assert_eq!(fleet.peers[0].client().call("SET deleted 1"), "OK");
        fleet.wait_replicated();
        let [master, replica] = &fleet.nodes[..] else { unreachable!() };
        let history = master.info("master_replid");
        assert_eq!(replica.call("CONFIG SET masterauth wrong"), "OK");
        master.call("CLIENT KILL TYPE replica");
        assert_eq!(master.call("DEL deleted"), 1);
        wait_until("the backlog to be freed", || master.info("master_replid") != history);
        if restarts_peer {
            fleet.peers[0].restart();
        }
        holds_for(Duration::from_millis(700), "the key stays deleted", || {
            fleet.peers[0].client().call("GET deleted").is_null() && master.is_master()
        });
    }
}

/// The master holds 1,000 keys, and will take 100 seconds to load them.
fn make_loading_slow(fleet: &Fleet) {
    let slow = "key-load-delay 100000\nloading-process-events-interval-bytes 1024";
    let config = fleet.nodes[0].path("redis.conf");
    fs::write(&config, fs::read_to_string(&config).unwrap() + slow).unwrap();
    fill(&fleet.nodes[0], 1000);
    fleet.wait_replicated();
    assert_eq!(fleet.nodes[0].call("SAVE"), "OK");
}

#[test]
fn a_master_that_dies_again_while_loading_is_replaced() {
    for (ack_replicas, fast_failover) in [(0, false), (1, true)] {
        let builder = Fleet::builder().peers(1).down_after(Duration::from_secs(5));
        let mut fleet = builder
            .group("ack-replicas", ack_replicas)
            .group("fast-failover", fast_failover)
            .start();
        make_loading_slow(&fleet);
        // Otherwise its first exit could be enough for a failover.
        fleet.peers[0].freeze();
        fleet.nodes[0].respawn();
        fleet.nodes[0].wait_for_log("Loading RDB");
        fleet.peers[0].thaw();
        fleet.peers[0].wait_for_log("+reboot master");
        assert!(!fleet.peers[0].log().contains("+switch-master"), "it is still the master");

        fleet.nodes[0].kill();
        assert_ne!(fleet.master_index(), 0);
        assert_eq!(fleet.peers[0].client().call("DBSIZE"), 1000);
    }
}

#[test]
fn a_master_that_loads_for_long_is_replaced_and_reads_go_on_meanwhile() {
    let mut fleet = Fleet::builder().quorum(1).down_after(Duration::from_secs(4)).start();
    let proxy = fleet.peer().with_read_listen().group("fast-failover", false).start();
    make_loading_slow(&fleet);

    fleet.nodes[0].respawn();
    assert_eq!(Client::connect(proxy.read_address()).call("DBSIZE"), 1000);
    assert!(!proxy.log().contains("+switch-master"), "the read did not wait for the failover");
    assert_eq!(proxy.client().call("SET key 1"), "OK");
    assert!(fleet.nodes[1].is_master() || fleet.nodes[2].is_master());
}

#[test]
fn a_switchover_loses_no_direct_write_on_servers_whose_replicas_are_writable() {
    let fleet = Fleet::builder().peers(1).node_config("replica-read-only no").start();
    let writer = Writer::start("numbers", fleet.nodes[0].address());
    writer.wait_for_writes(20);
    fleet.switch_over();
    let log = writer.stop();
    assert_eq!(log.audit(&mut fleet.master().client()), Audit::default());
    wait_until("its own setting to be back", || {
        fleet.nodes[0].info("slave_read_only").as_deref() == Some("0")
    });
}

#[test]
fn with_ack_replicas_roles_are_on_disk_before_the_new_master_is_announced() {
    for flavor in Flavor::ALL {
        let builder = Fleet::builder().flavor(flavor).peers(1).down_after(QUICK);
        let mut fleet = builder.group("ack-replicas", 1).start();
        let mut listener = listen_to_events(fleet.peers[0].sentinel_client());
        let old = format!("replicaof 127.0.0.1 {}", fleet.nodes[0].address().port());
        fleet.nodes[0].kill();
        events_until(&mut listener, "+switch-master");
        fleet.peers[0].kill();
        for node in &fleet.nodes[1..] {
            assert!(!fs::read_to_string(node.path("redis.conf")).unwrap().contains(&old));
        }

        // A server must be able to start from a file that holds a fence.
        let replica = fleet.nodes[1..].iter_mut().find(|node| !node.is_master()).unwrap();
        replica.call("REPLICAOF 127.0.0.1 0");
        assert_eq!(replica.call("CONFIG REWRITE"), "OK");
        replica.restart();
        assert_eq!(replica.info("master_port").as_deref(), Some("0"), "{flavor:?}");
    }
}

#[test]
fn with_ack_replicas_a_rewrite_that_fails_is_reported() {
    let builder = Fleet::builder().peers(1).down_after(QUICK).group("ack-replicas", 1);
    let mut fleet = builder.node_config("rename-command CONFIG \"\"").start();
    fleet.kill_master();
    assert_eq!(fleet.peers[0].client().call("SET key 1"), "OK");
    assert!(fleet.peers[0].get("/status").body.contains("CONFIG REWRITE failed"));
    fleet.peers[0].wait_for_log("CONFIG REWRITE failed");
}
