use std::collections::BTreeSet;

use super::key_on_each_shard;
use crate::support::{Client, Cluster, Flavor, Value, slot_of, wait_until};

fn scan_all(client: &mut Client) -> BTreeSet<String> {
    let (mut cursor, mut found) = ("0".to_owned(), BTreeSet::new());
    loop {
        let page = client.call(["SCAN", &cursor, "COUNT", "7"]);
        found.extend(page[1].items().iter().map(|key| key.text().to_owned()));
        cursor = page[0].text().parse::<u64>().unwrap().to_string();
        if cursor == "0" {
            return found;
        }
    }
}

#[test]
fn commands_for_every_shard_count_each_key_once_after_a_crash() {
    for flavor in Flavor::ALL {
        let mut cluster = Cluster::builder().flavor(flavor).start();
        let proxy = cluster.proxy().group("hold", "60s").start();
        let mut client = proxy.client();
        let keys: BTreeSet<String> = (0..100).map(|index| format!("key:{index}")).collect();
        keys.iter().for_each(|key| assert_eq!(client.call(["SET", key, "value"]), "OK"));
        let digest = client.call(["SCRIPT", "LOAD", "return redis.call('GET', KEYS[1])"]);
        let size = |node: usize| cluster.nodes[node].call("DBSIZE");
        wait_until("the replica to catch up", || size(4) == size(1));

        cluster.nodes[1].kill();
        assert_eq!(client.call("DBSIZE"), 100, "{flavor:?}");
        assert_eq!(client.call("KEYS *").items().len(), 100);
        assert_eq!(scan_all(&mut client), keys);
        for key in &keys {
            assert_eq!(client.call(["EVALSHA", digest.text(), "1", key]), "value");
        }

        cluster.nodes[1].restart();
        cluster.wait_settled();
        assert_eq!(client.call("FLUSHALL"), "OK");
        assert!(client.call("RANDOMKEY").is_null());
        wait_until("every node to be empty", || {
            cluster.nodes.iter().all(|it| it.call("DBSIZE") == 0)
        });
    }
}

#[test]
fn what_spans_slots_and_cannot_be_split_runs_nowhere() {
    let cluster = Cluster::builder().replicas(0).start();
    let proxy = cluster.proxy().start();
    let mut client = proxy.client();
    let [a, b, _] = &key_on_each_shard(&cluster)[..] else { unreachable!() };
    let neighbour = cluster.key_on(0, "neighbour");
    assert_ne!(slot_of(a), slot_of(&neighbour));
    for other in [b, &neighbour] {
        client.call(["MSETNX", a, "1", other, "2"]).assert_error("CROSSSLOT");
        client.call(["BLPOP", a, other, "0"]).assert_error("CROSSSLOT");
        client.call(["WATCH", a, other]).assert_error("CROSSSLOT");
        client
            .call(["EVAL", "redis.call('SET', KEYS[1], 1)", "2", a, other])
            .assert_error("CROSSSLOT");
        let replies = client.pipeline([
            "MULTI".into(),
            format!("SET {a} 1"),
            format!("SET {other} 2"),
            "EXEC".into(),
        ]);
        assert!(replies.iter().any(|it| it.is_error("CROSSSLOT")), "{replies:?}");
        assert!(matches!(replies[3], Value::Error(_)), "{replies:?}");
    }
    assert_eq!(client.call("DBSIZE"), 0);
    client.call("CLUSTER SLOTS").assert_error("ERR This instance has cluster support disabled");
    assert_eq!(client.info("cluster_enabled").unwrap(), "0");
}

#[test]
fn a_split_write_that_one_shard_cannot_take_is_sent_to_none() {
    let mut cluster =
        Cluster::builder().replicas(0).node_config("cluster-require-full-coverage no").start();
    let proxy = cluster.proxy().group("hold", "200ms").start();
    let keys = key_on_each_shard(&cluster);
    cluster.nodes[2].kill();
    wait_until("the proxy to miss the shard", || !proxy.is_ready());
    proxy.client().call(["MSET", &keys[0], "1", &keys[2], "2"]).assert_error("MASTERDOWN");
    assert_eq!(cluster.nodes[0].call("DBSIZE"), 0);
}

#[test]
fn a_script_that_keeps_a_master_busy_can_be_killed() {
    let cluster = Cluster::builder()
        .replicas(0)
        .node_timeout(std::time::Duration::from_secs(60))
        .node_config("lua-time-limit 50")
        .start();
    let proxy = cluster.proxy().start();
    let mut victim = proxy.client();
    victim.send(["EVAL", "while true do end", "1", &cluster.key_on(1, "key")]);
    cluster.nodes[1].wait_for_log("Slow script detected");
    assert_eq!(proxy.client().call("SCRIPT KILL"), "OK");
    victim.receive().assert_error("ERR Script killed");
}

#[test]
fn a_split_write_that_one_shard_refuses_is_in_doubt() {
    let cluster = Cluster::builder().replicas(0).start();
    let proxy = cluster.proxy().start();
    let keys = key_on_each_shard(&cluster);
    assert_eq!(cluster.nodes[2].call("CONFIG SET maxmemory 1"), "OK");
    let mut client = proxy.client();
    let reply = client.call(["MSET", &keys[0], "1", &keys[2], "2"]);
    assert!(reply.is_error("INDOUBT") && format!("{reply:?}").contains("OOM"), "{reply:?}");
    assert_eq!(client.call(["GET", &keys[0]]), "1");

    let script = "redis.call('INCR', KEYS[1]) return redis.error_reply('CLUSTERDOWN so to speak')";
    client.call(["EVAL", script, "1", &keys[0]]).assert_error("CLUSTERDOWN");
    assert_eq!(client.call(["GET", &keys[0]]), "2");
}

#[test]
fn a_split_command_reaches_each_node_in_one_write() {
    let cluster = Cluster::builder().replicas(0).start();
    let proxy = cluster.proxy().start();
    let (mut client, mut node) = (proxy.client(), cluster.nodes[0].client());
    let mut reads = || node.info("total_reads_processed").unwrap().parse::<u64>().unwrap();
    for command in ["MGET", "DEL"] {
        let request: Vec<String> =
            [command.to_owned()].into_iter().chain((0..100).map(|key| key.to_string())).collect();
        // The proxy's own polls are reads too, so some rounds have more.
        wait_until("a round with one read, beside that of INFO", || {
            let before = reads();
            client.call(request.clone());
            reads() == before + 2
        });
    }
}
