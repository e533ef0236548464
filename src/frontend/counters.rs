//! One worker's counters for one group. They are plain integers, summed when someone asks.

use std::time::Duration;

use super::failure::Failure;
use crate::command::{Catalog, CommandId};
use crate::report::{Latency, Traffic};

/// Error codes that get a label of their own. A script can make up any other.
const ERROR_KINDS: &[&str] = &[
    "ERR",
    "BUSY",
    "CROSSSLOT",
    "DENIED",
    "EXECABORT",
    "INDOUBT",
    "MASTERDOWN",
    "MISCONF",
    "NOAUTH",
    "NOPERM",
    "NOREPLICAS",
    "NOSCRIPT",
    "OOM",
    "READONLY",
    "WRONGPASS",
    "WRONGTYPE",
];

#[derive(Debug, Default)]
pub struct Counters {
    traffic: Traffic,
    commands: Vec<Latency>,
}

impl Counters {
    #[inline]
    pub fn commands(&mut self, id: CommandId, took: Duration, requests: u64) {
        if self.commands.len() <= id.index() {
            self.commands.resize(id.index() + 1, Latency::default());
        }
        self.commands[id.index()].record(took, requests);
    }

    pub fn error_reply(&mut self, reply: &[u8]) {
        let code = reply[1..].split(u8::is_ascii_whitespace).next();
        let kind = ERROR_KINDS.iter().find(|kind| Some(kind.as_bytes()) == code);
        self.error(kind.unwrap_or(&"other"));
    }

    pub fn error(&mut self, kind: &'static str) {
        *self.traffic.errors.entry(kind).or_default() += 1;
    }

    /// Counts a write that was not sent.
    pub fn write_rejected(&mut self, failure: &Failure) {
        if let Some(reason) = failure.rejection_label() {
            *self.traffic.writes_rejected.entry(reason).or_default() += 1;
        }
    }

    #[inline]
    pub fn received(&mut self, bytes: usize) {
        self.traffic.bytes_received += bytes as u64;
    }

    #[inline]
    pub fn sent(&mut self, bytes: usize) {
        self.traffic.bytes_sent += bytes as u64;
    }

    pub fn accepted(&mut self) {
        self.traffic.clients_accepted += 1;
    }

    pub fn resent(&mut self) {
        self.traffic.requests_resent += 1;
    }

    pub fn snapshot(&self, catalog: &Catalog) -> Traffic {
        let named = catalog.names().iter().cloned().zip(self.commands.iter().copied());
        let commands = named.filter(|(_, latency)| latency.count() > 0).collect();
        Traffic { commands, ..self.traffic.clone() }
    }
}
