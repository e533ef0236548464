//! Reads a link, and hands each reply to the owner of its ticket.
//!
//! No link closes while one is being read. Clients act on what they learn when they are next served,
//! later in the same turn.

use memchr::memmem;

use super::lanes::LARGE_REPLY;
use super::route::may_block;
use super::setbacks::{self, Answered};
use super::{Clients, conclude, each_reply, output, runs};
use crate::backend::{Claim, Inbound, LinkId, Next, Reply};
use crate::command::Kind;
use crate::frontend::call::{Lane, ReplyOwner, Route, Script};
use crate::frontend::client::{Client, Ticket};
use crate::frontend::context::{Context, Queue};
use crate::frontend::failure::{Doubt, Failure, Outcome};
use crate::frontend::features::{access, wait};
use crate::net::Buffer;
use crate::resp::{self, Request};

/// A reply that grows past this is passed on while it arrives. A smaller one is kept until it is
/// whole, so that it can be asked for again if its link breaks.
const STREAM_FROM: usize = 1 << 20;

/// `withheld` is empty, and only lends its memory.
pub fn read_link(
    clients: &mut Clients,
    cx: &mut Context,
    link: LinkId,
    withheld: &mut Vec<(Ticket, Buffer)>,
) {
    let Some(mut input) = cx.backend.links().begin_read(link, &mut cx.input_buffers) else {
        return;
    };
    let taken = Reader { clients, cx, link, withheld }.take_all(&input);
    input.consume(taken);
    cx.input_buffers.reclaim(&mut input);
    if let Some(client) = next_client(clients, cx, link) {
        output::apply_back_pressure(client, cx, link);
    }
    cx.backend.links().end_read(link, input);
}

#[inline]
fn next_client<'a>(clients: &'a mut Clients, cx: &Context, link: LinkId) -> Option<&'a mut Client> {
    clients.get_mut(cx.backend.link(link)?.head()?.client())
}

struct Reader<'a> {
    clients: &'a mut Clients,
    cx: &'a mut Context,
    link: LinkId,
    withheld: &'a mut Vec<(Ticket, Buffer)>,
}

impl Reader<'_> {
    #[inline]
    fn inbound(&mut self) -> Inbound<'_, Ticket> {
        self.cx.backend.links().inbound(self.link)
    }

    /// Returns how much of `input` was used.
    #[inline]
    fn take_all(&mut self, input: &[u8]) -> usize {
        let mut rest = input;
        while !rest.is_empty() {
            if let length @ 1.. = self.take_run(rest) {
                rest = &rest[length..];
                continue;
            }
            let length = match self.inbound().next(rest) {
                Next::Reply(reply) => self.take_reply(reply, &rest[..reply.length]),
                Next::Push(length) => self.take_push(&rest[..length]),
                Next::Internal(length) => length,
                Next::Acknowledgement { length, is_confirmed } => {
                    self.release_writes(is_confirmed);
                    length
                }
                Next::Partial(passable) => {
                    rest = &rest[self.take_piece(rest, passable)..];
                    break;
                }
                Next::Nothing => break,
            };
            rest = &rest[length..];
        }
        input.len() - rest.len()
    }

    #[inline]
    fn take_run(&mut self, input: &[u8]) -> usize {
        let inbound = self.cx.backend.links().inbound(self.link);
        let head = inbound.plain_run().next().filter(|_| inbound.is_between_replies());
        match head.and_then(|ticket| self.clients.get_mut(ticket.client())) {
            Some(client) => runs::deliver(&mut client.core, self.cx, self.link, input),
            None => 0,
        }
    }

    fn take_push(&mut self, frame: &[u8]) -> usize {
        let borrower = self.cx.backend.link(self.link).and_then(|link| link.borrower());
        let Some(client) = borrower.and_then(|id| self.clients.get_mut(id)) else {
            return frame.len();
        };
        let (features, mut port) = client.split(self.cx);
        if features.take_push(&mut port, self.link, frame) {
            let reply =
                Reply { length: frame.len(), is_whole: true, is_intact: true, has_pushes: false };
            self.take_reply(reply, frame);
        }
        frame.len()
    }

    /// Passes on the start of a large reply, if that can be done. Returns how much of `input` that was.
    fn take_piece(&mut self, input: &[u8], passable: usize) -> usize {
        let is_streaming = self.inbound().is_streaming();
        if input.len() >= LARGE_REPLY {
            self.note_large_reply();
        }
        let limits = self.cx.backend.limits();
        if input.len() / 2 > limits.client_output_buffer.saturating_add(limits.max_value_size) {
            self.inbound().fail("a reply is larger than any client may have");
        }
        if !is_streaming && input.len() < STREAM_FROM {
            return 0;
        }
        let Some(link) = self.cx.backend.link(self.link) else { return 0 };
        let (Some(ticket), is_deposed) = (link.head(), link.deposed_at().is_some()) else {
            return 0;
        };
        if let Some(client) =
            self.clients.get_mut(ticket.client()).filter(|client| !client.core.is_closing())
        {
            let (call, pipeline) = (ticket.call(), &mut client.core.pipeline);
            // A read that follows a refused write is dropped, and asked for again.
            let is_final = !is_deposed
                && !resp::is_error(input)
                && pipeline.is_calm()
                && !call.route.needs_replicas;
            match &call.owner {
                ReplyOwner::Client(slot) if passable > 0 && (is_streaming || is_final) => {
                    pipeline.append(slot, &input[..passable], &mut self.cx.output_buffers);
                    client.core.enqueue(Queue::Touched, self.cx);
                }
                _ => {
                    output::check_unread(client, self.cx, input.len());
                    return 0;
                }
            }
        }
        self.inbound().pass_on(passable);
        passable
    }

    /// The next such request will not be put among others.
    fn note_large_reply(&mut self) {
        let (now, inbound) = (self.cx.now(), self.cx.backend.links().inbound(self.link));
        let Some(ticket) = inbound.head() else { return };
        let command = ticket.call().route.command;
        self.cx.lanes.note_large_reply(command, Request::new(inbound.head_request()), now);
        if let Some(client) = self.clients.get_mut(ticket.client()) {
            client.core.habits.note_large_reply(command, now);
        }
    }

    fn take_reply(&mut self, reply: Reply, bytes: &[u8]) -> usize {
        if bytes.len() >= LARGE_REPLY {
            self.note_large_reply();
        }
        if reply.has_pushes {
            // An invalidation that comes late is safe. One that overtook its value would not be.
            let (pushes, frames): (Vec<&[u8]>, Vec<&[u8]>) =
                resp::frames_of(bytes).partition(|frame| frame[0] == b'>');
            self.take_reply(Reply { has_pushes: false, ..reply }, &frames.concat());
            pushes.into_iter().for_each(|push| _ = self.take_push(push));
        } else if reply.is_intact {
            self.take_frames(bytes, reply.is_whole);
        } else {
            self.take_garbled(bytes, reply.is_whole);
        }
        bytes.len()
    }

    /// The fence has kept the link in step. Still, it is not trusted again.
    #[cold]
    fn take_garbled(&mut self, bytes: &[u8], is_whole: bool) {
        let link = self.link;
        self.cx.backend.links().retire(link);
        let Some(route) = self.inbound().head().map(|ticket| ticket.call().route) else {
            return;
        };
        if let Some(client) = next_client(self.clients, self.cx, link) {
            client.core.port(self.cx).links().spoil(link);
        }
        if is_whole && route.shape.frames == 1 && bytes.starts_with(b"-") {
            // As a server that escapes its errors would have said it.
            return self.take_frames(&resp::error(&resp::line_of(bytes)), true);
        } else if is_whole && route.script.speaks() {
            // Like any script's error, it waits for the replicas.
            return self.take_frames(&Failure::Garbled.reply(resp::Protocol::Resp2), true);
        }
        let Some((client, ticket)) = pop(self.clients, self.cx, link) else { return };
        let call = client.core.pipeline.redeem(ticket);
        if !is_whole {
            client
                .core
                .port(self.cx)
                .expel("broken-reply", "the server's reply was not valid RESP");
        }
        setbacks::note_run(client, self.cx, &call, None);
        let is_deposed = self.cx.backend.link(link).is_some_and(|link| link.deposed_at().is_some());
        let failure = match call.route.effect.may_write() {
            true if is_deposed => Failure::InDoubt(Doubt::MasterReplaced),
            true if call.route.needs_replicas => Failure::InDoubt(Doubt::Unacknowledged),
            _ => Failure::Garbled,
        };
        conclude(client, self.cx, call, Outcome::Failure(failure));
    }

    fn take_frames(&mut self, reply: &[u8], is_whole: bool) {
        let (cx, link) = (&mut *self.cx, self.link);
        let is_deposed = cx.backend.link(link).is_some_and(|link| link.deposed_at().is_some());
        let inbound = cx.backend.links().inbound(link);
        let Some(ticket) = inbound.head() else { return };
        let route = ticket.call().route;
        let has_error = is_whole && each_reply(reply, route.shape.frames).any(resp::is_error);
        let is_troubled =
            self.clients.get(ticket.client()).is_some_and(|client| !client.core.pipeline.is_calm());
        let is_unusual =
            is_whole && route.lane != Lane::Bound && (has_error || is_deposed || is_troubled);
        let unusual = is_unusual
            .then(|| (cx.output_buffers.copy_of(inbound.head_request()), inbound.receipt()));
        let Some((client, mut ticket)) = pop(self.clients, cx, link) else { return };
        client.core.pipeline.note_reply(reply.len());
        if is_whole {
            note_effect_on_link(client, cx, link, &route, reply);
        }
        let has_written = route.effect.may_write() && (!is_whole || has_written(&route, reply));
        if let Some((request, receipt)) = unusual {
            let answered =
                Answered { link, request: Request::new(&request), reply, receipt, has_written };
            let kept = setbacks::inspect(client, cx, ticket, answered);
            cx.output_buffers.recycle(request);
            let Some(kept) = kept else { return };
            ticket = kept;
        }
        if has_written {
            runs::note_write(&mut client.core, cx, link);
        }
        if has_written && route.needs_replicas {
            return withhold(client, cx, link, ticket, reply);
        }
        let call = client.core.pipeline.redeem(ticket);
        match call.owner {
            ReplyOwner::Client(slot) if !is_whole => {
                client.core.port(cx).complete_streamed(slot, reply)
            }
            _ => {
                let later = each_reply(reply, route.shape.frames).skip(1).filter(|_| has_error);
                later
                    .filter(|reply| resp::is_error(reply))
                    .for_each(|error| cx.counters.error_reply(error));
                conclude(client, cx, call, Outcome::Reply(reply));
            }
        }
    }

    /// Answers the writes that a `WAIT` covered, which are all that were answered before it.
    fn release_writes(&mut self, is_confirmed: bool) {
        self.cx.backend.links().inbound(self.link).release(self.withheld);
        for (ticket, reply) in self.withheld.drain(..) {
            if let Some(client) = self.clients.get_mut(ticket.client()) {
                let call = client.core.pipeline.redeem(ticket);
                let failure = Outcome::Failure(Failure::InDoubt(Doubt::Unacknowledged));
                if is_confirmed {
                    client.core.written.note_accounted();
                }
                conclude(
                    client,
                    self.cx,
                    call,
                    if is_confirmed { Outcome::Reply(&reply) } else { failure },
                );
            }
            self.cx.output_buffers.recycle(reply);
        }
    }
}

/// Takes the oldest ticket off a link. That of a client that has left is dropped.
#[inline]
fn pop<'a>(
    clients: &'a mut Clients,
    cx: &mut Context,
    link: LinkId,
) -> Option<(&'a mut Client, Ticket)> {
    let ticket = cx.backend.links().inbound(link).pop()?;
    Some((clients.get_mut(ticket.client())?, ticket))
}

/// For a call that may write: whether its reply leaves that possible.
#[inline]
fn has_written(route: &Route, reply: &[u8]) -> bool {
    let last = each_reply(reply, route.shape.frames).last().unwrap_or_default();
    // A script can fail after it has written, and if MULTI fails, the steps run one by one.
    let may_be_partial =
        route.script.speaks() || (route.shape.frames > 1 && reply.starts_with(b"-NOPERM"));
    (may_be_partial || !resp::is_error(last)) && !(route.shape.blocks && resp::is_null(last))
}

fn withhold(client: &mut Client, cx: &mut Context, link: LinkId, ticket: Ticket, reply: &[u8]) {
    // On every version, a write that had to block leaves its connection's offset behind. So its WAIT
    // is sent only now that it has run, and after a marker.
    let markers = may_block(cx, &ticket.call().route).then(|| {
        let shard = cx
            .backend
            .link(link)
            .map_or(0, |link| cx.backend.topology().shard_of_node(link.node()));
        let mut markers = wait::markers(&client.core.port(cx), shard, false);
        markers.extend(markers.is_empty().then(|| resp::command(&["HELLO"])));
        markers
    });
    let reply = cx.output_buffers.copy_of(reply);
    let mut inbound = cx.backend.links().inbound(link);
    inbound.withhold(ticket, reply);
    markers.into_iter().for_each(|markers| inbound.acknowledge_after(markers));
}

/// What a reply shows of the state of its link.
#[inline]
fn note_effect_on_link(
    client: &mut Client,
    cx: &mut Context,
    link: LinkId,
    route: &Route,
    reply: &[u8],
) {
    if route.script == Script::Queued && memmem::find(reply, b"-NOSCRIPT").is_some() {
        cx.backend.links().inbound(link).forget_scripts();
    }
    let is_unknown = |reply: &[u8]| reply.starts_with(b"-ERR unknown command");
    if route.shape.frames > 1
        && reply.starts_with(resp::OK)
        && each_reply(reply, route.shape.frames).last().is_some_and(is_unknown)
    {
        client.core.login.membership().note_multi_refused();
        cx.backend
            .links()
            .inbound(link)
            .fail("EXEC has been renamed, so the link is left inside MULTI");
    }
    if route.lane == Lane::Newcomer && route.command != crate::command::CommandId::INTERNAL {
        return access::note_first_reply(&mut client.core.port(cx), reply);
    }
    let Some(loan) = client.core.loans.get_mut(link) else { return };
    match (cx.catalog.get(route.command).kind, resp::is_error(reply)) {
        (Kind::Foreign, true) if reply.starts_with(b"-ERR unknown command") => {}
        // Such an error may quote the client unescaped, and so be more than one frame.
        (Kind::Private | Kind::Foreign | Kind::Stateful, true) => loan.spoil(),
        (Kind::Stateful, false) => loan.claim(Claim::Pinned),
        (Kind::Foreign, false) => {
            loan.spoil();
            if !route.command.is_known() {
                cx.group.catalog_is_stale.notify_one();
            }
        }
        _ => {}
    }
}
