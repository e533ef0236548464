//! Takes back the calls that a server refused, or never answered.
//!
//! Each goes to its old place in its client's backlog. That client sends nothing until all that it
//! has in flight has come back too, and then `retry` decides.

use super::{Clients, conclude, departure, each_reply};
use crate::backend::{Claim, Closed, Event, LinkId, Receipt, Unanswered};
use crate::command::{Effect, Footprint};
use crate::frontend::call::{Call, Lane, Redirect, ReplyOwner, Route, Script, Target};
use crate::frontend::client::{Client, Lost, Returned, Ticket, Unsent};
use crate::frontend::context::{Context, Queue};
use crate::frontend::failure::{self, Doubt, Failure, Outcome};
use crate::frontend::features::scripts;
use crate::frontend::refusal::Refusal;
use crate::resp::{self, Request};
use crate::routing::HintKind;

/// Hands the backend's news to the clients. Must run before any client is served again.
#[inline]
pub fn take_events(clients: &mut Clients, cx: &mut Context) {
    while let Some(event) = cx.backend.links().next_event() {
        match event {
            Event::Closed(closed) => take_closed(clients, cx, closed),
            Event::Stalled(link) => withdraw_reads(clients, cx, link, true, |_| true),
            Event::Silent(link) => leave_silent_node(clients, cx, link),
        }
    }
}

fn take_closed(clients: &mut Clients, cx: &mut Context, closed: Closed<Ticket>) {
    let Closed {
        link,
        borrower,
        loss,
        was_hung_up,
        unanswered,
        unacknowledged,
        mut trailer,
        since,
    } = closed;
    // First, so that nothing that concludes a call can reach for the link.
    if let Some(client) = borrower.and_then(|id| clients.get_mut(id)) {
        let was_pinned = client.core.loans.remove(link).is_some_and(|loan| loan.has(Claim::Pinned));
        client.core.enqueue(Queue::Unfinished, cx);
        let (features, mut port) = client.split(cx);
        features.lose_link(&mut port, link, loss);
        if was_pinned {
            port.expel("pinned", "the connection that held its module's state was lost");
        }
    }
    for ticket in unacknowledged {
        if let Some(client) = clients.get_mut(ticket.client()) {
            let call = client.core.pipeline.redeem(ticket);
            client.core.enqueue(Queue::Unfinished, cx);
            conclude(client, cx, call, Outcome::Failure(Failure::InDoubt(Doubt::LinkLost)));
        }
    }
    for Unanswered { tag: ticket, request, was_sent, has_run, receipt } in unanswered {
        let Some(client) = clients.get_mut(ticket.client()) else { continue };
        let call = client.core.pipeline.redeem(ticket);
        client.core.enqueue(Queue::Unfinished, cx);
        if matches!(&call.owner, ReplyOwner::Client(slot) if client.core.pipeline.has_started(slot))
        {
            client
                .core
                .port(cx)
                .expel("broken-reply", "its link was lost in the middle of a large reply");
        }
        departure::abandon_if_given_up(client, cx, &call.route);
        if call.route.lane == Lane::Bound || client.core.is_closing() {
            conclude(client, cx, call, Outcome::Failure(Failure::InDoubt(Doubt::LinkLost)));
            continue;
        }
        let was_unblocked =
            was_hung_up && (call.route.shape.blocks || call.route.lane == Lane::Pops);
        let (receipt, if_unproven) =
            (receipt.filter(|_| call.route.is_replicated), Failure::InDoubt(Doubt::LinkLost));
        let trailer = trailer.take_if(|_| call.route.takes_trailer());
        let lost = Lost { loss, receipt, trailer, has_run, if_unproven };
        let lost = (was_sent && !was_unblocked).then_some(lost);
        take_back(
            client,
            cx,
            Unsent { call, request, since, redirect: None, returned: None },
            lost,
        );
    }
}

/// Sends again, elsewhere, the reads on `link` that `is_wanted` picks. A client's order is kept by
/// moving all that it has there, or nothing.
fn withdraw_reads(
    clients: &mut Clients,
    cx: &mut Context,
    link: LinkId,
    spares_oldest: bool,
    is_wanted: impl Fn(&Route) -> bool,
) {
    let Some(stalled) = cx.backend.link(link) else { return };
    let is_movable = |route: &Route| {
        route.effect == Effect::Read && route.lane != Lane::Bound && is_wanted(route)
    };
    let staying = stalled.tags().filter(|ticket| !is_movable(&ticket.call().route));
    // The oldest may be what holds up the rest.
    let head = stalled.head().filter(|_| stalled.has_input() || spares_oldest);
    let staying: foldhash::HashSet<usize> =
        staying.chain(head).map(|ticket| ticket.client().index()).collect();
    let withdrawn =
        cx.backend.links().withdraw(link, |ticket| !staying.contains(&ticket.client().index()));
    for Unanswered { tag: ticket, request, .. } in withdrawn {
        if let Some(client) = clients.get_mut(ticket.client()) {
            let (call, since) = (client.core.pipeline.redeem(ticket), cx.now());
            client.core.enqueue(Queue::Unfinished, cx);
            if call.route.lane == Lane::Login {
                // Sent again on this link, it would be a second login behind an unanswered one.
                client.core.port(cx).links().close(link);
            }
            take_back(
                client,
                cx,
                Unsent { call, request, since, redirect: None, returned: None },
                None,
            );
        }
    }
}

/// What any shard can answer does not wait for one that is silent.
fn leave_silent_node(clients: &mut Clients, cx: &mut Context, link: LinkId) {
    let (topology, now) = (cx.backend.topology(), cx.now());
    let has_stand_in = topology.is_responsive(topology.any_shard(now), now);
    withdraw_reads(clients, cx, link, false, |route| match route.target {
        // One that is slow wherever it runs must not go round for ever.
        Target::Any => has_stand_in && route.lane != Lane::Private && route.history.setbacks < 2,
        target => matches!(target, Target::IfResponsive(_)),
    });
}

/// A reply that is out of the ordinary.
pub struct Answered<'a> {
    pub link: LinkId,
    pub request: Request<'a>,
    pub reply: &'a [u8],
    pub receipt: Option<Receipt>,
    pub has_written: bool,
}

/// Takes a call back if its reply must not be used. Otherwise returns its ticket.
pub fn inspect(
    client: &mut Client,
    cx: &mut Context,
    ticket: Ticket,
    answered: Answered<'_>,
) -> Option<Ticket> {
    let Answered { link, request, reply, receipt, has_written } = answered;
    let route = ticket.call().route;
    let (loss, is_deposed) = cx
        .backend
        .link(link)
        .map(|link| (cx.backend.loss_of(link), link.deposed_at().is_some()))?;
    // A message that a master has answered for has been heard, whatever its successor knows of it.
    let receipt = receipt.filter(|_| route.is_replicated && !route.publishes);
    let in_doubt = |if_unproven: Failure| {
        Some(Lost { loss, receipt, trailer: None, has_run: true, if_unproven })
    };
    let refusal = refusal_in(reply, route.shape.frames);
    let (mut redirect, mut if_overtaken) = (None, Failure::Overtaken);
    let lost = match refusal {
        _ if client.core.is_closing() => return Some(ticket),
        Some(refusal) if is_proof(client, cx, &refusal, &route, request) => {
            redirect = follow(client, cx, link, &route, &refusal);
            if refusal == Refusal::NoScript {
                if_overtaken = failure::NO_SCRIPT;
            }
            None
        }
        // The script may have written before its master was demoted, or only claim that it was.
        Some(Refusal::Unfit) if receipt.is_some() => in_doubt(Failure::from_server(reply)),
        _ if has_written
            && is_deposed
            && !route.needs_replicas
            && !reply.starts_with(b"-READONLY") =>
        {
            in_doubt(Failure::InDoubt(Doubt::MasterReplaced))
        }
        _ if route.effect == Effect::Read && missed_a_write(client, cx, ticket.call(), request) => {
            None
        }
        _ => {
            if has_written {
                note_run(client, cx, ticket.call(), Some(request));
            }
            return Some(ticket);
        }
    };
    let (call, since) = (client.core.pipeline.redeem(ticket), cx.now());
    let returned = Some(Box::new(Returned {
        footprint: Footprint::Nothing,
        lost: None,
        failure: None,
        if_overtaken,
    }));
    take_back(
        client,
        cx,
        Unsent { call, request: request.bytes().to_vec(), since, redirect, returned },
        lost,
    );
    None
}

/// In a transaction, a refusal of any step aborts the whole, unless `MULTI` itself failed.
fn refusal_in(reply: &[u8], frames: u32) -> Option<Refusal> {
    let mut replies = each_reply(reply, frames);
    let first = replies.next()?;
    if resp::is_error(first) { Refusal::of(first) } else { replies.find_map(Refusal::of) }
}

/// A script can fail part-way with any error, so only those that come before it starts count.
fn is_proof(
    client: &mut Client,
    cx: &mut Context,
    refusal: &Refusal,
    route: &Route,
    request: Request<'_>,
) -> bool {
    let (is_script, is_clustered) = (route.script.speaks(), cx.backend.is_clustered());
    match refusal {
        // DEBUG ERROR says whatever it is told to.
        Refusal::Unfit if request.has(0, "debug") => false,
        Refusal::Unfit => !is_script || route.effect == Effect::Read,
        Refusal::Unsettled { is_verbatim } => is_clustered && (!is_script || *is_verbatim),
        Refusal::Moved { slot, .. } => {
            is_clustered && (!is_script || route.target == Target::Slot(*slot))
        }
        Refusal::NoScript => {
            matches!(route.script, Script::Known | Script::ReadOnly)
                && route.history.setbacks < 3
                && scripts::can_reload(&client.core.port(cx), request)
        }
    }
}

/// Tells the control plane of a refusal, and finds where it points.
fn follow(
    client: &Client,
    cx: &mut Context,
    link: LinkId,
    route: &Route,
    refusal: &Refusal,
) -> Option<Redirect> {
    let node = cx.backend.link(link)?.node();
    let mut redirect = None;
    match refusal {
        Refusal::NoScript => {
            cx.backend.links().inbound(link).forget_scripts();
            return None;
        }
        Refusal::Moved { to, asking, .. } => {
            let (mut to, topology) = (to.clone(), cx.backend.topology());
            if to.host.is_empty() {
                to.host.clone_from(&topology.node(node).address.host);
            }
            redirect = topology.shard_at(&to).map(|shard| Redirect { shard, asking: *asking });
        }
        // A script can say anything, and must not turn other clients away from a node.
        Refusal::Unfit if client.core.login.reads_replicas() && !route.script.speaks() => {
            cx.backend.links().avoid(node)
        }
        Refusal::Unfit | Refusal::Unsettled { .. } => {}
    }
    if !redirect.is_some_and(|redirect| redirect.asking) {
        cx.backend.topology().hint(node, HintKind::Refused);
    }
    redirect
}

fn take_back(client: &mut Client, cx: &mut Context, mut unsent: Unsent, lost: Option<Lost>) {
    let footprint = footprint(cx, &unsent.call.route, Some(Request::new(&unsent.request)));
    let if_overtaken =
        unsent.returned.take().map_or(Failure::Overtaken, |returned| returned.if_overtaken);
    if lost.as_ref().is_some_and(|lost| lost.receipt.is_some()) {
        cx.backend.note_doubt();
    }
    unsent.returned = Some(Box::new(Returned { footprint, lost, failure: None, if_overtaken }));
    client.core.pipeline.backlog_mut().take_back(unsent, cx.now());
    client.core.enqueue(Queue::Touched, cx);
}

fn footprint(cx: &Context, route: &Route, requests: Option<Request<'_>>) -> Footprint {
    // Only a Cluster requires scripts to declare their keys.
    let is_declared = route.script == Script::None || cx.backend.is_clustered();
    let Some(requests) = requests.filter(|_| is_declared) else { return Footprint::Anything };
    let of = |request: Request<'_>| match Footprint::of(
        &cx.catalog,
        cx.catalog.classify(request),
        request,
    ) {
        Footprint::Nothing if route.script.speaks() => Footprint::Anything,
        footprint => footprint,
    };
    Request::each(requests.bytes()).map(of).fold(Footprint::Nothing, Footprint::union)
}

/// Whether a read ran without an earlier write of the same client, which may still be resent.
fn missed_a_write(client: &mut Client, cx: &Context, read: &Call, request: Request<'_>) -> bool {
    let backlog = client.core.pipeline.backlog_mut();
    if backlog.is_empty() {
        return false;
    }
    let footprint = footprint(cx, &read.route, Some(request));
    backlog.before(read.number).any(|earlier| {
        let has_failed =
            earlier.returned.as_ref().is_some_and(|returned| returned.failure.is_some());
        earlier.call.route.effect.may_write()
            && !has_failed
            && earlier.meets(read.route.target, &footprint)
    })
}

/// A call has run, or may have.
pub fn note_run(client: &mut Client, cx: &Context, call: &Call, request: Option<Request<'_>>) {
    if call.route.effect.may_write() && !client.core.pipeline.backlog().is_empty() {
        let footprint = footprint(cx, &call.route, request);
        client.core.pipeline.backlog_mut().note_overtaking(
            call.number,
            call.route.target,
            &footprint,
            cx.backend.is_clustered(),
        );
    }
}
