//! What one client's large replies do to the latency of another.

use std::io::Read;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::report::Limit::AtMost;
use crate::report::{Targets, median, percentile};
use crate::support::{Client, ProxyConfig, Server};

const SIZE: usize = 8 << 20;

pub fn run(targets: &mut Targets) {
    let server = Server::start();
    server.call(format!("SETRANGE large {} x", SIZE - 1));
    let proxy = ProxyConfig::observer([server.address()]).top("threads", 1).start();
    let ratio = median((0..3).map(|_| {
        p99_beside_large_replies(proxy.address()) / p99_beside_large_replies(server.address())
    }));
    targets.add("p99 beside a client that reads 8 MiB values: proxy ÷ direct", ratio, AtMost(3.0));
}

fn p99_beside_large_replies(address: SocketAddr) -> f64 {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut client, mut reply) =
                (Client::connect(address), vec![0; format!("${SIZE}\r\n\r\n").len() + SIZE]);
            while !is_over.load(Relaxed) {
                client.send("GET large");
                client.stream().read_exact(&mut reply).expect("read the value");
            }
        });
        let (mut client, started, mut latencies) =
            (Client::connect(address), Instant::now(), Vec::new());
        while started.elapsed() < Duration::from_secs(2) {
            // Paced, or most samples would fall between two large replies.
            std::thread::sleep(Duration::from_millis(1));
            let sent = Instant::now();
            assert!(client.call("GET small").is_null());
            latencies.push(sent.elapsed().as_secs_f64());
        }
        is_over.store(true, Relaxed);
        percentile(&mut latencies, 0.99)
    })
}
