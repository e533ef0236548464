//! One node of the cluster: what others say about it, and what it has told us itself.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::nodes::{Endpoint, Health, NodeId};
use crate::report::Trouble;
use crate::resp::Info;
use crate::routing::Node;

/// How long a probe may take when other nodes already miss the node too.
const PATIENCE_WITH_SUSPECT: Duration = Duration::from_millis(200);

#[derive(Clone, Debug)]
pub struct Answer {
    pub asked_at: Instant,
    pub socket: SocketAddr,
    pub info: Info,
}

/// When a node is probed. At most one probe is in flight, so hints that arrive meanwhile share
/// the next one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Schedule {
    pub sent_at: Option<Instant>,
    pub in_flight: bool,
    pub at_once: bool,
    pub wants_view: bool,
    pub viewed_at: Option<Instant>,
}

impl Schedule {
    pub fn is_due(&self, now: Instant, interval: Duration) -> bool {
        !self.in_flight && (self.at_once || self.sent_at.is_none_or(|at| now - at >= interval))
    }

    pub fn start(&mut self, now: Instant, with_view: bool) {
        (self.sent_at, self.in_flight, self.at_once) = (Some(now), true, false);
        if with_view {
            (self.viewed_at, self.wants_view) = (Some(now), false);
        }
    }
}

#[derive(Clone, Debug)]
pub struct Member {
    pub endpoint: Option<Endpoint>,
    /// The endpoint in its own view, which can be out of date after its IP address changed.
    pub announced: Option<Endpoint>,
    pub follows: Option<NodeId>,
    pub health: Health,
    pub epoch: u64,
    /// When another node last counted it as part of the cluster.
    pub listed_at: Instant,
    /// By its own account it is a master without slots, and not a deposed one with stale keys.
    pub empty_master: bool,
    /// The latest answer from this endpoint, however old.
    pub answer: Option<Answer>,
    /// Why the latest probe failed.
    pub failure: Option<Trouble>,
    /// Since when it has not answered, and since when the cluster has agreed.
    pub lost_at: Option<Instant>,
    pub failed_at: Option<Instant>,
    /// It was just promoted, and its replicas have until then to attach.
    pub attaching_until: Option<Instant>,
    pub schedule: Schedule,
}

impl Member {
    pub fn new(now: Instant) -> Self {
        Self {
            endpoint: None,
            announced: None,
            follows: None,
            health: Health::Fine,
            epoch: 0,
            listed_at: now,
            empty_master: false,
            answer: None,
            failure: None,
            lost_at: None,
            failed_at: None,
            attaching_until: None,
            schedule: Schedule::default(),
        }
    }

    /// Its latest answer, unless it has failed a probe or gone silent since.
    pub fn live_answer(&self) -> Option<&Answer> {
        self.answer.as_ref().filter(|_| self.lost_at.is_none())
    }

    pub fn master_answer(&self) -> Option<&Answer> {
        self.live_answer().filter(|answer| answer.info.is_master())
    }

    pub fn node(&self) -> Option<Node> {
        let address = self.endpoint.as_ref()?.address.clone();
        Some(Node { address, socket: self.answer.as_ref()?.socket })
    }

    pub fn name(&self) -> String {
        self.endpoint
            .as_ref()
            .map_or("(no address)".into(), |endpoint| endpoint.address.to_string())
    }

    pub fn is_troubled(&self) -> bool {
        self.lost_at.is_some() || self.health != Health::Fine
    }

    /// Marks it as lost if a probe has been out for too long. Returns whether that is news.
    pub fn notice_silence(&mut self, now: Instant, patience: Duration) -> bool {
        let patience = if self.health == Health::Fine { patience } else { PATIENCE_WITH_SUSPECT };
        let waiting_since = self.schedule.sent_at.filter(|_| self.schedule.in_flight);
        let silent = self.lost_at.is_none() && waiting_since.is_some_and(|at| now - at > patience);
        if silent {
            self.lost_at = waiting_since;
        }
        silent
    }

    pub fn set_health(&mut self, now: Instant, health: Health) {
        self.health = health;
        self.failed_at = (health == Health::Failed).then(|| self.failed_at.unwrap_or(now));
    }
}
