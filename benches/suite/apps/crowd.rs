//! Clients that each repeat one exchange, and wait for every reply.

use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use crate::support::{DEADLINE, Request};

/// What is sent in one write, and how the replies to it end.
pub struct Step {
    request: Vec<u8>,
    ending: &'static [u8],
}

impl Step {
    pub fn new(requests: impl IntoIterator<Item = impl Request>, ending: &'static str) -> Self {
        Self {
            request: requests.into_iter().flat_map(|request| request.encode()).collect(),
            ending: ending.as_bytes(),
        }
    }
}

pub struct Exchange {
    pub name: &'static str,
    /// By the client's number.
    pub steps: fn(usize) -> Vec<Step>,
    /// Each exchange has a connection of its own.
    pub reconnects: bool,
}

struct Member {
    stream: TcpStream,
    steps: Vec<Step>,
    next: usize,
    received: Vec<u8>,
}

pub struct Crowd {
    poll: Poll,
    address: SocketAddr,
    members: Vec<Member>,
    reconnects: bool,
}

fn connect(poll: &Poll, address: SocketAddr, number: usize) -> TcpStream {
    let stream = std::net::TcpStream::connect(address).expect("connect");
    stream.set_nodelay(true).and_then(|()| stream.set_nonblocking(true)).expect("set options");
    let mut stream = TcpStream::from_std(stream);
    poll.registry().register(&mut stream, Token(number), Interest::READABLE).expect("register");
    stream
}

impl Crowd {
    pub fn gather(address: SocketAddr, clients: usize, exchange: &Exchange) -> Self {
        let poll = Poll::new().expect("create an epoll instance");
        let member = |number: usize| Member {
            stream: connect(&poll, address, number),
            steps: (exchange.steps)(number),
            next: 0,
            received: Vec::new(),
        };
        Self {
            members: (0..clients).map(member).collect(),
            poll,
            address,
            reconnects: exchange.reconnects,
        }
    }

    /// Returns how many exchanges were completed. An error reply ends the benchmark.
    pub fn run(&mut self, span: Duration) -> usize {
        let (started, mut events, mut buffer) =
            (Instant::now(), Events::with_capacity(1024), [0; 16 << 10]);
        let (mut completed, mut busy) = (0, self.members.len());
        self.members.iter_mut().for_each(Member::send);
        while busy > 0 {
            assert!(started.elapsed() < span + DEADLINE, "some requests were never answered");
            let _interrupted = self.poll.poll(&mut events, Some(span));
            for Token(number) in events.iter().map(|event| event.token()) {
                let member = &mut self.members[number];
                if !member.receive(&mut buffer) {
                    continue;
                }
                if member.next == 0 {
                    completed += 1;
                    if self.reconnects {
                        member.stream = connect(&self.poll, self.address, number);
                    }
                }
                if member.next == 0 && started.elapsed() >= span {
                    busy -= 1
                } else {
                    member.send()
                }
            }
        }
        completed
    }
}

impl Member {
    fn send(&mut self) {
        self.stream.write_all(&self.steps[self.next].request).expect("send");
    }

    /// Returns whether the step is over.
    fn receive(&mut self, buffer: &mut [u8]) -> bool {
        match self.stream.read(buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
            Ok(length @ 1..) => self.received.extend_from_slice(&buffer[..length]),
            outcome => panic!("the front closed a connection: {outcome:?}"),
        }
        let is_error = |line: &[u8]| line.starts_with(b"-");
        assert!(
            !self.received.split(|&byte| byte == b'\n').any(is_error),
            "{}",
            self.received.escape_ascii()
        );
        let is_over = self.received.ends_with(self.steps[self.next].ending);
        if is_over {
            self.received.clear();
            self.next = (self.next + 1) % self.steps.len();
        }
        is_over
    }
}
