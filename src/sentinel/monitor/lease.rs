//! Who vouches for the master, and whose election may be about to replace it.
//!
//! A stock Sentinel votes even while it sees the master up, and tells nobody. So a voter's word
//! for the master counts only together with its latest vote, and every vote for an epoch above the
//! config epoch is held against its candidate until that candidate is seen to have given up.

use std::time::Instant;

use super::dissent;
use super::durable::Authority;
use super::fleet::Fleet;
use super::members::{Node, Rival, Source, Voter, VoterKey};
use super::messages::{Activity, Report, Vote};
use super::policy::HELLO_WAIT;

pub fn note_vote(fleet: &mut Fleet, vote: Vote, is_fresh: bool) {
    fleet.durable.raise_epoch(&mut fleet.cx, vote.epoch);
    if vote.epoch > fleet.durable.config_epoch() {
        fleet.voters.on_open_vote(fleet.cx.now(), vote, is_fresh);
    }
}

/// The voter says that it is standing or leading, in an epoch that we may not know yet.
pub fn note_attempt(fleet: &mut Fleet, voter: VoterKey) {
    fleet.voters[voter].suspect(fleet.cx.now(), fleet.durable.config_epoch() + 1, true);
}

pub fn weigh_report(fleet: &mut Fleet, voter: VoterKey, sent_at: Instant, report: Report) {
    let names_master =
        dissent::named_by(fleet, &report).is_some_and(|node| fleet.is_master(node.key()));
    let (vote, is_trying) = (report.vote, report.activity.is_trying());
    let old_vote = fleet.voters[voter].take_report(sent_at, report, names_master);
    if let Some(vote) = vote {
        note_vote(fleet, vote, old_vote.is_some_and(|old| old.epoch < vote.epoch));
    }
    if is_trying && names_master {
        note_attempt(fleet, voter);
    }
    fleet.voters[voter].review_rival(fleet.durable.current_epoch());
}

pub fn review(fleet: &mut Fleet) {
    let timeout = fleet.cx.policy().master.failover_timeout;
    // By then any leader has promoted, which would have shown, or has given up.
    let is_spent =
        |rival: &Rival| fleet.cx.since(rival.last_seen.unwrap_or(rival.first_seen)) > timeout;
    for voter in fleet.voters.iter_mut().filter(|voter| voter.rival().is_some_and(is_spent)) {
        voter.clear_rival(fleet.durable.current_epoch());
    }
    let is_forced = fleet.durable.authority() == Authority::Force;
    if is_forced && confirmed_at(fleet, fleet.majority()).is_some() {
        fleet.durable.set_authority(Authority::Epoch);
    }
}

/// A rival that can no longer be asked how its election ended.
pub fn has_lost_rival(fleet: &Fleet) -> bool {
    let is_lost = |voter: &Voter| voter.endpoint().is_down() || voter.endpoint().is_unreachable();
    fleet.voters.iter().any(|voter| voter.rival().is_some() && is_lost(voter))
}

/// Those that showed signs of life within `down-after`.
pub fn active_rivals(fleet: &Fleet) -> impl Iterator<Item = (&Voter, &Rival)> {
    let is_recent = |time| fleet.cx.since(time) < fleet.cx.timing().down_after;
    let rivals = fleet.voters.iter().filter_map(|voter| Some((voter, voter.rival()?)));
    rivals.filter(move |(voter, rival)| {
        !voter.endpoint().is_unreachable() && rival.last_seen.is_some_and(is_recent)
    })
}

pub fn has_active_rival(fleet: &Fleet) -> bool {
    active_rivals(fleet).next().is_some()
}

pub fn is_another_busy(fleet: &Fleet) -> bool {
    fleet.voters.live_reports().any(|report| report.activity != Activity::Idle)
}

/// Whether a leader that we cannot see may have promoted this replica, and its hello may still be
/// on the way.
pub fn may_be_claimed(fleet: &Fleet, node: &Node, master: &Node) -> bool {
    let is_unaccounted =
        |voter: &Voter| voter.confirmed_at().is_none_or(|time| time < node.placed_at());
    node.belonging().is_ours()
        && fleet.cx.since(node.placed_at()) < HELLO_WAIT
        && node.claims_master()
        && fleet.nodes.lineage().descends(node.info(), master.history())
        && fleet.voters.known().any(is_unaccounted)
}

/// The latest time at which a majority vouched for the master, with no election unexplained.
/// Any majority that elects a leader includes one of them.
///
/// An operator who forces a promotion answers for the voters that are out of reach.
pub fn majority_confirmed_at(fleet: &Fleet) -> Option<Instant> {
    if fleet.voters.iter().any(|voter| voter.rival().is_some()) {
        return None;
    }
    if fleet.voters.known().next().is_none() {
        let is_alone = fleet.startup.has_heard_all() && fleet.voters.iter().next().is_none();
        return fleet.master()?.info_at().filter(|_| is_alone);
    }
    let is_forcing =
        |report: &Report| report.is_forced && report.config_epoch == fleet.durable.config_epoch();
    let is_forced = fleet.durable.authority() == Authority::Force
        || fleet.voters.live_reports().any(is_forcing);
    let in_reach = fleet.voters.live_reports().count() + usize::from(fleet.cx.is_peer());
    confirmed_at(fleet, if is_forced { in_reach.min(fleet.majority()) } else { fleet.majority() })
}

/// The latest time at which `needed` voters vouched for the master.
fn confirmed_at(fleet: &Fleet, needed: usize) -> Option<Instant> {
    let own = fleet.master()?.info_at().filter(|_| fleet.cx.is_peer());
    let times = || fleet.voters.known().filter_map(Voter::confirmed_at).chain(own);
    times().filter(|&time| times().filter(|&other| other >= time).count() >= needed).max()
}

/// The latest time at which every node that could be promoted still followed the master.
pub fn replicas_confirmed_at(fleet: &Fleet, master: &Node) -> Option<Instant> {
    // With a failover in sight, a replica that no longer receives what we write is about to be
    // promoted without it.
    let is_doubted = fleet.voters.iter().any(|voter| {
        voter.live_report().is_some() && voter.confirmed_at() < Some(voter.report_at())
    });
    // A voter's list names every member.
    let is_unbriefed = fleet.voters.iter().all(|voter| voter.report().is_none());
    // Another master may have replicas of its own.
    let mut oldest = master.info_at().filter(|_| dissent::dissenters(fleet).next().is_none())?;
    for node in fleet.nodes.iter().filter(|node| node.key() != master.key()) {
        let is_related = || fleet.nodes.lineage().shared(node.info(), master.history()).is_some();
        // It was listed before we took that server for the master, and may have been promoted since.
        let is_unmet = node.source() == Source::Listing && node.info_at().is_none() && is_unbriefed;
        let counts = node.may_be_member()
            || (is_unmet && !node.belonging().has_left())
            || (node.info_at().is_some()
                && !node.belonging().has_left()
                && (!node.is_live() || is_related()));
        if counts && node.belonging().is_stranger() {
            // Since it last answered, it may have shown the others that it is ours.
            oldest = oldest.min(node.info_at()?);
        } else if counts && node.priority() > 0 {
            let confirmed_at = node.info_at().filter(|_| fleet.follows_master(node))?;
            let stalled_since = node.stalled_since().filter(|_| is_doubted);
            oldest = oldest.min(confirmed_at).min(stalled_since.unwrap_or(confirmed_at));
        }
    }
    Some(oldest)
}
