//! One process with many groups.

use super::*;
use crate::support::{Server, free_address};

const GROUPS: usize = 6;

fn peer_of_all(groups: &[[Server; 2]]) -> (Proxy, Vec<SocketAddr>) {
    let mut config = format!(
        "threads = 1\n[admin]\nlisten = '{}'\n\
         [sentinel]\nrole = 'peer'\nlisten = '{}'\nstate-file = 'proxy.state'\n",
        free_address(),
        free_address()
    );
    let ports: Vec<SocketAddr> = groups.iter().map(|_| free_address()).collect();
    for (index, ([master, _], port)) in groups.iter().zip(&ports).enumerate() {
        let seed = master.address();
        config +=
            &format!("[[master]]\nname = 'g{index}'\nlisten = '{port}'\nnodes = ['{seed}']\n");
    }
    (Proxy::start(&config), ports)
}

#[test]
fn one_pair_of_connections_to_a_voter_serves_every_group_and_their_elections() {
    let pair = |_| {
        let master = Server::start();
        let replica = Server::builder().replica_of(master.address()).start();
        [master, replica]
    };
    let mut groups: Vec<[Server; 2]> = (0..GROUPS).map(pair).collect();
    wait_until("the replicas", || {
        groups.iter().all(|[master, replica]| replica.follows(master.address()))
    });
    let mut peers = [(); 3].map(|()| peer_of_all(&groups));
    let all_can_fail_over = |peer: &Proxy| {
        let mut port = peer.sentinel_client();
        (0..GROUPS).all(|index| {
            format!("{:?}", port.call(format!("SENTINEL CKQUORUM g{index}")))
                .contains("OK 3 usable")
        })
    };
    wait_until("the peers to meet", || peers.iter().all(|(peer, _)| all_can_fail_over(peer)));
    wait_until("two connections from each of the others", || {
        peers[0].0.sentinel_client().call("CLIENT LIST").text().matches("name=sentinel-").count()
            == 4
    });

    peers[2].0.restart();
    groups[..GROUPS / 2].iter_mut().for_each(|[master, _]| master.kill());
    for (index, [master, replica]) in groups.iter().enumerate() {
        for (count, (_, ports)) in (1..).zip(&peers) {
            assert_eq!(Client::connect(ports[index]).call("INCR counter"), count);
        }
        assert!(if master.is_running() { master } else { replica }.is_master());
    }
}
