//! The same questions, asked of a Redis Cluster.

use super::*;

#[test]
fn a_sound_cluster_gives_no_finding_until_it_is_harmed() {
    let placement = [0, 1, 2, 1, 2, 0].map(|host| hosts()[host].clone()).into();
    let builder = Cluster::builder().replicas(1).node_hosts(placement).node_config("save 3600 1");
    let mut cluster = builder.node_timeout(Duration::from_secs(8)).start();
    let config = ProxyConfig::cluster([cluster.nodes[0].address()]);
    examine(&config)
        .has_only(&[])
        .says("reach", "6 of 6 nodes")
        .says("failover", "would succeed now in each of 3 shards")
        .says("hosts", "no single host")
        .says("cut", "about 8s");

    cluster.nodes[1].call("CONFIG SET cluster-node-timeout 20000");
    cluster.nodes[5].kill();
    examine(&config)
        .has_only(&["unreachable", "failover", "settings-differ", "hold"])
        .has("fault failover", &[&cluster.nodes[2].address(), &"no replica in sync"])
        .has("warning settings-differ", &[&"from 8s to 20s"])
        .has("warning hold", &[&"25s"]);
    cluster.nodes[2].kill();
    examine(&config).has("fault no-master", &[&"slots", &"CLUSTER FAILOVER FORCE"]);
}

#[test]
fn a_cluster_on_too_few_hosts_or_with_too_few_masters_is_told_so() {
    let placement = [0, 0, 1, 2, 2, 1].map(|host| hosts()[host].clone()).into();
    let crowded = Cluster::builder().replicas(1).node_hosts(placement).start();
    examine(&crowded.proxy().group("ack-replicas", 1))
        .has("warning single-host", &[&"127.0.0.1", &"half of the masters"])
        .has("warning single-host", &[&"127.0.0.2", &"a master and all its replicas"])
        .has("warning too-few-replicas", &[&crowded.nodes[0].address()])
        .says("crash", "loses no acknowledged write")
        .says("restart", "ALL data");
    let small = Cluster::builder().shards(2).replicas(0).start();
    examine(&small.proxy()).has("fault failover", &[&"three or more masters"]);
}
