//! Receipts prove that a write never reached the new master, so that it can be sent again.
//!
//! Before each batch of writes, a link publishes the next number on a channel of this worker's.
//! Replication carries it in order with the writes, and a [`Witness`] on each replica hears it
//! there. If the replica that is promoted never applied number *n*, it applied nothing that
//! followed *n* on that link. The reverse does not hold: a write after a receipt that was heard may
//! or may not have survived, and stays in doubt. A pop that blocks gets a [`Trailer`] instead.

mod testimony;
mod trailer;
mod witness;

use std::time::{Duration, Instant};

use tracing::warn;

use self::testimony::Testimony;
pub use self::trailer::Trailer;
use self::trailer::Trailers;
use self::witness::{Brief, Setback, Witness};
use super::Tokens;
use super::arena::Arena;
use super::topology::{Loss, Topology};
use crate::config::GroupSettings;
use crate::net::{Poller, Readiness};
use crate::resp;

/// The start of every receipt channel's name.
pub const RECEIPT_CHANNEL: &str = "__sentinel_proxy__:receipts:";

/// Between two looks at a replica's position, while clients write and while they do not. The
/// replica's backlog must hold what is written in between.
const BUSY_PERIOD: Duration = Duration::from_millis(50);
const IDLE_PERIOD: Duration = Duration::from_secs(5);
/// How long a write in doubt waits for the new master's witness.
const PROOF_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a witness outlasts the last reason for it.
const LINGER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Receipt(u64);

/// What is published. A trailer's number is negated.
#[derive(Clone, Copy, Debug)]
enum Message {
    Receipt(Receipt),
    Trailer(u64),
}

impl Message {
    fn parse(push: &[u8]) -> Option<Self> {
        let number = resp::parse_integer(resp::string_of(resp::elements_of(push).nth(2)?)?)?;
        let trailer = Self::Trailer(number.unsigned_abs());
        Some(u64::try_from(number).map_or(trailer, |number| Self::Receipt(Receipt(number))))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    /// Ask again.
    Pending,
    /// The present master has nothing of what followed the receipt.
    Absent,
    Lacking,
}

#[derive(Debug)]
struct Channel {
    name: String,
    /// No pattern matches a sharded channel, so it is preferred where there is one.
    is_sharded: bool,
}

impl Channel {
    fn put_subscribe(&self, out: &mut Vec<u8>) {
        resp::put_command(
            out,
            &[if self.is_sharded { "SSUBSCRIBE" } else { "SUBSCRIBE" }, &self.name],
        );
    }

    fn put_publish(&self, number: i64, out: &mut Vec<u8>) {
        let verb = if self.is_sharded { "SPUBLISH" } else { "PUBLISH" };
        resp::put_command(out, &[verb, &self.name, itoa::Buffer::new().format(number)]);
    }
}

#[derive(Debug)]
enum WitnessKey {}

#[derive(Debug)]
pub struct Receipts {
    channel: Channel,
    issued: u64,
    trailers: Trailers,
    has_replicas: bool,
    /// Each with the last moment at which there was a reason for it.
    witnesses: Arena<WitnessKey, (Witness, Instant)>,
    is_heard: bool,
    /// The count of receipts at the last poll, and when that last changed.
    activity: (u64, Instant),
    /// When a master was last lost or replaced.
    upset_at: Option<Instant>,
    refused_at: Option<Instant>,
}

impl Receipts {
    pub fn new(now: Instant) -> Self {
        let name = format!("{RECEIPT_CHANNEL}{:016x}", fastrand::u64(..));
        Self {
            channel: Channel { name, is_sharded: true },
            issued: 0,
            trailers: Trailers::default(),
            has_replicas: false,
            witnesses: Arena::default(),
            is_heard: false,
            activity: (0, now),
            upset_at: None,
            refused_at: None,
        }
    }

    /// `None` while nobody would hear it.
    #[inline]
    pub fn issue(&mut self) -> Option<Receipt> {
        self.issued += u64::from(self.is_heard);
        self.is_heard.then_some(Receipt(self.issued))
    }

    pub fn encode(&self, receipt: Receipt, out: &mut Vec<u8>) {
        self.channel.put_publish(receipt.0.cast_signed(), out);
    }

    /// Unlike a receipt, it does not wait for a witness: one may well be there when the pop ends.
    pub fn issue_trailer(&mut self) -> Option<Trailer> {
        (self.has_replicas && self.refused_at.is_none()).then(|| self.trailers.issue())
    }

    pub fn encode_trailer(&self, trailer: &Trailer, out: &mut Vec<u8>) {
        self.channel.put_publish(-trailer.number().cast_signed(), out);
    }

    /// The replicas' positions are wanted at once.
    pub fn note_upset(&mut self, now: Instant) {
        self.upset_at = Some(now);
    }

    pub fn note(&mut self, token: usize, readiness: Readiness) {
        if let Some(id) = self.witnesses.id_of_token(token) {
            self.witnesses[id].0.note(readiness);
        }
    }

    /// Keeps a witness on each replica while `is_wanted`, and for a while after it has been promoted.
    pub fn follow(&mut self, topology: &Topology, is_wanted: bool, now: Instant) {
        let Some(shard) = topology.table().shards.first() else { return };
        self.has_replicas = !shard.replicas.is_empty();
        for replica in shard.replicas.iter().filter(|_| is_wanted) {
            let known =
                self.witnesses.iter_mut().find(|(_, (witness, _))| witness.node() == replica);
            match known {
                Some((_, (_, wanted_at))) => *wanted_at = now,
                None => drop(self.witnesses.insert((Witness::new(replica.clone()), now))),
            }
        }
        self.witnesses.retain(|_, (_, wanted_at)| {
            if shard.master.is_none() && is_wanted {
                *wanted_at = now;
            }
            now < *wanted_at + LINGER
        });
    }

    /// Returns whether a write in doubt may have its proof now.
    pub fn poll(
        &mut self,
        poller: &Poller,
        tokens: Tokens,
        settings: &GroupSettings,
        now: Instant,
    ) -> bool {
        if self.activity.0 != self.issued {
            self.activity = (self.issued, now);
        }
        let is_recent = |at: Instant| now < at + IDLE_PERIOD;
        let is_busy =
            (self.issued > 0 && is_recent(self.activity.1)) || self.upset_at.is_some_and(is_recent);
        let stale_at = now.checked_sub(if is_busy { BUSY_PERIOD } else { IDLE_PERIOD });
        let is_urgent = self.upset_at.is_some_and(|at| now < at + PROOF_TIMEOUT);
        let brief = Brief {
            poller,
            settings,
            channel: &self.channel,
            trailers: &self.trailers,
            next_receipt: Receipt(self.issued + 1),
            fresh_from: stale_at.max(self.upset_at).unwrap_or(now),
            is_urgent,
            now,
        };
        let pause = match self.refused_at {
            Some(_) => 12 * IDLE_PERIOD,
            None if is_urgent => Duration::from_millis(10),
            None => Duration::from_secs(1),
        };
        let mut refusal = None;
        for (id, (witness, _)) in self.witnesses.iter_mut() {
            if let Err(Setback::Refused(error)) = witness.poll(&brief, tokens.witness(id.token())) {
                refusal = Some(error);
            }
            witness.connect(&brief, tokens.witness(id.token()), pause);
        }
        if let Some(error) = refusal {
            self.take_refusal(&error, settings, now);
        }
        self.is_heard =
            self.witnesses.values().any(|(witness, _)| witness.testimony().is_listening());
        self.refused_at.take_if(|_| self.is_heard);
        is_urgent
    }

    fn take_refusal(&mut self, error: &str, settings: &GroupSettings, now: Instant) {
        if std::mem::take(&mut self.channel.is_sharded) {
            for (_, (witness, _)) in self.witnesses.iter_mut() {
                *witness = Witness::new(witness.node().clone());
            }
        } else if self.refused_at.replace(now).is_none() {
            warn!(
                master = settings.name,
                error,
                "writes in flight at a failover will get INDOUBT: allow the monitoring user \
                 +ssubscribe &{RECEIPT_CHANNEL}*"
            );
        }
    }

    /// Whether a write that followed `receipt`, and was lost with its link, is safe to send again.
    pub fn prove(&self, receipt: Receipt, loss: &Loss, topology: &Topology, now: Instant) -> Proof {
        let Some(master) = topology.master(0) else { return Proof::Pending };
        let Some((testimony, promoted_by)) = self.testimony_of_master(topology) else {
            return Proof::Lacking;
        };
        match testimony.denies(receipt, promoted_by) {
            _ if master == loss.node() => Proof::Lacking,
            Some(true) => Proof::Absent,
            None if now < promoted_by + PROOF_TIMEOUT => Proof::Pending,
            _ => Proof::Lacking,
        }
    }

    /// Whether a trailer that the new master has applied may still be on its way to us.
    pub fn is_catching_up(&self, topology: &Topology, now: Instant) -> bool {
        self.testimony_of_master(topology).is_some_and(|(testimony, promoted_by)| {
            !testimony.is_newer_than(promoted_by) && now < promoted_by + PROOF_TIMEOUT
        })
    }

    /// With the moment by which it had been promoted.
    fn testimony_of_master(&self, topology: &Topology) -> Option<(&Testimony, Instant)> {
        let socket = topology.node(topology.master(0)?).socket;
        let (witness, _) =
            self.witnesses.values().find(|(witness, _)| witness.node().socket == socket)?;
        Some((witness.testimony(), topology.generation_began()?))
    }
}
