//! Ten failovers in a row, in each mix of peers and stock Sentinels.

use super::*;
use crate::support::Flavor;

/// Every voter must end each round naming the same master, at a higher epoch than before.
fn fail_over(mut fleet: Fleet, rounds: i64) -> Fleet {
    let mut clients: Vec<Client> = fleet.peers.iter().map(Proxy::client).collect();
    let mut last_epoch = 0;
    for round in 1..=rounds {
        for client in &mut clients {
            assert_eq!(client.call("GET round").is_null(), round == 1);
        }
        assert_eq!(clients[0].call("INCR round"), round);
        fleet.wait_replicated();
        let old = fleet.kill_master();
        assert_ne!(fleet.master_index(), old);
        fleet.rejoin(old);

        let mut voters = fleet.voter_clients();
        last_epoch = crate::support::wait_for("one config epoch", || {
            let mut epochs = (voters.iter_mut())
                .map(|voter| voter.call(["SENTINEL", "MASTER", MASTER_NAME])["config-epoch"].int());
            let first = epochs.next()?;
            (first > last_epoch && epochs.all(|epoch| epoch == first)).then_some(first)
        });
    }
    fleet
}

fn mixed(peers: usize, stock: &[Flavor]) -> FleetBuilder {
    // After a switch, a stock Sentinel can take 1.1 s to dial the new master.
    let builder = Fleet::builder().down_after(Duration::from_millis(1400));
    let builder = builder.peers(peers).flavor(stock[0]).group("hold", "60s");
    stock.iter().copied().fold(builder, FleetBuilder::stock_sentinel)
}

/// Our peers only vote, so a stock Sentinel has to lead.
fn led_by_stock(builder: FleetBuilder, rounds: i64) {
    let fleet = fail_over(
        builder.quorum(1).group("down-after", NEVER).group("fast-failover", false).start(),
        rounds,
    );
    assert!(fleet.peers.iter().all(|peer| !peer.log().contains("+elected-leader")));
}

#[test]
fn three_peers_on_valkey() {
    fail_over(three_peers().flavor(Flavor::Valkey9).group("ack-replicas", 1).start(), 10);
}

#[test]
fn two_peers_and_redis_7() {
    fail_over(mixed(2, &[Flavor::Redis7]).start(), 10);
}

#[test]
fn one_peer_with_redis_6_and_valkey() {
    fail_over(mixed(1, &[Flavor::Redis6, Flavor::Valkey9]).start(), 10);
}

#[test]
fn valkey_leads_two_peers() {
    led_by_stock(mixed(2, &[Flavor::Valkey9]), 1);
}

#[test]
fn redis_6_leads_two_peers() {
    led_by_stock(mixed(2, &[Flavor::Redis6]), 1);
}

#[test]
#[ignore = "takes several minutes"]
fn long_every_mix_whoever_leads() {
    for flavor in [Flavor::Redis6, Flavor::Redis7, Flavor::Valkey9] {
        fail_over(three_peers().flavor(flavor).start(), 10);
        fail_over(mixed(2, &[flavor]).start(), 10);
        fail_over(mixed(1, &[flavor, flavor]).start(), 10);
        led_by_stock(mixed(2, &[flavor]), 10);
    }
}
