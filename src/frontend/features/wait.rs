//! `WAIT` and `WAITAOF`, for writes that went over other links.
//!
//! A server waits for the offset of the connection that asks. The private link that asks is
//! therefore first brought up to the master's own offset, which covers every earlier write.

use super::countdown::{Countdown, Deadline};
use super::merge::merge;
use super::{Port, Sending, Taking};
use crate::backend::Shape;
use crate::command::{Kind, Merge, Timeout};
use crate::frontend::call::{Lane, Route, Target, slot_of};
use crate::frontend::client::Slot;
use crate::frontend::failure::{self, Failure, Outcome, Stall};
use crate::resp;
use crate::routing::SLOTS;

/// The channel, or the start of the key, that moves a link's offset.
const MARKER: &str = "__sentinel_proxy__:wait";
/// Writes even on a server that is over `maxmemory`.
const MARKER_SCRIPT: &str = "#!lua flags=allow-oom\nreturn redis.call('SET', KEYS[1], '', 'PX', 1)";

#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Marker,
    Count,
}

#[derive(Debug)]
pub struct Wait {
    slot: Slot,
    countdown: Countdown,
    is_for_disk: bool,
    /// One for each shard that has answered, and how many have not.
    counts: Vec<Vec<u8>>,
    missing: usize,
    /// Set once no count can be trusted.
    failure: Option<Failure>,
}

impl Wait {
    pub(super) fn begin(port: &mut Port<'_>, taking: Taking<'_>) -> Result<Self, Stall> {
        port.require_idle()?;
        let countdown =
            Countdown::new(taking.request, Timeout::LastMilliseconds, port.fleet().arrival());
        let countdown = countdown.ok_or(failure::SYNTAX)?;
        let written = *port.written();
        let shards = port.fleet().topology().shards_with_keys().iter().map(|&(shard, _)| shard);
        let mut targets: Vec<Target> =
            shards.filter(|&shard| written.includes(shard)).map(Target::Shard).collect();
        targets.extend(targets.is_empty().then_some(Target::Any));
        for &target in &targets {
            let route = Route {
                target,
                shape: Shape { blocks: true, ..Shape::PLAIN },
                ..Route::internal(Lane::Private)
            };
            port.submit(
                super::Purpose::Wait(Purpose::Count),
                route,
                taking.request.bytes().to_vec(),
            );
        }
        let (slot, is_for_disk) = (port.reserve_alone(), taking.command.kind == Kind::WaitAof);
        Ok(Self {
            slot,
            countdown,
            is_for_disk,
            counts: Vec::new(),
            missing: targets.len(),
            failure: None,
        })
    }

    pub(super) fn deadline(&self) -> Deadline {
        self.countdown.deadline()
    }

    pub(super) fn countdown(&mut self) -> &mut Countdown {
        &mut self.countdown
    }

    pub(super) fn prepare(
        &self,
        port: &mut Port<'_>,
        sending: &Sending<'_>,
    ) -> Result<Option<Vec<u8>>, Stall> {
        let generation = port.fleet().topology().generation();
        if port.written().is_in_doubt(generation) {
            port.written().note_accounted();
            return Err(Failure::TimedOut.into());
        }
        if !port.written().is_empty() {
            match markers(port, sending.shard, self.is_for_disk).first() {
                Some(marker) => {
                    port.links().send(sending.link, super::Purpose::Wait(Purpose::Marker), marker)
                }
                None => port.links().send_ignored(sending.link, &resp::command(&["HELLO"])),
            }
        }
        let now = port.now();
        Ok(self
            .countdown
            .is_late(now)
            .then(|| resp::command(&self.countdown.words_at(sending.request, now))))
    }

    pub(super) fn conclude(
        this: &mut Option<Self>,
        port: &mut Port<'_>,
        purpose: Purpose,
        outcome: Outcome<'_>,
    ) {
        let Some(wait) = this else { return };
        match (purpose, outcome) {
            // WAIT counts only this connection's writes, so without the marker its result is meaningless.
            (Purpose::Marker, Outcome::Reply(reply)) if resp::is_error(reply) => {
                let rules = format!("+spublish &{MARKER} +set ~{MARKER}:*");
                let denial = format!(
                    "NOPERM To wait for its writes through the proxy, this user needs {rules}"
                );
                wait.failure = Some(if reply.starts_with(b"-NOPERM") {
                    Failure::error(&denial)
                } else {
                    Failure::TimedOut
                });
                return;
            }
            (Purpose::Marker, _) => return,
            // Its master has just been demoted, and can vouch for nothing.
            (Purpose::Count, Outcome::Reply(reply))
                if resp::line_of(reply).contains("cannot be used with replica instances")
                    && !port.login().reads_replicas() =>
            {
                wait.failure = Some(Failure::TimedOut);
            }
            (Purpose::Count, Outcome::Reply(count)) => wait.counts.push(count.to_vec()),
            (Purpose::Count, Outcome::Failure(failure)) => wait.failure = Some(failure),
        }
        wait.missing -= 1;
        this.take_if(|wait| wait.missing == 0).into_iter().for_each(|wait| wait.answer(port));
    }

    fn answer(self, port: &mut Port<'_>) {
        let failure = match self.failure {
            Some(Failure::TimedOut) => self.countdown.into_failure(),
            Some(failure) => failure,
            None => {
                let count = merge(Merge::Least, &self.counts, &[]);
                if resp::integer_of(resp::elements_of(&count).nth(1).unwrap_or(&count)) > Some(0) {
                    port.written().note_accounted();
                }
                return port.complete(self.slot, &count);
            }
        };
        match failure {
            Failure::TimedOut if self.is_for_disk => {
                port.complete(self.slot, b"*2\r\n:0\r\n:0\r\n")
            }
            Failure::TimedOut => port.complete(self.slot, b":0\r\n"),
            failure => port.fail(self.slot, &failure),
        }
    }
}

/// Commands that each bring a link's offset up to its master's, best first. There are none up to
/// Redis 7.0, where any command does. Since `WAITAOF` came, only one that replicates.
pub fn markers(port: &Port<'_>, shard: usize, is_for_disk: bool) -> Vec<Vec<u8>> {
    let fleet = port.fleet();
    let mut markers = Vec::new();
    if !port.catalog().has("waitaof") {
        return markers;
    }
    // Messages reach neither the disk nor, in a Cluster, the replication stream.
    if !fleet.is_clustered() && !is_for_disk {
        markers.push(resp::command(&["SPUBLISH", MARKER, ""]));
    }
    let is_on_shard = |key: &String| {
        !fleet.is_clustered()
            || fleet.topology().shard_of_slot(slot_of(key.as_bytes())) == Some(shard)
    };
    // Different keys, in case the slot of one is being migrated.
    let mut keys = (0..SLOTS * 16).map(|number| format!("{MARKER}:{number}")).filter(is_on_shard);
    markers.extend(keys.by_ref().take(2).map(|key| resp::command(&["SET", &key, "", "PX", "1"])));
    markers.extend(keys.next().map(|key| resp::command(&["EVAL", MARKER_SCRIPT, "1", &key])));
    markers
}
