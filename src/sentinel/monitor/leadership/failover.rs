//! What an elected leader does about a failed master: survey the replicas, and promote one.

use super::{Attempt, Goal, NO_GOOD_REPLICA, Stage, Step, TIMED_OUT, handover, switchover};
use crate::sentinel::monitor::events;
use crate::sentinel::monitor::fleet::Fleet;
use crate::sentinel::monitor::members::{Node, NodeKey};
use crate::sentinel::monitor::messages::Order;
use crate::sentinel::monitor::selection::{self, Obstacle, Survey};

pub fn begin_survey(fleet: &mut Fleet, attempt: &mut Attempt) -> Step {
    attempt.goal = Goal::Failover;
    // A fence that cannot lead to a promotion would only starve a master that still works.
    let survey = Survey { excludes_master: attempt.is_requested, ..Survey::default() };
    if let Err(obstacle) = selection::choose(fleet, attempt.master, survey)
        && !attempt.is_forced
    {
        return Step::Abort(NO_GOOD_REPLICA, obstacle.to_string());
    }
    fleet.nodes.iter_mut().for_each(Node::forget_orders);
    Step::Enter(Stage::Surveying)
}

pub fn survey(fleet: &mut Fleet, attempt: &mut Attempt) -> Step {
    let Attempt { master, since, is_requested, .. } = *attempt;
    if !is_requested && !fleet.detector.is_down() && fleet.is_usable(master) {
        return Step::Reaffirm;
    }
    // A master that has handed over by itself acknowledges nothing more.
    let fences =
        selection::fences(fleet) && selection::successor(fleet, &fleet.nodes[master]).is_none();
    if fences {
        fence_replicas(fleet, attempt);
    }
    let is_awaited = |node: &Node| {
        node.is_member() && node.endpoint().is_prompt(&fleet.cx) && !node.answered_since(since)
    };
    let timing = fleet.cx.timing();
    if fleet.nodes.iter().any(is_awaited) && !fleet.cx.reached(since + timing.straggler) {
        return Step::Wait;
    }
    let survey = Survey { since: Some(since), excludes_master: is_requested, is_lenient: false };
    let safe_choice = selection::choose(fleet, master, survey);
    match pick(fleet, attempt, safe_choice) {
        Ok(chosen) => {
            fleet.timeline.mark(fleet.cx.now(), if fences { "fencing" } else { "selection" });
            attempt.choose(fleet, chosen);
            events::about_node(fleet, "+selected-slave", chosen);
            // It may still be serving its own clients, or wake up and do so.
            if chosen != master
                && fleet.nodes[master].belonging().is_ours()
                && (is_requested || fleet.nodes[master].health().disk_error_since().is_some())
            {
                fleet.nodes[master].order(&mut fleet.cx, Order::Fence);
            }
            begin_promotion(fleet, chosen)
        }
        Err(reason) if fleet.cx.reached(since + timing.step) => {
            Step::Abort(NO_GOOD_REPLICA, reason)
        }
        Err(_) => Step::Wait,
    }
}

fn fence_replicas(fleet: &mut Fleet, attempt: &Attempt) {
    let interval = fleet.cx.timing().straggler;
    for node in fleet.nodes.iter_mut() {
        let is_done = node.is_fenced()
            && node.answered_since(attempt.since)
            && node.orders().has_saved_role_since(&fleet.cx, attempt.since);
        let is_replica = node.belonging().is_ours() && node.info().upstream.is_some();
        if is_replica && !is_done && node.takes_orders(&fleet.cx, interval) {
            node.order_role(&mut fleet.cx, Order::Fence);
        }
    }
}

/// The safe choice, unless an operator has named another or accepts a loss.
fn pick(
    fleet: &Fleet,
    attempt: &mut Attempt,
    safe_choice: Result<NodeKey, Obstacle>,
) -> Result<NodeKey, String> {
    let named = attempt.chosen().and_then(|named| fleet.nodes.get(named));
    let holds_as_much = |node: &Node, best: NodeKey| {
        let (own, best) = (node.info(), fleet.nodes[best].info());
        own.replication_id == best.replication_id && own.offset >= best.offset
    };
    let (chosen, is_safe) = match (named, &safe_choice) {
        (Some(named), _) if !named.is_live() || named.info().loading => {
            return Err(format!("{} does not answer", named.address()));
        }
        (Some(named), Ok(best)) => (Some(named.key()), holds_as_much(named, *best)),
        (Some(named), Err(_)) => (Some(named.key()), false),
        (None, Ok(best)) => (Some(*best), true),
        (None, Err(_)) => (selection::choose_by_force(fleet, attempt.master), false),
    };
    let chosen =
        chosen.filter(|_| is_safe || attempt.is_forced).ok_or_else(|| match safe_choice {
            Ok(best) => format!("{} holds more than the target", fleet.nodes[best].address()),
            Err(obstacle) => obstacle.to_string(),
        })?;
    if !(is_safe && fleet.cx.policy().is_strict() && attempt.has_majority) {
        attempt.loss = Some(handover::describe_loss(fleet, attempt, chosen));
    }
    Ok(chosen)
}

pub fn begin_promotion(fleet: &mut Fleet, chosen: NodeKey) -> Step {
    events::about_node(fleet, "+failover-state-send-slaveof-noone", chosen);
    fleet.nodes[chosen].order_role(&mut fleet.cx, Order::Promote);
    events::about_node(fleet, "+failover-state-wait-promotion", chosen);
    Step::Enter(Stage::Promoting)
}

pub fn promote(fleet: &mut Fleet, attempt: &Attempt) -> Step {
    let Some(chosen) = attempt.chosen_if_sound(fleet) else {
        return Step::Abort(TIMED_OUT, "the chosen replica was lost".to_owned());
    };
    let (node, cx) = (&mut fleet.nodes[chosen], &mut fleet.cx);
    let is_promoted = node.answered_since(attempt.since) && node.info().is_master();
    if is_promoted && node.orders().has_saved_role_since(cx, attempt.since) {
        if attempt.has_paused {
            switchover::release_writers(fleet, attempt.master);
        }
        events::about_node(fleet, "+promoted-slave", chosen);
        events::under(fleet, &attempt.from, "+failover-state-reconf-slaves", None);
        fleet.timeline.mark(fleet.cx.now(), "promotion");
        return Step::Promoted(chosen);
    }
    if let Some(refusal) = node.orders().refusal() {
        let reason = format!("{} refused to be promoted: {refusal}", node.address());
        return Step::Abort(TIMED_OUT, reason);
    }
    if cx.reached(attempt.since + cx.policy().master.failover_timeout) {
        return Step::Abort(TIMED_OUT, "the chosen replica did not become master".to_owned());
    }
    if node.takes_orders(cx, cx.timing().straggler) {
        node.order_role(cx, Order::Promote);
    }
    Step::Wait
}
