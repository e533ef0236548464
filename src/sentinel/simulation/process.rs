//! One proxy process: a real monitor, with a modelled disk and clock.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::checker::Violation;
use super::network::FIRST_ALIAS;
use super::server::{HOST, home_port};
use super::world::{Millis, Task, World};
use crate::sentinel::id::VoterId;
use crate::sentinel::monitor::{
    Announce, Answer, Effect, Event, Identity, LinkEvent, Monitor, News, Order, Reply, Request,
};
use crate::sentinel::state::GroupState;

pub struct Process {
    pub id: VoterId,
    pub monitor: Option<Monitor>,
    pub disk: GroupState,
    pub disk_is_full: bool,
    /// How far its clock has jumped.
    pub skew: Millis,
    pub wake_at: Millis,
    /// Saves that have been asked for, with the time at which each ends.
    saves: Vec<(Millis, u64, GroupState)>,
    last_state: GroupState,
    candidate_in: u64,
    /// Connections, by link.
    links: BTreeMap<u64, usize>,
}

impl Process {
    pub fn new(id: VoterId, disk: GroupState) -> Self {
        let (monitor, disk_is_full, skew, wake_at, saves, last_state, candidate_in, links) =
            Default::default();
        Self {
            id,
            monitor,
            disk,
            disk_is_full,
            skew,
            wake_at,
            saves,
            last_state,
            candidate_in,
            links,
        }
    }

    pub fn clock(&self, base: Instant, now: Millis) -> Instant {
        base + Duration::from_millis(now + self.skew)
    }
}

impl World {
    pub fn start_process(&mut self, index: usize) {
        let host = self.process_host(index);
        self.crashed[host] = false;
        let port = home_port(host);
        let announce = (index < self.voters).then(|| Announce {
            host: Some(HOST.to_owned()),
            resolved: None,
            port,
        });
        let process = &mut self.processes[index];
        let (now, identity) =
            (process.clock(self.base, self.now), Identity { id: process.id, announce });
        let mut monitor = Monitor::new(
            now,
            self.rng.u64(..),
            identity,
            self.policy.clone(),
            process.disk.clone(),
        );
        monitor.sabotage(self.sabotage);
        (process.monitor, process.last_state, process.wake_at) =
            (Some(monitor), process.disk.clone(), self.now);
    }

    /// Saves that have not ended are lost.
    pub fn kill_process(&mut self, index: usize) {
        let process = &mut self.processes[index];
        process.monitor = None;
        process.saves.clear();
        std::mem::take(&mut process.links)
            .into_values()
            .for_each(|connection| self.close(connection));
    }

    pub fn deliver(&mut self, index: usize, event: Event) {
        let process = &mut self.processes[index];
        let now = process.clock(self.base, self.now);
        if let Some(monitor) = &mut process.monitor {
            monitor.handle(now, event);
            process.wake_at = self.now;
        }
    }

    pub fn step_process(&mut self, index: usize) {
        self.finish_saves(index);
        let process = &mut self.processes[index];
        let now = process.clock(self.base, self.now);
        let Some(monitor) = &mut process.monitor else { return };
        let sleep = monitor.advance(now).saturating_duration_since(now);
        process.wake_at = self.now + (sleep.as_micros() as Millis).div_ceil(1000).max(1);
        for effect in monitor.take_effects() {
            self.apply(index, effect);
        }
        let process = &mut self.processes[index];
        process.wake_at =
            process.saves.first().map_or(process.wake_at, |save| save.0.min(process.wake_at));
    }

    fn finish_saves(&mut self, index: usize) {
        while self.processes[index].saves.first().is_some_and(|save| save.0 <= self.now) {
            let process = &mut self.processes[index];
            let ((_, revision, state), succeeded) =
                (process.saves.remove(0), !process.disk_is_full);
            if succeeded {
                self.checker.on_disk_write(index, process.id, &state);
                process.disk = state;
            }
            self.deliver(index, Event::Saved { revision, succeeded });
        }
    }

    fn apply(&mut self, index: usize, effect: Effect) {
        let process = &mut self.processes[index];
        match effect {
            Effect::Open { link, to, kind } => {
                let connection = self.dial(index, link, kind, &to.address);
                self.processes[index].links.insert(link.0, connection);
            }
            Effect::Send { link, request } => {
                if matches!(request, Request::Order(Order::Promote)) {
                    self.checker.on_promotion_ordered(index, process.candidate_in);
                }
                let named = match &request {
                    Request::Order(Order::Follow(master)) => Some(master.port),
                    Request::Hello(hello) => Some(hello.master.port),
                    _ => None,
                };
                self.checker
                    .require(named.is_none_or(|port| port < FIRST_ALIAS), Violation::SeedAnnounced);
                let connection = process.links[&link.0];
                self.send(connection, Some(request));
            }
            Effect::Close { link } => {
                let connection = process.links.remove(&link.0).expect("an open link");
                self.close(connection);
            }
            Effect::Save { revision, state } => {
                let state = *state;
                // An observer follows the voters down, should they all be behind it.
                if index < self.voters {
                    self.checker.on_epochs(index, &process.last_state, &state);
                }
                if state.voted_for == Some(process.id) {
                    process.candidate_in = state.voted_epoch;
                }
                process.last_state = state.clone();
                let slowest = if self.rng.u8(..20) == 0 { 100 } else { 5 };
                process.saves.push((
                    self.now + self.rng.u64(1..slowest) + self.disk_delay,
                    revision,
                    state,
                ));
            }
            Effect::Answer { ticket, answer: Answer::Vote { vote, .. } } => {
                self.checker.on_vote_told(index, process.id, vote);
                let connection = ticket.0 as usize;
                if let Some(asked_epoch) =
                    self.connections.get_mut(connection).and_then(|asker| asker.awaited_vote.take())
                {
                    self.reply(connection, Reply::Vote { asked_epoch, vote });
                    self.schedule(self.now + 1, Task::Forward(connection));
                }
            }
            Effect::Answer { answer, .. } => {
                self.trace(format_args!("process {index}: {answer:?}"))
            }
            Effect::Publish { channel, payload } => self.publish(index, channel, &payload),
            Effect::Warn(message) | Effect::Note(message) => {
                self.trace(format_args!("process {index}: {message}"))
            }
        }
    }

    fn publish(&mut self, index: usize, channel: &str, payload: &str) {
        self.trace(format_args!("process {index}: {channel} {payload}"));
        let process = &self.processes[index];
        match channel {
            "+elected-leader" => {
                self.checker.on_elected(index, process.id, process.candidate_in, self.voters)
            }
            "+promoted-slave" => self.checker.tally.promotions += 1,
            "-failover-abort-not-elected" => self.checker.tally.lost_elections += 1,
            _ => {}
        }
        let news = match channel {
            "+new-epoch" => News::NewEpoch(payload.parse().expect("an epoch")),
            "+try-failover" => News::TryingFailover,
            "+switch-master" | "+failover-end" => News::Changed,
            "+sdown" if payload.starts_with("master") => News::Changed,
            _ => return,
        };
        for subscriber in self.subscribers(self.process_host(index)) {
            let link = self.connections[subscriber].link;
            self.send_back(subscriber, Event::Link(link, LinkEvent::News(news)));
        }
    }
}
