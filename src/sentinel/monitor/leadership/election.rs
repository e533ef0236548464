//! When to stand for election, and whether it was won.

use std::time::{Duration, Instant};

use super::{Attempt, Goal, Leadership, NOT_ELECTED, Role, Step, failover, switchover};
use crate::sentinel::hello::LAST_EPOCH;
use crate::sentinel::id::VoterId;
use crate::sentinel::monitor::context::Context;
use crate::sentinel::monitor::fleet::Fleet;
use crate::sentinel::monitor::members::{NodeKey, Voter};
use crate::sentinel::monitor::messages::Vote;
use crate::sentinel::monitor::policy::{STAGGER, millis};
use crate::sentinel::monitor::selection::{self, Survey};
use crate::sentinel::monitor::{events, lease, mastership, roster};

/// A stock candidate counts its votes within a few ticks, but stays a candidate for ten seconds.
const STOCK_COUNT: Duration = millis(400);
/// A peer that sees no way to finish lets those go first that may.
const HOPELESS_DELAY: Duration = millis(500);

const LONGEST_ELECTION: Duration = Duration::from_secs(10);
/// Writes are held meanwhile.
const SWITCHOVER_ELECTION: Duration = Duration::from_secs(3);

const DISK_IS_FAILING: &str = "the state file cannot be written";

/// When this peer may next stand.
#[derive(Debug)]
pub struct Turn {
    /// Since when there has been a reason to stand, and nobody to wait for.
    due_since: Option<Instant>,
    not_before: Instant,
    /// A hopeless attempt only serves to tell operators, so it is as rare as stock Sentinel's.
    hopeless_not_before: Instant,
    failures: u32,
    obstacle: Option<String>,
}

impl Turn {
    pub fn new(now: Instant) -> Self {
        let (due_since, failures, obstacle) = Default::default();
        Self { due_since, not_before: now, hopeless_not_before: now, failures, obstacle }
    }

    pub fn obstacle(&self) -> Option<&str> {
        self.obstacle.as_deref()
    }

    pub fn not_before(&self) -> Instant {
        self.not_before
    }

    pub fn back_off(&mut self, cx: &mut Context, was_elected: bool) {
        let longest = 2 * cx.policy().master.failover_timeout;
        let (first, most) =
            if was_elected { (8 * STAGGER, millis(10_000)) } else { (STAGGER, millis(500)) };
        let wait = (first * (1 << self.failures.min(8))).min(most).min(longest);
        self.not_before = cx.now() + wait / 2 + cx.jitter(wait / 2);
        self.hopeless_not_before = cx.now() + longest;
        self.failures = self.failures.saturating_add(1);
    }

    /// Whether it is time to stand for `goal`, to which there may be an `obstacle`.
    fn has_come(&mut self, fleet: &mut Fleet, goal: Goal, obstacle: Option<String>) -> bool {
        if obstacle.is_none() && self.obstacle.is_some() {
            // The others see it clear at the same moment, so turns are taken afresh.
            self.due_since = None;
        }
        let mut due_at = *self.due_since.get_or_insert(fleet.cx.now());
        due_at = due_at.max(self.not_before) + STAGGER * rank(fleet);
        if let Some(obstacle) = &obstacle {
            if goal != Goal::Failover {
                return false;
            }
            if self.obstacle.as_ref() != Some(obstacle) {
                fleet.cx.warn(format!("the failover waits: {obstacle}"));
            }
            due_at = (due_at + HOPELESS_DELAY).max(self.hopeless_not_before);
        }
        // Its vote would keep a stock Sentinel from standing for minutes, and it may see a way.
        let is_live_stock = |voter: &Voter| voter.live_report().is_some() && !voter.is_peer();
        // With only its own vote to count, even a hopeless attempt would win.
        let must_abstain = obstacle.is_some()
            && (fleet.voters.iter().any(is_live_stock) || is_cut_off_newcomer(fleet));
        self.obstacle = obstacle;
        !must_abstain && !fleet.durable.disk_is_failing() && fleet.cx.reached(due_at)
    }
}

impl Leadership {
    pub(super) fn stand_if_due(&mut self, fleet: &mut Fleet, master: NodeKey) {
        let Some((goal, target)) = reason_to_stand(fleet, master).filter(|_| self.is_idle()) else {
            self.turn.due_since = None;
            self.turn.obstacle.take_if(|_| matches!(self.role, Role::Follower));
            return;
        };
        let obstacle = obstacle_to_election(fleet).or_else(|| match goal {
            Goal::Failover => {
                selection::choose(fleet, master, Survey::default()).err().map(|why| why.to_string())
            }
            _ => None,
        });
        if self.turn.has_come(fleet, goal, obstacle) {
            self.stand(fleet, master, goal, target);
        }
    }

    /// Others are asked while our own vote is being written. It counts only once it is.
    pub(super) fn stand(
        &mut self,
        fleet: &mut Fleet,
        master: NodeKey,
        goal: Goal,
        target: Option<NodeKey>,
    ) -> Option<&mut Attempt> {
        debug_assert!(self.is_idle(), "one attempt at a time");
        let epoch = Some(fleet.durable.current_epoch() + 1).filter(|&next| next <= LAST_EPOCH)?;
        let (now, id, from) = (fleet.cx.now(), fleet.cx.identity().id, fleet.announced(master));
        let has_own_vote = fleet.durable.grant(&mut fleet.cx, epoch, id);
        debug_assert!(has_own_vote, "nobody has our vote in a new epoch");
        fleet.timeline.open(now, &from);
        if selection::fences(fleet) {
            // A replica that only the others have seen may hold the last writes. Each voter's list
            // arrives ahead of its vote.
            roster::ask_all(fleet);
        }
        let mut attempt = Attempt {
            epoch,
            goal,
            since: now,
            master,
            from,
            chosen: None,
            is_requested: false,
            is_forced: false,
            has_majority: false,
            has_paused: false,
            locked_at: None,
            loss: None,
            repointing: Vec::new(),
        };
        target.into_iter().for_each(|target| attempt.choose(fleet, target));
        self.turn.due_since = None;
        events::about_node(fleet, "+try-failover", master);
        self.role = Role::Candidate(attempt);
        let Role::Candidate(attempt) = &mut self.role else { return None };
        Some(attempt)
    }

    pub fn on_voted_for_another(&mut self, fleet: &mut Fleet, candidate: VoterId) {
        if matches!(self.role, Role::Candidate(_)) {
            self.abort(fleet, NOT_ELECTED, "a later election began".to_owned());
        }
        lease::note_vote(fleet, fleet.durable.latest_vote(), true);
        if fleet.voters.find(candidate).is_none() {
            // There is no way to watch it, so it gets a fixed time.
            self.turn.not_before = fleet.cx.now() + fleet.cx.timing().step;
        }
    }
}

/// The goal, and the node to hand over to if it is a switchover.
fn reason_to_stand(fleet: &Fleet, master: NodeKey) -> Option<(Goal, Option<NodeKey>)> {
    let is_leaving =
        fleet.nodes[master].info().is_shutting_down && fleet.cx.policy().master.fast_failover;
    let reason = if fleet.detector.has_failed() {
        (Goal::Failover, None)
    } else if !fleet.is_usable(master) {
        return None;
    } else if lease::has_lost_rival(fleet) {
        (Goal::Reaffirm, None)
    } else if is_leaving {
        (Goal::Switchover, Some(switchover::most_advanced_target(fleet)?))
    } else {
        return None;
    };
    let must_wait = lease::active_rivals(fleet).any(|(voter, rival)| {
        rival.is_elected
            || voter.is_peer()
            || has_the_votes(fleet, voter)
            || fleet.cx.since(rival.first_seen) < STOCK_COUNT
    });
    (fleet.startup.is_over() && !fleet.detector.is_tilted() && !must_wait).then_some(reason)
}

/// Whether the latest votes elect `candidate`, even if it has yet to count them.
fn has_the_votes(fleet: &Fleet, candidate: &Voter) -> bool {
    let for_it = Vote { epoch: fleet.durable.current_epoch(), candidate: candidate.id() };
    let others = fleet.voters.known().filter_map(|voter| voter.report()?.vote);
    let votes = others.chain([fleet.durable.latest_vote()]);
    votes.filter(|vote| *vote == for_it).count() >= fleet.votes_needed()
}

pub fn obstacle_to_election(fleet: &Fleet) -> Option<String> {
    let usable = 1 + fleet.voters.live_reports().count();
    let (known, needed) = (fleet.electorate(), fleet.votes_needed());
    if fleet.durable.disk_is_failing() {
        Some(DISK_IS_FAILING.to_owned())
    } else if is_cut_off_newcomer(fleet) {
        Some("none of `sentinels` has answered yet".to_owned())
    } else {
        (usable < needed)
            .then(|| format!("{usable} of {known} voters can be reached, and {needed} must vote"))
    }
}

/// It may have lost its state file behind a cut, and be one voter of many.
fn is_cut_off_newcomer(fleet: &Fleet) -> bool {
    fleet.voters.known().next().is_none() && fleet.voters.iter().next().is_some()
}

/// Peers that notice together take turns in the order of their ids.
pub fn rank(fleet: &Fleet) -> u32 {
    let goes_first = |voter: &&Voter| {
        voter.is_peer()
            && voter.id() < Some(fleet.cx.identity().id)
            && voter.endpoint().is_prompt(&fleet.cx)
    };
    fleet.voters.known().filter(goes_first).count() as u32
}

/// Whether a majority is still in reach, and has not moved on to a later epoch.
pub fn has_mandate(fleet: &Fleet, epoch: u64) -> bool {
    let votes = fleet.voters.live_reports().map(|report| report.vote.unwrap_or_default());
    let loyal = votes.chain([fleet.durable.latest_vote()]).filter(|vote| vote.epoch <= epoch);
    loyal.count() >= fleet.majority()
}

pub fn count_votes(fleet: &mut Fleet, attempt: &mut Attempt, turn: &Turn) -> Step {
    let epoch = attempt.epoch;
    request_votes(fleet, epoch);
    let for_us = Vote { epoch, candidate: Some(fleet.cx.identity().id) };
    let is_recorded = fleet.durable.recorded_vote() == for_us;
    let cannot_record = !is_recorded && fleet.durable.disk_is_failing();
    let won = 1 + fleet.voters.known().filter(|voter| voter.has_granted(for_us)).count();
    let awaited = fleet.voters.known().filter(|voter| voter.owes_vote_in(epoch)).count();
    let needed = fleet.votes_needed();
    attempt.has_majority = is_recorded && won >= needed;
    if attempt.has_majority {
        return on_elected(fleet, attempt);
    }
    let timeout = match attempt.goal {
        _ if attempt.is_forced => fleet.cx.timing().step,
        Goal::Switchover => SWITCHOVER_ELECTION,
        // It grows with each failure, in case the voters' disks are slow.
        _ => (fleet.cx.timing().step * (1 + turn.failures.min(9))).min(LONGEST_ELECTION),
    };
    let is_lost = won + awaited < needed && (is_recorded || !attempt.is_forced);
    if !(cannot_record || is_lost || fleet.cx.reached(attempt.since + timeout)) {
        Step::Wait
    } else if attempt.is_forced {
        fleet.cx.warn(format!("leading epoch {epoch} by force, with {won} of {needed} votes"));
        on_elected(fleet, attempt)
    } else if cannot_record {
        Step::Abort(NOT_ELECTED, DISK_IS_FAILING.to_owned())
    } else {
        Step::Abort(NOT_ELECTED, format!("got {won} of the {needed} votes needed"))
    }
}

fn request_votes(fleet: &mut Fleet, epoch: u64) {
    for key in fleet.voters.keys() {
        let voter = &fleet.voters[key];
        if !voter.was_asked_in(epoch)
            && voter.live_report().is_some()
            && let Some(known_as) = mastership::address_known_to(fleet, key)
            && fleet.is_master_at(&known_as)
        {
            fleet.voters[key].ask_for_vote(&mut fleet.cx, known_as, epoch);
        }
    }
}

fn on_elected(fleet: &mut Fleet, attempt: &mut Attempt) -> Step {
    events::about_node(fleet, "+elected-leader", attempt.master);
    fleet.timeline.mark(fleet.cx.now(), "election");
    if attempt.goal == Goal::Reaffirm && !fleet.detector.is_down() {
        return Step::Reaffirm;
    }
    events::about_node(fleet, "+failover-state-select-slave", attempt.master);
    match attempt.goal {
        Goal::Switchover => switchover::pause_master(fleet, attempt),
        Goal::Failover | Goal::Reaffirm => failover::begin_survey(fleet, attempt),
    }
}
