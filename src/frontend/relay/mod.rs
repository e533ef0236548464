//! A request's way from its client to a link, and its reply's way back.
//!
//! Out: [`intake`] reads and scans, [`dispatch`] classifies, [`lanes`] picks the kind of link, and
//! [`route`] applies the write gate and sends. Back: [`replies`] matches each reply to its ticket,
//! and [`output`] writes to the client. In between, [`setbacks`] takes back what was refused or
//! never answered, and [`retry`] sends it again if that is safe.
//!
//! The relay knows the features only by their hooks.

mod departure;
mod dispatch;
pub mod intake;
mod lanes;
pub mod output;
pub mod replies;
mod retry;
mod route;
mod runs;
pub mod setbacks;

pub use self::lanes::LanePolicy;
use super::call::{Call, ReplyOwner, Script};
use super::client::Client;
use super::context::{Context, Queue};
use super::failure::Outcome;
use super::features::{scripts, transaction};
use crate::backend::{Arena, ClientKey};
use crate::resp;

pub type Clients = Arena<ClientKey, Client>;

/// Hands a call's outcome to whoever it is for. The call is on no link and in no backlog.
fn conclude(client: &mut Client, cx: &mut Context, call: Call, outcome: Outcome<'_>) {
    client.core.enqueue(Queue::Touched, cx);
    if client.core.is_closing() {
        return;
    }
    if let (Outcome::Failure(failure), true) = (&outcome, call.route.effect.may_write()) {
        cx.counters.write_rejected(failure);
    }
    let (features, mut port) = client.split(cx);
    match (call.owner, outcome) {
        (ReplyOwner::Feature(purpose), outcome) => features.conclude(&mut port, purpose, outcome),
        (ReplyOwner::Client(slot), Outcome::Failure(failure)) if call.route.shape.frames > 1 => {
            transaction::whole::fail(&mut port, slot, call.route.shape.frames, failure);
        }
        (ReplyOwner::Client(slot), Outcome::Reply(reply))
            if call.route.script == Script::ReadOnly =>
        {
            let refusal = scripts::refusal(&mut port, reply);
            port.complete(slot, refusal.as_deref().unwrap_or(reply));
        }
        (ReplyOwner::Client(slot), outcome) => port.conclude(slot, outcome),
    }
}

/// The reply to each command of a call with so many. The last may be large, and is not scanned.
#[inline]
fn each_reply(mut replies: &[u8], frames: u32) -> impl Iterator<Item = &[u8]> {
    (1..=frames).map_while(move |number| {
        let length =
            if number == frames { replies.len() } else { resp::frames_of(replies).next()?.len() };
        replies.split_off(..length)
    })
}
