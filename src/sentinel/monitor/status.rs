//! What the monitor tells `proxy status`, the status page and the metrics.

use std::time::{Duration, Instant};

use super::fleet::Fleet;
use super::members::{Node, Source, Voter};
use super::policy::HELLO_WAIT;
use super::selection::{self, Survey};
use super::{detector, discovery, dissent, gate, kinship, leadership, mastership, probing};
use crate::report::{
    ElectionStatus, GroupStatus, NodeStatus, SeedStatus, ShardStatus, Trouble, VoterStatus,
};

const CONTESTED: &str = "two nodes claim to be master, and no Sentinel says which is";

/// `obstacle`: why a failover that is due has not happened.
pub fn status(fleet: &Fleet, obstacle: Option<&str>, now: Instant, unix: Duration) -> GroupStatus {
    let is_listed = |node: &&Node| {
        !fleet.is_master(node.key())
            && (node.is_member()
                || (node.info_at().is_some()
                    && (node.source() == Source::Seed || !node.belonging().is_stranger())))
    };
    let usable_master = fleet.master().filter(|master| fleet.is_usable(master.key()));
    let shard = ShardStatus {
        master: fleet.master().map(|master| node_status(fleet, master)),
        replicas: fleet
            .nodes
            .iter()
            .filter(is_listed)
            .map(|node| node_status(fleet, node))
            .collect(),
        config_epoch: fleet.durable.config_epoch(),
        good_replicas: usable_master.map_or(0, |master| gate::good_replicas(fleet, master)),
        slots: Vec::new(),
    };
    GroupStatus {
        name: fleet.cx.policy().name.clone(),
        current_epoch: fleet.durable.current_epoch(),
        shards: vec![shard],
        election: Some(election_status(fleet, obstacle)),
        master_switches: fleet.timeline.switches(),
        failover_seconds: fleet.timeline.total().as_secs_f64(),
        failovers: fleet.timeline.records(now, unix),
        seeds: seeds(fleet),
        troubles: troubles(fleet),
    }
}

fn node_status(fleet: &Fleet, node: &Node) -> NodeStatus {
    let is_master = fleet.is_master(node.key());
    let state = match &node.info().upstream {
        _ if node.is_down() => "down",
        _ if !node.is_live() => "connecting",
        _ if node.info().loading => "loading",
        _ if node.belonging().is_stranger() && node.is_member() => "stranger",
        _ if is_master && fleet.detector.has_lost_data() => "lost its data",
        _ if node.belonging().is_leaving() => "leaving",
        _ if node.belonging().has_left() => "taken out",
        _ if node.health().disk_error_since().is_some() => "disk error",
        _ if node.info().is_shutting_down => "shutting down",
        _ if node.is_fenced() => "fenced",
        None if is_master && !mastership::is_contested(fleet) => "online",
        None => "claims master",
        Some(_) if is_master => "claims replica",
        Some(_) if !fleet.follows_master(node) => "follows another",
        Some(_) if node.is_linked() => "online",
        Some(upstream) if upstream.syncing => "syncing",
        Some(_) => "link down",
    };
    NodeStatus {
        address: node.address().to_string(),
        up: node.is_live(),
        state: state.to_owned(),
        offset: node.info_at().map(|_| node.info().offset),
        lag_seconds: fleet.master().and_then(|master| Some(master.listing_of(node)?.lag)),
        trouble: node
            .trouble()
            .cloned()
            .or_else(|| node.belonging().is_stranger().then(kinship::stranger_trouble)),
    }
}

fn seeds(fleet: &Fleet) -> Vec<SeedStatus> {
    let is_seed = |node: &&Node| !node.is_member() && node.may_be_member();
    let nodes = fleet.nodes.iter().filter(is_seed).map(Node::endpoint);
    let voters = fleet.voters.iter().filter(|voter| voter.id().is_none()).map(Voter::endpoint);
    let in_trouble = nodes.chain(voters).filter_map(|seed| {
        Some(SeedStatus { address: seed.address().to_string(), trouble: seed.trouble()?.clone() })
    });
    in_trouble.collect()
}

/// What is wrong with the group as a whole.
pub fn troubles(fleet: &Fleet) -> Vec<Trouble> {
    let mut troubles: Vec<Trouble> = dissent::troubles(fleet).collect();
    troubles.extend(discovery::foreign_seeds(fleet));
    troubles.extend(detector::unvouched_master(fleet));
    let other_names = fleet.startup.other_names();
    if fleet.voters.known().next().is_none() && !other_names.is_empty() {
        troubles.push(Trouble::unknown_name(other_names));
    }
    if mastership::is_contested(fleet) {
        troubles.push(Trouble::new(CONTESTED, "make one a replica of the other"));
    }
    troubles
}

fn election_status(fleet: &Fleet, obstacle: Option<&str>) -> ElectionStatus {
    let disk_trouble = fleet.durable.disk_is_failing().then(state_file_trouble);
    let myself = fleet.cx.is_peer().then(|| VoterStatus {
        id: fleet.cx.identity().id.to_string(),
        address: probing::own_address(fleet, None).map(|own| own.to_string()).unwrap_or_default(),
        up: disk_trouble.is_none(),
        myself: true,
        kind: Some("peer".to_owned()),
        trouble: disk_trouble.clone(),
    });
    let others = fleet.voters.iter().filter_map(|voter| {
        Some(VoterStatus {
            id: voter.id()?.to_string(),
            address: voter.address().to_string(),
            up: voter.is_live(),
            myself: false,
            kind: voter.report().map(|_| if voter.is_peer() { "peer" } else { "stock" }.to_owned()),
            trouble: voter.endpoint().trouble().cloned(),
        })
    });
    let contested = mastership::is_contested(fleet).then_some(CONTESTED);
    let blocked = disk_trouble.as_ref().map(|trouble| &*trouble.cause).or(contested).or(obstacle);
    ElectionStatus {
        voters: myself.into_iter().chain(others).collect(),
        quorum: fleet.cx.policy().master.quorum,
        votes_needed: fleet.votes_needed(),
        margin: working_voters(fleet) as i64 - fleet.votes_needed() as i64,
        votes_granted: fleet.durable.votes_granted(),
        blocked: blocked.map(str::to_owned),
        foresight: foresight(fleet),
    }
}

/// Those that can take part in a failover. Stock Sentinels that refuse our login still elect one
/// of their own, and their hellos show that they are at work.
fn working_voters(fleet: &Fleet) -> usize {
    let is_working = |voter: &&Voter| {
        let is_heard = voter.hello_at().is_some_and(|at| fleet.cx.since(at) < 2 * HELLO_WAIT);
        voter.is_live() || (is_heard && voter.report().is_none())
    };
    let own = usize::from(fleet.cx.is_peer() && !fleet.durable.disk_is_failing());
    own + fleet.voters.known().filter(is_working).count()
}

/// Why a failover would not succeed if the master failed now.
pub fn foresight(fleet: &Fleet) -> Option<Trouble> {
    let Some(master) = fleet.durable.master() else {
        return Some(Trouble::new("no master is known", "see the nodes and the seeds"));
    };
    if fleet.electorate() == 0 {
        let fix = "run peers, or give the group's Sentinels in `sentinels`";
        return Some(Trouble::new("no Sentinel is known to watch this group", fix));
    }
    let (working, needed) = (working_voters(fleet), fleet.votes_needed());
    if working < needed {
        let known = fleet.electorate();
        let fix = match needed > known {
            true => "add voters, or lower `quorum`",
            false => "bring the others back, or remove those that are gone with `proxy forget`",
        };
        let cause = format!("{working} of {known} voters can vote, and {needed} must");
        return Some(Trouble::new(cause, fix));
    }
    let could_lead = fleet.cx.is_peer() && leadership::obstacle_to_election(fleet).is_none();
    let is_lenient = !could_lead && !fleet.voters.iter().any(|voter| voter.is_peer());
    match selection::choose(
        fleet,
        master,
        Survey { since: None, excludes_master: true, is_lenient },
    ) {
        Ok(chosen) if fleet.nodes[chosen].orders().refusal().is_some() => {
            fleet.nodes[chosen].trouble().cloned()
        }
        Ok(_) => None,
        Err(obstacle) => Some(obstacle.trouble()),
    }
}

fn state_file_trouble() -> Trouble {
    Trouble::new("the state file cannot be written", "free its disk, or correct its permissions")
}
