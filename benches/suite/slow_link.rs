//! How long one huge reply keeps another client waiting, where the network is the bottleneck.

use std::io::Read;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::report::{Table, figure, median};
use crate::support::{Client, Network, ProxyConfig, Server};

const SIZE: usize = 50_000_000;
const ROUNDS: usize = 5;

pub fn run() {
    Network::run(1, |network| {
        let server = Server::builder().host(network.host(0)).start();
        server.call(format!("SETRANGE large {} x", SIZE - 1));
        network.throttle(0, "1gbit");
        let round = |_| {
            let proxy = ProxyConfig::observer([server.address()]).top("threads", 1).start();
            [server.address(), proxy.address(), proxy.address()].map(longest_wait_millis)
        };
        let rounds: Vec<[f64; 3]> = (0..ROUNDS).map(round).collect();
        let mut table = Table::new(&["Another client's longest wait", "Median ms", "Worst ms"]);
        for (index, name) in ["direct", "proxy, the first time", "proxy, again"].iter().enumerate()
        {
            let waits = || rounds.iter().map(|round| round[index]);
            let worst = waits().fold(0.0, f64::max);
            table.add(vec![name.to_string(), figure(median(waits())), figure(worst)]);
        }
        table.print();
    });
}

fn longest_wait_millis(address: SocketAddr) -> f64 {
    let [mut hog, mut other] = [(); 2].map(|()| Client::connect(address));
    assert_eq!([hog.call("PING"), other.call("PING")], ["PONG"; 2]);
    std::thread::scope(|scope| {
        let transfer = scope.spawn(|| {
            let mut reply = vec![0; format!("${SIZE}\r\n\r\n").len() + SIZE];
            hog.send("GET large");
            hog.stream().read_exact(&mut reply).expect("read the value");
        });
        let mut longest = Duration::ZERO;
        while !transfer.is_finished() {
            let sent = Instant::now();
            assert!(other.call("GET small").is_null());
            longest = longest.max(sent.elapsed());
            std::thread::sleep(Duration::from_millis(1));
        }
        longest.as_secs_f64() * 1e3
    })
}
