//! Judges who is down: by our own probes (SDOWN), and the master by a quorum's (ODOWN).

mod restart;

use std::time::{Duration, Instant};

pub use self::restart::{
    bound_loss, judge_history, note_sync, on_master_info, on_restart, unvouched_master,
};
use super::context::Context;
use super::fleet::Fleet;
use super::members::{Node, NodeKey};
use super::policy::millis;
use super::{events, lease, probing, selection};

/// Timers are this late on any busy machine.
const USUAL_LATENESS: Duration = millis(20);
const TILT_TRIGGER: Duration = Duration::from_secs(2);
const LONGEST_TILT: Duration = Duration::from_secs(30);
/// A master that is replaced sooner than this may have died of what the next one will die of.
const SHORT_LIFE: Duration = Duration::from_secs(1);
/// After so many of them in a row, an exit is given the whole of `down-after`.
const MOST_SHORT_LIVES: u32 = 2;

/// Why the master counts as down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Silent,
    /// Its port refuses connections, and its replicas have lost their links.
    Exited,
    /// It has become a replica.
    Abdicated,
    /// It restarted without data that a replica holds.
    LostData,
    DiskError,
    Loading,
}

/// Whether the master's present run may be used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Standing {
    #[default]
    Untried,
    Trusted,
    Lost,
}

#[derive(Debug, Default)]
pub struct Detector {
    standing: Standing,
    /// Why we hold the master to be down, and since when.
    down: Option<(Failure, Instant)>,
    /// Since when a quorum agrees, or the master itself has shown that it cannot serve.
    failed_since: Option<Instant>,
    /// When the master was last known to serve.
    served_at: Option<Instant>,
    /// Until then, a write waits for replicas to attach instead of being refused.
    attaching_until: Option<Instant>,
    /// From when until when.
    tilt: Option<(Instant, Instant)>,
    switched_at: Option<Instant>,
    /// How many masters in a row had a short life.
    short_lives: u32,
}

impl Detector {
    pub fn trusts_master(&self) -> bool {
        self.standing == Standing::Trusted
    }

    pub fn has_lost_data(&self) -> bool {
        self.standing == Standing::Lost
    }

    pub fn failure(&self) -> Option<Failure> {
        self.down.map(|(failure, _)| failure)
    }

    pub fn down_since(&self) -> Option<Instant> {
        self.down.map(|(_, since)| since)
    }

    pub fn is_down(&self) -> bool {
        self.down.is_some()
    }

    /// What other voters are told.
    pub fn sees_master_down(&self) -> bool {
        self.is_down() && !self.is_tilted()
    }

    pub fn failed_since(&self) -> Option<Instant> {
        self.failed_since
    }

    pub fn has_failed(&self) -> bool {
        self.failed_since.is_some()
    }

    pub fn served_at(&self) -> Option<Instant> {
        self.served_at
    }

    pub fn attaching_until(&self) -> Option<Instant> {
        self.attaching_until
    }

    pub fn is_tilted(&self) -> bool {
        self.tilt.is_some()
    }

    pub fn tilted_since(&self) -> Option<Instant> {
        self.tilt.map(|(since, _)| since)
    }

    pub fn expect_replicas(&mut self, cx: &Context) {
        self.attaching_until = Some(cx.now() + cx.policy().hold);
    }

    pub fn on_new_master(&mut self, cx: &Context, had_one: bool, has_moved: bool) {
        self.standing = Standing::Untried;
        if had_one {
            self.expect_replicas(cx);
        }
        if has_moved {
            let died_at = self.down_since().unwrap_or(cx.now());
            let was_short = self.is_down() && self.is_young_at(died_at);
            self.short_lives = if was_short { self.short_lives.saturating_add(1) } else { 0 };
            (self.down, self.failed_since, self.switched_at) = (None, None, Some(cx.now()));
        }
    }

    /// A switch that waited for `down-after` began long before it ended.
    fn is_young_at(&self, time: Instant) -> bool {
        let served_until = self.served_at.map_or(time, |served_at| served_at.min(time));
        self.switched_at.is_some_and(|born_at| served_until < born_at + SHORT_LIFE)
    }
}

/// The process was stopped or starved, or its clock jumped. Returns whether the stall was so long
/// that a failover of ours may have been overtaken.
pub fn on_stall(fleet: &mut Fleet, stall: Duration) -> bool {
    if stall > USUAL_LATENESS {
        fleet.for_each_endpoint(|endpoint, cx| endpoint.excuse(cx, stall));
    }
    let timing = fleet.cx.timing();
    if stall > TILT_TRIGGER {
        // One `down-after` is enough to measure everything again.
        let (now, length) = (fleet.cx.now(), timing.down_after.clamp(TILT_TRIGGER, LONGEST_TILT));
        fleet.detector.tilt = Some((now, now + length));
        fleet.cx.publish("+tilt", "#tilt mode entered".to_owned());
    }
    stall > timing.down_after.max(timing.straggler)
}

pub fn judge_silence(fleet: &mut Fleet) {
    if fleet.detector.tilt.take_if(|(_, until)| fleet.cx.reached(*until)).is_some() {
        fleet.cx.publish("-tilt", "#tilt mode exited".to_owned());
    }
    for key in fleet.nodes.keys() {
        let Some(is_down) = fleet.nodes[key].endpoint_mut().judge(&mut fleet.cx) else { continue };
        let node = &fleet.nodes[key];
        if is_down && node.may_be_member() {
            let cause = node.trouble().map_or("no answer", |trouble| &trouble.cause);
            fleet.cx.warn(format!("node {} is down: {cause}", node.address()));
        }
        if !fleet.is_master(key) && node.is_member() {
            events::about_node(fleet, sdown(is_down), key);
        }
    }
    for key in fleet.voters.keys() {
        if let Some(is_down) = fleet.voters[key].endpoint_mut().judge(&mut fleet.cx) {
            events::about_voter(fleet, sdown(is_down), key);
        }
    }
}

/// Returns whether the master has just come back.
pub fn judge_master(fleet: &mut Fleet, master: NodeKey) -> bool {
    let (now, was_down) = (fleet.cx.now(), fleet.detector.is_down());
    let failure = diagnose(fleet, master);
    fleet.detector.down = failure.map(|why| (why, fleet.detector.down_since().unwrap_or(now)));
    if failure.is_some() != was_down {
        events::about_node(fleet, sdown(!was_down), master);
        if !was_down {
            let began_at = fleet.nodes[master].endpoint().silent_since().unwrap_or(now);
            fleet.timeline.open(began_at, &fleet.announced(master));
            fleet.timeline.mark(now, "detection");
        }
        probing::probe_all_now(fleet);
    }
    judge_agreement(fleet, master);
    if fleet.is_usable(master) {
        let node = &fleet.nodes[master];
        fleet.detector.served_at = node.info_at();
        if node.answered_since(fleet.durable.configured_at())
            && super::gate::good_replicas(fleet, node) >= fleet.cx.policy().min_replicas
        {
            fleet.detector.attaching_until = None;
        }
    }
    was_down && failure.is_none()
}

fn diagnose(fleet: &mut Fleet, master: NodeKey) -> Option<Failure> {
    let (down_after, node) = (fleet.cx.timing().down_after, &fleet.nodes[master]);
    let demoted_at = node.placed_at().max(fleet.durable.configured_at());
    // A master that was just elected is a replica in what we last read of it. One that a leader
    // has just repointed follows a successor whose epoch is on its way.
    let has_handed_over = node.answered_since(fleet.durable.configured_at())
        && !lease::has_active_rival(fleet)
        && selection::successor(fleet, node).is_some();
    let has_abdicated = node.info().upstream.is_some()
        && (fleet.detector.is_down()
            || node.past().is_some()
            || has_handed_over
            || fleet.cx.reached(demoted_at + down_after));
    let loading_limit = match fleet.cx.policy().master.reboot_down_after {
        Duration::ZERO => down_after,
        limit => limit.min(down_after),
    };
    // Without a replica there is nothing to do but wait for it.
    let loading_since = node.health().loading_since().filter(|_| fleet.replicas().next().is_some());
    if fleet.detector.has_lost_data() {
        Some(Failure::LostData)
    } else if has_abdicated {
        Some(Failure::Abdicated)
    } else if node.is_down() {
        Some(Failure::Silent)
    } else if node.health().disk_error_since().is_some_and(|at| fleet.cx.reached(at + down_after)) {
        Some(Failure::DiskError)
    } else if loading_since.is_some_and(|at| fleet.cx.reached(at + loading_limit)) {
        Some(Failure::Loading)
    } else {
        has_exited(fleet, node).then_some(Failure::Exited)
    }
}

/// `down-after` is for silence. A refusal is an answer, from the master's own host, and replicas
/// that have lost their links show that it is not a firewall's.
fn has_exited(fleet: &Fleet, master: &Node) -> bool {
    let short_lives = fleet.detector.short_lives;
    let is_storm = short_lives >= MOST_SHORT_LIVES && fleet.detector.is_young_at(fleet.cx.now());
    if !fleet.cx.policy().master.fast_failover || is_storm {
        return false;
    }
    // One that has announced its end, and then fallen silent, is writing its last snapshot.
    let is_saving = master.info().is_shutting_down
        && master.endpoint().silence(&fleet.cx) > fleet.cx.timing().straggler;
    let Some(refused_at) = master.endpoint().refusing_since() else { return is_saving };
    // The leader's fences and promotion must not look like a recovery.
    if fleet.detector.failure() == Some(Failure::Exited) {
        return true;
    }
    let mut replicas = fleet.replicas().filter(|node| node.endpoint().is_prompt(&fleet.cx));
    replicas.all(|replica| replica.answered_since(refused_at) && !replica.is_linked())
        && selection::foresee(fleet, master.key()).is_ok()
}

fn judge_agreement(fleet: &mut Fleet, master: NodeKey) {
    let failure = fleet.detector.failure();
    // Silence may be our own deafness. The other failures are the master's own testimony.
    let is_proven = fleet.nodes[master].is_live()
        && !matches!(failure, Some(Failure::Silent | Failure::Exited));
    let reports = fleet.voters.live_reports();
    let others = reports.filter(|report| report.sees_down && fleet.is_master_at(&report.master));
    let (agreeing, quorum) = (1 + others.count(), fleet.cx.policy().master.quorum);
    let has_failed = fleet.cx.is_peer() && failure.is_some() && (agreeing >= quorum || is_proven);
    if has_failed && !fleet.detector.has_failed() {
        fleet.detector.failed_since = Some(fleet.cx.now());
        fleet.timeline.mark(fleet.cx.now(), "agreement");
        let subject = events::describe_node(fleet, master);
        fleet.cx.publish("+odown", format!("{subject} #quorum {agreeing}/{quorum}"));
    } else if !has_failed && fleet.detector.failed_since.take().is_some() {
        events::about_node(fleet, "-odown", master);
    }
}

fn sdown(is_down: bool) -> &'static str {
    if is_down { "+sdown" } else { "-sdown" }
}
