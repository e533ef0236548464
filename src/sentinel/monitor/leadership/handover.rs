//! An operator's request to move the master, and how hard it is pursued.

use std::time::{Duration, Instant};

use super::{Attempt, Goal, Leadership, NOT_ELECTED, Role, Stage, election, switchover};
use crate::net::Address;
use crate::sentinel::monitor::durable::Authority;
use crate::sentinel::monitor::fleet::Fleet;
use crate::sentinel::monitor::mastership::{self, Mastership};
use crate::sentinel::monitor::members::{Node, NodeKey};
use crate::sentinel::monitor::messages::{Answer, Ticket};
use crate::sentinel::monitor::{lease, selection};

/// An operator is told of the new master even if replicas are still syncing.
const OPERATOR_WAIT: Duration = Duration::from_secs(2);
/// With an operator's word against it, a master this silent is taken for frozen.
const FROZEN: Duration = Duration::from_secs(1);
/// Within the time that start and stop scripts allow.
const LONGEST_STOCK_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub struct Handover {
    pub to: Option<Address>,
    pub manner: Manner,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    /// One try, which loses no write or changes nothing.
    Lossless,
    /// Tries until `failover-timeout`. A master that is dead or frozen is replaced as in a
    /// failover.
    Persistent,
    /// The same, and in the end by force: stock Sentinel moves the master in any case.
    AsStock,
    /// Needs no working master, no fit replica and no majority.
    Forced,
}

/// The texts are error replies.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SwitchoverError {
    #[error("ERR this process is an observer, and only a peer can lead")]
    Observer,
    #[error("INPROG Failover already in progress")]
    InProgress,
    #[error(
        "ERR the master is not usable, so it cannot hand over; a failover will replace it, or \
         FORCE does now"
    )]
    NoMaster,
    #[error("NOQUORUM {0}")]
    NoQuorum(String),
    #[error("NOGOODSLAVE No suitable replica to promote")]
    NoGoodReplica,
    #[error("NOGOODSLAVE {0} {1}")]
    BadTarget(Address, &'static str),
}

#[derive(Debug)]
pub struct Pending {
    ticket: Ticket,
    manner: Manner,
    target: Option<NodeKey>,
    deadline: Instant,
    last_failure: Option<String>,
    /// A try holds writes, so the next waits for the last one's pause to end, and for its target to
    /// reach the offset that the master then had.
    retry_from: Option<(Instant, u64)>,
}

impl Leadership {
    /// If it is accepted, `ticket` is answered with the outcome.
    pub fn hand_over(
        &mut self,
        fleet: &mut Fleet,
        ticket: Ticket,
        Handover { to, manner }: Handover,
    ) -> Result<(), SwitchoverError> {
        if !fleet.cx.is_peer() {
            return Err(SwitchoverError::Observer);
        }
        let is_busy = match manner {
            Manner::Forced => {
                matches!(self.role, Role::Leader(_, Stage::Demoting | Stage::Promoting))
                    || lease::active_rivals(fleet).any(|(_, rival)| rival.is_elected)
            }
            _ => self.is_busy() || lease::has_active_rival(fleet),
        };
        if is_busy {
            return Err(SwitchoverError::InProgress);
        }
        let target = to.map(|to| find_target(fleet, to, manner)).transpose()?;
        vet(fleet, target, manner)?;
        self.resign(fleet, "an operator forced a promotion");
        if let (None, Some(node)) = (fleet.durable.master(), target) {
            let epoch = fleet.durable.config_epoch();
            mastership::adopt(fleet, Mastership { node, epoch, authority: Authority::Roles });
        }
        let master = fleet.durable.master().ok_or(SwitchoverError::NoMaster)?;
        let timeout = fleet.cx.policy().master.failover_timeout;
        let wait =
            if manner == Manner::AsStock { timeout.min(LONGEST_STOCK_WAIT) } else { timeout };
        let deadline = fleet.cx.now() + wait;
        self.request = Some(Pending {
            ticket,
            manner,
            target,
            deadline,
            last_failure: None,
            retry_from: None,
        });
        self.try_request(fleet, master);
        Ok(())
    }

    pub(super) fn pursue_request(&mut self, fleet: &mut Fleet, master: NodeKey) {
        let Some(request) = self.request.as_mut().filter(|_| matches!(self.role, Role::Follower))
        else {
            return;
        };
        if fleet.cx.reached(request.deadline) {
            if request.manner != Manner::AsStock {
                let reason = request.last_failure.take();
                let reason = reason.unwrap_or_else(|| "no replica became fit in time".to_owned());
                return self.refuse_request(fleet, reason);
            }
            request.manner = Manner::Forced;
            request.deadline = fleet.cx.now() + LONGEST_STOCK_WAIT;
        } else if !fleet.cx.reached(self.turn.not_before()) || lease::has_active_rival(fleet) {
            return;
        }
        self.try_request(fleet, master);
    }

    fn try_request(&mut self, fleet: &mut Fleet, master: NodeKey) {
        let Some(&Pending { manner, target, retry_from, .. }) = self.request.as_ref() else {
            return;
        };
        let has_majority = election::obstacle_to_election(fleet).is_none();
        let is_forced = manner == Manner::Forced || (manner == Manner::AsStock && !has_majority);
        let works = fleet.is_usable(master)
            && (manner == Manner::Lossless
                || fleet.nodes[master].endpoint().silence(&fleet.cx) < FROZEN);
        let is_fit = |target: &NodeKey| {
            let is_worth_it = |node: &Node| {
                retry_from.is_none_or(|(time, offset)| {
                    time <= fleet.cx.now() && offset <= node.info().offset
                })
            };
            let node = fleet.nodes.get(*target);
            node.is_some_and(|node| switchover::flaw(fleet, node).is_none() && is_worth_it(node))
        };
        let fit_target = target.or_else(|| switchover::best_target(fleet)).filter(is_fit);
        let (goal, target) = match fit_target {
            _ if !(has_majority || is_forced) => return,
            Some(target) if works => (Goal::Switchover, Some(target)),
            _ if is_forced || (!works && selection::foresee(fleet, master).is_ok()) => {
                (Goal::Failover, target.filter(|&target| fleet.nodes.get(target).is_some()))
            }
            _ => return,
        };
        if let Some(attempt) = self.stand(fleet, master, goal, target) {
            (attempt.is_requested, attempt.is_forced) = (true, is_forced);
        }
    }

    /// `master` is the outcome.
    pub(super) fn succeed(&mut self, fleet: &mut Fleet, master: NodeKey) {
        let Some(Pending { ticket, manner, target, .. }) = self.request.take() else { return };
        let loss = match &self.role {
            Role::Leader(attempt, _) => attempt.loss.clone(),
            _ => Some("another leader promoted it".to_owned()),
        };
        let address = fleet.announced(master);
        let answer = if target.is_some_and(|target| target != master) {
            Answer::Switchover(Err(format!("a failover promoted {address} first")))
        } else if manner == Manner::Forced {
            let loss = loss.unwrap_or_else(|| "no acknowledged write was lost".to_owned());
            fleet.cx.warn(format!("promoted {address} by force: {loss}"));
            Answer::Forced { master: address, loss }
        } else {
            Answer::Switchover(Ok(address))
        };
        fleet.cx.answer(ticket, answer);
    }

    pub(super) fn answer_if_overdue(&mut self, fleet: &mut Fleet) {
        if let (Role::Leader(attempt, Stage::Repointing), Some(master)) =
            (&self.role, fleet.durable.master())
            && fleet.cx.reached(attempt.since + OPERATOR_WAIT)
        {
            self.succeed(fleet, master);
        }
    }

    /// One try has failed.
    pub(super) fn fail_request(&mut self, fleet: &mut Fleet, reason: String, has_paused: bool) {
        match &mut self.request {
            Some(request) if matches!(request.manner, Manner::Persistent | Manner::AsStock) => {
                request.last_failure = Some(reason);
                let paused = fleet.master().filter(|_| has_paused);
                let time = fleet.cx.now() + switchover::pause_time(&fleet.cx) / 2;
                request.retry_from = paused.map(|master| (time, master.info().offset));
            }
            _ => self.refuse_request(fleet, reason),
        }
    }

    pub(super) fn refuse_request(&mut self, fleet: &mut Fleet, reason: String) {
        if let Some(request) = self.request.take() {
            fleet.cx.answer(request.ticket, Answer::Switchover(Err(reason)));
        }
    }

    /// The process stalled for so long that another leader may have taken over.
    pub fn on_stall(&mut self, fleet: &mut Fleet, stall: Duration) {
        self.abort(fleet, NOT_ELECTED, format!("the leader stalled for {stall:.1?}"));
    }
}

fn find_target(fleet: &Fleet, to: Address, manner: Manner) -> Result<NodeKey, SwitchoverError> {
    let Some(node) = fleet.nodes.iter().find(|node| node.was_reached_by(&to)) else {
        return Err(SwitchoverError::BadTarget(to, "is not a known replica"));
    };
    let is_working_master = fleet.is_master(node.key()) && fleet.is_usable(node.key());
    let flaw = match manner {
        Manner::Forced if is_working_master && lease::majority_confirmed_at(fleet).is_some() => {
            Some("is the master already")
        }
        Manner::Forced => (!node.is_live()).then_some("does not answer"),
        Manner::Persistent | Manner::AsStock if may_become_fit(fleet, node) => None,
        _ => switchover::flaw(fleet, node),
    };
    flaw.map_or(Ok(node.key()), |flaw| Err(SwitchoverError::BadTarget(to, flaw)))
}

/// It may only be stalled, or have lost a master that is dead.
fn may_become_fit(fleet: &Fleet, node: &Node) -> bool {
    node.belonging().is_ours()
        && !fleet.is_master(node.key())
        && !(node.is_down() || node.endpoint().is_unreachable())
        && node.info().upstream.is_some()
        && selection::bar(fleet, node).is_none()
}

/// Refuses at once what cannot succeed.
fn vet(fleet: &Fleet, target: Option<NodeKey>, manner: Manner) -> Result<(), SwitchoverError> {
    let master = fleet.durable.master();
    let is_usable = master.is_some_and(|master| fleet.is_usable(master));
    let has_candidate = target.is_some()
        || match manner {
            Manner::Lossless => switchover::best_target(fleet).is_some(),
            Manner::Forced => master.and_then(|of| selection::choose_by_force(fleet, of)).is_some(),
            _ => fleet.replicas().any(|node| may_become_fit(fleet, node)),
        };
    match (manner, election::obstacle_to_election(fleet)) {
        (Manner::Lossless, _) if !is_usable => Err(SwitchoverError::NoMaster),
        _ if !has_candidate => Err(SwitchoverError::NoGoodReplica),
        (Manner::Lossless | Manner::Persistent, Some(why)) => Err(SwitchoverError::NoQuorum(why)),
        _ => Ok(()),
    }
}

/// What promoting `chosen` may cost, where nothing proves that it holds every write.
pub fn describe_loss(fleet: &Fleet, attempt: &Attempt, chosen: NodeKey) -> String {
    let lineage = fleet.nodes.lineage();
    let (master, node) = (&fleet.nodes[attempt.master], &fleet.nodes[chosen]);
    let held = |node: &Node| lineage.shared(node.info(), master.history());
    let furthest = fleet.nodes.iter().filter_map(held).chain(master.past().map(|past| past.offset));
    let mut loss = match (held(node), furthest.max()) {
        (Some(held), Some(furthest)) if held < furthest => {
            format!("it lacks at least {} bytes of writes, which are lost", furthest - held)
        }
        (Some(_), _) => "the old master's last writes may be lost".to_owned(),
        (None, _) => format!(
            "it cannot show how recent its keys are ({} in all): any later write is lost",
            node.info().keys
        ),
    };
    if !attempt.has_majority {
        loss += ". Voters that are out of reach may keep another master, whose writes will be lost \
                 too: stop them";
    }
    loss
}
