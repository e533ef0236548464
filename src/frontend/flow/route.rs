//! Finds the link for a request, applies the write gate, and sends it.

use std::time::Instant;

use crate::backend::{Asker, LinkId, NodeId, PoolId, Profile, Sharing, Unavailable};
use crate::command::{Effect, Kind};
use crate::frontend::commands::read_only_form;
use crate::frontend::errors::{self, Hold, Stall};
use crate::frontend::session::Session;
use crate::frontend::ticket::{Errand, Lane, Purpose, Redirect, Target, Ticket};
use crate::resp::{self, Request};
use crate::routing::Verdict;

#[inline]
pub fn slot_of(key: &[u8]) -> u16 {
    redis_protocol::redis_keyslot(key)
}

/// What the write gate lets a request do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    AsItIs,
    /// A script may run, as long as it does not write.
    ReadOnly,
}

impl Session<'_> {
    /// Sends a request that has waited `since`, if its turn has come and a link is ready.
    #[inline]
    pub fn send(
        &mut self,
        mut ticket: Ticket,
        request: Request<'_>,
        redirect: Option<Redirect>,
        since: Instant,
    ) -> Result<LinkId, Stall> {
        if !self.client.flight.admits(&ticket, self.cx.backend.topology.version) {
            return Err(Stall::Busy);
        }
        let (shard, node) = match self.locate(ticket.target, redirect) {
            Some(found) => found,
            None => return Err(self.hold(Hold::NoMaster, since)),
        };
        let admission = if ticket.effect.may_write() {
            self.admit(&ticket, shard, since)?
        } else {
            Admission::AsItIs
        };
        let link = self.link_for(ticket.lane, node, since)?;
        let is_simple = matches!(ticket.purpose, Purpose::Forward)
            && ticket.lane != Lane::Private
            && redirect.is_none()
            && !ticket.runs_script
            && ticket.effect != Effect::Action;
        if is_simple {
            self.put(link, shard, ticket, request.bytes());
            return Ok(link);
        }
        self.await_subscribers(&ticket)?;
        if admission == Admission::ReadOnly {
            self.note_read_only(&mut ticket);
        }
        let mut rewritten = self.prepare(link, shard, &mut ticket, request, since)?;
        if admission == Admission::ReadOnly {
            let script = rewritten.as_deref().map_or(request, Request::new);
            rewritten = Some(read_only_form(script));
        }
        if redirect.is_some_and(|it| it.asking) && !matches!(ticket.purpose, Purpose::Step(1..)) {
            self.cx.backend.send(link, Asker::Nobody, &resp::command(&["ASKING"]));
        }
        self.put(link, shard, ticket, rewritten.as_deref().unwrap_or(request.bytes()));
        Ok(link)
    }

    /// Sends whatever must go ahead of a request. Returns what to send in its place, if anything.
    fn prepare(
        &mut self,
        link: LinkId,
        shard: usize,
        ticket: &mut Ticket,
        request: Request<'_>,
        since: Instant,
    ) -> Result<Option<Vec<u8>>, Stall> {
        if ticket.lane == Lane::Private {
            // Within a transaction it holds until the end, and a repeat would be queued.
            let follows_at_once =
                self.client.flight.count > 0 || matches!(ticket.purpose, Purpose::Step(1..));
            self.arm_tracking(link, since)?;
            self.renew_caching(link, request, follows_at_once);
        }
        match ticket.purpose {
            Purpose::Step(index) => return self.prepare_step(link, index, ticket, request),
            Purpose::Blocking => return Ok(self.prepare_blocking(link, shard, ticket, request)),
            Purpose::Tracking => return Ok(Some(self.with_redirect(request))),
            Purpose::Probe => self.cx.backend.send(link, Asker::LogOut, &resp::command(&["RESET"])),
            Purpose::Foreign { .. } => {
                let was_clean = !std::mem::replace(&mut self.cx.backend.link(link).tainted, true);
                ticket.purpose = Purpose::Foreign { was_clean };
            }
            Purpose::Watch => self.prepare_watch(link, ticket.target),
            _ if self.cx.catalog.get(ticket.command).kind == Kind::EvalSha => {
                ticket.knew_script = self.knows_script(request);
                // A command of ours would use up the client's CLIENT CACHING.
                if self.client.tracking.is_some() {
                    return Ok(self.inline_script(link, request));
                }
                self.preload_script(link, request);
            }
            _ => {}
        }
        Ok(None)
    }

    #[inline]
    fn put(&mut self, link: LinkId, shard: usize, mut ticket: Ticket, request: &[u8]) {
        let backend = &mut self.cx.backend;
        let writes = ticket.effect.may_write();
        ticket.needs_replicas = writes && backend.settings.ack_replicas > 0;
        self.client.flight.board(&ticket, request.len(), backend.topology.version);
        backend.send(link, Asker::Client(ticket), request);
        if writes {
            self.note_write(shard);
        }
        if ticket.needs_replicas && !self.may_block(&ticket) {
            self.cx.backend.require_acknowledgement(link);
        }
    }

    #[inline]
    pub(super) fn note_write(&mut self, shard: usize) {
        self.client.written.shards |= 1 << (shard % 64);
        self.client.written.reign = self.cx.backend.topology.reign;
    }

    pub fn send_errand(&mut self, link: LinkId, errand: Errand, request: &[u8]) {
        let ticket = self.ticket(Purpose::Errand(errand), Lane::Private, Target::Any, Effect::Read);
        self.client.flight.count += 1;
        self.cx.backend.send(link, Asker::Client(ticket), request);
    }

    /// The shard that `target` means, and the node that serves this client there.
    #[inline]
    pub fn locate(&self, target: Target, redirect: Option<Redirect>) -> Option<(usize, NodeId)> {
        let topology = &self.cx.backend.topology;
        if let Some(Redirect { shard, .. }) = redirect
            && let Some(master) = topology.master(shard)
        {
            return Some((shard, master));
        }
        let shard = match target {
            Target::Any => topology.home_shard(self.now()),
            Target::Slot(slot) => topology.shard_of_slot(slot)?,
            Target::Shard(shard) => shard.into(),
        };
        let node = if self.client.reads_replicas {
            topology.reader(shard, self.client.identity.turn, self.now())
        } else {
            topology.master(shard)
        };
        Some((shard, node?))
    }

    /// The write gate.
    #[inline]
    pub fn admit(&self, ticket: &Ticket, shard: usize, since: Instant) -> Result<Admission, Stall> {
        let shard = &self.cx.backend.topology.table.shards[shard];
        shard.master.iter().for_each(|master| self.cx.group.routes.note_write(master.socket));
        let gate = &shard.gate;
        let verdict =
            if self.client.reads_replicas { Verdict::Refuse } else { gate.verdict(self.now()) };
        match verdict {
            Verdict::Open => Ok(Admission::AsItIs),
            // Queuing runs nothing; it is EXEC that waits.
            Verdict::Wait(_) if self.is_only_queued(ticket) => Ok(Admission::AsItIs),
            Verdict::Wait(reason) => Err(self.hold(Hold::Gate(reason), since)),
            Verdict::Refuse
                if ticket.effect == Effect::Script && self.cx.catalog.has("eval_ro") =>
            {
                Ok(Admission::ReadOnly)
            }
            Verdict::Refuse => Err(self.write_refusal().into()),
        }
    }

    pub fn write_refusal(&self) -> &'static [u8] {
        if self.client.reads_replicas { errors::READ_ONLY } else { errors::NO_REPLICAS }
    }

    /// Counts a write that will not be sent.
    #[cold]
    pub fn refused(&mut self, ticket: &Ticket, stall: Stall) -> Stall {
        if let Stall::Answer(reply) = &stall
            && ticket.effect.may_write()
        {
            self.cx.counters.write_refused(reply);
        }
        stall
    }

    #[inline]
    fn link_for(&mut self, lane: Lane, node: NodeId, since: Instant) -> Result<LinkId, Stall> {
        let own = self.client.pool;
        let (pool, sharing) = match lane {
            Lane::Shared => (own, Sharing::Plain),
            Lane::Acknowledged => (own, Sharing::Acknowledged),
            Lane::Candidate => {
                (self.client.candidate.as_ref().map_or(own, |it| it.pool), Sharing::Plain)
            }
            Lane::Judge => (self.judge_pool(), Sharing::Plain),
            Lane::Private => return self.private_link(node, since),
        };
        let link = self.cx.backend.shared_link(pool, node, sharing, since);
        link.map_err(|unavailable| self.without_link(unavailable, lane, since))
    }

    fn judge_pool(&mut self) -> PoolId {
        let reads_replicas = self.client.reads_replicas;
        let profile = Profile { judges_logins: true, reads_replicas, ..Profile::default() };
        let pool = self.cx.backend.join(profile);
        self.cx.backend.leave(pool);
        pool
    }

    #[cold]
    pub fn without_link(&mut self, unavailable: Unavailable, lane: Lane, since: Instant) -> Stall {
        match unavailable {
            Unavailable::NotYet => self.hold(Hold::Connecting, since),
            Unavailable::Rejected(error) => {
                // Its password has changed or its user is gone. It must connect and log in again.
                if lane != Lane::Candidate {
                    self.finish();
                }
                Stall::Answer(error.to_vec())
            }
        }
    }
}
