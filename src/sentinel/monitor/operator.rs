//! Forgets what an operator says is gone for good. Nothing else ever shrinks the majority.

use super::events;
use super::fleet::Fleet;
use super::members::{Node, NodeKey, Voter};
use super::policy::HELLO_WAIT;

/// The texts are error replies.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ForgetError {
    #[error("ERR no other voter, and no replica, has that id or address")]
    Unknown,
    #[error(
        "ERR it is alive, or was within down-after: stop it first, or it will be found again. \
         FORCE takes a live replica out"
    )]
    Alive,
    #[error("INPROG Failover already in progress")]
    InProgress,
}

/// Forgets a dead voter or replica, and says what a failover needs from now on.
pub fn forget(fleet: &mut Fleet, whom: &str) -> Result<String, ForgetError> {
    let is_meant = |voter: &&Voter| {
        voter.id().is_some_and(|id| id.as_str() == whom)
            || [voter.address(), voter.announced_address()].iter().any(|at| at.to_string() == whom)
    };
    let voter = fleet.voters.known().find(is_meant);
    let outcome = if let Some(voter) = voter {
        let is_heard = voter.hello_at().is_some_and(|at| fleet.cx.since(at) <= HELLO_WAIT);
        if !voter.endpoint().is_down() || is_heard {
            return Err(ForgetError::Alive);
        }
        fleet.voters.remove(&mut fleet.cx, voter.key());
        format!("forgot voter {whom}: {}", describe_majority(fleet))
    } else {
        let key = find_replica(fleet, whom)?;
        if !(fleet.nodes[key].is_down() || fleet.nodes[key].belonging().is_stranger()) {
            return Err(ForgetError::Alive);
        }
        let node = fleet.nodes.remove(&mut fleet.cx, key);
        let (remaining, advice) = (fleet.replicas().count(), advice_on_seeds(fleet, &node));
        format!("forgot replica {whom}: {remaining} remain{advice}")
    };
    fleet.voters.stop_inheriting_the_dead();
    fleet.cx.warn(outcome.clone());
    Ok(outcome)
}

/// Takes a live replica out. It can acknowledge writes for as long as it is attached, so it
/// counts until it has left.
pub fn release(fleet: &mut Fleet, whom: &str) -> Result<String, ForgetError> {
    let is_live_member =
        |&key: &NodeKey| fleet.nodes[key].belonging().is_ours() && !fleet.nodes[key].is_down();
    let Some(key) = find_replica(fleet, whom).ok().filter(is_live_member) else {
        return forget(fleet, whom);
    };
    fleet.nodes[key].belonging_mut().begin_leaving();
    fleet.voters.stop_inheriting_the_dead();
    let outcome = format!(
        "replica {whom} is no longer repointed or promoted. Repeat this on each peer, then detach \
         it or stop it{}",
        advice_on_seeds(fleet, &fleet.nodes[key])
    );
    fleet.cx.warn(outcome.clone());
    Ok(outcome)
}

/// Stock Sentinel forgets everyone, and cannot fail over until it has found them again. This
/// keeps those that it would find again.
pub fn reset(fleet: &mut Fleet, master: NodeKey) {
    events::about_node(fleet, "+reset-master", master);
    fleet.voters.stop_inheriting_the_dead();
    let voters_before = fleet.electorate();
    for voter in fleet.voters.keys() {
        if !fleet.voters[voter].is_live() {
            fleet.voters.remove(&mut fleet.cx, voter);
        }
    }
    for key in fleet.nodes.keys().into_iter().filter(|&key| key != master) {
        let node = &fleet.nodes[key];
        if !node.is_live() || !(fleet.follows_master(node) || node.is_fenced()) {
            fleet.nodes.remove(&mut fleet.cx, key);
        }
    }
    if fleet.electorate() != voters_before {
        fleet.cx.warn(format!("SENTINEL RESET forgot dead voters: {}", describe_majority(fleet)));
    }
}

fn find_replica(fleet: &Fleet, whom: &str) -> Result<NodeKey, ForgetError> {
    let is_meant = |node: &&Node| {
        !fleet.is_master(node.key())
            && (node.address().to_string() == whom
                || fleet.announced(node.key()).to_string() == whom)
    };
    fleet.nodes.iter().find(is_meant).map(Node::key).ok_or(ForgetError::Unknown)
}

fn advice_on_seeds(fleet: &Fleet, node: &Node) -> &'static str {
    match fleet.cx.policy().nodes.iter().any(|seed| node.was_reached_by(seed)) {
        true => ". Take it out of `nodes` too, or it will be awaited again",
        false => "",
    }
}

fn describe_majority(fleet: &Fleet) -> String {
    let (voters, needed) = (fleet.electorate(), fleet.votes_needed());
    match voters {
        1 => "one voter remains, and decides alone".to_owned(),
        _ => format!("{voters} voters remain, and a failover needs {needed} votes"),
    }
}
