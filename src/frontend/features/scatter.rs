//! Makes a Cluster look like one server: deals a command out to the shards, and gathers replies.

use foldhash::HashMap;

use super::merge::merge;
use super::rewrite::Rewrite;
use super::{Port, Purpose, Taking};
use crate::command::{Effect, Kind, Merge, Spread};
use crate::frontend::call::{KeyCount, Lane, Route, Target, slot_of};
use crate::frontend::client::Slot;
use crate::frontend::failure::{Doubt, Failure, Hold, Outcome, Stall};
use crate::resp::{self, Request};
use crate::routing::{SLOTS, Verdict};

#[derive(Clone, Copy, Debug)]
pub struct Part {
    gather: u32,
    index: u32,
}

/// What to send, and how to make one reply of it.
struct Plan {
    parts: Vec<(Route, Vec<u8>)>,
    merge: Merge,
    /// For each key of the request, the part that has it.
    part_of_key: Vec<u16>,
    /// Nodes that should have a part, and do not answer.
    nodes_missed: usize,
}

/// The replies to the parts of one request.
#[derive(Debug)]
struct Gather {
    slot: Slot,
    merge: Merge,
    then: Rewrite,
    part_of_key: Vec<u16>,
    nodes_missed: usize,
    has_effect: bool,
    replies: Vec<Vec<u8>>,
    missing: usize,
    /// The first part's that got no reply.
    failure: Option<Failure>,
    may_have_run: bool,
}

#[derive(Debug, Default)]
pub struct Scatter {
    gathers: HashMap<u32, Gather>,
    begun: u32,
    gathered_bytes: usize,
}

impl Scatter {
    /// Returns false if the request needs only one shard after all.
    pub fn begin(&mut self, port: &mut Port<'_>, taking: Taking<'_>) -> Result<bool, Stall> {
        let Taking { request, command, route, .. } = taking;
        if port.fleet().topology().shard_count() == 0 {
            return Err(port.fleet().hold(Hold::NoMaster, port.fleet().arrival()));
        }
        let then = match (command.kind, command.spread) {
            (Kind::ScriptFlush, _) => port.require_idle().map(|()| Rewrite::FlushScripts)?,
            (_, Spread::Info) => Rewrite::HideCluster,
            _ => Rewrite::Nothing,
        };
        let plan = match command.spread {
            Spread::Split(merge) => match split(port, taking, merge)? {
                Some(plan) => plan,
                None => return Ok(false),
            },
            Spread::Everywhere(merge) => to_masters(port, taking, merge),
            Spread::EveryNode => to_every_node(port, taking),
            Spread::Info => info(port, taking),
            Spread::Scan => return scan(port, request, route).map(|()| true),
            Spread::One | Spread::Hidden | Spread::Unsupported => return Ok(false),
        };
        // A script must be killed even while another shard is down.
        if route.effect != Effect::Read && command.kind != Kind::Kill {
            plan.parts.iter().try_for_each(|(route, _)| check_ready(port, route))?;
        }
        let slot =
            if then == Rewrite::FlushScripts { port.reserve_alone() } else { port.reserve() };
        self.deal(port, slot, plan, then, route.effect != Effect::Read);
        Ok(true)
    }

    fn deal(
        &mut self,
        port: &mut Port<'_>,
        slot: Slot,
        plan: Plan,
        then: Rewrite,
        has_effect: bool,
    ) {
        let Plan { parts, merge, part_of_key, nodes_missed } = plan;
        let (replies, missing) = (vec![Vec::new(); parts.len()], parts.len());
        self.begun = self.begun.wrapping_add(1);
        for ((route, request), index) in parts.into_iter().zip(0..) {
            port.submit(Purpose::Part(Part { gather: self.begun, index }), route, request);
        }
        let gather = Gather {
            slot,
            merge,
            then,
            part_of_key,
            nodes_missed,
            has_effect,
            replies,
            missing,
            failure: None,
            may_have_run: false,
        };
        self.gathers.insert(self.begun, gather);
    }

    pub fn conclude(&mut self, port: &mut Port<'_>, part: Part, outcome: Outcome<'_>) {
        let Some(gather) = self.gathers.get_mut(&part.gather) else { return };
        let reply = match outcome {
            Outcome::Reply(reply) => {
                gather.may_have_run |= !resp::is_error(reply);
                reply.to_vec()
            }
            Outcome::Failure(failure) => {
                gather.may_have_run |= matches!(failure, Failure::InDoubt(_) | Failure::Garbled);
                let reply = failure.reply(port.protocol()).into_owned();
                gather.failure.get_or_insert(failure);
                reply
            }
        };
        self.gathered_bytes += reply.len();
        gather.replies[part.index as usize] = reply;
        gather.missing -= 1;
        if gather.missing == 0
            && let Some(gather) = self.gathers.remove(&part.gather)
        {
            self.gathered_bytes -= gather.replies.iter().map(Vec::len).sum::<usize>();
            gather.answer(port);
        }
        port.set_gathered(self.gathered_bytes);
    }
}

impl Gather {
    fn answer(self, port: &mut Port<'_>) {
        let merged = merge(self.merge, &self.replies, &self.part_of_key);
        let failure = match (resp::is_error(&merged), self.failure) {
            (false, _) => (self.nodes_missed > 0)
                .then_some(Failure::InDoubt(Doubt::NodesMissed(self.nodes_missed))),
            (true, Some(doubt @ Failure::InDoubt(_))) => Some(doubt),
            (true, _) if self.has_effect && self.may_have_run => {
                Some(Failure::InDoubt(Doubt::PartlyRun(resp::line_of(&merged).into())))
            }
            (true, failure) => failure,
        };
        self.then.conclude(
            port,
            self.slot,
            failure.map_or(Outcome::Reply(&merged), Outcome::Failure),
            None,
        );
    }
}

/// What one shard would hold or refuse is sent to none.
fn check_ready(port: &Port<'_>, route: &Route) -> Result<(), Stall> {
    let (fleet, since) = (port.fleet(), port.fleet().arrival());
    let (shard, _) =
        fleet.locate(route.target, false).ok_or_else(|| fleet.without_node(route.target, since))?;
    match if route.effect.may_write() { fleet.gate(shard) } else { Verdict::Open } {
        Verdict::Open => Ok(()),
        Verdict::Wait(reason) => Err(fleet.hold(Hold::Gate(reason), since)),
        Verdict::Refuse => Err(fleet.write_refusal().into()),
    }
}

fn to_masters(port: &Port<'_>, taking: Taking<'_>, merge: Merge) -> Plan {
    let shards = 0..port.fleet().topology().shard_count() as u16;
    let part = |shard| {
        (Route { target: Target::Shard(shard), ..taking.route }, taking.request.bytes().to_vec())
    };
    Plan { parts: shards.map(part).collect(), merge, part_of_key: Vec::new(), nodes_missed: 0 }
}

fn to_every_node(port: &Port<'_>, taking: Taking<'_>) -> Plan {
    let topology = port.fleet().topology();
    let mut plan = to_masters(port, taking, Merge::First);
    for (shard, listing) in (0..).zip(&topology.table().shards) {
        for (index, _) in (0..=u8::MAX).zip(topology.live_replicas(shard.into())) {
            let route = Route {
                target: Target::Replica(shard, index),
                lane: Lane::Private,
                ..taking.route
            };
            plan.parts.push((route, taking.request.bytes().to_vec()));
        }
        plan.nodes_missed += listing.lost_replicas;
    }
    plan
}

/// One master gives the text, and all give their keyspace. Libraries ask for `INFO` as they connect,
/// so unless the keyspace is asked for by name, a shard that does not answer is left out.
fn info(port: &Port<'_>, taking: Taking<'_>) -> Plan {
    let Taking { request, route, .. } = taking;
    let names =
        |section: &str| request.arguments().skip(1).any(|word| resp::is_option(word, section));
    let mut parts = vec![(route, request.bytes().to_vec())];
    if request.arguments().len() == 1
        || ["keyspace", "default", "all", "everything"].into_iter().any(names)
    {
        let target = if names("keyspace") { Target::Shard } else { Target::IfResponsive };
        let shards = 0..port.fleet().topology().shard_count() as u16;
        parts.extend(shards.map(|shard| {
            (Route { target: target(shard), ..route }, resp::command(&["INFO", "keyspace"]))
        }));
    }
    let merge = if names("keyspace") { Merge::Keyspace } else { Merge::KeyspaceSoFar };
    Plan { parts, merge, part_of_key: Vec::new(), nodes_missed: 0 }
}

fn split(port: &Port<'_>, taking: Taking<'_>, merge: Merge) -> Result<Option<Plan>, Failure> {
    let Taking { request, command, route, .. } = taking;
    if port.catalog().keys(command, request).all(|key| Target::Slot(slot_of(key)) == route.target) {
        return Ok(None);
    }
    let (_, _, words_per_key) = command.keys.positions(request);
    let words: Vec<&[u8]> = request.arguments().collect();
    if !(words.len() - 1).is_multiple_of(words_per_key) {
        let name = port.catalog().name(command.id);
        return Err(Failure::error(&format!("ERR wrong number of arguments for '{name}' command")));
    }
    let mut part_of_slot: HashMap<u16, u16> = HashMap::default();
    let mut parts: Vec<(u16, Vec<&[u8]>)> = Vec::new();
    let mut part_of_key = Vec::new();
    for entry in words[1..].chunks(words_per_key) {
        let part = *part_of_slot.entry(slot_of(entry[0])).or_insert_with_key(|&slot| {
            parts.push((slot, vec![words[0]]));
            (parts.len() - 1) as u16
        });
        parts[usize::from(part)].1.extend(entry);
        part_of_key.push(part);
    }
    let parts = parts.iter().map(|(_, words)| {
        let (mut route, request) =
            (Route { keys: KeyCount::AtMostOne, ..route }, resp::command(words));
        route.aim(port.catalog(), command, Request::new(&request));
        (route, request)
    });
    Ok(Some(Plan { parts: parts.collect(), merge, part_of_key, nodes_missed: 0 }))
}

fn scan(port: &mut Port<'_>, request: Request<'_>, route: Route) -> Result<(), Stall> {
    let cursor = request.argument(1).and_then(|text| str::from_utf8(text).ok()?.parse().ok());
    let cursor: u64 = cursor.ok_or_else(|| Failure::error("ERR invalid cursor"))?;
    let (node_cursor, slot) = ((cursor / SLOTS as u64).to_string(), (cursor % SLOTS as u64) as u16);
    let first_owned =
        port.fleet().topology().shards_with_keys().first().map_or(0, |&(_, first)| first);
    let slot = slot.max(first_owned);
    let mut words: Vec<&[u8]> = request.arguments().collect();
    words[1] = node_cursor.as_bytes();
    Rewrite::Cursor(slot).submit(
        port,
        Route { target: Target::Slot(slot), ..route },
        resp::command(&words),
    );
    Ok(())
}
