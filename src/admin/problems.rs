//! Everything that is wrong, each with its cause and a likely fix. `proxy status` and the page both
//! print this one list, and take their headlines from it.

use serde::{Deserialize, Serialize};

use super::status::{GroupView, Status};
use crate::report::{ElectionStatus, NodeStatus, Target, Trouble, VoterStatus};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    #[default]
    Healthy,
    /// Requests are served, but something needs mending.
    Degraded,
    /// Requests wait or fail.
    Failing,
}

impl Health {
    pub fn of(problems: &[Problem]) -> Self {
        problems.iter().map(|problem| problem.health).max().unwrap_or_default()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    /// What this problem alone makes of the group or the process.
    pub health: Health,
    /// What it is about, such as `writes wait` or a server with its address.
    pub subject: String,
    #[serde(flatten)]
    pub trouble: Trouble,
}

fn failing(subject: &str, trouble: Trouble) -> Problem {
    Problem { health: Health::Failing, subject: subject.to_owned(), trouble }
}

fn degraded(subject: impl Into<String>, trouble: Trouble) -> Problem {
    Problem { health: Health::Degraded, subject: subject.into(), trouble }
}

pub fn of_process(status: &Status) -> Vec<Problem> {
    let mut problems = Vec::new();
    if status.draining {
        let trouble =
            Trouble::new("this proxy is stopping, and takes no new clients", "none needed");
        problems.push(degraded("draining", trouble));
    }
    for mistake in status.reload_error.iter().flat_map(|mistakes| mistakes.lines()) {
        let (cause, fix) = mistake.split_once(". Fix: ").unwrap_or((mistake, "mend that"));
        let trouble = Trouble::new(cause, format!("{fix}; then send SIGHUP"));
        problems.push(degraded("the last reload failed", trouble));
    }
    if !status.restart_needed.is_empty() {
        let fix = "run `proxy --take-over`, or undo the change";
        let trouble = Trouble::new(status.restart_needed.join(", "), fix);
        problems.push(degraded("only a restart applies", trouble));
    }
    problems
}

/// What clients feel comes first, and its possible causes follow.
pub fn of_group(group: &GroupView) -> Vec<Problem> {
    let mut problems = Vec::from_iter(of_service(group));
    problems.extend(group.troubles.iter().map(|trouble| degraded("group", trouble.clone())));
    let seeds = group.seeds.iter();
    problems
        .extend(seeds.map(|seed| degraded(format!("seed {}", seed.address), seed.trouble.clone())));
    for shard in group.shards.iter().map(|shard| &shard.status) {
        problems.extend(shard.master.iter().filter_map(|node| of_node("master", node)));
        problems.extend(shard.replicas.iter().filter_map(|node| of_node("replica", node)));
    }
    if let Some(election) = &group.election {
        problems.extend(election.voters.iter().filter_map(of_voter));
        let is_new =
            |new: &Problem| problems.iter().all(|old| old.trouble.cause != new.trouble.cause);
        problems.extend(of_failover(group, election).filter(is_new));
    }
    problems
}

fn of_service(group: &GroupView) -> Option<Problem> {
    let gate = &group.gate;
    match (gate.trouble(), group.ready) {
        (None, true) => None,
        (Some(trouble), true) => Some(failing(gate.state.fate_of_writes(), trouble)),
        (Some(trouble), false) => Some(failing("requests wait", trouble)),
        (None, false) => {
            let cause = "a slot has no master, or the master's commands have yet to be read";
            Some(failing("requests wait", Trouble::new(cause, "if it lasts, run `proxy doctor`")))
        }
    }
}

pub fn of_node(role: &str, node: &NodeStatus) -> Option<Problem> {
    let trouble = node.trouble.clone().or_else(|| of_node_state(&node.state))?;
    Some(degraded(format!("{role} {}", node.address), trouble))
}

fn of_node_state(state: &str) -> Option<Trouble> {
    let (cause, fix) = match state {
        "online" | "taken out" => return None,
        "down" | "connecting" => return Some(Trouble::silent(Target::Node)),
        "shutting down" => ("it is shutting down", "start it again when it has exited"),
        "syncing" => ("it is copying the master's data", "wait; if it repeats, see its log"),
        "loading" => ("it is loading its data", "wait until it has finished"),
        "link down" => (
            "its link to the master is down",
            "if the master is up, see this node's log, and check its `masterauth`",
        ),
        "detached" => ("it is not in sync with its master", "if that is up, see this node's log"),
        "lagging" => {
            ("it is further behind than `min-replicas-max-lag`", "check its load and its link")
        }
        "failed" => ("the cluster has marked it as failed", "check its links to the other nodes"),
        "fenced" => ("a failover has detached it", "wait; a peer attaches it to the new master"),
        "lost its data" => {
            ("it restarted with less than its replicas hold", "wait for the failover")
        }
        "leaving" => ("an operator is taking it out", "stop it, or send it REPLICAOF NO ONE"),
        "claims master" | "claims replica" | "follows another" => (
            "its role is not the one that the voters gave it",
            "wait for a voter to repair it; that takes a majority",
        ),
        _ => return Some(Trouble::new(format!("its state is `{state}`"), "run `proxy doctor`")),
    };
    Some(Trouble::new(cause, fix))
}

fn of_voter(voter: &VoterStatus) -> Option<Problem> {
    let silence = (!voter.up).then(|| Trouble::silent(Target::Voter));
    Some(degraded(format!("voter {}", voter.address), voter.trouble.clone().or(silence)?))
}

fn of_failover(group: &GroupView, election: &ElectionStatus) -> Option<Problem> {
    if let Some(cause) = &election.blocked {
        let foreseen = election.foresight.as_ref().filter(|foreseen| foreseen.cause == *cause);
        let fix = foreseen.map_or("mend that", |foreseen| &foreseen.fix);
        let fix = format!("{fix}; the last resort is `proxy switchover NAME --force`");
        return Some(degraded("failover blocked", Trouble::new(cause, fix)));
    }
    // Until a master is known, there is nothing to fail over from.
    group.shards.first()?.status.master.as_ref()?;
    Some(degraded("a failover would fail", election.foresight.clone()?))
}
