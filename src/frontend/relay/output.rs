//! Writes to a client, and slows or drops one that does not keep up.

use crate::backend::LinkId;
use crate::frontend::client::{Client, Core, Phase};
use crate::frontend::context::{Context, Queue};

/// More than socket buffers can swallow: a client that has taken this much is really reading.
const PROOF_OF_READING: usize = 16 << 20;
const UNREAD_BEFORE_LOGIN: usize = 64 << 10;

/// With this much unread, a client's further requests wait.
#[inline]
fn slowing_point(core: &Core, cx: &Context) -> usize {
    if core.login.is_granted() {
        cx.backend.limits().client_output_buffer / 16
    } else {
        UNREAD_BEFORE_LOGIN
    }
}

#[inline]
pub(super) fn is_behind(core: &Core, cx: &Context) -> bool {
    core.pipeline.unread() > slowing_point(core, cx)
}

/// Returns false if the client is finished, and must be closed.
#[inline]
pub fn flush(client: &mut Client, cx: &mut Context) -> bool {
    let core = &mut client.core;
    let was_behind = is_behind(core, cx);
    match core.connection.write(core.pipeline.output()) {
        Ok(length) => {
            cx.counters.sent(length);
            core.pipeline.note_sent(length, &mut cx.output_buffers);
        }
        Err(_) => return false,
    }
    if was_behind || core.connection.phase() != Phase::Open || !core.paused_links.is_empty() {
        return after_flush(client, cx);
    }
    if !core.pipeline.output().is_empty() {
        check_unread(client, cx, 0);
    }
    true
}

fn after_flush(client: &mut Client, cx: &mut Context) -> bool {
    // What a feature gathers is on its way, like a reply that is still arriving.
    check_unread(client, cx, client.core.pipeline.gathered().min(1));
    let core = &mut client.core;
    if core.pipeline.output().len() <= slowing_point(core, cx) {
        core.paused_links.drain(..).for_each(|link| cx.backend.links().set_paused(link, false));
    }
    match core.connection.phase() {
        Phase::Open => {
            if !is_behind(core, cx) || core.connection.stream().is_readable() {
                core.enqueue(Queue::Unfinished, cx);
            }
            true
        }
        Phase::Finishing => !core.pipeline.is_idle() || core.has_unsent_output(),
        Phase::Closing => false,
    }
}

/// Drops a client whose replies, with `arriving` bytes more, are over its limit.
pub(super) fn check_unread(client: &mut Client, cx: &mut Context, arriving: usize) {
    let (limits, core) = (cx.backend.limits(), &mut client.core);
    let is_pushed_to = client.features.has_subscriptions();
    let (name, mut limit) = match is_pushed_to {
        true => ("subscriber-output-buffer", limits.subscriber_output_buffer),
        false => ("client-output-buffer", limits.client_output_buffer),
    };
    if arriving > 0 || (core.connection.progress() >= PROOF_OF_READING && !is_pushed_to) {
        // The largest value must pass, though it arrives faster than it can leave.
        limit = limit.saturating_add(limits.max_value_size);
    }
    let stuck_requests = if is_behind(core, cx) { core.connection.input().len() } else { 0 };
    if core.pipeline.unread() + stuck_requests + arriving > limit {
        core.port(cx).expel("output-limit", &format!("its unread replies are over '{name}'"));
    }
}

/// The next reply on `link` is this client's. If it is behind, new requests of others go elsewhere,
/// and once only its own are left, the server is left to hold their replies.
#[inline]
pub(super) fn apply_back_pressure(client: &mut Client, cx: &mut Context, link: LinkId) {
    let core = &mut client.core;
    if core.pipeline.output().len() <= slowing_point(core, cx)
        || client.features.has_subscriptions()
    {
        return;
    }
    cx.backend.links().retire(link);
    if cx
        .backend
        .link(link)
        .is_some_and(|link| link.tags().all(|ticket| ticket.client() == core.id))
    {
        cx.backend.links().set_paused(link, true);
        core.paused_links.push(link);
    }
}

/// Lets go of all that a client has. Replies that are still to come for it find nobody.
pub fn close(mut client: Client, cx: &mut Context) {
    client.core.paused_links.drain(..).for_each(|link| cx.backend.links().abandon(link));
    client.core.port(cx).links().close_all();
    client.core.connection.close();
    cx.group.forget_client(client.core.identity.id);
}
