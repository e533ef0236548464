//! Decides what a request needs: most go straight to a shared link.

use super::{lanes, route, runs};
use crate::backend::LinkId;
use crate::command::{Command, Kind, Spread};
use crate::frontend::call::{Lane, ReplyOwner, Route};
use crate::frontend::client::Client;
use crate::frontend::context::Context;
use crate::frontend::failure::{Outcome, Stall};
use crate::frontend::features::transaction::whole;
use crate::frontend::features::{Taken, Taking, access, scripts};
use crate::resp::Request;

/// Takes the request that is the first `length` bytes of `input`. Returns how many more it has taken.
#[inline]
pub fn dispatch(
    client: &mut Client,
    cx: &mut Context,
    input: &[u8],
    length: usize,
) -> Result<usize, Stall> {
    let (request, following) = (Request::new(&input[..length]), &input[length..]);
    let command = cx.catalog.classify(request);
    client.core.command = command.id;
    let is_clustered = cx.backend.is_clustered();
    let mut route = Route::of(command, Lane::Shared);
    if is_clustered {
        route.aim(&cx.catalog, command, request);
    }
    route.lane = lanes::choose(client, cx, request, command, &route);

    let is_ordinary = client.core.login.is_granted() && !client.features.takes_everything();
    let is_plain = command.kind == Kind::Plain && (!is_clustered || command.spread == Spread::One);
    if is_ordinary && is_plain {
        let link = forward(client, cx, request, route)?;
        let may_run_on = !following.is_empty() && !is_clustered;
        return Ok(if may_run_on {
            runs::send(client, cx, (link, route.lane), following)
        } else {
            0
        });
    }
    if is_ordinary
        && command.kind == Kind::Multi
        && let Some(taken) = forward_transaction(client, cx, input, length, route)?
    {
        return Ok(taken);
    }
    if is_plain && may_go_first(client, cx, request, command, &route) {
        client.core.port(cx).require_idle()?;
        return forward(client, cx, request, Route { lane: Lane::Newcomer, ..route }).map(|_| 0);
    }
    dispatch_to_features(client, cx, Taking { request, command, route, following })
}

fn dispatch_to_features(
    client: &mut Client,
    cx: &mut Context,
    taking: Taking<'_>,
) -> Result<usize, Stall> {
    let Taking { request, command, route, .. } = taking;
    let (features, mut port) = client.split(cx);
    if !port.login().is_granted() {
        access::check(&mut port, request, command.kind)?;
    }
    if let Taken::Whole(following) = features.take(&mut port, taking)? {
        return Ok(following);
    }
    if runs_alone(command) {
        port.require_idle()?;
    }
    forward(client, cx, request, route)?;
    scripts::remember(&client.core.port(cx), request, command.kind);
    Ok(0)
}

/// Whether what the command does to its link must be known before the next is taken.
fn runs_alone(command: Command) -> bool {
    matches!(command.kind, Kind::Foreign | Kind::Stateful)
}

/// Whether a new client's request can itself find out that it needs no password.
fn may_go_first(
    client: &Client,
    cx: &Context,
    request: Request<'_>,
    command: Command,
    route: &Route,
) -> bool {
    let login = &client.core.login;
    cx.is_open
        && !(login.is_granted()
            || login.is_unvetted()
            || login.reads_replicas()
            || login.is_denied())
        && route.lane == Lane::Shared
        && !route.shape.is_fenced
        && command.accepts(request.arguments().len())
}

/// Sends a request whose reply needs nothing more than passing on.
#[inline]
fn forward(
    client: &mut Client,
    cx: &mut Context,
    request: Request<'_>,
    mut route: Route,
) -> Result<LinkId, Stall> {
    let since = client.core.port(cx).fleet().arrival();
    let placement = route::place(client, cx, None, &mut route, request, (None, since))?;
    let slot = client.core.port(cx).reserve();
    if route.lane == Lane::Newcomer
        || (route.lane == Lane::Private && runs_alone(cx.catalog.get(route.command)))
    {
        client.core.pipeline.bar(&slot);
    }
    let call = client.core.pipeline.call(ReplyOwner::Client(slot), route);
    Ok(route::put(&mut client.core, cx, placement, call, request))
}

/// Sends a transaction that has arrived whole, and watches nothing. Returns the length of what
/// follows its `MULTI`.
fn forward_transaction(
    client: &mut Client,
    cx: &mut Context,
    input: &[u8],
    multi_length: usize,
    multi: Route,
) -> Result<Option<usize>, Stall> {
    let found = whole::find(&client.core.port(cx), multi, &input[multi_length..]);
    let Some((length, mut route)) = found.filter(|_| !client.features.is_watching()) else {
        return Ok(None);
    };
    let requests = Request::new(&input[..multi_length + length]);
    route.lane = lanes::choose(client, cx, requests, cx.catalog.get(route.command), &route);
    match forward(client, cx, requests, route) {
        Ok(_) => whole::note_steps(&mut client.core.port(cx), requests.bytes()),
        Err(Stall::Fail(failure)) => {
            let slot = client.core.port(cx).reserve();
            let call = client.core.pipeline.call(ReplyOwner::Client(slot), route);
            super::conclude(client, cx, call, Outcome::Failure(failure));
        }
        Err(stall) => return Err(stall),
    }
    Ok(Some(length))
}
