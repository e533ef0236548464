//! Finds the link for a call, applies the write gate, and sends it.

use std::time::{Duration, Instant};

use super::departure::require_patience;
use crate::backend::{Claim, Duty, LinkId, Loan, NodeId, PoolId, Profile, Sharing};
use crate::command::{Effect, Kind};
use crate::frontend::call::{Call, KeyCount, Lane, Path, Redirect, Route, Script, Target};
use crate::frontend::client::{Client, Core};
use crate::frontend::context::Context;
use crate::frontend::failure::{Doubt, Failure, Hold, Stall};
use crate::frontend::features::{Fleet, Purpose, Sending, scripts};
use crate::resp::{self, Request};
use crate::routing::{Verdict, WaitReason};

/// After a switch, how long `PUBLISH` waits for subscribers, those of other proxies included.
const HEAD_START: Duration = Duration::from_millis(50);
/// How long a script waits for subscribers of this proxy that are known not to be back. `PUBLISH`
/// waits for up to `hold`.
const SCRIPT_HEAD_START: Duration = Duration::from_millis(500);

/// A link that is ready for a call, with all that must go ahead of the call already on it.
#[must_use]
pub struct Placement {
    link: LinkId,
    path: Path,
    /// What to send in place of the request.
    rewritten: Option<Vec<u8>>,
}

/// Finds the link for a request that has waited `since`, if its turn has come.
#[inline]
pub fn place(
    client: &mut Client,
    cx: &mut Context,
    purpose: Option<&Purpose>,
    route: &mut Route,
    request: Request<'_>,
    (redirect, since): (Option<Redirect>, Instant),
) -> Result<Placement, Stall> {
    if route.effect.may_write() {
        require_patience(&mut client.core, cx)?;
    }
    let fleet = Fleet::new(&client.core, &cx.backend);
    let path = Path::new(fleet.topology().version(), redirect);
    if !client.core.pipeline.admits(route, path) {
        return Err(Stall::Busy);
    }
    let redirected = redirect
        .and_then(|redirect| Some((redirect.shard, fleet.topology().master(redirect.shard)?)));
    let Some((shard, node)) =
        redirected.or_else(|| fleet.locate(route.target, route.follows_cursor))
    else {
        return Err(fleet.without_node(route.target, since));
    };
    let is_read_only = match route.effect {
        Effect::Read => fleet.check_freshness(shard, since).map(|()| false)?,
        _ => pass_gate(fleet, cx, route, shard, since)?,
    };
    let link = find_link(&mut client.core, cx, route, node, since)?;
    if cx.backend.is_clustered() && !admit_keys(&mut client.core, cx, route, request) {
        return Err(Stall::Busy);
    }
    if route.lane == Lane::Newcomer {
        cx.backend.outbound(link).reset_once();
    }
    let is_simple =
        route.lane != Lane::Private && route.script == Script::None && redirect.is_none();
    if is_simple {
        if route.is_replicated {
            cx.backend.outbound(link).issue_receipt();
        }
        return Ok(Placement { link, path, rewritten: None });
    }
    let is_asking = redirect.is_some_and(|redirect| redirect.asking);
    let sending = Sending { link, shard, request, route, is_asking, since };
    Ok(Placement { link, path, rewritten: prepare(client, cx, purpose, sending, is_read_only)? })
}

/// Returns whether a script may run only in its read-only form.
#[inline]
fn pass_gate(
    fleet: Fleet<'_>,
    cx: &Context,
    route: &Route,
    shard: usize,
    since: Instant,
) -> Result<bool, Stall> {
    let topology = fleet.topology();
    if route.history.absent_from.is_some_and(|generation| generation != topology.generation() as u8)
    {
        // Yet another master may have it from its first time.
        return Err(Failure::InDoubt(Doubt::LinkLost).into());
    }
    if route.publishes || route.script != Script::None {
        await_subscribers(fleet, cx, route, shard, since)?;
    }
    match if route.effect.may_write() { fleet.gate(shard) } else { Verdict::Open } {
        Verdict::Open => Ok(false),
        Verdict::Wait(reason) => Err(fleet.hold(Hold::Gate(reason), since)),
        Verdict::Refuse if route.effect == Effect::Script && cx.catalog.has("eval_ro") => Ok(true),
        Verdict::Refuse => Err(fleet.write_refusal().into()),
    }
}

/// A message must not go to a master that subscribers are leaving, or have yet to reach.
fn await_subscribers(
    fleet: Fleet<'_>,
    cx: &Context,
    route: &Route,
    shard: usize,
    since: Instant,
) -> Result<(), Stall> {
    if route.publishes && fleet.topology().gate(shard).failover_under_way {
        return Err(fleet.hold(Hold::Gate(WaitReason::Failover), since));
    }
    let Some(elapsed) = fleet.topology().subscribers_moved_at().map(|at| cx.now() - at) else {
        return Ok(());
    };
    let (shortest, longest) = if route.publishes {
        (HEAD_START, fleet.settings().hold.max(SCRIPT_HEAD_START))
    } else {
        (Duration::ZERO, SCRIPT_HEAD_START)
    };
    let is_early =
        elapsed < shortest || (elapsed < longest && cx.group.absent_subscribers.total() > 0);
    if is_early { Err(Stall::Soon) } else { Ok(()) }
}

#[inline]
fn admit_keys(core: &mut Core, cx: &Context, route: &Route, request: Request<'_>) -> bool {
    if !core.pipeline.minds_keys(route) {
        return true;
    }
    // What is not the client's own command has no keys that the catalog could find.
    let is_listed = route.keys != KeyCount::Unlisted && route.shape.frames == 1;
    let keys = cx.catalog.keys(cx.catalog.get(route.command), request).take(if is_listed {
        usize::MAX
    } else {
        0
    });
    core.pipeline.admit_keys(route, keys)
}

#[inline]
fn find_link(
    core: &mut Core,
    cx: &mut Context,
    route: &Route,
    node: NodeId,
    since: Instant,
) -> Result<LinkId, Stall> {
    let own = core.login.membership().pool();
    let (pool, sharing) = match route.lane {
        Lane::Shared => (own, Sharing::Plain),
        Lane::Acknowledged => (own, Sharing::Acknowledged),
        Lane::Reads => (own, Sharing::Reads),
        Lane::Pops => (own, Sharing::Pops),
        Lane::Candidate => {
            (core.login.candidate().map_or(own, |candidate| candidate.pool()), Sharing::Plain)
        }
        Lane::Newcomer => (other_pool(core, cx, route), Sharing::Plain),
        Lane::Private if !matches!(route.target, Target::Replica(..)) => {
            return core.port(cx).links().private(own, node, since);
        }
        Lane::Private | Lane::Login | Lane::Bare | Lane::Bound => {
            let pool = other_pool(core, cx, route);
            return core.port(cx).links().private(pool, node, since);
        }
    };
    let link = cx.backend.links().shared(pool, node, sharing, since);
    link.map_err(|unavailable| core.port(cx).links().without_link(unavailable, since))
}

/// A pool of which the client is no member. Its links keep it alive.
fn other_pool(core: &Core, cx: &mut Context, route: &Route) -> PoolId {
    let own = core.login.profile();
    let with_duty =
        |duty: Duty| Profile { duty, reads_replicas: own.reads_replicas, ..Profile::default() };
    let profile = match route.lane {
        Lane::Newcomer => with_duty(Duty::Newcomers),
        Lane::Login => with_duty(Duty::Logins),
        Lane::Bare => own.bare(),
        _ => Profile { reads_replicas: true, ..own.bare() },
    };
    cx.backend.links().join(&profile).pool()
}

/// Sends what must go ahead of a call, in the order that the server needs. Returns what to send in its
/// place, if anything.
fn prepare(
    client: &mut Client,
    cx: &mut Context,
    purpose: Option<&Purpose>,
    sending: Sending<'_>,
    is_read_only: bool,
) -> Result<Option<Vec<u8>>, Stall> {
    let Sending { link, request, is_asking, .. } = sending;
    let route = &mut *sending.route;
    let loan = client.core.loans.get(link);
    // Inside MULTI, a command of ours would be queued.
    let is_in_transaction = loan.is_some_and(|loan| loan.has(Claim::Transaction))
        || purpose.is_some_and(Purpose::opens_itself);

    if is_read_only {
        (route.effect, route.script, route.is_replicated) = (Effect::Read, Script::ReadOnly, false);
    }
    if !is_in_transaction && route.is_replicated && !route.takes_trailer() {
        cx.backend.outbound(link).issue_receipt();
    }
    let (features, mut port) = client.split(cx);
    if !is_in_transaction && route.script != Script::None {
        let is_known = port.links().load_scripts(link, request.bytes());
        if is_known && route.script == Script::Runs {
            route.script = Script::Known;
        }
    }
    let mut rewritten = None;
    if route.lane == Lane::Private {
        rewritten = features.prepare(&mut port, purpose, Sending { route, ..sending })?;
    }
    if is_read_only {
        rewritten = Some(scripts::read_only_form(request));
    }
    if is_asking && !is_in_transaction {
        port.links().send_ignored(link, &resp::command(&["ASKING"]));
    }
    Ok(rewritten)
}

#[inline]
pub fn put(
    core: &mut Core,
    cx: &mut Context,
    placement: Placement,
    mut call: Call,
    request: Request<'_>,
) -> LinkId {
    let request = placement.rewritten.as_deref().unwrap_or(request.bytes());
    call.route.needs_replicas =
        call.route.effect.may_write() && cx.backend.settings().ack_replicas > 0;
    let (shape, is_covered) =
        (call.route.shape, call.route.needs_replicas && !may_block(cx, &call.route));
    // A link that its client keeps must not be held up by a trailer in a pause of writes.
    let takes_trailer =
        call.route.takes_trailer() && !core.loans.get(placement.link).is_some_and(Loan::is_claimed);
    let ticket = core.pipeline.issue_ticket(call, request.len(), placement.path);
    let mut outbound = cx.backend.outbound(placement.link);
    outbound.send(ticket, request, shape);
    if takes_trailer {
        outbound.issue_trailer();
    }
    if is_covered {
        outbound.require_acknowledgement();
    }
    placement.link
}

/// Whether a call may have to wait at the server. A renamed command, or a module's, may do so
/// without our knowing.
#[inline]
pub fn may_block(cx: &Context, route: &Route) -> bool {
    let is_unpredictable = || {
        matches!(cx.catalog.get(route.command).kind, Kind::Private | Kind::Foreign | Kind::Stateful)
    };
    route.lane == Lane::Private && (route.shape.blocks || is_unpredictable())
}
