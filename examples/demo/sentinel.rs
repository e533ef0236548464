//! A crash, a freeze, a shutdown and a switchover, with three proxies as the only voters.

use std::collections::HashMap;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use crate::clients::Clients;
use crate::narration::{Timeline, heading, product};
use crate::support::{Flavor, Fleet, MASTER_NAME, Proxy, Signal};

/// The proxy's defaults, which the test harness would otherwise shorten.
const DOWN_AFTER: Duration = Duration::from_secs(5);
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(60);
const NAMES: [&str; 3] = ["A", "B", "C"];

pub fn run(flavor: Flavor, keep: bool) -> bool {
    heading("Starting a master, two replicas and three proxies. There is no other Sentinel.");
    let mut fleet = Fleet::builder()
        .flavor(flavor)
        .peers(NAMES.len())
        .down_after(DOWN_AFTER)
        .failover_timeout(FAILOVER_TIMEOUT)
        .group("min-replicas-to-write", 1)
        .group("ack-replicas", 1)
        .start();
    describe(&fleet);

    let unharmed =
        crash(&mut fleet) & freeze(&mut fleet) & shut_down(&mut fleet) & switch_over(&fleet);
    if keep {
        let port = fleet.peers[0].sentinel_address().port();
        let more = [
            format!("redis-cli -p {port} SENTINEL FAILOVER {MASTER_NAME}"),
            format!("kill -9 {}    # the master", fleet.master().pid()),
        ];
        crate::keep_running(&fleet.peers[0], &more);
    }
    unharmed
}

fn describe(fleet: &Fleet) {
    for node in &fleet.nodes {
        let role = if node.is_master() { "master" } else { "replica" };
        println!("  {role:8} {}  {}", node.address(), product(node));
    }
    for (name, peer) in NAMES.iter().zip(&fleet.peers) {
        println!("  proxy {name}  {}  votes on {}", peer.address(), peer.sentinel_address());
    }
    println!(
        "\n  Each proxy has ack-replicas = 1, min-replicas-to-write = 1 and the default timers."
    );
    println!(
        "  So a master that has exited is replaced at once, and a silent one after {DOWN_AFTER:?}."
    );
    println!("  One plain client writes through each, with no retries and no Sentinel support.");
}

fn start_clients(fleet: &Fleet) -> Clients {
    let key = |name: &str| format!("numbers:{name}");
    let targets = NAMES.iter().zip(&fleet.peers).map(|(name, peer)| (key(name), peer.address()));
    Clients::start(&targets.collect::<Vec<_>>())
}

fn crash(fleet: &mut Fleet) -> bool {
    heading("1. The master crashes");
    lose_master(fleet, "kill -9", Signal::KILL)
}

fn freeze(fleet: &mut Fleet) -> bool {
    heading("2. The master goes silent, as when its host dies");
    lose_master(fleet, "SIGSTOP", Signal::STOP)
}

fn shut_down(fleet: &mut Fleet) -> bool {
    heading("3. The master is shut down, as for an upgrade");
    lose_master(fleet, "SIGTERM", Signal::TERM)
}

fn lose_master(fleet: &mut Fleet, how: &str, signal: Signal) -> bool {
    let (clients, events) = (start_clients(fleet), listen(&fleet.peers));
    let old = fleet.master_index();
    let mut timeline = Timeline::begin(format!("{how} to {}", fleet.nodes[old].address()));
    fleet.nodes[old].signal(signal);
    if signal != Signal::STOP {
        fleet.nodes[old].wait_for_exit();
    }
    let outcome = clients.stop();

    let began = timeline.began;
    tell(&mut timeline, &events);
    timeline.add(outcome.resumed(began), "every client is writing again".to_owned());
    timeline.print();
    outcome.print(began);

    if signal == Signal::STOP {
        fleet.nodes[old].kill();
    }
    fleet.rejoin(old);
    println!("\n  The demo has restarted {} as a replica.", fleet.nodes[old].address());
    outcome.is_orderly() && outcome.lost() == 0
}

fn switch_over(fleet: &Fleet) -> bool {
    heading("4. An operator moves the master");
    let (clients, events) = (start_clients(fleet), listen(&fleet.peers));
    let mut timeline = Timeline::begin(format!("SENTINEL FAILOVER {MASTER_NAME} WAIT, to proxy A"));
    fleet.switch_over();
    let outcome = clients.stop();

    let began = timeline.began;
    tell(&mut timeline, &events);
    timeline.print();
    outcome.print(began);
    outcome.is_flawless()
}

struct Event {
    at: Instant,
    proxy: &'static str,
    channel: String,
    payload: String,
}

/// Subscribes to the events that the proxies publish, which are stock Sentinel's.
fn listen(peers: &[Proxy]) -> Receiver<Event> {
    let (sender, events) = mpsc::channel();
    for (proxy, peer) in NAMES.into_iter().zip(peers) {
        let (mut subscriber, sender) = (peer.sentinel_client(), sender.clone());
        subscriber.call("PSUBSCRIBE *");
        thread::spawn(move || {
            while let Ok(message) = subscriber.try_receive() {
                let [channel, payload] = [2, 3].map(|index| message[index].text().to_owned());
                if sender.send(Event { at: Instant::now(), proxy, channel, payload }).is_err() {
                    return;
                }
            }
        });
    }
    events
}

/// Adds each step up to the promotion, when the first proxy takes it. Of several attempts, it tells
/// the one that succeeded.
fn tell(timeline: &mut Timeline, events: &Receiver<Event>) {
    let mut steps = HashMap::new();
    for Event { at, proxy, channel, payload } in events.try_iter() {
        if steps.contains_key("+promoted-slave") && channel != "+switch-master" {
            continue;
        }
        let words: Vec<&str> = payload.split(' ').collect();
        let story = match (channel.as_str(), words.as_slice()) {
            ("+sdown", ["master", ..]) => {
                format!("proxy {proxy} finds the master down")
            }
            ("+odown", _) => "a quorum agrees that the master is down".to_owned(),
            ("+elected-leader", _) => format!("proxy {proxy} wins the election"),
            ("+selected-slave", [_, replica, ..]) => format!("it picks the replica {replica}"),
            ("+promoted-slave", [_, replica, ..]) => format!("{replica} is the master"),
            ("+switch-master", _) => format!("proxy {proxy} announces the new master"),
            _ => continue,
        };
        if matches!(channel.as_str(), "+elected-leader" | "+selected-slave") {
            steps.remove(&channel);
        }
        steps.entry(channel).or_insert((at, story));
    }
    steps.into_values().for_each(|(at, story)| timeline.add(at, story));
}
