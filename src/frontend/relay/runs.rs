//! Pipelines. Once one plain request has found its link, those behind it need not look again, and
//! a run of requests, or of replies, is copied in one piece.
//!
//! This is only a short cut. A run ends at the first thing that is out of the ordinary, which then
//! takes the usual way.

use super::intake::request_limits;
use super::lanes::LARGE_REPLY;
use crate::backend::LinkId;
use crate::command::{Effect, Kind};
use crate::frontend::call::{LARGE_REQUEST, Lane, Path, ReplyOwner, Route};
use crate::frontend::client::{Client, Core, ReplyMode};
use crate::frontend::context::{Context, Queue};
use crate::resp::{Progress, ReplyScanner, Request, RequestScanner, Scanned};
use crate::routing::Verdict;

/// Sends the plain requests at the start of `input`, after the one that was just put on `link`.
/// Returns their length.
pub fn send(
    client: &mut Client,
    cx: &mut Context,
    (link, lane): (LinkId, Lane),
    input: &[u8],
) -> usize {
    let limits = request_limits(client, cx);
    let core = &mut client.core;
    if lane == Lane::Private
        || !cx.lanes.is_ordinary()
        || core.connection.is_held()
        || core.pipeline.reply_mode() != ReplyMode::On
    {
        return 0;
    }
    let (topology, is_acknowledged) = (cx.backend.topology(), lane == Lane::Acknowledged);
    let takes_writes = !core.login.reads_replicas()
        && (cx.backend.settings().ack_replicas > 0) == is_acknowledged
        && topology.gate(0).verdict(cx.now()) == Verdict::Open;
    let (path, received) = (Path::new(topology.version(), None), cx.clock.now());
    let mut outbound = cx.backend.outbound(link);
    // What the last request began with, its count of arguments and its name, and its route.
    let (mut heading, mut route) = (None, Route::internal(lane));
    let (mut length, mut appended, mut has_written) = (0, 0, false);
    while core.pipeline.takes_requests()
        && let Ok(Scanned::Request(size @ ..LARGE_REQUEST)) =
            RequestScanner::default().scan(&input[length..], limits)
    {
        let request = Request::new(&input[length..length + size]);
        if !heading.is_some_and(|heading| request.bytes().starts_with(heading)) {
            let command = cx.catalog.lookup(request);
            let writes = command.effect == Effect::Write && takes_writes;
            let is_plain =
                command.kind == Kind::Plain && !command.may_misframe && !command.follows_cursor;
            if !(is_plain
                && (writes || command.effect == Effect::Read)
                && command.accepts(request.arguments().len()))
            {
                break;
            }
            heading = (!command.has_subcommands).then(|| request.heading());
            (route.command, route.effect) = (command.id, command.effect);
            (route.is_replicated, route.needs_replicas) = (writes, writes && is_acknowledged);
            if writes && !std::mem::replace(&mut has_written, true) {
                outbound.append(&input[std::mem::replace(&mut appended, length)..length]);
                outbound.issue_receipt();
            }
        }
        let slot = core.pipeline.reserve(route.command, received);
        let call = core.pipeline.call(ReplyOwner::Client(slot), route);
        outbound.announce(core.pipeline.issue_ticket(call, size, path), size);
        length += size;
    }
    outbound.append(&input[appended..length]);
    if has_written && is_acknowledged {
        outbound.require_acknowledgement();
    }
    if has_written {
        cx.backend.topology().note_write(0);
    }
    if length > 0 {
        core.command = route.command;
    }
    length
}

/// Passes on the plain replies at the start of `input`, for as long as they are this client's and
/// its next. Returns their length.
// Inlined into the reader, its loop runs out of registers.
#[inline(never)]
pub fn deliver(core: &mut Core, cx: &mut Context, link: LinkId, input: &[u8]) -> usize {
    if core.is_closing() || !core.pipeline.takes_runs() {
        return 0;
    }
    let mut inbound = cx.backend.links().inbound(link);
    let (mut length, mut count, mut has_written) = (0, 0, false);
    // Requests of one kind that arrived together are counted together.
    let (mut origin, mut alike) = (None, 0);
    for ticket in inbound.plain_run() {
        let Some(slot) = core.pipeline.due_slot(ticket, count) else { break };
        let Some(size) = plain_reply(&input[length..]) else { break };
        if let Some((command, received)) =
            origin.replace(slot.origin()).filter(|last| *last != slot.origin())
        {
            cx.counters.commands(command, cx.clock.since(received), std::mem::take(&mut alike));
        }
        has_written |= ticket.call().route.effect.may_write();
        (length, count, alike) = (length + size, count + 1, alike + 1);
    }
    let Some((command, received)) = origin else { return 0 };
    cx.counters.commands(command, cx.clock.since(received), alike);
    inbound.pop_run(count, |ticket| core.pipeline.pass(ticket));
    core.pipeline.end_run(count, &input[..length], &mut cx.output_buffers);
    if has_written {
        note_write(core, cx, link);
    }
    core.enqueue(Queue::Touched, cx);
    length
}

/// The length of the reply at the start of `input`, if it is whole and needs only passing on.
#[inline(always)]
fn plain_reply(input: &[u8]) -> Option<usize> {
    match input {
        [] | [b'-' | b'!' | b'>', ..] => None,
        _ => match ReplyScanner::default().scan(input) {
            Ok(Progress::Complete(size @ ..LARGE_REPLY)) => Some(size),
            _ => None,
        },
    }
}

/// A write has been answered on `link`, and a later `WAIT` must speak for it.
#[inline]
pub fn note_write(core: &mut Core, cx: &Context, link: LinkId) {
    let topology = cx.backend.topology();
    let link = cx.backend.link(link).filter(|_| cx.backend.is_clustered());
    core.written
        .note(link.map_or(0, |link| topology.shard_of_node(link.node())), topology.generation());
}
