use super::{Load, key_on_each_shard, master_addresses, shards};
use crate::ops::pki::Pki;
use crate::support::{Cluster, ProxyConfig, Server, free_address, slot_of, wait_until};

#[test]
fn a_master_joins_takes_a_slot_and_leaves_under_load() {
    let mut cluster = Cluster::start();
    let proxy = cluster.proxy().start();
    let keys = key_on_each_shard(&cluster);
    let slot = slot_of(&keys[0]);
    let load = Load::start(&proxy, keys);

    let newcomer = cluster.add_node(None);
    cluster.move_slot(slot, newcomer);
    wait_until("writes to reach the new master", || cluster.nodes[newcomer].calls("rpush") > 10);
    assert_eq!(master_addresses(&proxy)[3], cluster.nodes[newcomer].address().to_string());

    cluster.wait_settled();
    cluster.move_slot(slot, 1);
    cluster.wait_settled();
    load.wait_for_progress();
    let gone = cluster.nodes[newcomer].address().to_string();
    load.finish().assert_flawless();
    cluster.remove_node(newcomer);
    wait_until("the node to be forgotten", || !format!("{:?}", shards(&proxy)).contains(&gone));
    assert_eq!(proxy.client().call("DBSIZE"), 3);
}

#[test]
fn nodes_are_followed_to_new_addresses_after_the_only_seed_is_gone() {
    let mut cluster = Cluster::builder().replicas(0).start();
    let proxy = cluster.proxy().group("hold", "60s").start();
    let keys = key_on_each_shard(&cluster);
    let mut client = proxy.client();
    keys.iter().for_each(|key| assert_eq!(client.call(["SET", key, key]), "OK"));
    for (node, key) in keys.iter().enumerate() {
        cluster.readdress(node);
        assert_eq!(client.call(["GET", key]), key.as_str());
    }
    let addresses = Vec::from_iter(cluster.nodes.iter().map(|it| it.address().to_string()));
    assert_eq!(master_addresses(&proxy), addresses);
}

#[test]
fn a_replica_is_seed_enough_and_useless_seeds_are_named() {
    let (cluster, plain) = (Cluster::start(), Server::start());
    let proxy =
        ProxyConfig::cluster([free_address(), plain.address(), cluster.nodes[4].address()]).start();
    assert_eq!(proxy.client().call("MSET a 1 b 2 c 3"), "OK");
    proxy.wait_for_log("cluster support disabled");
    proxy.wait_for_log("refuses connections");
}

#[test]
fn monitoring_needs_four_commands_and_announced_names_are_followed() {
    let cluster = Cluster::builder()
        .node_config("user watcher on >secret +info +command +cluster|myid +cluster|nodes")
        .node_config(
            "cluster-announce-hostname localhost\ncluster-preferred-endpoint-type hostname",
        )
        .start();
    let config = cluster.proxy().group("username", "watcher");
    let proxy = config.clone().group("password", "mistaken").start_unready();
    proxy.wait_for_log("refused the username and password");
    assert!(!proxy.log().contains("mistaken"));
    drop(proxy);

    let proxy = config.group("password", "secret").start();
    let keys = key_on_each_shard(&cluster);
    let slot = slot_of(&keys[0]);
    let load = Load::start(&proxy, keys);
    cluster.move_slot(slot, 1);
    load.finish().assert_flawless();
    assert_eq!(
        master_addresses(&proxy)[1],
        format!("localhost:{}", cluster.nodes[1].address().port())
    );
}

#[test]
fn a_cluster_is_followed_over_mutual_tls() {
    let pki = Pki::new();
    let addresses = [free_address(), free_address()];
    let nodes = addresses.map(|address| {
        let node = Server::builder().config(pki.redis_config(address.port()));
        node.config("cluster-enabled yes\ntls-cluster yes").start()
    });
    assert_eq!(nodes[0].call("CLUSTER ADDSLOTSRANGE 0 8191"), "OK");
    assert_eq!(nodes[1].call("CLUSTER ADDSLOTSRANGE 8192 16383"), "OK");
    assert_eq!(nodes[0].call(format!("CLUSTER MEET 127.0.0.1 {}", addresses[1].port())), "OK");

    let proxy =
        ProxyConfig::cluster([addresses[0]]).group("connect-tls", pki.connect_tls()).start();
    assert_eq!(proxy.client().call("MSET a 1 b 2"), "OK");
    assert_eq!(nodes.each_ref().map(|node| node.call("DBSIZE")), [1, 1]);
    assert_eq!(master_addresses(&proxy), addresses.map(|it| it.to_string()));
}
