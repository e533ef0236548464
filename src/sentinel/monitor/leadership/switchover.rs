//! Moves a healthy master without losing a write, even one that bypassed every proxy.
//!
//! The master's writes are paused until the target has them all. Then the master is fenced, and
//! the target promoted only if it holds the master's final offset: that check, not the pause, is
//! what makes it safe. The pause ends by itself, and a fenced master is replaced like a failed one,
//! so the group recovers if the leader dies at any point.

use std::cmp::Reverse;
use std::time::Duration;

use super::repair::Repairs;
use super::{Attempt, Stage, Step, TIMED_OUT, failover};
use crate::sentinel::monitor::context::Context;
use crate::sentinel::monitor::detector::Failure;
use crate::sentinel::monitor::fleet::Fleet;
use crate::sentinel::monitor::members::{Node, NodeKey};
use crate::sentinel::monitor::messages::Order;
use crate::sentinel::monitor::policy::millis;
use crate::sentinel::monitor::{events, probing, selection};

/// Why the master cannot hand over to `node` now.
pub fn flaw(fleet: &Fleet, node: &Node) -> Option<&'static str> {
    match node {
        _ if fleet.is_master(node.key()) => Some("is the master already"),
        _ if !node.endpoint().is_prompt(&fleet.cx) => Some("does not answer"),
        _ if !node.is_linked() || !fleet.follows_master(node) => Some("is not in sync"),
        _ if !node.belonging().is_ours() => Some("is not of this group"),
        _ if node.priority() == 0 => Some("has priority 0"),
        _ if node.health().disk_error_since().is_some() => Some("cannot write to its disk"),
        _ => selection::bar(fleet, node).map(|_| "may not be promoted"),
    }
}

/// In stock Sentinel's order.
pub fn best_target(fleet: &Fleet) -> Option<NodeKey> {
    let fit = fleet.replicas().filter(|node| flaw(fleet, node).is_none());
    let best = fit.max_by_key(|node| {
        (Reverse(node.priority()), node.info().offset, Reverse(&node.info().run_id))
    });
    best.map(Node::key)
}

/// For a master that is shutting down, and waiting for some replica that lags.
pub fn most_advanced_target(fleet: &Fleet) -> Option<NodeKey> {
    let fit = fleet.replicas().filter(|node| flaw(fleet, node).is_none());
    let master = fleet.master()?;
    let acknowledged = |node: &Node| master.listing_of(node).map(|listed| listed.offset);
    fit.max_by_key(|node| (acknowledged(node), Reverse(node.priority()))).map(Node::key)
}

/// A pause blocks stock Sentinels' pings behind their hellos, so it must end well within
/// `down-after`.
fn catch_up_time(cx: &Context) -> Duration {
    (cx.timing().down_after / 2).clamp(millis(250), millis(2000))
}

pub fn pause_time(cx: &Context) -> Duration {
    catch_up_time(cx) * 3 / 2
}

pub fn pause_master(fleet: &mut Fleet, attempt: &mut Attempt) -> Step {
    let Some(target) = attempt.chosen().filter(|&target| fleet.nodes.get(target).is_some()) else {
        return Step::Abort(TIMED_OUT, "the target was lost".to_owned());
    };
    attempt.choose(fleet, target);
    events::about_node(fleet, "+selected-slave", target);
    let pause = pause_time(&fleet.cx);
    fleet.nodes[attempt.master].order(&mut fleet.cx, Order::PauseWrites(pause));
    attempt.has_paused = true;
    probing::probe_all_now(fleet);
    Step::Enter(Stage::CatchingUp)
}

pub fn catch_up(fleet: &mut Fleet, attempt: &mut Attempt) -> Step {
    let target = match target_or_else(fleet, attempt) {
        Ok(target) => target,
        Err(step) => return step,
    };
    if !(fleet.nodes[attempt.master].answered_since(attempt.since)
        && has_caught_up(fleet, attempt, target)
        && has_acknowledgements(fleet, attempt.master))
    {
        return Step::Wait;
    }
    fleet.timeline.mark(fleet.cx.now(), "catch-up");
    let master = &mut fleet.nodes[attempt.master];
    master.order_role(&mut fleet.cx, Order::Fence);
    if master.info().is_shutting_down {
        // Its clients are about to be cut off anyway. Now, in the same write as the fence, they
        // are spared its `UNBLOCKED` and `READONLY`, which some workers do not survive.
        master.order(&mut fleet.cx, Order::DropClients);
    }
    Step::Enter(Stage::Demoting)
}

pub fn demote(fleet: &mut Fleet, attempt: &mut Attempt, repairs: &mut Repairs) -> Step {
    let target = match target_or_else(fleet, attempt) {
        Ok(target) => target,
        Err(step) => return step,
    };
    let master = &fleet.nodes[attempt.master];
    if !(master.answered_since(attempt.since)
        && master.is_fenced()
        && master.orders().has_saved_role_since(&fleet.cx, attempt.since)
        && has_caught_up(fleet, attempt, target))
    {
        return Step::Wait;
    }
    if is_writable(master) && attempt.locked_at.is_none() {
        attempt.locked_at = Some(fleet.cx.now());
        repairs.make_read_only(fleet, attempt.master);
    }
    if attempt.locked_at.is_some_and(|time| !fleet.nodes[attempt.master].answered_since(time)) {
        return Step::Wait;
    }
    fleet.timeline.mark(fleet.cx.now(), "demotion");
    failover::begin_promotion(fleet, target)
}

fn is_writable(replica: &Node) -> bool {
    replica.info().upstream.as_ref().is_some_and(|upstream| !upstream.read_only)
}

/// The writes that were held are now refused, which lets proxies send them again.
///
/// This ends everyone's pause, so it is done only once the node can take no write.
pub fn release_writers(fleet: &mut Fleet, old_master: NodeKey) {
    let node = &mut fleet.nodes[old_master];
    if node.is_fenced() {
        if is_writable(node) {
            node.order(&mut fleet.cx, Order::DropClients);
        }
        node.order(&mut fleet.cx, Order::ResumeWrites);
    }
}

/// The target, or the step to take because the switchover cannot go on.
fn target_or_else(fleet: &mut Fleet, attempt: &mut Attempt) -> Result<NodeKey, Step> {
    if fleet.detector.has_failed() && fleet.detector.failure() == Some(Failure::Exited) {
        attempt.chosen = None;
        return Err(failover::begin_survey(fleet, attempt));
    }
    // Holding all that the master does is then no proof of holding every write.
    if !fleet.detector.trusts_master() {
        return Err(match attempt.is_forced {
            true => failover::begin_survey(fleet, attempt),
            false => Step::Abort(TIMED_OUT, "the master has restarted".to_owned()),
        });
    }
    let (limit, master) = (catch_up_time(&fleet.cx), &fleet.nodes[attempt.master]);
    let reason = match (attempt.chosen_if_sound(fleet), master.orders().refusal()) {
        (None, _) => "the target was lost".to_owned(),
        (_, Some(refusal)) => format!("the master refused to hand over: {refusal}"),
        (Some(target), None) if !fleet.cx.reached(attempt.since + limit) => return Ok(target),
        _ if !master.answered_since(attempt.since) => {
            format!("the master did not answer in {limit:?}")
        }
        (Some(target), None) => {
            let target = &fleet.nodes[target];
            let behind = master.info().offset.saturating_sub(target.info().offset);
            format!("{} did not catch up in {limit:?}: {behind} bytes behind", target.address())
        }
    };
    if attempt.is_forced {
        fleet.cx.warn(format!("going on by force, although {reason}"));
        return Err(failover::begin_survey(fleet, attempt));
    }
    Err(Step::Abort(TIMED_OUT, reason))
}

/// Asks the target itself: the master learns its replicas' offsets only once a second.
fn has_caught_up(fleet: &Fleet, attempt: &Attempt, target: NodeKey) -> bool {
    let (old, new) = (&fleet.nodes[attempt.master], &fleet.nodes[target]);
    (new.answered_since(attempt.since) || old.is_fenced())
        && new.info().replication_id == old.info().replication_id
        && new.info().offset >= old.info().offset
}

/// Demotion would cut off a `WAIT` that is still pending, and a paused master does not ask its
/// replicas to acknowledge.
fn has_acknowledgements(fleet: &mut Fleet, master: NodeKey) -> bool {
    let info = fleet.nodes[master].info();
    let acknowledged = info.replicas.iter().filter(|listed| listed.offset >= info.offset).count();
    if acknowledged >= fleet.cx.policy().ack_replicas.min(info.replicas.len()) {
        return true;
    }
    if !fleet.nodes[master].endpoint().awaits_probe() {
        for node in fleet.nodes.iter_mut().filter(|node| node.is_linked()) {
            node.endpoint_mut().ask_to_acknowledge(&mut fleet.cx);
        }
    }
    false
}

/// Once the target has been told to promote, it may have: then only a new election can tell which
/// node is to go on. Our pause is left to run out, since ending it would end anyone else's too.
pub fn put_back(fleet: &mut Fleet, attempt: &Attempt, stage: Stage) {
    let target = attempt.chosen().and_then(|target| fleet.nodes.get(target));
    let was_refused = target.is_some_and(|target| target.orders().refusal().is_some());
    let is_undone = stage == Stage::Demoting || (stage == Stage::Promoting && was_refused);
    // On a new link it may be a new run, which another peer has fenced.
    let is_the_same = |master: &Node| master.endpoint().has_answered() && master.past().is_none();
    if is_undone && fleet.nodes.get(attempt.master).is_some_and(is_the_same) {
        fleet.nodes[attempt.master].order_role(&mut fleet.cx, Order::Promote);
        fleet.detector.expect_replicas(&fleet.cx);
    }
}
