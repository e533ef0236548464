//! A client that has stopped sending: what it left behind must not run late, or take a later job.

use std::ops::Range;
use std::time::Duration;

use super::route::may_block;
use crate::frontend::call::{Lane, Route};
use crate::frontend::client::{Client, Core, Departure, GIVING_UP};
use crate::frontend::context::{Context, Queue};
use crate::frontend::failure::{Failure, Stall};

/// Many libraries time out after five seconds, and then send a write again. That is also when a
/// frozen master is replaced, by default. So a write of this age waits to see if its client stays.
const COMMON_TIME_OUT: Range<Duration> = Duration::from_millis(4900)..Duration::from_millis(5100);

/// A write that has waited for a new master would run twice, if its client sends it again.
#[inline]
pub fn require_patience(core: &mut Core, cx: &mut Context) -> Result<(), Stall> {
    let (now, since) = (cx.now(), core.connection.last_active());
    if since == now || cx.backend.topology().generation_began() <= Some(since) {
        Ok(())
    } else if core.connection.departure() == Some(Departure::GaveUp) {
        core.port(cx).disconnect();
        Err(Stall::Busy)
    } else if COMMON_TIME_OUT.contains(&(now - since)) {
        Err(Stall::Soon)
    } else {
        Ok(())
    }
}

pub fn notice(client: &mut Client, cx: &mut Context) {
    let (connection, now) = (&mut client.core.connection, cx.now());
    if connection.note_departure(now) == Some(Departure::GaveUp)
        && connection.is_stalled_on_server()
    {
        return client.core.port(cx).disconnect();
    }
    let (features, mut port) = client.split(cx);
    if features.unblock(&mut port, Failure::text(b"")) {
        port.finish();
    } else {
        end_unseen_waits(client, cx);
    }
    if client.core.pipeline.lane_in_use() == Some(Lane::Pops) {
        // Held up by a pause, its try would take a job for nobody. Those of others are sent again.
        let id = client.core.id;
        cx.backend.links().hang_up_overdue(|ticket| {
            ticket.client() == id && ticket.call().route.lane == Lane::Pops
        });
        client.core.enqueue(Queue::Waiting, cx);
    }
}

/// The link of a call is gone. Nothing is sent again, or sent on, for one that gave up.
pub fn abandon_if_given_up(client: &mut Client, cx: &mut Context, route: &Route) {
    let has_given_up = match client.core.connection.departure() {
        // It was cancelled, and the replies before it may still be read.
        _ if route.shape.blocks => false,
        Some(Departure::GaveUp) => true,
        Some(Departure::Done) => may_wait_unseen(cx, route),
        None => false,
    };
    if has_given_up {
        client.core.port(cx).disconnect();
    }
}

fn may_wait_unseen(cx: &Context, route: &Route) -> bool {
    may_block(cx, route) && !route.shape.blocks && !cx.catalog.is_familiar(route.command)
}

/// A renamed command, or a module's, shows that it blocks only by taking its time. Closing our half
/// of its link ends a wait, and lets a command that is merely slow finish.
fn end_unseen_waits(client: &mut Client, cx: &mut Context) {
    let mut is_too_early = false;
    for loan in client.core.loans.iter() {
        let Some(link) = cx.backend.link(loan.link()) else { continue };
        if !link.tags().next().is_some_and(|ticket| may_wait_unseen(cx, &ticket.call().route)) {
            continue;
        }
        if !link.has_unsent() && cx.now() >= link.used_at() + GIVING_UP {
            cx.backend.links().hang_up(loan);
        } else {
            is_too_early = true;
        }
    }
    if is_too_early {
        client.core.enqueue(Queue::Waiting, cx);
    }
}
