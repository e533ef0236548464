//! A transaction that arrives whole, `MULTI` to `EXEC`, travels as one request on a shared link.
//! Whatever the server makes of its steps, `EXEC` leaves the link as `MULTI` found it.

use std::time::Duration;

use super::{QUEUED, step_at};
use crate::command::{Effect, Kind, Spread};
use crate::frontend::call::{KeyCount, LARGE_REQUEST, Route, Target, slot_of};
use crate::frontend::client::{ReplyMode, Slot};
use crate::frontend::failure::Failure;
use crate::frontend::features::{Port, screen, scripts};
use crate::resp::{self, Request};

/// Finds the rest of such a transaction in the input that follows its `MULTI`. Returns the length of
/// that, and the whole's route, with the lane still to be chosen.
#[inline]
pub fn find(port: &Port<'_>, multi: Route, input: &[u8]) -> Option<(usize, Route)> {
    let (fleet, mut length) = (port.fleet(), 0);
    let mut route = Route { is_replicated: true, ..multi };
    loop {
        let (request, command) = step_at(port, &input[length..])?;
        length += request.bytes().len();
        route.shape.frames += 1;
        match command.kind {
            _ if length >= LARGE_REQUEST => return None,
            Kind::Exec => break,
            Kind::Plain | Kind::Publish | Kind::Eval | Kind::EvalSha | Kind::Function => {}
            _ => return None,
        }
        screen::check(port, request, command).ok()?;
        route.include(&Route::of(command, route.lane));
        if fleet.is_clustered() {
            matches!(command.spread, Spread::One | Spread::Split(_)).then_some(())?;
            for slot in port.catalog().keys(command, request).map(slot_of) {
                [Target::Any, Target::Slot(slot)].contains(&route.target).then_some(())?;
                (route.target, route.keys) = (Target::Slot(slot), KeyCount::Unlisted);
            }
        }
    }
    route.is_replicated &= route.effect != Effect::Read;
    // Behind a closed gate, each step has an answer of its own.
    let is_refused = route.effect.may_write() && fleet.refuses_writes(route.target);
    (!is_refused && port.may_transact() && port.reply_mode() == ReplyMode::On)
        .then_some((length, route))
}

/// Counts the commands behind the first of `requests`, which are only queued, and keeps their scripts.
#[inline]
pub fn note_steps(port: &mut Port<'_>, requests: &[u8]) {
    for request in Request::each(requests).skip(1) {
        let command = port.catalog().lookup(request);
        port.counters().commands(command.id, Duration::ZERO, 1);
        scripts::remember(port, request, command.kind);
    }
}

/// Answers `frames` commands from `MULTI` on as if all had gone well until `EXEC` met `failure`.
pub fn fail(port: &mut Port<'_>, slot: Slot, frames: u32, failure: Failure) {
    let earlier = [resp::OK, &QUEUED.repeat(frames as usize - 2)].concat();
    port.fail_after(slot, &earlier, &at_exec(failure, port.protocol()));
}

/// The gate's refusals, as a server words them for `EXEC`.
pub fn at_exec(failure: Failure, protocol: resp::Protocol) -> Failure {
    if !matches!(failure, Failure::NoReplicas | Failure::ReadOnly) {
        return failure;
    }
    let reason = resp::line_of(&failure.reply(protocol)).into_owned();
    Failure::error(&format!("EXECABORT Transaction discarded because of: {reason}"))
}
