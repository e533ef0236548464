//! Which kind of link a request takes. Sharing one is cheapest, so a request leaves the shared link
//! only if it could hold up, or bring down, the others there.

use std::hash::BuildHasher;
use std::time::Instant;

use foldhash::HashMap;
use foldhash::fast::FixedState;

use crate::backend::Claim;
use crate::command::{Command, CommandId, Effect, Kind};
use crate::frontend::call::{LARGE_REQUEST, Lane, Route, Script};
use crate::frontend::client::{Client, MEMORY};
use crate::frontend::context::Context;
use crate::resp::Request;

/// A reply of this size would keep others waiting.
pub const LARGE_REPLY: usize = 512 << 10;
const MOST_LARGE_REQUESTS: usize = 4096;

/// What one worker has learnt of a group's servers and replies.
#[derive(Debug, Default)]
pub struct LanePolicy {
    /// Hashes of the command and first argument of requests with large replies, and until when each
    /// counts.
    large: HashMap<u64, Instant>,
    /// The server's `client-output-buffer-limit` applies to normal clients.
    is_limit_set: bool,
    /// A reply has been seen to make it close a link.
    is_limit_seen: bool,
}

impl LanePolicy {
    #[inline]
    pub fn is_ordinary(&self) -> bool {
        self.large.is_empty() && !self.has_output_limit()
    }

    #[inline]
    fn has_output_limit(&self) -> bool {
        self.is_limit_set || self.is_limit_seen
    }

    pub fn set_output_limit(&mut self, is_set: bool) {
        self.is_limit_set = is_set;
    }

    pub fn note_output_limit(&mut self) {
        self.is_limit_seen = true;
    }

    pub fn note_large_reply(&mut self, command: CommandId, request: Request<'_>, now: Instant) {
        if self.large.len() >= MOST_LARGE_REQUESTS {
            self.large.clear();
        }
        self.large.insert(fingerprint(command, request), now + MEMORY);
    }

    pub fn tidy(&mut self, now: Instant) {
        self.large.retain(|_, until| now < *until);
    }
}

fn fingerprint(command: CommandId, request: Request<'_>) -> u64 {
    FixedState::default().hash_one((command.index(), request.argument(1)))
}

#[inline]
pub fn choose(
    client: &mut Client,
    cx: &Context,
    request: Request<'_>,
    command: Command,
    route: &Route,
) -> Lane {
    let core = &client.core;
    let keeps_own_link = client.features.is_tracking() || core.loans.has_claim(Claim::Pinned);
    let needs_own_link =
        matches!(command.kind, Kind::Private | Kind::Foreign | Kind::Stateful | Kind::Kill);
    if keeps_own_link || needs_own_link || request.bytes().len() >= LARGE_REQUEST {
        return if command.kind == Kind::Kill { Lane::Bare } else { Lane::Private };
    }
    let is_acknowledged = cx.backend.settings().ack_replicas > 0
        && (route.effect.may_write() || core.pipeline.lane_in_use() == Some(Lane::Acknowledged));
    let shared = if is_acknowledged { Lane::Acknowledged } else { Lane::Shared };
    if cx.lanes.is_ordinary() {
        shared
    } else {
        choose_with_care(client, cx, request, command, route, shared)
    }
}

fn choose_with_care(
    client: &mut Client,
    cx: &Context,
    request: Request<'_>,
    command: Command,
    route: &Route,
    shared: Lane,
) -> Lane {
    let (core, now) = (&mut client.core, cx.now());
    let is_large = core.habits.expects_large_reply(command.id, now)
        || cx.lanes.large.contains_key(&fingerprint(command.id, request));
    let lane = match route.effect {
        _ if is_large || core.habits.is_mixing(now) => Lane::Private,
        _ if !cx.lanes.has_output_limit() => shared,
        // Past its limit a server closes the link and drops all its replies. Reads can be sent again
        // after that. Writes cannot, so nothing that could have a large reply travels with them.
        Effect::Read => Lane::Reads,
        _ if command.returns_data || route.script != Script::None || route.shape.frames > 1 => {
            Lane::Private
        }
        _ => shared,
    };
    // Each change of lanes costs a round trip, and a private link can take them all.
    if core.pipeline.lane_in_use().is_some_and(|in_use| in_use != lane) {
        core.habits.note_mixing(now);
        return Lane::Private;
    }
    lane
}
