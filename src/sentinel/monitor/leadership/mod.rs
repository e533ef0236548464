//! Our own part in failovers: standing for election, leading, and repairing afterwards.

mod election;
mod failover;
mod handover;
mod repair;
mod repointing;
mod switchover;

use std::time::Instant;

use self::election::Turn;
use self::handover::Pending;
pub use self::handover::{Handover, Manner, SwitchoverError};
use self::repair::Repairs;
use self::repointing::Progress;
use super::events;
use super::fleet::Fleet;
use super::mastership::{self, Mastership};
use super::members::NodeKey;
use super::messages::Activity;
use super::probing::{self, Restraint};
use crate::net::Address;

pub use self::election::obstacle_to_election;

#[derive(Debug)]
pub struct Leadership {
    role: Role,
    turn: Turn,
    /// What an operator has asked for, and is waiting for.
    request: Option<Pending>,
    repairs: Repairs,
}

#[derive(Debug, Default)]
enum Role {
    #[default]
    Follower,
    Candidate(Attempt),
    Leader(Attempt, Stage),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Goal {
    /// Replace a master that has failed.
    Failover,
    /// Move a master that still works, without losing a write.
    Switchover,
    /// Give the master a newer epoch, which voids an election whose winner has gone silent.
    Reaffirm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// Reading, and with `ack-replicas` fencing, the replicas.
    Surveying,
    /// A switchover has paused the master's writes.
    CatchingUp,
    /// A switchover has fenced the master.
    Demoting,
    Promoting,
    Repointing,
}

/// One epoch's try, from standing for election to its end.
#[derive(Debug)]
struct Attempt {
    epoch: u64,
    goal: Goal,
    /// When the present step began.
    since: Instant,
    /// The master that it began with, and that master's address then.
    master: NodeKey,
    from: Address,
    /// The node that is to be promoted, and the run that it was chosen in.
    chosen: Option<(NodeKey, String)>,
    /// An operator wants the master to go, even if it answers.
    is_requested: bool,
    /// Neither a lost election nor a replica that lacks writes stops it.
    is_forced: bool,
    has_majority: bool,
    /// We have paused the master's writes.
    has_paused: bool,
    /// When the old master was told to refuse writes as a replica, which it was not set up to.
    locked_at: Option<Instant>,
    /// What an operator who forced it is told.
    loss: Option<String>,
    repointing: Vec<(NodeKey, Progress)>,
}

/// What a step has come to.
enum Step {
    Wait,
    Enter(Stage),
    /// Make this node master in the attempt's epoch, and repoint the others.
    Promoted(NodeKey),
    /// Give the master the attempt's epoch, and finish.
    Reaffirm,
    Finish,
    /// With the event to publish, and the reason.
    Abort(&'static str, String),
}

const NOT_ELECTED: &str = "-failover-abort-not-elected";
const NO_GOOD_REPLICA: &str = "-failover-abort-no-good-slave";
const TIMED_OUT: &str = "-failover-abort-slave-timeout";

impl Leadership {
    pub fn new(now: Instant) -> Self {
        Self {
            role: Role::Follower,
            turn: Turn::new(now),
            request: None,
            repairs: Repairs::default(),
        }
    }

    pub fn activity(&self) -> Activity {
        match self.role {
            Role::Follower => Activity::Idle,
            Role::Candidate(_) => Activity::Electing,
            Role::Leader(_, Stage::Repointing) => Activity::Repointing,
            Role::Leader(..) => Activity::Promoting,
        }
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.role, Role::Follower)
    }

    /// Also between two tries at what an operator asked for.
    pub fn is_busy(&self) -> bool {
        !self.is_idle() || self.request.is_some()
    }

    pub fn restraint(&self) -> Restraint {
        let keeps_silent_links = matches!(self.role, Role::Candidate(_));
        Restraint { keeps_silent_links, keeps_dead_nodes: !self.is_idle() }
    }

    pub fn has_chosen(&self, node: NodeKey) -> bool {
        let (Role::Candidate(attempt) | Role::Leader(attempt, _)) = &self.role else {
            return false;
        };
        attempt.chosen.as_ref().is_some_and(|(chosen, _)| *chosen == node)
    }

    /// Why a failover that is due has not happened.
    pub fn obstacle(&self) -> Option<&str> {
        self.turn.obstacle()
    }

    /// Takes every step that can be taken now.
    pub fn advance(&mut self, fleet: &mut Fleet, master: NodeKey) {
        self.pursue_request(fleet, master);
        self.stand_if_due(fleet, master);
        while self.take_step(fleet) {}
        self.repairs.run(fleet, self.is_idle());
    }

    /// Failures so far say nothing about the next time that the master fails.
    pub fn forget_failures(&mut self, now: Instant) {
        self.turn = Turn::new(now);
    }

    /// Adopts another leader's result, after which nothing of ours may be undone or carried on.
    pub fn follow(&mut self, fleet: &mut Fleet, new: Mastership) {
        let is_done = matches!(self.role, Role::Leader(_, Stage::Repointing));
        if let Some(master) = fleet.durable.master().filter(|_| is_done) {
            self.succeed(fleet, master);
        } else if !self.is_idle() {
            self.fail_request(fleet, "another leader moved the master first".to_owned(), false);
        }
        self.role = Role::Follower;
        if mastership::adopt(fleet, new) {
            self.forget_failures(fleet.cx.now());
            self.repairs.on_promoted_by_another(&fleet.cx, new.node);
            self.succeed(fleet, new.node);
        }
    }

    /// Gives up whatever is under way, and what an operator asked for.
    pub fn resign(&mut self, fleet: &mut Fleet, reason: &str) {
        self.abort(fleet, NOT_ELECTED, reason.to_owned());
        self.refuse_request(fleet, reason.to_owned());
    }

    /// Returns whether another may follow.
    fn take_step(&mut self, fleet: &mut Fleet) -> bool {
        let step = match &mut self.role {
            Role::Follower => return false,
            Role::Candidate(attempt) | Role::Leader(attempt, _)
                if fleet.nodes.get(attempt.master).is_none() =>
            {
                Step::Abort(NOT_ELECTED, "the master's address was given up".to_owned())
            }
            Role::Candidate(attempt) => election::count_votes(fleet, attempt, &self.turn),
            Role::Leader(attempt, Stage::Surveying | Stage::CatchingUp)
                if !attempt.is_forced && !election::has_mandate(fleet, attempt.epoch) =>
            {
                Step::Abort(NOT_ELECTED, "the majority was lost".to_owned())
            }
            Role::Leader(attempt, stage) => match stage {
                Stage::Surveying => failover::survey(fleet, attempt),
                Stage::CatchingUp => switchover::catch_up(fleet, attempt),
                Stage::Demoting => switchover::demote(fleet, attempt, &mut self.repairs),
                Stage::Promoting => failover::promote(fleet, attempt),
                Stage::Repointing => repointing::advance(fleet, attempt, &mut self.repairs),
            },
        };
        match step {
            Step::Wait => {
                self.answer_if_overdue(fleet);
                return false;
            }
            Step::Enter(stage) => self.enter(fleet, stage),
            Step::Promoted(node) => self.on_promoted(fleet, node),
            Step::Reaffirm => self.reaffirm(fleet),
            Step::Finish => self.finish(fleet),
            Step::Abort(event, reason) => self.abort(fleet, event, reason),
        }
        true
    }

    fn enter(&mut self, fleet: &Fleet, stage: Stage) {
        let (Role::Candidate(attempt) | Role::Leader(attempt, _)) = std::mem::take(&mut self.role)
        else {
            return debug_assert!(false, "only a candidate becomes leader");
        };
        self.role = Role::Leader(Attempt { since: fleet.cx.now(), ..attempt }, stage);
    }

    fn on_promoted(&mut self, fleet: &mut Fleet, node: NodeKey) {
        let Role::Leader(attempt, _) = &mut self.role else { return };
        let new = attempt.mastership(node);
        repointing::begin(fleet, attempt, node);
        self.repairs.on_promoted(&fleet.cx, node);
        if attempt.master != node && fleet.nodes[attempt.master].is_live() {
            self.repairs.dismiss_clients(&fleet.cx, attempt.master);
        }
        self.enter(fleet, Stage::Repointing);
        if mastership::adopt(fleet, new) {
            self.forget_failures(fleet.cx.now());
        }
        super::detector::judge_history(fleet, node);
    }

    fn reaffirm(&mut self, fleet: &mut Fleet) {
        if let Role::Candidate(attempt) | Role::Leader(attempt, _) = std::mem::take(&mut self.role)
        {
            mastership::adopt(fleet, attempt.mastership(attempt.master));
            events::about_node(fleet, "+failover-end", attempt.master);
        }
    }

    fn finish(&mut self, fleet: &mut Fleet) {
        if let (Role::Leader(attempt, _), Some(master)) = (&self.role, fleet.durable.master()) {
            events::under(fleet, &attempt.from, "+failover-end", None);
            self.succeed(fleet, master);
        }
        self.role = Role::Follower;
    }

    pub fn abort(&mut self, fleet: &mut Fleet, event: &'static str, reason: String) {
        if matches!(self.role, Role::Leader(_, Stage::Repointing)) {
            return self.finish(fleet);
        }
        let (attempt, stage) = match std::mem::take(&mut self.role) {
            Role::Follower => return,
            Role::Candidate(attempt) => (attempt, None),
            Role::Leader(attempt, stage) => (attempt, Some(stage)),
        };
        let Attempt { epoch, goal, .. } = attempt;
        // Without a mandate, the others may have replaced the master since. They reinstate one
        // that is left fenced.
        let may_undo = event != NOT_ELECTED && election::has_mandate(fleet, epoch);
        if let Some(stage) = stage.filter(|_| goal == Goal::Switchover && may_undo) {
            switchover::put_back(fleet, &attempt, stage);
        }
        events::under(fleet, &attempt.from, event, None);
        fleet.cx.warn(format!("gave up leading epoch {epoch}: {reason}"));
        self.turn.back_off(&mut fleet.cx, stage.is_some());
        if stage.is_some() || goal == Goal::Switchover {
            fleet.timeline.record_failure(fleet.cx.now(), epoch, &reason);
        }
        self.fail_request(fleet, reason, attempt.has_paused);
        probing::probe_all_now(fleet);
    }
}

impl Attempt {
    fn mastership(&self, node: NodeKey) -> Mastership {
        use super::durable::Authority::{Epoch, Force};
        debug_assert!(self.has_majority || self.is_forced, "no promotion without an election");
        Mastership {
            node,
            epoch: self.epoch,
            authority: if self.has_majority { Epoch } else { Force },
        }
    }

    fn chosen(&self) -> Option<NodeKey> {
        self.chosen.as_ref().map(|(node, _)| *node)
    }

    fn choose(&mut self, fleet: &Fleet, node: NodeKey) {
        self.chosen = Some((node, fleet.nodes[node].info().run_id.clone()));
    }

    /// The chosen node, unless it has gone down or restarted since.
    fn chosen_if_sound(&self, fleet: &Fleet) -> Option<NodeKey> {
        let (key, run_id) = self.chosen.as_ref()?;
        let node = fleet.nodes.get(*key)?;
        (!node.is_down() && node.info().run_id == *run_id).then_some(*key)
    }
}
