//! The control plane of Sentinel groups, against real servers and stock Sentinels.

mod access;
mod evidence;
mod fast_failover;
mod handover;
mod identity;
mod last_release;
mod leading;
mod many_groups;
mod mixed_fleets;
mod names;
mod port;
mod restarts;
mod routing;
mod state_file;
mod strangers;
mod switchover;
mod voting;
mod way_out;
mod write_safety;

use std::net::SocketAddr;
use std::time::Duration;

use crate::support::{Client, Fleet, FleetBuilder, MASTER_NAME, Proxy, Value, wait_until};

/// Without stock Sentinels, nothing needs a longer one.
const QUICK: Duration = Duration::from_millis(400);
/// A voter with this `down-after`, and without `fast-failover`, votes, but never stands.
const NEVER: &str = "1h";

fn three_peers() -> FleetBuilder {
    Fleet::builder().peers(3).down_after(QUICK)
}

/// No failover happens for silence, or for an exit.
fn patient() -> FleetBuilder {
    Fleet::builder().down_after(Duration::from_secs(60)).group("fast-failover", false)
}

fn switch_to(proxy: &Proxy, node: SocketAddr) -> Value {
    let command = format!("SENTINEL FAILOVER {MASTER_NAME} TO {} {} WAIT", node.ip(), node.port());
    proxy.sentinel_client().call(command)
}

fn made_up_id(digit: char) -> String {
    digit.to_string().repeat(40)
}

fn master_record(proxy: &Proxy) -> Value {
    proxy.sentinel_client().call(["SENTINEL", "MASTER", MASTER_NAME])
}

fn ask_vote(voter: &mut Client, master: SocketAddr, epoch: u64, candidate: &str) -> Value {
    let (ip, port) = (master.ip(), master.port());
    voter.call(format!("SENTINEL is-master-down-by-addr {ip} {port} {epoch} {candidate}"))
}

/// The port of the server that a new client of `proxy` reaches.
fn routed_port(proxy: &Proxy) -> u16 {
    proxy.client().info("tcp_port").expect("a port in INFO").parse().unwrap()
}

fn wait_routed_to(proxy: &Proxy, node: SocketAddr) {
    wait_until("the route to move", || routed_port(proxy) == node.port());
}

fn listen_to_events(mut voter: Client) -> Client {
    assert_eq!(voter.call("PSUBSCRIBE *")[0], "psubscribe");
    voter
}

/// Each event's channel and payload, up to and including `last`.
fn events_until(listener: &mut Client, last: &str) -> Vec<(String, String)> {
    let mut events: Vec<(String, String)> = Vec::new();
    while events.last().is_none_or(|(channel, _)| channel != last) {
        let message = listener.receive();
        events.push((message[2].text().to_owned(), message[3].text().to_owned()));
    }
    events
}
