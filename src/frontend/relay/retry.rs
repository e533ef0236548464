//! Sends a client's backlog: the calls that features have submitted, and those that came back.
//!
//! A call that came back is sent again only if it cannot run twice or out of order:
//!
//! | It was | Its server | Then |
//! |---|---|---|
//! | never sent, or refused | | it is sent again |
//! | a read | is gone | it is sent again |
//! | a read | lives | it is sent again, once, on a link of its own. If that breaks too, its client is closed |
//! | a blocked pop | is gone | it is sent again, unless its trailer shows that it was served |
//! | anything else | is gone | it is sent again if a receipt proves that the new master lacks it |
//! | anything else | lives | it is in doubt |

use super::{conclude, route};
use crate::backend::{Fate, Proof};
use crate::command::Effect;
use crate::frontend::call::{Lane, Route, Target};
use crate::frontend::client::{Client, Lost, Unsent};
use crate::frontend::context::{Context, Queue};
use crate::frontend::failure::{Failure, Hold, Limit, Outcome, Stall};
use crate::frontend::features::{Deadline, Fleet, Purpose};
use crate::resp::Request;

/// New requests wait until this succeeds.
pub fn send_backlog(client: &mut Client, cx: &mut Context) -> Result<(), Stall> {
    if let Some(resend_at) = client.core.pipeline.backlog().resend_at() {
        if client.core.pipeline.lane_in_use().is_some() {
            return Err(Stall::Busy);
        }
        judge_losses(client, cx)?;
        if cx.now() < resend_at {
            pause(client, cx)?;
        }
        client.core.pipeline.backlog_mut().begin_resending();
    }
    while !client.core.is_closing()
        && let Some(unsent) = client.core.pipeline.backlog_mut().pop()
    {
        send(client, cx, unsent)?;
    }
    let pipeline = &mut client.core.pipeline;
    if pipeline.backlog().is_troubled() {
        if pipeline.lane_in_use().is_some() || !pipeline.backlog().is_empty() {
            return Err(Stall::Busy);
        }
        pipeline.backlog_mut().end_trouble();
    }
    Ok(())
}

fn send(client: &mut Client, cx: &mut Context, mut unsent: Unsent) -> Result<(), Stall> {
    let Unsent { call, request, since, redirect, returned } = &mut unsent;
    let (request, deadline) = (Request::new(request), deadline(client, call.owner.purpose()));
    let outcome = match returned.as_mut().and_then(|returned| returned.failure.take()) {
        Some(failure) => Err(failure.into()),
        None if deadline == Some(Deadline::Cancelled) => Err(Failure::TimedOut.into()),
        None => route::place(
            client,
            cx,
            call.owner.purpose(),
            &mut call.route,
            request,
            (*redirect, *since),
        ),
    };
    match outcome.map_err(|stall| within(deadline, stall, cx)) {
        Ok(placement) => {
            if unsent.returned.is_some() {
                cx.counters.resent();
            }
            route::put(&mut client.core, cx, placement, unsent.call, Request::new(&unsent.request));
        }
        Err(Stall::Fail(failure)) => {
            // No reply will come to wake a request that waits for this one.
            client.core.enqueue(Queue::Unfinished, cx);
            conclude(client, cx, unsent.call, Outcome::Failure(failure));
        }
        Err(stall) => {
            client.core.pipeline.backlog_mut().insert(unsent);
            return Err(stall);
        }
    }
    Ok(())
}

fn deadline(client: &Client, purpose: Option<&Purpose>) -> Option<Deadline> {
    client.features.deadline(purpose?)
}

/// A call with a deadline of its own is held until then, whatever `hold` is.
fn within(deadline: Option<Deadline>, stall: Stall, cx: &Context) -> Stall {
    let (reason, has_given_up) = match (deadline, &stall) {
        (Some(_), Stall::Hold(reason)) => (*reason, false),
        (Some(_), Stall::Fail(Failure::NotRun(reason, Limit::Time))) => (*reason, true),
        _ => return stall,
    };
    // A healthy master is worth a connection, even if the time is up by then.
    let is_connecting = reason == Hold::Connecting && !has_given_up;
    match deadline {
        Some(Deadline::At(deadline)) if cx.now() >= deadline && !is_connecting => {
            Failure::TimedOut.into()
        }
        Some(Deadline::Cancelled) => Failure::TimedOut.into(),
        _ => Stall::Hold(reason),
    }
}

/// Between two attempts. Fails the calls whose time is up.
fn pause(client: &mut Client, cx: &mut Context) -> Result<(), Stall> {
    while let Some(unsent) = client.core.pipeline.backlog().get(0) {
        let stall = Fleet::new(&client.core, &cx.backend).hold(Hold::Refused, unsent.since);
        let failure = match within(deadline(client, unsent.call.owner.purpose()), stall, cx) {
            Stall::Fail(failure) => failure,
            stall => return Err(stall),
        };
        if let Some(Unsent { call, returned, .. }) = client.core.pipeline.backlog_mut().pop() {
            let failure = returned.and_then(|returned| returned.failure).unwrap_or(failure);
            conclude(client, cx, call, Outcome::Failure(failure));
        }
    }
    Ok(())
}

/// What is to become of a call that a server was sent.
enum Judgement {
    Resend,
    ResendAlone,
    /// The present master is proven to lack it.
    ResendToThisMaster,
    InDoubt,
    CloseClient,
    Wait(Hold),
}

/// Decides, in order, about each call that a server may have run.
fn judge_losses(client: &mut Client, cx: &mut Context) -> Result<(), Stall> {
    for index in 0..client.core.pipeline.backlog().len() {
        let Some(unsent) = client.core.pipeline.backlog().get(index) else { break };
        let Some(lost) = unsent.returned.as_ref().and_then(|returned| returned.lost.as_ref())
        else {
            continue;
        };
        let deadline = deadline(client, unsent.call.owner.purpose());
        let is_blocked = is_blocked(unsent, lost, deadline);
        let mut judgement = judge(cx, &unsent.call.route, lost, is_blocked);
        if let Judgement::Wait(reason) = judgement {
            let stall = Fleet::new(&client.core, &cx.backend).hold(reason, unsent.since);
            let is_harmless = unsent.call.route.effect == Effect::Read || is_blocked;
            // A write's fate is not worth waiting for beyond `hold`, whatever its own time-out.
            match within(deadline.filter(|_| is_harmless), stall, cx) {
                Stall::Fail(failure) if is_harmless => {
                    client.core.pipeline.backlog_mut().settle(index, Some(failure));
                    continue;
                }
                Stall::Fail(_) => judgement = Judgement::InDoubt,
                stall => return Err(stall),
            }
        }
        apply(client, cx, index, &judgement);
    }
    Ok(())
}

/// Whether it is a blocking command that has done nothing, as far as can be told.
fn is_blocked(unsent: &Unsent, lost: &Lost, deadline: Option<Deadline>) -> bool {
    let times_out_at = if let Some(Deadline::At(at)) = deadline { Some(at) } else { None };
    unsent.call.owner.purpose().is_some_and(|purpose| purpose.is_blocked())
        && !lost.has_run
        && !lost.trailer.as_ref().is_some_and(|trailer| trailer.shows_pop_served(times_out_at))
}

fn judge(cx: &mut Context, route: &Route, lost: &Lost, is_blocked: bool) -> Judgement {
    let is_read = route.effect == Effect::Read;
    let receipt = lost.receipt.filter(|_| route.history.absent_from.is_none());
    if !is_read && !is_blocked && receipt.is_none() {
        return Judgement::InDoubt;
    }
    match (cx.backend.fate(&lost.loss), receipt) {
        (Fate::Doubted, _) if is_read && cx.backend.is_clustered() => Judgement::Resend,
        (Fate::Unknown, _) => Judgement::Wait(Hold::Connecting),
        // A pop must not time out yet: a master that is back may have served it.
        (Fate::Doubted, _) if !is_read && is_blocked && lost.loss.may_be_a_return(cx.now()) => {
            Judgement::Wait(Hold::Connecting)
        }
        (Fate::Doubted, _) => Judgement::Wait(Hold::NoMaster),
        (Fate::Alive, _) if !is_read => Judgement::InDoubt,
        (Fate::Alive, _) if route.history.has_broken_link => Judgement::CloseClient,
        (Fate::Alive, _) => Judgement::ResendAlone,
        (Fate::Replaced, Some(receipt)) if !is_read && !is_blocked => {
            match cx.backend.prove(receipt, &lost.loss) {
                Proof::Absent => Judgement::ResendToThisMaster,
                Proof::Pending => Judgement::Wait(Hold::Connecting),
                Proof::Lacking => Judgement::InDoubt,
            }
        }
        (Fate::Replaced, _) if lost.trailer.is_some() && cx.backend.may_yet_hear_trailers() => {
            Judgement::Wait(Hold::Connecting)
        }
        (Fate::Replaced, _) => Judgement::Resend,
    }
}

fn apply(client: &mut Client, cx: &mut Context, index: usize, judgement: &Judgement) {
    let backlog = client.core.pipeline.backlog_mut();
    let Some(route) = backlog.route_mut(index) else { return };
    match judgement {
        Judgement::InDoubt => return backlog.settle_in_doubt(index, cx.backend.is_clustered()),
        Judgement::Resend | Judgement::Wait(_) => {}
        Judgement::ResendToThisMaster => {
            route.history.absent_from = Some(cx.backend.topology().generation() as u8)
        }
        Judgement::ResendAlone => {
            route.history.has_broken_link = true;
            let is_shared = matches!(route.lane, Lane::Shared | Lane::Reads | Lane::Acknowledged);
            if is_shared && !matches!(route.target, Target::Replica(..)) {
                route.lane = Lane::Private;
            }
        }
        Judgement::CloseClient => {
            cx.lanes.note_output_limit();
            return client
                .core
                .port(cx)
                .expel("broken-link", "the server twice closed the link that had its request");
        }
    }
    backlog.settle(index, None);
}
