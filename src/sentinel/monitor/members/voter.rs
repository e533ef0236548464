//! What is known about one other Sentinel.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::{Endpoint, VoterKey};
use crate::net::Address;
use crate::report::Target;
use crate::sentinel::id::VoterId;
use crate::sentinel::monitor::context::Context;
use crate::sentinel::monitor::messages::{Activity, Lookup, Report, Request, Vote, VoterKind};
use crate::sentinel::monitor::policy::millis;

/// A probe that is merely on its way.
const USUAL_SILENCE: Duration = millis(50);
/// Stock Sentinel redials once a second, and every failover closes its links.
const USUAL_STOCK_SILENCE: Duration = millis(1200);

/// Grounds to think that a voter is leading a failover, or trying to.
#[derive(Clone, Copy, Debug)]
pub struct Rival {
    pub epoch: u64,
    pub first_seen: Instant,
    /// The latest sign of it. `None` if all we have is a vote of unknown age.
    pub last_seen: Option<Instant>,
    pub is_elected: bool,
}

/// Stock Sentinel resolves any name that it is asked about, and blocks meanwhile. So it is asked
/// by IP address. If its resolver differs from ours, that shows no vote, and nothing says so.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Spelling {
    Ip,
    /// It may have voted since the last poll.
    NameOnce,
    /// It has shown a vote by name that it did not show by IP address.
    Name,
}

#[derive(Debug)]
pub struct Voter {
    key: VoterKey,
    /// `None` for a configured address that has yet to answer. It is not counted.
    id: Option<VoterId>,
    endpoint: Endpoint,
    /// Who answered on the present link.
    answering_id: Option<VoterId>,
    is_identified: bool,
    spelling: Spelling,
    report: Option<Report>,
    /// When the request was sent that `report` answers.
    report_at: Instant,
    /// Up to when it vouches for our master.
    confirmed_at: Option<Instant>,
    /// When its latest hello came, and the address that it gave in it.
    hello: Option<(Instant, Address)>,
    /// The epoch that we last asked it to vote in, on the present link.
    asked_epoch: u64,
    /// The epoch of the last request that it answered, and its answer.
    answer: (u64, Vote),
    rival: Option<Rival>,
    /// Votes for it up to this epoch are known to have led nowhere.
    cleared_epoch: u64,
}

impl Voter {
    pub(super) fn new(key: VoterKey, id: Option<VoterId>, address: Address, now: Instant) -> Self {
        Self {
            key,
            id,
            endpoint: Endpoint::new(Target::Voter, address.into(), now),
            answering_id: None,
            is_identified: false,
            spelling: Spelling::NameOnce,
            report: None,
            report_at: now,
            confirmed_at: None,
            hello: None,
            asked_epoch: 0,
            answer: Default::default(),
            rival: None,
            cleared_epoch: 0,
        }
    }

    pub fn key(&self) -> VoterKey {
        self.key
    }

    pub fn id(&self) -> Option<VoterId> {
        self.id
    }

    pub fn answering_id(&self) -> Option<VoterId> {
        self.answering_id
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    pub fn endpoint_mut(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    pub fn is_live(&self) -> bool {
        self.endpoint.is_live()
    }

    /// The address that we dial.
    pub fn address(&self) -> &Address {
        self.endpoint.address()
    }

    /// The address to pass on: a seed of ours may mean nothing to others.
    pub fn announced_address(&self) -> &Address {
        self.hello.as_ref().map_or(self.address(), |(_, address)| address)
    }

    pub fn hello_at(&self) -> Option<Instant> {
        self.hello.as_ref().map(|(at, _)| *at)
    }

    pub fn report(&self) -> Option<&Report> {
        self.report.as_ref()
    }

    pub fn live_report(&self) -> Option<&Report> {
        self.report().filter(|_| self.id.is_some() && self.is_live())
    }

    pub fn report_at(&self) -> Instant {
        self.report_at
    }

    pub fn confirmed_at(&self) -> Option<Instant> {
        self.confirmed_at
    }

    pub fn rival(&self) -> Option<&Rival> {
        self.rival.as_ref()
    }

    /// Its address now leads to someone else, whose word must not be counted twice.
    pub fn is_displaced(&self) -> bool {
        self.id.zip(self.answering_id).is_some_and(|(known, answering)| known != answering)
    }

    /// A Sentinel of another group would take our master for its own.
    pub fn may_be_greeted(&self) -> bool {
        self.is_identified && !self.is_displaced()
    }

    pub fn is_peer(&self) -> bool {
        self.report().is_some_and(|report| report.kind == VoterKind::Peer)
    }

    pub fn is_stock(&self) -> bool {
        self.report().is_some_and(|report| report.kind == VoterKind::Stock)
    }

    pub fn on_connected(&mut self, cx: &mut Context) {
        (self.asked_epoch, self.is_identified) = (0, false);
        self.on_may_have_voted();
        self.endpoint.send(cx, Request::Roster);
    }

    pub fn on_may_have_voted(&mut self) {
        if self.spelling == Spelling::Ip {
            self.spelling = Spelling::NameOnce;
        }
    }

    /// `master`: its run id, and the socket at which we reach it.
    pub fn lookup(&mut self, filed_under: Address, master: Option<(&str, SocketAddr)>) -> Lookup {
        let is_same_process = |(run_id, _): &(&str, SocketAddr)| {
            self.report().is_some_and(|report| report.run_id == *run_id && report.vote.is_some())
        };
        let socket = master.filter(is_same_process).map(|(_, socket)| socket);
        let by_ip = socket.filter(|_| {
            self.spelling == Spelling::Ip && self.is_stock() && filed_under.literal().is_none()
        });
        if self.spelling == Spelling::NameOnce {
            self.spelling = Spelling::Ip;
        }
        Lookup { asked_as: by_ip.map_or_else(|| filed_under.clone(), Address::from), filed_under }
    }

    pub fn on_hello(&mut self, now: Instant, address: Address) {
        self.hello = Some((now, address));
    }

    pub fn on_identified(&mut self, id: Option<VoterId>) {
        (self.answering_id, self.is_identified) = (id, true);
    }

    pub fn on_valid_answer(&mut self) {
        self.endpoint.on_valid_answer();
    }

    pub(super) fn set_id(&mut self, id: VoterId) {
        debug_assert!(self.id.is_none(), "a voter keeps its id");
        self.id = Some(id);
    }

    /// `vouches`: it names our master. Returns the vote that it had reported before.
    pub fn take_report(
        &mut self,
        sent_at: Instant,
        mut report: Report,
        vouches: bool,
    ) -> Option<Vote> {
        let old_vote = self.report().and_then(|old| old.vote);
        let has_fallen = report.vote.zip(old_vote).is_some_and(|(new, old)| new.epoch < old.epoch);
        if has_fallen && self.is_stock() && self.spelling != Spelling::Name {
            (self.spelling, report.vote) = (Spelling::Name, None);
        }
        let usual =
            if report.kind == VoterKind::Stock { USUAL_STOCK_SILENCE } else { USUAL_SILENCE };
        if !vouches || report.sees_down || report.activity.is_trying() {
            self.confirmed_at = None;
        } else if report.vote.is_some() {
            self.confirmed_at = sent_at.checked_sub(report.silence.saturating_sub(usual));
        }
        let has_moved = self.report().is_none_or(|old| old.filed_under != report.filed_under);
        if report.vote.is_none() && has_moved {
            self.endpoint.want_probe();
        }
        self.report_at = sent_at;
        self.report = Some(report);
        old_vote
    }

    pub fn was_asked_in(&self, epoch: u64) -> bool {
        self.asked_epoch >= epoch
    }

    pub fn ask_for_vote(&mut self, cx: &mut Context, master: Address, epoch: u64) {
        self.asked_epoch = epoch;
        self.endpoint.send(cx, Request::Vote { master, epoch });
    }

    pub fn on_vote(&mut self, now: Instant, asked_epoch: u64, vote: Vote) {
        self.answer = (asked_epoch, vote);
        // Probes have been waiting behind its disk.
        self.endpoint.restart_silence(now);
    }

    pub fn has_granted(&self, vote: Vote) -> bool {
        self.answer == (vote.epoch, vote)
    }

    pub fn owes_vote_in(&self, epoch: u64) -> bool {
        self.asked_epoch == epoch && self.answer.0 != epoch && self.endpoint.is_connected()
    }

    /// There is a sign that it stands in `epoch`. A fresh one shows that it still does.
    pub fn suspect(&mut self, now: Instant, epoch: u64, is_fresh: bool) {
        if self.rival.is_none_or(|known| epoch > known.epoch) {
            let last_seen = self.rival.and_then(|known| known.last_seen);
            self.rival = Some(Rival { epoch, first_seen: now, last_seen, is_elected: false });
            self.endpoint.want_probe();
        }
        if let Some(rival) = self.rival.as_mut().filter(|_| is_fresh) {
            rival.last_seen = Some(now);
        }
    }

    pub(super) fn on_voted_for(&mut self, now: Instant, epoch: u64, is_fresh: bool) {
        if epoch > self.cleared_epoch {
            self.suspect(now, epoch, is_fresh);
        }
    }

    /// Clears the suspicion if its latest report shows that it has given up.
    pub fn review_rival(&mut self, current_epoch: u64) {
        let (Some(rival), Some(report)) = (&mut self.rival, &self.report) else { return };
        rival.is_elected = report.activity == Activity::Promoting;
        // It answered for its own vote, whenever that was cast.
        let own_vote = report.vote.filter(|vote| vote.candidate == self.id);
        let is_answered = rival.first_seen <= self.report_at
            || (rival.epoch <= own_vote.map_or(0, |vote| vote.epoch) && rival.last_seen.is_none());
        if is_answered && !report.activity.is_trying() {
            self.clear_rival(current_epoch);
        }
    }

    pub fn clear_rival(&mut self, current_epoch: u64) {
        if let Some(rival) = self.rival.take() {
            // Without a vote the epoch was a guess, which a later election may yet use.
            self.cleared_epoch = self.cleared_epoch.max(rival.epoch.min(current_epoch));
        }
    }

    pub(super) fn begin_again(&mut self) {
        (self.rival, self.cleared_epoch) = (None, 0);
    }

    pub(super) fn on_new_master(&mut self, epoch: u64, has_moved: bool) {
        self.rival.take_if(|rival| rival.epoch <= epoch);
        self.confirmed_at.take_if(|_| has_moved);
    }
}
