//! The servers as one client sees them: where a request would go, and whether it may. Read-only.

use std::time::{Duration, Instant};

use crate::backend::{Backend, NodeId, Topology};
use crate::config::{GroupKind, GroupSettings, Limits};
use crate::frontend::call::Target;
use crate::frontend::client::{Core, Ticket};
use crate::frontend::failure::{Failure, Hold, Limit, Stall};
use crate::routing::{Verdict, WaitReason};

/// Even with `hold` at zero, a connection to a healthy master is worth waiting for.
const SHORTEST_CONNECT_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Fleet<'a> {
    core: &'a Core,
    backend: &'a Backend<Ticket>,
}

impl<'a> Fleet<'a> {
    #[inline]
    pub fn new(core: &'a Core, backend: &'a Backend<Ticket>) -> Self {
        Self { core, backend }
    }

    #[inline]
    pub fn topology(self) -> &'a Topology {
        self.backend.topology()
    }

    #[inline]
    pub fn is_clustered(self) -> bool {
        self.backend.is_clustered()
    }

    pub fn settings(self) -> &'a GroupSettings {
        self.backend.settings()
    }

    pub fn limits(self) -> &'a Limits {
        self.backend.limits()
    }

    /// When the request that is being taken arrived.
    #[inline]
    pub fn arrival(self) -> Instant {
        self.core.connection.held_since().unwrap_or(self.backend.now())
    }

    #[inline]
    fn shard_of(self, target: Target) -> Option<usize> {
        let topology = self.topology();
        Some(match target {
            Target::Any => topology.any_shard(self.backend.now()),
            Target::Home => topology.home_shard(),
            Target::Slot(slot) => topology.shard_of_slot(slot)?,
            Target::Shard(shard) | Target::IfResponsive(shard) | Target::Replica(shard, _) => {
                shard.into()
            }
        })
    }

    /// The shard that `target` means, and the node that serves this client there. A cursor can come
    /// back on any connection to any proxy, so all requests with one go to the same replica.
    #[inline]
    pub fn locate(self, target: Target, follows_cursor: bool) -> Option<(usize, NodeId)> {
        let (topology, now, shard) = (self.topology(), self.backend.now(), self.shard_of(target)?);
        let node = match target {
            Target::Replica(_, index) => topology.live_replicas(shard).nth(index.into()),
            Target::IfResponsive(_) if !topology.is_responsive(shard, now) => None,
            _ if self.core.login.reads_replicas() => topology.reader(
                shard,
                if follows_cursor { 0 } else { self.core.identity.turn },
                now,
            ),
            _ => topology.master(shard),
        };
        Some((shard, node?))
    }

    /// For a target that [`Self::locate`] does not find.
    #[cold]
    pub fn without_node(self, target: Target, since: Instant) -> Stall {
        if matches!(target, Target::IfResponsive(_) | Target::Replica(..)) {
            return Failure::NotRun(Hold::Connecting, Limit::Time).into();
        }
        // Waiting for a shard that is long dead would only delay the replies of those that are not.
        let shard = self.shard_of(target).filter(|_| self.is_clustered());
        let vacant_since = shard.and_then(|shard| self.topology().vacant_since(shard));
        self.hold(
            Hold::NoMaster,
            vacant_since.map_or(since, |vacant_since| vacant_since.min(since)),
        )
    }

    /// The write gate.
    #[inline]
    pub fn gate(self, shard: usize) -> Verdict {
        if self.core.login.reads_replicas() {
            return Verdict::Refuse;
        }
        self.topology().note_write(shard);
        self.topology().gate(shard).verdict(self.backend.now())
    }

    /// Whether a write to `target` would be refused, rather than sent or held.
    #[inline]
    pub fn refuses_writes(self, target: Target) -> bool {
        self.core.login.reads_replicas()
            || self
                .locate(target, false)
                .is_some_and(|(shard, _)| self.gate(shard) == Verdict::Refuse)
    }

    pub fn write_refusal(self) -> Failure {
        if self.core.login.reads_replicas() { Failure::ReadOnly } else { Failure::NoReplicas }
    }

    /// With `stale-reads = false`, a read needs the lease too.
    #[inline]
    pub fn check_freshness(self, shard: usize, since: Instant) -> Result<(), Stall> {
        let needs_lease = matches!(&self.backend.settings().kind, GroupKind::Master(master) if !master.stale_reads);
        if needs_lease && !self.core.login.reads_replicas() {
            self.topology().note_write(shard);
            if !self.topology().gate(shard).lease.holds(self.backend.now()) {
                return Err(self.hold(Hold::Gate(WaitReason::Lease), since));
            }
        }
        Ok(())
    }

    /// Makes a request that has waited `since` wait on, or gives it up.
    #[cold]
    pub fn hold(self, reason: Hold, since: Instant) -> Stall {
        let (now, hold) = (self.backend.now(), self.settings().hold);
        let shortest =
            if reason == Hold::Connecting { SHORTEST_CONNECT_WAIT } else { Duration::ZERO };
        if now < since + shortest {
            Stall::Hold(reason)
        } else if now >= since + hold {
            reason.give_up(Limit::Time).into()
        } else if self.core.connection.holds_too_much(self.limits().held_size) {
            reason.give_up(Limit::Size).into()
        } else {
            Stall::Hold(reason)
        }
    }
}
