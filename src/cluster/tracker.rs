//! The decisions: hints and the outcomes of probes go in, probes and routing tables come out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use tracing::{info, warn};

use super::history::History;
use super::member::{Answer, Schedule};
use super::nodes::{NodeId, View};
use super::ownership::Handover;
use super::polling::{Polling, patience};
use super::probe::{Probe, ProbeError, Reply, Target};
use super::shard::{ShardFacts, gate_is_on, good_replicas};
use super::topology::Topology;
use crate::config::GroupSettings;
use crate::net::Address;
use crate::report::{self, GroupStatus, SeedStatus, Trouble};
use crate::routing::{Hint, Table};

/// Seeds are asked again when no known node has spoken for the cluster for this long.
const SEEDS_AFTER: Duration = Duration::from_secs(3);
const SEED_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Debug, Default)]
struct Seed {
    schedule: Schedule,
    /// Kept so that each cause is logged once.
    failure: Option<Trouble>,
}

#[derive(Debug)]
pub struct Tracker {
    settings: Arc<GroupSettings>,
    seeds: BTreeMap<Address, Seed>,
    topology: Topology,
    polling: Polling,
    history: History,
    majority_heard_at: Option<Instant>,
    table_is_stale: bool,
}

impl Tracker {
    pub fn new(settings: Arc<GroupSettings>) -> Self {
        let (seeds, topology, polling, history) = Default::default();
        let mut tracker = Self {
            settings: Arc::clone(&settings),
            seeds,
            topology,
            polling,
            history,
            majority_heard_at: None,
            table_is_stale: true,
        };
        tracker.configure(settings);
        tracker
    }

    pub fn configure(&mut self, settings: Arc<GroupSettings>) {
        self.seeds.retain(|address, _| settings.nodes.contains(address));
        for address in &settings.nodes {
            self.seeds.entry(address.clone()).or_default().schedule.at_once = true;
        }
        self.settings = settings;
        self.table_is_stale = true;
    }

    pub fn take_hint(&mut self, hint: Hint) {
        self.polling.take_hint(&mut self.topology, hint);
    }

    /// The probes to send now. Each must come back through [`Self::take_outcome`].
    pub fn poll_probes(&mut self, now: Instant) -> Vec<Probe> {
        let patience = patience(&self.settings);
        for member in self.topology.members.values_mut() {
            if member.notice_silence(now, patience) {
                let trouble = Trouble::silent(report::Target::Node);
                warn!(master = self.settings.name, "node {}: {trouble}", member.name());
                member.failure = Some(trouble);
                self.table_is_stale = true;
            }
        }
        let mut probes = self.polling.due(now, &mut self.topology, &self.settings);
        let adrift = self.majority_heard_at.is_none_or(|at| now - at > SEEDS_AFTER);
        for (address, Seed { schedule, .. }) in &mut self.seeds {
            if (adrift || schedule.at_once) && schedule.is_due(now, SEED_INTERVAL) {
                schedule.start(now, true);
                let (target, endpoint) = (Target::Seed(address.clone()), address.clone().into());
                probes.push(Probe { target, endpoint, sent_at: now, with_view: true });
            }
        }
        probes
    }

    pub fn take_outcome(&mut self, now: Instant, probe: Probe, outcome: Result<Reply, ProbeError>) {
        self.table_is_stale = true;
        match &probe.target {
            Target::Seed(address) => self.take_from_seed(now, address, outcome),
            &Target::Member(id) => self.take_from_member(now, id, &probe, outcome),
        }
    }

    fn take_from_seed(
        &mut self,
        now: Instant,
        address: &Address,
        outcome: Result<Reply, ProbeError>,
    ) {
        let failure = match outcome.map(|reply| reply.view) {
            Err(error) => Some(error.trouble()),
            Ok(Some(view)) if view.has_slots() => {
                if !self.topology.recognises(&view) && !self.topology.is_alive() {
                    info!(master = self.settings.name, seed = %address, "found the cluster");
                    self.topology = Topology::default();
                } else if !self.topology.recognises(&view) {
                    let trouble =
                        Trouble::new("it belongs to another cluster", "take it out of `nodes`");
                    return self.note_seed(address, Some(trouble));
                }
                self.merge(now, &view);
                None
            }
            Ok(_) => Some(Trouble::new(
                "it knows of no master with slots",
                "form the cluster with `redis-cli --cluster create`, or add this node to it",
            )),
        };
        self.note_seed(address, failure);
    }

    fn note_seed(&mut self, address: &Address, failure: Option<Trouble>) {
        let Some(seed) = self.seeds.get_mut(address) else { return };
        if let Some(trouble) = failure.as_ref().filter(|_| failure != seed.failure) {
            warn!(master = self.settings.name, "seed {address}: {trouble}");
        }
        (seed.schedule.in_flight, seed.failure) = (false, failure);
    }

    fn take_from_member(
        &mut self,
        now: Instant,
        id: NodeId,
        probe: &Probe,
        outcome: Result<Reply, ProbeError>,
    ) {
        let Some(member) = self.topology.members.get_mut(&id) else { return };
        member.schedule.in_flight = false;
        if member.endpoint.as_ref() != Some(&probe.endpoint) {
            return;
        }
        let outcome = match (outcome, &member.answer) {
            (Ok(reply), _) if reply.id != id => Err(ProbeError::Stranger),
            // No role changes while a script runs, and `SCRIPT KILL` must be able to get there.
            (Err(ProbeError::Busy), Some(Answer { socket, info, .. })) => {
                Ok(Reply { socket: *socket, id, info: info.clone(), view: None })
            }
            (outcome, _) => outcome,
        };
        let master = &self.settings.name;
        let Reply { socket, info, view, .. } = match outcome {
            Ok(reply) => reply,
            Err(error) => {
                let trouble = error.trouble();
                if member.failure.as_ref() != Some(&trouble) {
                    warn!(master, "node {}: {trouble}", member.name());
                }
                member.failure = Some(trouble);
                member.lost_at.get_or_insert(probe.sent_at);
                return;
            }
        };
        if member.lost_at.take().is_some() {
            info!(master, node = member.name(), "node answers again");
        }
        if good_replicas(&info, &self.settings) >= self.settings.min_replicas_to_write {
            member.attaching_until = None;
        }
        member.empty_master &= info.is_master();
        // A role that the slot map does not explain means that the map is out of date.
        let expected_master = member.empty_master || self.topology.ownership.has_slots(id);
        member.schedule.wants_view |= info.is_master() != expected_master && !probe.with_view;
        (member.answer, member.failure) =
            (Some(Answer { asked_at: probe.sent_at, socket, info }), None);
        if let Some(view) = view {
            self.merge(now, &view);
        }
    }

    fn merge(&mut self, now: Instant, view: &View) {
        if view.is_from_majority() {
            self.majority_heard_at = Some(now);
        }
        for Handover { from, to } in self.topology.merge(now, view) {
            let members = &mut self.topology.members;
            if let Some(promoted) = members.get_mut(&to).filter(|_| gate_is_on(&self.settings)) {
                promoted.attaching_until = now.checked_add(self.settings.hold);
            }
            if let (Some(old), Some(new)) = (members.get(&from), members.get(&to)) {
                let (master, epoch) = (&self.settings.name, new.epoch);
                info!(master, from = old.name(), to = new.name(), epoch, "a shard switched master");
                self.history.record(now, old, new);
            }
        }
    }

    /// Whether a connection to `target` is worth keeping open.
    pub fn monitors(&self, target: &Target) -> bool {
        matches!(target, Target::Member(id) if self.topology.members.contains_key(id))
    }

    /// A new table, if anything was learnt since the last.
    pub fn poll_table(&mut self) -> Option<Table> {
        std::mem::take(&mut self.table_is_stale).then(|| Table {
            slots: Some(self.topology.arrange()),
            shards: self.shards().map(|(_, shard)| shard.route()).collect(),
            down: self.topology.down(),
        })
    }

    pub fn status(&self, now: Instant, wall_clock: SystemTime) -> GroupStatus {
        let Topology { members, ownership, .. } = &self.topology;
        GroupStatus {
            name: self.settings.name.clone(),
            current_epoch: members.values().map(|member| member.epoch).max().unwrap_or(0),
            shards: self.shards().map(|(id, shard)| shard.status(ownership.slots_of(id))).collect(),
            seeds: self.seeds_in_trouble(),
            ..self.history.status(now, wall_clock)
        }
    }

    /// Seeds are not asked while the cluster answers, so then what they last said is out of date.
    fn seeds_in_trouble(&self) -> Vec<SeedStatus> {
        let seeds = self.seeds.iter().filter(|_| !self.topology.is_alive());
        let status = |(address, seed): (&Address, &Seed)| {
            Some(SeedStatus { address: address.to_string(), trouble: seed.failure.clone()? })
        };
        seeds.filter_map(status).collect()
    }

    fn shards(&self) -> impl Iterator<Item = (NodeId, ShardFacts<'_>)> {
        let settings = &*self.settings;
        let shards = self.topology.shards();
        shards.map(move |(id, master, replicas)| (id, ShardFacts { settings, master, replicas }))
    }
}
