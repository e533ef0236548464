//! The proxy in front of a real six-node Redis Cluster, with clients that know nothing of it.

mod commands;
mod failover;
mod membership;
mod pubsub;
mod replicas;
mod resharding;
mod shards;

use std::time::Duration;

use crate::chaos::checker::{Report, check};
use crate::chaos::writer::{Workload, Writer, read_lists};
use crate::support::{Cluster, Proxy};

/// Two clients that pipeline appends, transactions and scripts to the same keys.
struct Load<'a> {
    proxy: &'a Proxy,
    keys: Vec<String>,
    writers: [Writer; 2],
}

impl<'a> Load<'a> {
    fn start(proxy: &'a Proxy, keys: Vec<String>) -> Self {
        let start = |seed| {
            let workload = Workload::mixed(&keys, Duration::from_millis(2), seed);
            workload.start(&seed.to_string(), proxy.address())
        };
        let load = Self { proxy, writers: [1, 2].map(start), keys };
        load.wait_for_progress();
        load
    }

    fn wait_for_progress(&self) {
        self.writers.iter().for_each(|writer| writer.wait_for_more(20));
    }

    fn finish(self) -> Report {
        self.wait_for_progress();
        let writes = self.writers.into_iter().flat_map(Writer::finish).collect();
        check(writes, &read_lists(&mut self.proxy.client(), &self.keys))
    }
}

fn key_on_each_shard(cluster: &Cluster) -> Vec<String> {
    (0..3).map(|shard| cluster.key_on(shard, "key")).collect()
}

/// What `/status` says of each shard.
fn shards(proxy: &Proxy) -> Vec<serde_json::Value> {
    proxy.status()["groups"][0]["shards"].as_array().expect("shards in the status").clone()
}

fn master_addresses(proxy: &Proxy) -> Vec<String> {
    shards(proxy).iter().map(|it| it["master"]["address"].as_str().unwrap().to_owned()).collect()
}
