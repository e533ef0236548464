//! Connections that keep their order, as TCP does, through delay, loss, cuts and resets.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr};

use super::checker::Violation;
use super::world::{Millis, Task, World};
use crate::net::Address;
use crate::sentinel::hello::Hello;
use crate::sentinel::monitor::{Event, LinkEvent, LinkId, LinkKind, Order, Reply, Request, Ticket};

/// A lost packet is sent again after about this long.
const RETRANSMISSION: Millis = 200;
/// Seeds from this port on lead to the servers in turn, and mean nothing to the fleet.
pub const FIRST_ALIAS: u16 = 100;
/// A seed that leads to any server.
pub const BALANCER: u16 = 200;

#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    pub longest_delay: Millis,
    /// In a thousand.
    pub loss: u32,
    pub duplication: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Dialling,
    Open,
    /// The far end is gone, and the near end has yet to learn it.
    Reset,
    Closed,
}

pub struct Connection {
    pub process: usize,
    pub link: LinkId,
    pub kind: LinkKind,
    /// A host: servers first, then processes.
    pub target: usize,
    port: u16,
    pub phase: Phase,
    /// The far end is waiting for its disk, and reads nothing meanwhile.
    pub awaited_vote: Option<u64>,
    requests: VecDeque<(Millis, Option<Request>)>,
    events: VecDeque<(Millis, Event)>,
}

impl World {
    pub fn is_path_open(&self, from: usize, to: usize) -> bool {
        self.cuts[from] & (1 << to) == 0 && self.is_running(from) && self.is_running(to)
    }

    fn arrival(&mut self) -> Millis {
        let Weather { longest_delay, loss, .. } = self.weather;
        let resent = if loss > 0 && self.rng.u32(..1000) < loss { RETRANSMISSION } else { 0 };
        self.now + 1 + self.rng.u64(..=longest_delay) + resent
    }

    pub fn server_at(&self, port: u16) -> Option<usize> {
        match port.checked_sub(FIRST_ALIAS) {
            Some(alias) => Some(usize::from(alias)).filter(|&server| server < self.stranger()),
            None => self.servers.iter().position(|server| server.port == port),
        }
    }

    /// An address that a server has left leads to the stranger's host, which refuses it.
    fn host_at(&mut self, port: u16) -> usize {
        let process = Some(usize::from(port) - 1)
            .filter(|host| (self.servers.len()..self.hosts()).contains(host));
        match port {
            BALANCER => self.rng.usize(..self.stranger()),
            _ => process.or(self.server_at(port)).unwrap_or(self.stranger()),
        }
    }

    pub fn dial(
        &mut self,
        process: usize,
        link: LinkId,
        kind: LinkKind,
        address: &Address,
    ) -> usize {
        let (target, phase) = (self.host_at(address.port), Phase::Dialling);
        let (requests, events, awaited_vote) = Default::default();
        self.connections.push(Connection {
            process,
            link,
            kind,
            target,
            port: address.port,
            phase,
            awaited_vote,
            requests,
            events,
        });
        let connection = self.connections.len() - 1;
        self.live_connections.push(connection);
        self.send(connection, None);
        connection
    }

    /// `None` is the packet that opens the connection.
    pub fn send(&mut self, connection: usize, request: Option<Request>) {
        if self.connections[connection].phase == Phase::Reset {
            return;
        }
        let at = self.arrival();
        self.connections[connection].requests.push_back((at, request));
        self.schedule(at, Task::Forward(connection));
    }

    pub fn send_back(&mut self, connection: usize, event: Event) {
        let at = self.arrival();
        self.connections[connection].events.push_back((at, event));
        self.schedule(at, Task::Backward(connection));
    }

    pub fn reply(&mut self, connection: usize, reply: Reply) {
        let link = self.connections[connection].link;
        self.send_back(connection, Event::Link(link, LinkEvent::Replied(reply)));
    }

    /// What has reached a frozen server's socket is still carried out when it wakes.
    pub fn close(&mut self, connection: usize) {
        let Connection { process, target, phase, .. } = self.connections[connection];
        let has_arrived = self.cuts[self.process_host(process)] & (1 << target) == 0;
        let pipe = &mut self.connections[connection];
        pipe.requests.retain(|(_, request)| {
            has_arrived && phase == Phase::Open && matches!(request, Some(Request::Order(_)))
        });
        pipe.events.clear();
        pipe.phase = Phase::Closed;
    }

    pub fn reset(&mut self, connection: usize) {
        let pipe = &mut self.connections[connection];
        pipe.requests.clear();
        if matches!(pipe.phase, Phase::Dialling | Phase::Open) {
            let (link, is_refused) =
                (pipe.link, pipe.phase == Phase::Dialling && self.crashed[pipe.target]);
            (pipe.phase, pipe.awaited_vote) = (Phase::Reset, None);
            self.send_back(
                connection,
                Event::Link(link, LinkEvent::Closed { trouble: Default::default(), is_refused }),
            );
        }
    }

    /// Holds up what is on its way back.
    pub fn delay_replies(&mut self, connection: usize, time: Millis) {
        let at = self.now + time;
        self.connections[connection].events.iter_mut().for_each(|(due, _)| *due = at);
        self.schedule(at, Task::Backward(connection));
    }

    /// After any change, whatever was held up gets another try.
    pub fn retry_all(&mut self) {
        let connections = &self.connections;
        let matters = |pipe: &Connection| pipe.phase != Phase::Closed || !pipe.requests.is_empty();
        self.live_connections.retain(|&index| matters(&connections[index]));
        for index in self.live_connections.clone() {
            if !self.connections[index].requests.is_empty() {
                self.schedule(self.now + 1, Task::Forward(index));
            }
            if !self.connections[index].events.is_empty() {
                self.schedule(self.now + 1, Task::Backward(index));
            }
        }
    }

    pub fn forward(&mut self, connection: usize) {
        let Connection { process, target, port, .. } = self.connections[connection];
        if self.cuts[self.process_host(process)] & (1 << target) != 0 || self.frozen[target] {
            return;
        }
        let has_left = port < FIRST_ALIAS
            && self.servers.get(target).is_some_and(|server| server.port != port);
        if self.crashed[target] || has_left {
            return self.reset(connection);
        }
        while self.connections[connection].awaited_vote.is_none()
            && let Some(request) = take_due(&mut self.connections[connection].requests, self.now)
        {
            self.checker.tally.messages += 1;
            match (request, target.checked_sub(self.servers.len())) {
                (None, _) => self.accept(connection),
                (Some(request), None) => self.serve_node(connection, target, request),
                (Some(request), Some(voter)) => self.serve_voter(connection, voter, request),
            }
        }
    }

    pub fn backward(&mut self, connection: usize) {
        let Connection { process, target, phase, .. } = self.connections[connection];
        let host = self.process_host(process);
        if self.cuts[target] & (1 << host) != 0 || self.frozen[host] || phase == Phase::Closed {
            return;
        }
        while let Some(event) = take_due(&mut self.connections[connection].events, self.now) {
            self.deliver(process, event);
        }
    }

    fn accept(&mut self, connection: usize) {
        let pipe = &mut self.connections[connection];
        pipe.phase = Phase::Open;
        let remote = SocketAddr::from((Ipv4Addr::LOCALHOST, pipe.port));
        let opened = Event::Link(pipe.link, LinkEvent::Opened { local: remote.ip(), remote });
        self.send_back(connection, opened);
    }

    pub fn subscribers(&self, host: usize) -> Vec<usize> {
        let is_subscriber = |&index: &usize| {
            let pipe = &self.connections[index];
            pipe.target == host
                && pipe.phase == Phase::Open
                && matches!(pipe.kind, LinkKind::NodeHellos | LinkKind::VoterNews)
        };
        self.live_connections.iter().copied().filter(is_subscriber).collect()
    }

    fn serve_node(&mut self, connection: usize, server: usize, request: Request) {
        if self.servers[server].is_stranger
            && matches!(request, Request::Order(_) | Request::Hello(_))
        {
            self.checker.require(false, Violation::StrangerTouched);
        }
        if matches!(request, Request::Info) && self.connections[connection].process < self.voters {
            self.servers[server].is_unread = false;
        }
        let reply = match request {
            Request::Health => Reply::Health(self.servers[server].pong()),
            Request::Info => Reply::Info(Ok(Box::new(self.servers[server].info(
                server,
                &self.servers,
                self.now,
            )))),
            Request::CountListeners => Reply::Listeners(1),
            Request::Hello(hello) => return self.broadcast(server, &hello),
            Request::Acknowledge => return,
            Request::Order(order) => {
                let error = self.carry_out(server, &order);
                Reply::Order(order, error)
            }
            _ => Reply::Done,
        };
        self.reply(connection, reply);
    }

    pub fn carry_out(&mut self, server: usize, order: &Order) -> Option<String> {
        self.trace(format_args!("server {server}: {order:?}"));
        let unique = self.unique();
        let outcome = self.servers[server].obey(order, self.now, unique);
        if outcome == Ok(true) {
            self.drop_replicas(server);
        }
        outcome.err().map(str::to_owned)
    }

    fn broadcast(&mut self, server: usize, hello: &Hello) {
        for subscriber in self.subscribers(server) {
            self.send_back(subscriber, Event::Hello(hello.clone()));
        }
    }

    fn serve_voter(&mut self, connection: usize, voter: usize, request: Request) {
        let now = self.processes[voter].clock(self.base, self.now);
        let Some(monitor) = &self.processes[voter].monitor else { return };
        let reply = match request {
            Request::Report(_) => {
                let report = monitor.report(now).ok_or_else(Default::default);
                let vote = report.as_ref().ok().and_then(|report| report.vote).unwrap_or_default();
                self.checker.on_vote_told(voter, self.processes[voter].id, vote);
                Reply::Report(report)
            }
            Request::Roster => Reply::Roster(monitor.roster(self.processes[voter].id)),
            Request::Hello(hello) => {
                self.maybe_repeat(voter, || Event::Hello(*hello.clone()));
                self.deliver(voter, Event::Hello(*hello));
                Reply::Done
            }
            Request::Vote { master, epoch } if monitor.has_master_at(&master) => {
                let candidate = self.processes[self.connections[connection].process].id;
                let ask =
                    |ticket| Event::VoteRequested { ticket: Ticket(ticket), epoch, candidate };
                self.connections[connection].awaited_vote = Some(epoch);
                self.maybe_repeat(voter, || ask(u64::MAX));
                return self.deliver(voter, ask(connection as u64));
            }
            Request::Vote { epoch, .. } => {
                Reply::Vote { asked_epoch: epoch, vote: Default::default() }
            }
            _ => Reply::Done,
        };
        self.reply(connection, reply);
    }

    /// A copy arrives much later, and out of order.
    fn maybe_repeat(&mut self, process: usize, event: impl Fn() -> Event) {
        if self.rng.u32(..1000) < self.weather.duplication {
            let at = self.now + self.rng.u64(1..1000);
            self.schedule(at, Task::Repeat(process, Box::new(event())));
        }
    }
}

fn take_due<T>(queue: &mut VecDeque<(Millis, T)>, now: Millis) -> Option<T> {
    queue.front().filter(|(at, _)| *at <= now)?;
    queue.pop_front().map(|(_, item)| item)
}
