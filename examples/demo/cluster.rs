//! A resharding, a planned failover and a crash in a Redis Cluster, behind one plain address.

use std::time::{Duration, Instant};

use crate::clients::Clients;
use crate::narration::{Timeline, heading, product};
use crate::support::{Cluster, Flavor, Proxy, slot_of};

const SHARDS: usize = 3;
const NODE_TIMEOUT: Duration = Duration::from_secs(1);

struct Scene {
    cluster: Cluster,
    proxy: Proxy,
    /// One on each shard.
    keys: Vec<String>,
}

pub fn run(flavor: Flavor, keep: bool) -> bool {
    heading("Starting a Redis Cluster of three masters and three replicas, and one proxy.");
    let cluster =
        Cluster::builder().flavor(flavor).shards(SHARDS).node_timeout(NODE_TIMEOUT).start();
    let proxy = cluster.proxy().start();
    let keys = (0..SHARDS).map(|shard| cluster.key_on(shard, "numbers")).collect();
    let mut scene = Scene { cluster, proxy, keys };
    scene.describe();

    let unharmed = scene.span_shards() & scene.reshard() & scene.fail_over() & scene.crash();
    if keep {
        crate::keep_running(&scene.proxy, &[]);
    }
    unharmed
}

impl Scene {
    fn describe(&self) {
        let nodes = &self.cluster.nodes;
        for shard in 0..SHARDS {
            let slots = self.cluster.first_slots(shard);
            let (master, replica) = (&nodes[shard], nodes[shard + SHARDS].address());
            let range = format!("{}-{}", slots.start, slots.end - 1);
            println!(
                "  slots {range:11}  {}  replica {replica}  {}",
                master.address(),
                product(master)
            );
        }
        println!("  proxy              {}", self.proxy.address());
        println!(
            "\n  cluster-node-timeout is {NODE_TIMEOUT:?} here, and 15s by default. A crash takes about that long."
        );
        println!(
            "  One plain client writes to each shard, with no retries and no Cluster support."
        );
    }

    fn span_shards(&self) -> bool {
        heading("1. It looks like one Redis");
        let [a, b, c] = [0, 1, 2].map(|shard| self.cluster.key_on(shard, "fruit"));
        let (mset, mget) =
            (format!("MSET {a} apple {b} banana {c} cherry"), format!("MGET {a} {b} {c}"));
        println!("  {mset}");
        println!("    to a node:     {:?}", self.cluster.nodes[0].call(&mset));
        let mut client = self.proxy.client();
        println!("    to the proxy:  {:?}", client.call(&mset));
        let values = client.call(&mget);
        println!("  {mget}\n    to the proxy:  {values:?}");
        values == ["apple", "banana", "cherry"]
    }

    fn reshard(&self) -> bool {
        heading("2. A slot moves to another shard and back, while it is being written to");
        let clients = self.start_clients();
        let slot = slot_of(&self.keys[0]);
        let mut timeline = Timeline::begin(format!("slot {slot} starts to migrate"));
        for shard in [1, 0] {
            self.cluster.move_slot(slot, shard);
            timeline
                .add(Instant::now(), format!("{} owns it", self.cluster.nodes[shard].address()));
        }
        conclude_planned(timeline, clients)
    }

    fn fail_over(&self) -> bool {
        heading("3. An operator promotes a replica");
        let clients = self.start_clients();
        let replica = 1 + SHARDS;
        let address = self.cluster.nodes[replica].address();
        let mut timeline = Timeline::begin(format!("CLUSTER FAILOVER, to {address}"));
        self.cluster.fail_over_to(replica);
        timeline.add(Instant::now(), format!("{address} is a master"));
        self.cluster.wait_settled();
        conclude_planned(timeline, clients)
    }

    /// Replication is asynchronous here, so a lost write is reported but is no fault of the proxy.
    fn crash(&mut self) -> bool {
        heading("4. A master crashes");
        let clients = self.start_clients();
        let victim = &mut self.cluster.nodes[2];
        let mut timeline = Timeline::begin(format!("kill -9 of {}", victim.address()));
        victim.kill();
        let heir = self.cluster.nodes[self.cluster.owner(slot_of(&self.keys[2]))].address();
        timeline.add(Instant::now(), format!("the Cluster has elected {heir}"));
        let outcome = clients.stop();

        let began = timeline.began;
        timeline.add(outcome.resumed(began), "the shard's client is writing again".to_owned());
        timeline.print();
        outcome.print(began);
        let others = outcome.logs[..2].iter().map(|log| log.longest_gap(began).as_millis()).max();
        println!("  {:>6} ms  longest wait on the other two shards", others.unwrap_or_default());
        outcome.is_orderly()
    }

    fn start_clients(&self) -> Clients {
        let targets = self.keys.iter().map(|key| (key.clone(), self.proxy.address()));
        Clients::start(&targets.collect::<Vec<_>>())
    }
}

fn conclude_planned(timeline: Timeline, clients: Clients) -> bool {
    let (began, outcome) = (timeline.began, clients.stop());
    timeline.print();
    outcome.print(began);
    outcome.is_flawless()
}
