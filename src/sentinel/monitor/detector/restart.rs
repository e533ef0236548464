//! When a restarted master is trusted.
//!
//! **The rule.** A master in a new run gets no command until the replicas have answered. It is
//! trusted unless some replica holds more of the old run's history than the master can prove that
//! it does. Then it is fenced at once, before that replica can sync from it, and replaced.
//!
//! Only a replication offset is proof. A key count is none: a counter can fall while every key
//! remains. So a master that comes back from an append-only file, which keeps no offset, gives way
//! to a replica that never stopped. The key count decides only where that replica could not be
//! promoted or, without `ack-replicas`, is known to have fallen behind.
//!
//! With `ack-replicas`, a silent replica may be the only one that holds the last writes. So unless
//! another peer has already trusted the run, it too is a reason to fence, and the failover's own
//! count of witnesses decides how to go on.
//!
//! **An example.** The master dies at offset 900 of history H, and both replicas hold 900.
//!
//! | It comes back | It proves | Verdict |
//! |---|---|---|
//! | from the snapshot of a clean shutdown | 900 of H | trusted |
//! | from an hourly snapshot | 400 of H | replaced |
//! | from an append-only file, or empty | nothing | replaced |
//! | empty, and so do both replicas | nothing, but neither do they | trusted |

use std::time::{Duration, Instant};

use super::Standing;
use crate::report::Trouble;
use crate::resp::{Info, UpstreamLink};
use crate::sentinel::monitor::fleet::Fleet;
use crate::sentinel::monitor::kinship::{self, is_disowned};
use crate::sentinel::monitor::members::{Kinship, Memory, Node, NodeKey, Voter};
use crate::sentinel::monitor::messages::{Order, Report, VoterKind};
use crate::sentinel::monitor::{events, probing, selection};

/// Replicas can sync from the moment that the master has loaded.
const LOADING_ROUND: Duration = Duration::from_millis(10);

pub fn on_restart(fleet: &mut Fleet, node: NodeKey) {
    events::about_node(fleet, "+reboot", node);
    if fleet.is_master(node) {
        fleet.detector.standing = Standing::Untried;
        fleet.detector.expect_replicas(&fleet.cx);
        probing::probe_all_now(fleet);
    } else if fleet.cx.policy().is_strict() && fleet.nodes[node].info().is_master() {
        // It is back in an old role, and its old replicas may sync from it.
        fleet.nodes.void_history_of(node);
    }
}

/// The master's offset bounds what a replica has just lost, so it is read while the master lives.
pub fn bound_loss(fleet: &mut Fleet, key: NodeKey) {
    if fleet.cx.policy().is_strict()
        && fleet.nodes[key].memory() == Memory::LostAt(fleet.cx.now())
        && let Some(master) = fleet.master().map(Node::key).filter(|&master| master != key)
    {
        fleet.nodes[master].endpoint_mut().want_probe();
    }
}

/// A sync restores what a restart lost, unless it was from a node that had lost it too, or from a
/// deposed master that an old configuration file still names. That one may be a replica by now,
/// and lack the last writes.
pub fn note_sync(fleet: &mut Fleet, key: NodeKey) {
    let (node, lineage) = (&fleet.nodes[key], fleet.nodes.lineage());
    let is_in_vain = |past: &Info| match fleet.master() {
        Some(master) if master.key() != key => {
            master.info_at().is_some() && lineage.held(node.info(), master.history()).is_none()
        }
        Some(_) => lineage.shared(node.info(), &past.replication_id).is_none(),
        None => false,
    };
    if !node.has_synced() {
        return;
    }
    // After a partial sync it is linked before it has got back what it lost.
    let has_caught_up =
        matches!(node.memory(), Memory::LostBelow(offset) if node.info().offset >= offset);
    // A master that is back as a replica has nobody to get its last writes from.
    let is_incomplete = fleet.is_master(key) || !has_caught_up;
    if fleet.cx.policy().is_strict() && node.past().is_some() && is_incomplete {
        return;
    }
    let is_at_the_source = node.is_linked() && fleet.follows_master(node);
    let is_second_hand = fleet.cx.policy().is_strict()
        && node.past().is_some()
        && !is_at_the_source
        && (node.is_linked() || node.has_synced_second_hand());
    if is_second_hand {
        fleet.nodes[key].note_second_hand_sync();
    } else if !node.past().is_some_and(is_in_vain) {
        fleet.nodes[key].mark_whole();
    }
}

pub fn on_master_info(fleet: &mut Fleet, master: NodeKey, sent_at: Instant) {
    let info = fleet.nodes[master].info();
    if info.loading {
        fleet.schedule.probe_by(fleet.cx.now() + LOADING_ROUND);
    } else if fleet.detector.trusts_master() && info.is_master() {
        fleet.nodes.on_master_offset(info.offset, sent_at);
    }
}

pub fn judge_history(fleet: &mut Fleet, key: NodeKey) {
    let master = &fleet.nodes[key];
    // The failover may have to wait, and a replica could be the first to find it back and empty.
    let has_exited = fleet.detector.has_failed() && master.endpoint().refusing_since().is_some();
    if has_exited && selection::fences(fleet) && selection::foresee(fleet, key).is_err() {
        return keep_replicas_from(fleet, key);
    }
    // One that shows no past stays in doubt, since the replica that has one may answer late.
    let is_settled = fleet.detector.trusts_master() && !is_blank(master.info());
    let is_heard = master.is_live() && master.info_at().is_some();
    if is_settled || !fleet.startup.is_over() || !is_heard || master.info().loading {
        return;
    }
    if master.belonging().kinship() == Kinship::Unproven && is_disowned(fleet, master) {
        return kinship::review(fleet, key);
    }
    let survivor = fleet.replicas().find(|replica| holds_more(fleet, replica, master));
    let absentee = fleet.replicas().find(|replica| is_missed(fleet, replica, master));
    // One that is loading takes no fence, and syncs the moment that it is done.
    let may_be_cleared = |absentee: &Node| {
        !(absentee.is_down() || absentee.info().loading || absentee.belonging().is_stranger())
            || awaits_voters(fleet, master)
    };
    if survivor.is_none()
        && (awaits_replicas(fleet, master)
            || awaits_first_word(fleet, master)
            || absentee.is_some_and(may_be_cleared))
    {
        return;
    }
    let doubt = match (survivor, absentee) {
        (Some(survivor), _) => Some(format!(" without data that {} holds", survivor.address())),
        (_, Some(absentee)) => Some(format!(
            ", and {}, which may hold more, does not answer or is loading",
            absentee.address()
        )),
        _ if master.belonging().is_stranger() && is_disowned(fleet, master) => {
            Some(", and another peer finds it to be a stranger".to_owned())
        }
        (None, None) => None,
    };
    let verdict = if doubt.is_some() { Standing::Lost } else { Standing::Trusted };
    let is_news = fleet.detector.standing != verdict;
    let must_fence = match doubt {
        Some(doubt) if is_news => {
            fleet.cx.warn(format!("master {} restarted{doubt}", master.address()));
            true
        }
        Some(_) => master.takes_orders(&fleet.cx, fleet.cx.timing().step),
        None if master.info().is_master() => {
            fleet.nodes[key].mark_whole();
            fleet.nodes.set_kinship(key, Kinship::Kin);
            fleet.nodes.claim_history_of(key);
            false
        }
        // An old configuration file is about to make it sync from a node that lacks its data.
        None => is_news && master.past().is_some(),
    };
    fleet.detector.standing = verdict;
    if verdict == Standing::Lost && fleet.nodes[key].past().is_some() {
        fleet.nodes.void_history_of(key);
    }
    // A stranger gets no order.
    if fleet.nodes[key].belonging().is_stranger() {
        return keep_replicas_from(fleet, key);
    }
    let master = &mut fleet.nodes[key];
    // This cannot wait for an election, and needs none: it destroys nothing.
    if must_fence && fleet.cx.is_peer() && !master.is_fenced() && !master.is_linked() {
        master.order(&mut fleet.cx, Order::Fence);
        master.order(&mut fleet.cx, Order::DropReplicas);
    }
}

/// Fences the replicas of `master`, so that none syncs from whatever is at its address.
fn keep_replicas_from(fleet: &mut Fleet, master: NodeKey) {
    for key in fleet.nodes.keys() {
        let node = &fleet.nodes[key];
        if fleet.cx.is_peer()
            && node.belonging().is_ours()
            && !node.is_linked()
            && fleet.nodes.upstream_of(node).map(Node::key) == Some(master)
            && node.takes_orders(&fleet.cx, fleet.cx.timing().straggler)
        {
            fleet.nodes[key].order(&mut fleet.cx, Order::Fence);
        }
    }
}

/// What a replica said before the restart may be from before the master's last writes.
fn awaits_replicas(fleet: &Fleet, master: &Node) -> bool {
    let has_no_proof = is_blank(master.info())
        || (fleet.cx.policy().is_strict() && master.info().previous_history.is_none());
    let is_awaited = |replica: &Node| {
        let is_worth_it = replica.endpoint().is_prompt(&fleet.cx)
            || (replica.is_live() && is_blank(master.info()));
        // What a replica is loading may be the only copy.
        let is_unread = replica.is_live() && replica.info().loading && has_no_proof;
        is_unread || (is_worth_it && !replica.answered_since(master.placed_at()))
    };
    fleet.detector.standing == Standing::Untried
        && (master.past().is_some() || has_restarted_unseen(fleet, master))
        && fleet.replicas().any(is_awaited)
}

/// We never heard the run that was elected, and this one shows nothing of the group's past.
fn has_restarted_unseen(fleet: &Fleet, master: &Node) -> bool {
    let (info, lineage) = (master.info(), fleet.nodes.lineage());
    fleet.cx.policy().is_strict() && is_blank(info) && lineage.has_ours() && !lineage.is_ours(info)
}

pub fn unvouched_master(fleet: &Fleet) -> Option<Trouble> {
    let master = fleet.master().filter(|master| master.info_at().is_some())?;
    (!fleet.detector.trusts_master() && awaits_first_word(fleet, master)).then(|| {
        Trouble::new(
            "the master is new to this proxy, and gets no request until it is vouched for",
            "let this proxy reach every replica, or a majority of the voters",
        )
    })
}

/// A master that we meet for the first time may have been emptied, as only a replica or a voter out
/// of our reach could tell. A lease holds writes back until they do; without one, this does.
fn awaits_first_word(fleet: &Fleet, master: &Node) -> bool {
    let policy = fleet.cx.policy();
    policy.is_strict()
        && policy.master.write_lease.is_zero()
        && !fleet.nodes.lineage().is_ours(master.info())
        && master.past().is_none()
        && fleet.replicas().any(|replica| replica.info_at().is_none())
        && fleet.voters.iter().next().is_some()
        && awaits_voters(fleet, master)
}

/// Whether `replica` has not told what it holds, and may have acknowledged what `master` lacks.
fn is_missed(fleet: &Fleet, replica: &Node, master: &Node) -> bool {
    let Some(past) = master.past() else { return false };
    let is_unheard = !replica.answered_since(master.placed_at())
        || replica.belonging().is_stranger()
        || (!replica.belonging().is_ours() && replica.info().keys > 0)
        || replica.info().loading;
    // The state file keeps neither an offset nor who was attached.
    let is_covered = past.offset > 0
        && !was_attached(replica, past)
        && proven(fleet, master, past) >= Some(past.offset);
    let vouches = |report: &Report| {
        report.kind == VoterKind::Peer && report.trusts_run && report.run_id == master.info().run_id
    };
    fleet.cx.policy().is_strict()
        && has_leader(fleet)
        && is_unheard
        && !is_covered
        && !fleet.voters.live_reports().any(vouches)
}

/// The others may have trusted this run long ago, while we were away.
fn awaits_voters(fleet: &Fleet, master: &Node) -> bool {
    let is_heard =
        |voter: &&Voter| voter.live_report().is_some() && voter.report_at() >= master.placed_at();
    let heard = usize::from(fleet.cx.is_peer()) + fleet.voters.known().filter(is_heard).count();
    heard < fleet.majority()
        || fleet.voters.known().any(|it| it.endpoint().is_prompt(&fleet.cx) && !is_heard(&it))
}

/// How much of its earlier run's history the master can show that it holds.
fn proven(fleet: &Fleet, master: &Node, past: &Info) -> Option<u64> {
    // A branch that we never saw hides its descent, but offsets only grow along a lineage.
    let unseen_branch = master.info().previous_history.as_ref().map(|(_, offset)| *offset);
    fleet.nodes.lineage().shared(master.info(), &past.replication_id).or(unseen_branch)
}

fn was_attached(replica: &Node, master: &Info) -> bool {
    master.replicas.iter().any(|at| replica.is_at(&at.host, at.port))
}

/// Stock Sentinels see no reason to replace a master that answers.
fn has_leader(fleet: &Fleet) -> bool {
    fleet.cx.is_peer() || fleet.voters.iter().any(Voter::is_peer)
}

/// Whether `replica` holds data that `master` cannot prove to have.
fn holds_more(fleet: &Fleet, replica: &Node, master: &Node) -> bool {
    let (lineage, is_strict) = (fleet.nodes.lineage(), fleet.cx.policy().is_strict());
    if !replica.belonging().is_ours()
        || replica.info().replication_id == master.info().replication_id
    {
        return false;
    }
    if is_emptied(fleet, replica, master)
        || has_begun_again(fleet, replica, master)
        || (master.belonging().is_stranger() && replica.info().keys > 0)
    {
        return true;
    }
    let Some(past) = master.past() else { return false };
    let Some(held) = lineage.shared(replica.info(), &past.replication_id) else { return false };
    // What we last read from the replica may be older than what it holds.
    let is_current = replica.answered_since(master.placed_at());
    let held = if is_current { held } else { held.max(past.offset) };
    // We never saw where it took over, and its predecessor went on with unconfirmed writes.
    let held = if past.is_master() || replica.has_synced() { held } else { held.min(past.offset) };
    proven(fleet, master, past) < Some(held)
        && (is_strict || (!replica.is_down() && replica.info().keys.max(past.keys) > 0))
        && (could_take_over(fleet, replica, master) || !seems_whole(past, master.info(), is_strict))
}

/// An empty master beside a replica with data shows a restart even to one who never saw the
/// earlier run. But a master also drops its history once no replica has been attached for
/// `repl-backlog-ttl`, and its keys may just have been deleted.
fn is_emptied(fleet: &Fleet, replica: &Node, master: &Node) -> bool {
    let (theirs, its, lineage) = (replica.info(), master.info(), fleet.nodes.lineage());
    let has_outlasted_the_link = master.past().is_none()
        && its.offset >= theirs.offset.max(1)
        && matches!(replica.link(), Some(UpstreamLink::Down(seconds)) if seconds <= its.uptime);
    // Whatever a restarted replica has kept is more than nothing.
    let was_emptied = match master.past() {
        Some(past) => fleet.cx.policy().is_strict() && past.keys > 0,
        None => has_restarted_unseen(fleet, master) && its.offset < theirs.offset,
    };
    is_blank(its)
        && (fleet.cx.policy().is_strict() || (replica.is_live() && fleet.follows_master(replica)))
        && theirs.keys > 0
        && (replica.memory() == Memory::Whole || was_emptied)
        && !lineage.descends(theirs, &its.replication_id)
        && !lineage.descends(its, &theirs.replication_id)
        && !has_outlasted_the_link
}

/// A master in a history of its own, which no replica has joined, has restarted out of our sight.
/// With `ack-replicas` it can have acknowledged nothing since.
fn has_begun_again(fleet: &Fleet, replica: &Node, master: &Node) -> bool {
    let lineage = fleet.nodes.lineage();
    let stays_apart = |node: &Node| {
        node.is_live() && lineage.shared(node.info(), &master.info().replication_id).is_none()
    };
    fleet.cx.policy().is_strict()
        && !is_blank(master.info())
        && master.info().previous_history.is_none()
        && !lineage.is_ours(master.info())
        && lineage.is_ours(replica.info())
        && could_take_over(fleet, replica, master)
        && master.info().offset < replica.info().offset
        && fleet.replicas().all(stays_apart)
}

/// Whether promoting `replica` is a real alternative to a master that only seems whole.
fn could_take_over(fleet: &Fleet, replica: &Node, master: &Node) -> bool {
    if !has_leader(fleet)
        || !(replica.memory() == Memory::Whole || has_rejoined(fleet, replica, master))
    {
        return false;
    }
    // Its link broke before the master's last run did, so it is known to lack writes.
    let fell_behind = master
        .past()
        .is_some_and(|past| !was_attached(replica, past) && replica.info().offset < past.offset);
    let is_in_reach = |voter: &&Voter| voter.is_live() || !voter.endpoint().was_tried();
    let votes = usize::from(fleet.cx.is_peer()) + fleet.voters.known().filter(is_in_reach).count();
    // Once the master is fenced, only a failover leads on.
    let can_elect = votes >= fleet.votes_needed() || master.is_fenced();
    fleet.cx.policy().is_strict()
        || (replica.priority() > 0
            && !selection::is_stale(fleet, replica)
            && !fell_behind
            && can_elect)
}

/// It has synced with the master's last run, and got back all that we saw it hold. That makes it no
/// witness yet, but it is better evidence than a key count.
fn has_rejoined(fleet: &Fleet, replica: &Node, master: &Node) -> bool {
    let info = replica.info();
    let is_catching_up =
        |past: &Info| past.replication_id == info.replication_id && past.offset > info.offset;
    fleet.cx.policy().is_strict()
        && replica.has_synced()
        && info.replication_id == master.history()
        && !replica.past().is_some_and(is_catching_up)
}

fn is_blank(info: &Info) -> bool {
    info.keys == 0 && info.previous_history.is_none()
}

fn seems_whole(past: &Info, now: &Info, is_strict: bool) -> bool {
    let has_as_many_keys = now.keys >= past.keys.max(1);
    match (now.append_only, is_strict) {
        (true, false) => now.keys > 0,
        (true, true) => has_as_many_keys,
        (false, false) => has_as_many_keys && past.unsaved_changes == 0,
        (false, true) => false,
    }
}
