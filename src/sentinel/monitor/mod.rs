//! One group's Sentinel, as a state machine with no socket, clock or randomness of its own.
//!
//! [`Monitor::handle`] records what happened. [`Monitor::advance`] then applies every rule to
//! what is known, so no rule depends on the order or the arrival of any one message. Call it after
//! each batch of events, and again at the time that it returns; then carry out the effects.
//!
//! | State | Owner |
//! |---|---|
//! | nodes and voters, their links and their histories | `members` |
//! | epochs, the vote and the master | `durable` |
//! | who is down, TILT, and trust in a restarted master | `detector` |
//! | our own election, failover and repairs | `leadership` |
//!
//! `selection`, `gate`, `status` and `records` only read.

mod advisories;
mod context;
mod detector;
mod discovery;
mod dissent;
mod durable;
mod events;
mod fleet;
mod gate;
mod inbox;
mod kinship;
mod leadership;
mod lease;
mod mastership;
mod members;
mod messages;
mod operator;
mod persistence;
mod policy;
mod probing;
mod records;
mod roster;
mod selection;
mod status;
mod timeline;

use std::time::{Duration, Instant};

use bytes::Bytes;
pub use leadership::{Handover, Manner, SwitchoverError};
pub use members::NOWHERE;
pub use messages::*;
pub use operator::ForgetError;
pub use policy::{Announce, Identity, Policy};
pub use records::{Record, Summary};

use self::advisories::Advisories;
use self::context::Context;
use self::dissent::Dissent;
use self::fleet::Fleet;
use self::leadership::Leadership;
use self::members::NodeKey;
use super::state::GroupState;
use crate::net::Address;
use crate::report::GroupStatus;
use crate::routing::Table;

/// A rule that the simulation breaks on purpose, to show that it would notice.
#[cfg(test)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    VoteTwice,
    SettleForMinority,
    SkipFencing,
    SkipRewrite,
}

#[derive(Debug)]
pub struct Monitor {
    fleet: Fleet,
    leadership: Leadership,
    dissent: Dissent,
    advisories: Advisories,
}

impl Monitor {
    pub fn new(
        now: Instant,
        seed: u64,
        identity: Identity,
        policy: Policy,
        state: GroupState,
    ) -> Self {
        let fleet = persistence::restore(Context::new(now, seed, identity, policy), state);
        Self {
            fleet,
            leadership: Leadership::new(now),
            dissent: Dissent::default(),
            advisories: Advisories::new(now),
        }
    }

    #[cfg(test)]
    pub fn sabotage(&mut self, sabotage: Option<Sabotage>) {
        self.fleet.cx.sabotage = sabotage;
    }

    pub fn reconfigure(&mut self, now: Instant, identity: Identity, policy: Policy) {
        let (fleet, leadership) = self.at(now);
        fleet.cx.reconfigure(identity, policy);
        discovery::plant_seeds(fleet);
        if !fleet.cx.is_peer() {
            leadership.resign(fleet, "this process stopped voting");
        }
    }

    pub fn handle(&mut self, now: Instant, event: Event) {
        let (fleet, leadership) = self.at(now);
        inbox::handle(fleet, leadership, event);
    }

    /// Returns when it must be called again, if no event comes first.
    pub fn advance(&mut self, now: Instant) -> Instant {
        self.at(now);
        let Self { fleet, leadership, dissent, advisories } = self;
        fleet.cx.sleep_at_most(probing::round(fleet));
        detector::judge_silence(fleet);
        if let Some(claimant) = mastership::find_by_role(fleet) {
            leadership.follow(fleet, claimant);
        }
        let old = fleet.durable.master();
        if let Some(new) = old.and_then(|master| dissent.review(fleet, master)) {
            leadership.follow(fleet, new);
            if old != Some(new.node) {
                dissent::disown(fleet);
            }
        }
        if let Some(master) = fleet.durable.master() {
            watch_over(fleet, leadership, master);
        }
        advisories.review(fleet);
        persistence::save_if_changed(fleet);
        // Last, so that a probe follows every order of this turn.
        probing::probe(fleet, leadership.restraint());
        fleet.cx.wake_at()
    }

    pub fn take_effects(&mut self) -> Vec<Effect> {
        self.fleet.cx.take_effects()
    }

    fn at(&mut self, now: Instant) -> (&mut Fleet, &mut Leadership) {
        if let Some(stall) = self.fleet.cx.set_time(now)
            && detector::on_stall(&mut self.fleet, stall)
        {
            self.leadership.on_stall(&mut self.fleet, stall);
        }
        (&mut self.fleet, &mut self.leadership)
    }
}

fn watch_over(fleet: &mut Fleet, leadership: &mut Leadership, master: NodeKey) {
    detector::judge_history(fleet, master);
    if detector::judge_master(fleet, master) {
        leadership.forget_failures(fleet.cx.now());
    }
    lease::review(fleet);
    if lease::has_active_rival(fleet) {
        fleet.timeline.open(fleet.cx.now(), &fleet.announced(master));
    } else if leadership.is_idle() && !fleet.detector.is_down() {
        fleet.timeline.dismiss();
    }
    if leadership.is_idle() {
        discovery::see_off(fleet);
    }
    if fleet.cx.is_peer() {
        leadership.advance(fleet, master);
    }
}

/// What operators can ask for.
impl Monitor {
    /// If it is accepted, `ticket` is answered with the outcome.
    pub fn hand_over(
        &mut self,
        now: Instant,
        ticket: Ticket,
        handover: Handover,
    ) -> Result<(), SwitchoverError> {
        let (fleet, leadership) = self.at(now);
        leadership.hand_over(fleet, ticket, handover)
    }

    /// Forgets a dead voter or replica, and says what a failover needs from now on.
    pub fn forget(&mut self, now: Instant, whom: &str) -> Result<String, ForgetError> {
        operator::forget(self.if_idle(now)?, whom)
    }

    /// Like [`Self::forget`], but it also takes a live replica out.
    pub fn release(&mut self, now: Instant, whom: &str) -> Result<String, ForgetError> {
        operator::release(self.if_idle(now)?, whom)
    }

    pub fn reset(&mut self, now: Instant) {
        let (fleet, leadership) = self.at(now);
        if let Some(master) = fleet.durable.master() {
            leadership.resign(fleet, "SENTINEL RESET");
            leadership.forget_failures(fleet.cx.now());
            operator::reset(fleet, master);
        }
    }

    fn if_idle(&mut self, now: Instant) -> Result<&mut Fleet, ForgetError> {
        let (fleet, leadership) = self.at(now);
        if leadership.is_idle() { Ok(fleet) } else { Err(ForgetError::InProgress) }
    }
}

/// What it tells.
impl Monitor {
    pub fn table(&self) -> Table {
        gate::table(&self.fleet, self.leadership.activity().is_trying())
    }

    pub fn status(&self, now: Instant, unix_time: Duration) -> GroupStatus {
        status::status(&self.fleet, self.leadership.obstacle(), now, unix_time)
    }

    pub fn master_address(&self) -> Option<Address> {
        Some(self.fleet.announced(self.fleet.durable.master()?))
    }

    pub fn has_master_at(&self, address: &Address) -> bool {
        self.fleet.is_master_at(address)
    }

    pub fn sees_master_down(&self) -> bool {
        self.fleet.detector.sees_master_down()
    }

    pub fn vote(&self) -> Vote {
        self.fleet.durable.recorded_vote()
    }

    #[cfg(test)]
    pub fn report(&self, now: Instant) -> Option<Report> {
        records::report(&self.fleet, self.leadership.activity(), now)
    }

    /// What another voter learns from the records.
    #[cfg(test)]
    pub fn roster(&self, id: super::id::VoterId) -> Roster {
        let mut roster = Roster { id: Some(id), ..Roster::default() };
        for voter in self.fleet.voters.iter() {
            let (Some(id), address) = (voter.id(), voter.announced_address().clone()) else {
                continue;
            };
            match voter.is_live() {
                true => roster.live_voters.push((id, address)),
                false => roster.dead_voters.push((id, Some(address))),
            }
        }
        for node in self.fleet.replicas() {
            let is_live = node.is_live() && !node.belonging().is_stranger();
            let list = if is_live { &mut roster.live_replicas } else { &mut roster.dead_replicas };
            list.push(self.fleet.announced(node.key()));
        }
        roster
    }

    pub fn summary(&self) -> Summary {
        records::summary(&self.fleet, self.leadership.is_busy())
    }

    pub fn master_record(&self, now: Instant) -> Option<Record> {
        records::master(&self.fleet, self.leadership.activity(), now)
    }

    pub fn replica_records(&self, now: Instant) -> Vec<Record> {
        records::replicas(&self.fleet, &self.leadership, now)
    }

    pub fn voter_records(&self, now: Instant) -> Vec<Record> {
        records::voters(&self.fleet, now)
    }

    /// The age and the text of the latest `INFO` of the master, and then of each replica.
    pub fn info_cache(&self, now: Instant) -> Vec<Option<(Duration, Bytes)>> {
        records::info_cache(&self.fleet, now)
    }
}
