//! Unpipelined SETs and GETs from clients that connect before the clock starts.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use crate::front::Front;
use crate::load::{KEYS, Load, Sample};
use crate::report::percentile;
use crate::support::{Client, DEADLINE, Request};

/// With a `rate`, requests fall due in equal bursts this far apart, since epoll's time-outs are no
/// finer.
const TICK: Duration = Duration::from_millis(1);

/// Without a `rate`, each client sends its next request as soon as it has a reply.
pub fn measure(front: &Front, load: &Load, rate: Option<u32>, span: Duration) -> Sample {
    let mut generator = Generator::connect(front, load);
    let before = front.cpu_time();
    let started = Instant::now();
    let mut latencies = match rate {
        Some(rate) => generator.run_paced(rate, span),
        None => generator.run_closed(span),
    };
    let elapsed = started.elapsed();
    let spent = front.cpu_time() - before;
    let count = latencies.len() as f64;
    Sample {
        requests_per_second: count / elapsed.as_secs_f64(),
        p50_micros: percentile(&mut latencies, 0.5),
        p99_micros: percentile(&mut latencies, 0.99),
        cost_micros: spent.as_secs_f64() * 1e6 / count,
    }
}

struct Exchange {
    request: Vec<u8>,
    reply: Vec<u8>,
}

struct Connection {
    stream: TcpStream,
    exchange: usize,
    received: usize,
    since: Instant,
}

struct Generator {
    poll: Poll,
    events: Events,
    connections: Vec<Connection>,
    idle: VecDeque<usize>,
    exchanges: Vec<Exchange>,
    sent: usize,
    latencies_micros: Vec<f64>,
}

impl Generator {
    fn connect(front: &Front, load: &Load) -> Self {
        let value = "x".repeat(load.value_size);
        let exchanges: Vec<Exchange> = (0..KEYS)
            .flat_map(|key| {
                let set = (format!("SET key:{key:012} {value}"), "+OK\r\n".to_owned());
                let get =
                    (format!("GET key:{key:012}"), format!("${}\r\n{value}\r\n", value.len()));
                [set, get]
            })
            .map(|(request, reply)| Exchange { request: request.encode(), reply: reply.into() })
            .collect();
        let mut loader = Client::connect(front.address);
        for set in exchanges.iter().step_by(2) {
            loader.send_raw(&set.request);
            assert_eq!(loader.receive(), "OK");
        }

        let poll = Poll::new().expect("create an epoll instance");
        let connections = (0..load.clients).map(|index| {
            let mut client = Client::connect(front.address);
            assert!(client.call("GET probe").is_null());
            let stream = client.stream().try_clone().expect("take the socket");
            stream.set_nonblocking(true).expect("make the socket non-blocking");
            let mut stream = TcpStream::from_std(stream);
            poll.registry()
                .register(&mut stream, Token(index), Interest::READABLE)
                .expect("register");
            Connection { stream, exchange: 0, received: 0, since: Instant::now() }
        });
        Self {
            connections: connections.collect(),
            poll,
            events: Events::with_capacity(1024),
            idle: (0..load.clients).collect(),
            exchanges,
            sent: 0,
            latencies_micros: Vec::new(),
        }
    }

    fn run_closed(&mut self, span: Duration) -> Vec<f64> {
        let started = Instant::now();
        while started.elapsed() < span {
            while let Some(index) = self.idle.pop_front() {
                self.send(index, Instant::now());
            }
            self.receive(TICK);
        }
        self.finish()
    }

    /// A request's latency runs from when the generator saw it fall due, so the time that it waits
    /// for a free client counts, and a stalled front cannot hide by slowing the load down.
    fn run_paced(&mut self, rate: u32, span: Duration) -> Vec<f64> {
        let started = Instant::now();
        let mut waiting = VecDeque::new();
        while started.elapsed() < span || !waiting.is_empty() {
            assert!(started.elapsed() < span + DEADLINE, "the front cannot keep up");
            let now = Instant::now();
            let ticks = (now - started).min(span).div_duration_f64(TICK).floor();
            let due = (ticks * TICK.as_secs_f64() * f64::from(rate)) as usize;
            waiting.resize(due - self.sent, now);
            for _ in 0..waiting.len().min(self.idle.len()) {
                let (index, since) = self.idle.pop_front().zip(waiting.pop_front()).expect("both");
                self.send(index, since);
            }
            self.receive(TICK);
        }
        self.finish()
    }

    fn finish(&mut self) -> Vec<f64> {
        let started = Instant::now();
        while self.idle.len() < self.connections.len() {
            assert!(started.elapsed() < DEADLINE, "some requests were never answered");
            self.receive(TICK);
        }
        std::mem::take(&mut self.latencies_micros)
    }

    fn send(&mut self, index: usize, since: Instant) {
        let connection = &mut self.connections[index];
        connection.exchange = self.sent % self.exchanges.len();
        connection.received = 0;
        connection.since = since;
        connection.stream.write_all(&self.exchanges[connection.exchange].request).expect("send");
        self.sent += 1;
    }

    fn receive(&mut self, timeout: Duration) {
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return,
            outcome => outcome.expect("poll"),
        }
        let mut buffer = [0; 1024];
        for event in &self.events {
            let Token(index) = event.token();
            let connection = &mut self.connections[index];
            let length = match connection.stream.read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                outcome => outcome.expect("receive"),
            };
            let expected = &self.exchanges[connection.exchange].reply[connection.received..];
            let bytes = &buffer[..length];
            assert!(length > 0, "the front closed a connection");
            assert!(expected.starts_with(bytes), "a wrong reply: {}", bytes.escape_ascii());
            connection.received += length;
            if length == expected.len() {
                self.latencies_micros.push(connection.since.elapsed().as_secs_f64() * 1e6);
                self.idle.push_back(index);
            }
        }
    }
}
