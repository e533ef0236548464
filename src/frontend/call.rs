//! A request on its way to a server: how it travels, and who gets its reply.

use super::client::Slot;
use super::features::Purpose;
use crate::backend::Shape;
use crate::command::{Catalog, Command, CommandId, Effect, Kind};
use crate::resp::Request;

/// The least that a server's `proto-max-bulk-len` and `client-query-buffer-limit` can be. A
/// request this large could have its connection closed, and would keep others waiting.
pub const LARGE_REQUEST: usize = 1000 << 10;

#[derive(Debug)]
pub struct Call {
    pub owner: ReplyOwner,
    pub route: Route,
    /// Its place among its client's calls.
    pub number: u32,
}

#[derive(Debug)]
pub enum ReplyOwner {
    /// The reply goes to the client as it is.
    Client(Slot),
    Feature(Purpose),
}

impl ReplyOwner {
    pub fn purpose(&self) -> Option<&Purpose> {
        if let Self::Feature(purpose) = self { Some(purpose) } else { None }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub command: CommandId,
    pub lane: Lane,
    pub target: Target,
    pub effect: Effect,
    pub shape: Shape,
    pub keys: KeyCount,
    pub script: Script,
    /// It must go to the node that gave out its cursor.
    pub follows_cursor: bool,
    /// Its subscribers must be back before it goes to a new master.
    pub publishes: bool,
    /// All that it does is replicated, so a receipt can show that a new master has none of it.
    pub is_replicated: bool,
    /// Its reply waits for `ack-replicas`.
    pub needs_replicas: bool,
    pub history: History,
}

/// Which kind of link a request takes. A client changes lanes only with nothing in flight.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Lane {
    #[default]
    Shared,
    /// Shared, for writes that wait for replicas.
    Acknowledged,
    /// Shared, for reads whose replies could make the server close the link.
    Reads,
    /// Shared, for blocking pops that are tried without blocking. It can be hung up to cancel one.
    Pops,
    /// Shared by clients that may yet turn out to need a password.
    Newcomer,
    /// Shared, under the profile that the client is asking for.
    Candidate,
    Private,
    /// Private, and for nothing but logins.
    Login,
    /// Private, with the client's user and none of its options.
    Bare,
    /// On a link that a feature chose. It is never sent again: the feature starts over.
    Bound,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Any,
    /// Where publishers and subscribers meet.
    Home,
    Slot(u16),
    Shard(u16),
    /// That shard if it answers, and otherwise none.
    IfResponsive(u16),
    /// One of the replicas of a shard.
    Replica(u16, u8),
}

/// In a Cluster, a migration can refuse a request for several keys and run the next for one of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyCount {
    AtMostOne,
    Several,
    /// Any in its slot.
    Unlisted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Script {
    None,
    /// It can fail part-way, with any error that it likes.
    Runs,
    /// The same, and we had its body when it was sent, not only from a later request.
    Known,
    /// The same, in its read-only form, because writes are refused.
    ReadOnly,
    /// Among the steps of a transaction.
    Queued,
}

impl Script {
    /// Whether the reply is the script's own.
    pub fn speaks(self) -> bool {
        !matches!(self, Self::None | Self::Queued)
    }
}

/// What has happened to a request so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct History {
    /// How often it has come back unanswered.
    pub setbacks: u8,
    /// Its link once broke while the server lived.
    pub has_broken_link: bool,
    /// It was proven absent from the master of this generation, modulo 256, and may go to no other.
    pub absent_from: Option<u8>,
}

/// Where `MOVED` or `ASK` sent a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Redirect {
    pub shard: usize,
    pub asking: bool,
}

/// Requests in one lane take the same link for the same key only while their paths are equal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Path {
    /// The topology's.
    version: u32,
    redirected_to: Option<u16>,
}

impl Path {
    #[inline]
    pub fn new(version: u32, redirect: Option<Redirect>) -> Self {
        Self { version, redirected_to: redirect.map(|redirect| redirect.shard as u16) }
    }
}

#[inline]
pub fn slot_of(key: &[u8]) -> u16 {
    redis_protocol::redis_keyslot(key)
}

impl Route {
    /// For a harmless command of our own.
    #[inline]
    pub fn internal(lane: Lane) -> Self {
        Self {
            command: CommandId::INTERNAL,
            lane,
            target: Target::Any,
            effect: Effect::Read,
            shape: Shape::PLAIN,
            keys: KeyCount::AtMostOne,
            script: Script::None,
            follows_cursor: false,
            publishes: false,
            is_replicated: false,
            needs_replicas: false,
            history: History::default(),
        }
    }

    #[inline]
    pub fn of(command: Command, lane: Lane) -> Self {
        let runs_script = matches!(command.kind, Kind::Eval | Kind::EvalSha | Kind::Function);
        let publishes = command.kind == Kind::Publish;
        let is_data = runs_script || matches!(command.kind, Kind::Plain | Kind::Blocking(_));
        Self {
            command: command.id,
            target: if publishes { Target::Home } else { Target::Any },
            effect: command.effect,
            shape: Shape { is_fenced: command.may_misframe, ..Shape::PLAIN },
            script: if runs_script { Script::Runs } else { Script::None },
            follows_cursor: command.follows_cursor,
            publishes,
            is_replicated: publishes || (is_data && command.effect.may_write()),
            ..Self::internal(lane)
        }
    }

    /// For a Cluster: aims at the slot of the first key.
    #[inline]
    pub fn aim(&mut self, catalog: &Catalog, command: Command, request: Request<'_>) {
        /// More are not worth telling apart.
        const MOST_KEYS: usize = 64;
        let mut keys = catalog.keys(command, request);
        let count = keys.len();
        let Some(first) = keys.next() else { return };
        self.target = Target::Slot(slot_of(first));
        self.keys = match count {
            _ if command.keys.is_partial() => KeyCount::Unlisted,
            1 => KeyCount::AtMostOne,
            ..=MOST_KEYS => KeyCount::Several,
            _ => KeyCount::Unlisted,
        };
    }

    /// Whether its receipt goes behind it, and not ahead.
    #[inline]
    pub fn takes_trailer(&self) -> bool {
        self.is_replicated && self.shape.blocks
    }

    /// Makes this the route of a transaction that has `step` among its steps.
    #[inline]
    pub fn include(&mut self, step: &Self) {
        // Whether a script writes cannot be known, so it counts as a write.
        self.effect =
            self.effect.max(if step.effect.may_write() { Effect::Write } else { step.effect });
        self.shape.is_fenced |= step.shape.is_fenced;
        self.publishes |= step.publishes;
        self.is_replicated &= step.is_replicated || step.effect == Effect::Read;
        if step.script != Script::None {
            self.script = Script::Queued;
        }
    }
}
