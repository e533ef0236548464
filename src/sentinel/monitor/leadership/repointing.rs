//! After a promotion, makes the other nodes follow the new master, `parallel-syncs` at a time.

use std::time::{Duration, Instant};

use super::repair::{self, Repairs};
use super::{Attempt, Step};
use crate::sentinel::monitor::fleet::Fleet;
use crate::sentinel::monitor::members::{Memory, NodeKey};
use crate::sentinel::monitor::{events, lease, probing};

/// A replica that ignores its order gives up its turn after this long.
const REPOINT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Waiting,
    Sent(Instant),
    Syncing,
    Done,
}

pub fn begin(fleet: &Fleet, attempt: &mut Attempt, promoted: NodeKey) {
    let others =
        fleet.nodes.iter().filter(|node| node.belonging().is_managed() && node.key() != promoted);
    attempt.repointing = others.map(|node| (node.key(), Progress::Waiting)).collect();
}

pub fn advance(fleet: &mut Fleet, attempt: &mut Attempt, repairs: &mut Repairs) -> Step {
    let settings = &fleet.cx.policy().master;
    let (timeout, parallel_syncs) = (settings.failover_timeout, settings.parallel_syncs);
    let is_late = fleet.cx.reached(attempt.since + timeout);
    if fleet.detector.is_down() || lease::has_lost_rival(fleet) {
        return Step::Finish;
    }
    attempt.repointing.retain(|(node, _)| fleet.nodes.get(*node).is_some_and(repair::may_move));
    for (node, progress) in &mut attempt.repointing {
        for _ in ["sent", "syncing"] {
            let Some((next, event)) = track(fleet, *node, *progress) else { break };
            *progress = next;
            event
                .into_iter()
                .for_each(|event| events::under(fleet, &attempt.from, event, Some(*node)));
            if next == Progress::Done && fleet.nodes[*node].is_linked() {
                probing::probe_all_now(fleet);
            }
        }
    }
    if repair::may_reconfigure(fleet, attempt.since) {
        let moving = open(fleet, attempt).filter(|step| *step != Progress::Waiting).count();
        let slots = if is_late { usize::MAX } else { parallel_syncs.saturating_sub(moving) };
        send_next(fleet, attempt, repairs, slots);
    }
    if is_late {
        events::under(fleet, &attempt.from, "+failover-end-for-timeout", None);
    }
    if is_late || open(fleet, attempt).next().is_none() { Step::Finish } else { Step::Wait }
}

/// The progress of each live node that has yet to follow.
fn open(fleet: &Fleet, attempt: &Attempt) -> impl Iterator<Item = Progress> {
    let live = attempt.repointing.iter().filter(|(node, _)| fleet.nodes[*node].is_live());
    live.map(|(_, progress)| *progress).filter(|progress| *progress != Progress::Done)
}

fn send_next(fleet: &mut Fleet, attempt: &mut Attempt, repairs: &mut Repairs, slots: usize) {
    let is_next = |(node, progress): &&mut (NodeKey, Progress)| {
        *progress == Progress::Waiting && fleet.nodes[*node].endpoint().is_prompt(&fleet.cx)
    };
    let mut next: Vec<_> = attempt.repointing.iter_mut().filter(is_next).collect();
    // Those that can continue without a full sync first: writes may be waiting for one.
    next.sort_by_key(|(node, _)| fleet.nodes[*node].memory() != Memory::Whole);
    for (node, progress) in next.into_iter().take(slots) {
        repairs.order_to_follow(fleet, *node);
        *progress = Progress::Sent(fleet.cx.now());
        events::under(fleet, &attempt.from, "+slave-reconf-sent", Some(*node));
    }
}

/// The node's next step, if it has taken one, with the event that tells of it.
fn track(fleet: &Fleet, key: NodeKey, from: Progress) -> Option<(Progress, Option<&'static str>)> {
    let node = &fleet.nodes[key];
    Some(match from {
        Progress::Sent(at) if node.answered_since(at) && fleet.follows_master(node) => {
            (Progress::Syncing, Some("+slave-reconf-inprog"))
        }
        Progress::Sent(at) if fleet.cx.since(at) > REPOINT_TIMEOUT => {
            (Progress::Done, Some("-slave-reconf-sent-timeout"))
        }
        Progress::Sent(_) if node.takes_orders(&fleet.cx, fleet.cx.timing().straggler) => {
            (Progress::Waiting, None)
        }
        Progress::Syncing if !fleet.follows_master(node) => (Progress::Waiting, None),
        Progress::Syncing if node.is_linked() => (Progress::Done, Some("+slave-reconf-done")),
        _ => return None,
    })
}
