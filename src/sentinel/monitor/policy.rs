//! The settings that the monitor obeys, and the intervals that follow from them.

use std::net::IpAddr;
use std::time::Duration;

use crate::config::MasterSettings;
use crate::net::Address;
use crate::sentinel::id::VoterId;

pub const HELLO_PERIOD: Duration = Duration::from_secs(2);
/// Long enough to hear every voter that publishes hellos on a node.
pub const HELLO_WAIT: Duration = Duration::from_millis(2500);
/// Between one peer's turn to act and the next one's.
pub const STAGGER: Duration = Duration::from_millis(40);

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[derive(Clone, Debug)]
pub struct Identity {
    pub id: VoterId,
    /// `None` for an observer.
    pub announce: Option<Announce>,
}

/// Where other voters can reach this one.
#[derive(Clone, Debug)]
pub struct Announce {
    /// `None`: our end of the link that carries the hello.
    pub host: Option<String>,
    /// What a host name leads to, for voters that take no names.
    pub resolved: Option<IpAddr>,
    pub port: u16,
}

#[derive(Clone, Debug)]
pub struct Policy {
    pub name: String,
    pub nodes: Vec<Address>,
    pub master: MasterSettings,
    pub min_replicas: usize,
    pub max_lag: Duration,
    pub ack_replicas: usize,
    pub hold: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub down_after: Duration,
    /// Between two probes of a node or a voter.
    pub round: Duration,
    /// The same, while no client writes. It still renews the lease in time.
    pub idle_round: Duration,
    /// The same, for a node whose answer the lease does not need.
    pub idle_node_round: Duration,
    /// How long a step waits for a straggler that it can do without.
    pub straggler: Duration,
    /// How long a step waits for answers that it needs.
    pub step: Duration,
    /// How long a link may stay silent before another is tried.
    pub link: Duration,
}

impl Policy {
    pub fn timing(&self) -> Timing {
        let down_after = self.master.down_after;
        let deadlines = [down_after, self.master.write_lease, self.max_lag];
        let shortest =
            deadlines.into_iter().filter(|time| !time.is_zero()).min().unwrap_or_default();
        let round = (shortest / 4).clamp(millis(5), millis(100));
        let at_most = |limits: &[Duration]| {
            let shortest = limits.iter().filter(|time| !time.is_zero()).min();
            shortest.copied().unwrap_or_default().clamp(round, millis(1250))
        };
        let idle_node_round = at_most(&[down_after / 4, self.max_lag / 4]);
        Timing {
            down_after,
            round,
            idle_round: at_most(&[idle_node_round, self.master.write_lease * 4 / 5]),
            idle_node_round,
            straggler: (down_after / 4).clamp(millis(100), millis(500)),
            step: down_after.clamp(millis(1000), millis(10_000)).min(self.master.failover_timeout),
            link: (down_after / 2).clamp(millis(500), millis(2000)),
        }
    }

    /// Whether every acknowledged write must survive a failover.
    pub fn is_strict(&self) -> bool {
        self.ack_replicas > 0
    }
}
