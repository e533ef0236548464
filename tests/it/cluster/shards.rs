//! A Cluster is neither its first shard, nor any one of its parts.

use std::collections::BTreeSet;
use std::time::Duration;

use super::key_on_each_shard;
use crate::support::{Client, Cluster, ClusterBuilder, Flavor, slot_of, wait_until};

fn tolerant() -> ClusterBuilder {
    Cluster::builder().node_config("cluster-require-full-coverage no")
}

#[test]
fn no_command_of_ours_costs_a_blocked_client_its_job() {
    let cluster = Cluster::builder().flavor(Flavor::Valkey9).start();
    let proxy = cluster.proxy().group("ack-replicas", 1).group("ack-timeout", "30s").start();
    let (mut client, queue, master) =
        (proxy.client(), cluster.key_on(0, "jobs"), &cluster.nodes[0]);
    master.call(["RPUSH", &queue, "first", "second"]);
    let mut markers = (0..).map(|number| slot_of(format!("__sentinel_proxy__:wait:{number}")));
    let migration = cluster.begin_move(markers.find(|&slot| cluster.owner(slot) == 0).unwrap(), 1);
    assert_eq!(client.call(["BLPOP", &queue, "0"])[1], "first");
    migration.finish();
    assert_eq!(master.call("CONFIG SET maxmemory 1"), "OK");
    assert_eq!(client.call(["BLPOP", &queue, "0"])[1], "second");
    assert_eq!(
        cluster.nodes[cluster.replicas_of(0)[0]]
            .client()
            .pipeline(["READONLY", &format!("LLEN {queue}")])[1],
        0
    );
}

#[test]
fn a_shard_that_cannot_save_fails_only_its_own_writes() {
    let cluster = Cluster::builder().replicas(0).node_config("save 3600 1").start();
    let proxy = cluster.proxy().start();
    let (keys, first) = (key_on_each_shard(&cluster), &cluster.nodes[0]);
    std::fs::create_dir(first.path("dump.rdb")).unwrap();
    first.call("BGSAVE");
    wait_until("the save to fail", || first.call(["SET", &keys[0], "1"]).is_error("MISCONF"));
    assert_eq!(proxy.client().call(["SET", &keys[1], "1"]), "OK");
    assert_eq!(proxy.client().pipeline(["HELLO 3", &format!("GET {}", keys[1])])[1], "1");
    proxy.client().call(["SET", &keys[0], "1"]).assert_error("MISCONF");
}

#[test]
fn a_frozen_first_shard_keeps_out_no_new_client_and_swallows_no_message() {
    let cluster = tolerant().replicas(0).node_timeout(Duration::from_secs(600)).start();
    let proxy = cluster.proxy().group("hold", "1h").start();
    let key = cluster.key_on(1, "key");
    let (mut subscriber, mut publisher) = (proxy.client(), proxy.client());
    subscriber.call("SUBSCRIBE news");
    assert_eq!(publisher.call("PUBLISH news before"), 1);
    assert_eq!(subscriber.receive()[2], "before");
    cluster.nodes[0].freeze();
    assert_eq!(proxy.client().call(["SET", &key, "1"]), "OK");
    assert_eq!(
        proxy.client().pipeline(["HELLO 3", "INFO", "SELECT 0", &format!("GET {key}")])[3],
        "1"
    );
    wait_until("the shard to be missed", || !proxy.is_ready());
    for number in 0..10 {
        assert_eq!(publisher.call(format!("PUBLISH news {number}")), 1);
        assert_eq!(subscriber.receive()[2].int(), number);
    }
}

#[test]
fn a_shard_that_is_long_dead_fails_at_once_and_nothing_is_half_done() {
    let mut cluster = tolerant().replicas(0).start();
    let proxy = cluster.proxy().group("hold", "1s").start();
    let (keys, mut client) = (key_on_each_shard(&cluster), proxy.client());
    cluster.nodes[2].kill();
    client.call(["GET", &keys[2]]).assert_error("MASTERDOWN");
    // Were each to wait for `hold`, these would outlast the client's time-out many times over.
    (0..1000).for_each(|_| client.call(["GET", &keys[2]]).assert_error("MASTERDOWN"));
    client.call("ACL SETUSER half on").assert_error("MASTERDOWN");
    client.call("CONFIG SET maxmemory-samples 9").assert_error("MASTERDOWN");
    assert!(cluster.nodes[0].call("ACL GETUSER half").is_null());
    assert_eq!(cluster.nodes[0].call("CONFIG GET maxmemory-samples")[1], "5");
}

#[test]
fn a_change_of_users_reaches_every_node_or_says_that_it_did_not() {
    let mut cluster = Cluster::builder().node_config("user app on >pw ~* +@all").start();
    let proxy = cluster.proxy().start();
    let mut client = proxy.client();
    let replicas_up = || {
        let replicas = super::shards(&proxy)
            .into_iter()
            .flat_map(|shard| shard["replicas"].as_array().unwrap().clone());
        replicas.filter(|replica| replica["up"] == true).count()
    };
    wait_until("the replicas to be known", || replicas_up() == 3);
    assert_eq!(client.call("ACL DELUSER app"), 1);
    assert!(cluster.nodes.iter().all(|node| node.call("ACL GETUSER app").is_null()));
    cluster.nodes[5].kill();
    wait_until("the replica to be missed", || replicas_up() == 2);
    client.call("ACL SETUSER late on").assert_error("INDOUBT");
}

#[test]
fn a_scan_can_go_on_over_any_connection_to_any_proxy() {
    let cluster = Cluster::builder().replicas(2).start();
    let before = cluster.proxy().with_read_listen().start();
    // The first shard's lowest slot becomes the last shard's, which changes their order.
    cluster.move_slot(0, 2);
    cluster.wait_settled();
    let after = cluster.proxy().with_read_listen().start();
    let keys: BTreeSet<String> = (0..300).map(|number| format!("key:{number}")).collect();
    before.client().pipeline(keys.iter().map(|key| format!("SET {key} 1")));
    for proxy in [&before, &after] {
        wait_until("the proxies to agree", || {
            let shards = super::shards(proxy);
            let online = shards.iter().flat_map(|shard| shard["replicas"].as_array().unwrap());
            let owner = shards.iter().find(|shard| shard["slots"][0][0] == 0).unwrap();
            online.filter(|replica| replica["state"] == "online").count() == 6
                && owner["slots"][0][1] == 0
        });
    }
    wait_until("the replicas to catch up", || {
        cluster.nodes.iter().map(|node| node.call("DBSIZE").int()).sum::<i64>() == 900
    });
    let pools = [
        [before.address(), after.address()],
        [before.read_address(), after.read_address()],
        [after.read_address(); 2],
    ];
    for pool in pools {
        let (mut clients, mut cursor, mut found) =
            (pool.map(Client::connect), "0".to_owned(), BTreeSet::new());
        for turn in 0.. {
            let page = clients[turn % 2].call(["SCAN", &cursor, "COUNT", "7"]);
            found.extend(page[1].items().iter().map(|key| key.text().to_owned()));
            cursor = page[0].text().to_owned();
            if cursor == "0" {
                break;
            }
        }
        assert_eq!(found, keys);
    }
    let mut client = after.client();
    assert_eq!(client.call("DBSIZE"), 300);
    assert!(client.call("INFO keyspace").text().contains("db0:keys=300,"));
}

#[test]
fn keys_and_routes_come_from_the_servers_key_specs_and_tips() {
    let cluster = Cluster::builder().replicas(0).start();
    let proxy = cluster.proxy().start();
    let (keys, mut client) = (key_on_each_shard(&cluster), proxy.client());
    let stray = format!("ZUNIONSTORE {} 1 {}", keys[0], keys[1]);
    let replies = client.pipeline(["MULTI", &stray, "EXEC"]);
    assert_eq!((replies[1].text(), cluster.nodes[0].calls("zunionstore")), ("QUEUED", 0));
    replies[2].assert_error("CROSSSLOT");
    assert_eq!(client.call("MEMORY PURGE"), "OK");
    assert!(cluster.nodes.iter().all(|node| node.calls("memory|purge") == 1));
}
