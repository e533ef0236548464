//! Learns of voters, from hellos and from other voters' lists, and takes their reports.

use std::time::Instant;

use super::fleet::Fleet;
use super::mastership::Claim;
use super::members::{Source, Voter, VoterKey};
use super::messages::{Report, Request, Roster, VoterKind};
use super::{discovery, events, kinship};
use crate::net::Address;
use crate::report::Trouble;
use crate::sentinel::hello::Hello;
use crate::sentinel::id::VoterId;

/// Returns what the sender says of the master, if it is of our group.
pub fn on_hello(fleet: &mut Fleet, hello: Hello) -> Option<Claim> {
    if hello.id == fleet.cx.identity().id {
        return None;
    }
    if hello.master_name != fleet.cx.policy().name {
        fleet.startup.on_other_name(hello.master_name);
        return None;
    }
    if fleet.voters.find(hello.id).is_none() && !kinship::is_about_us(fleet, &hello) {
        // Probing its master may yet show that it is ours.
        discovery::watch(fleet, &hello.master, Source::Upstream);
        return None;
    }
    let voter = meet(fleet, hello.id, hello.address.clone());
    if let Some(voter) = voter {
        fleet.voters[voter].on_hello(fleet.cx.now(), hello.address);
    }
    fleet.durable.raise_epoch(&mut fleet.cx, hello.current_epoch);
    Some(Claim { master: hello.master, epoch: hello.config_epoch, voter, is_stock: false })
}

fn meet(fleet: &mut Fleet, id: VoterId, address: Address) -> Option<VoterKey> {
    if let Some(key) = fleet.voters.find(id) {
        let endpoint = fleet.voters[key].endpoint();
        if *endpoint.address() != address && !endpoint.is_live() && endpoint.was_tried() {
            fleet.voters.relocate(&mut fleet.cx, key, address);
            events::about_voter(fleet, "+sentinel-address-switch", key);
        }
        return Some(key);
    }
    // A new id at a known address takes its place, which leaves the majority as it was.
    let is_replaced = |voter: &&Voter| {
        (voter.endpoint().is_at(&address.host, address.port) || voter.answering_id() == Some(id))
            && voter.live_report().is_none()
    };
    let replaced = fleet.voters.iter().find(is_replaced).map(Voter::key);
    if let Some(replaced) = replaced {
        events::about_voter(fleet, "+sentinel-invalid-addr", replaced);
        fleet.voters.remove(&mut fleet.cx, replaced);
    }
    let key = fleet.voters.add(fleet.cx.now(), Some(id), address)?;
    events::about_voter(fleet, "+sentinel", key);
    Some(key)
}

pub fn ask_all(fleet: &mut Fleet) {
    for voter in fleet.voters.iter_mut() {
        voter.endpoint_mut().send(&mut fleet.cx, Request::Roster);
    }
}

/// Only a newcomer takes the dead from another's list, or none could ever be forgotten. It has
/// to: if it began behind a cut, it would take those that it can reach for the whole group.
pub fn on_roster(fleet: &mut Fleet, sender: VoterKey, roster: Roster) {
    let own_id = fleet.cx.identity().id;
    fleet.voters[sender].on_identified(roster.id);
    if fleet.voters[sender].is_displaced() || roster.id == Some(own_id) {
        return;
    }
    if !fleet.cx.is_peer() && fleet.voters[sender].live_report().is_some() {
        forget_unlisted(fleet, &roster);
    }
    let (mut voters, mut replicas) = (roster.live_voters, roster.live_replicas);
    if fleet.voters.is_newcomer() {
        voters.extend(roster.dead_voters.into_iter().filter_map(|(id, at)| Some((id, at?))));
        replicas.extend(roster.dead_replicas);
    }
    for (id, address) in voters {
        let is_there = |voter: &Voter| voter.endpoint().is_at(&address.host, address.port);
        let is_taken = fleet.voters.known().any(is_there) || fleet.voters.is_own(&address);
        if id != own_id && fleet.voters.find(id).is_none() && !is_taken {
            meet(fleet, id, address);
        }
    }
    for replica in &replicas {
        let source = discovery::source_of_hearsay(&fleet.cx.policy().nodes, replica);
        discovery::enrol(fleet, replica, source);
    }
}

/// An observer has no say, so it forgets the dead when a voter does.
fn forget_unlisted(fleet: &mut Fleet, roster: &Roster) {
    let is_listed = |id| {
        roster.dead_voters.iter().any(|(listed, _)| *listed == id)
            || roster.live_voters.iter().any(|(listed, _)| *listed == id)
    };
    let is_gone =
        |voter: &&Voter| voter.endpoint().is_down() && voter.id().is_some_and(|id| !is_listed(id));
    for gone in fleet.voters.iter().filter(is_gone).map(Voter::key).collect::<Vec<_>>() {
        fleet.voters.remove(&mut fleet.cx, gone);
        fleet.voters.stop_inheriting_the_dead();
    }
}

/// Returns the report if it is a voter's, and that voter's own.
pub fn vet(fleet: &mut Fleet, key: VoterKey, report: Result<Report, Trouble>) -> Option<Report> {
    let Fleet { cx, voters, .. } = fleet;
    let voter = &voters[key];
    let successor = voter.answering_id().and_then(|id| voters.find(id));
    // Another's list may still name one that lost its state file, and lives on under a new id.
    let is_hearsay = voters.is_newcomer() && voter.report().is_none() && voter.hello_at().is_none();
    if is_hearsay && voter.is_displaced() && successor.is_some() {
        voters.remove(cx, key);
        return None;
    }
    if (is_hearsay || voter.id().is_none()) && voter.answering_id() == Some(cx.identity().id) {
        voters.remove_as_own(cx, key);
        return None;
    }
    let trouble = match report {
        Ok(Report { kind: VoterKind::Observer, .. }) => {
            Trouble::new("it is an observer, and has no vote", "take it out of `sentinels`")
        }
        Ok(_) if voter.is_displaced() => Trouble::new(
            "another Sentinel has taken its address",
            "if it is gone for good, remove it with `proxy forget`",
        ),
        Ok(report) => {
            voters[key].on_valid_answer();
            return Some(report);
        }
        Err(trouble) => trouble,
    };
    voters[key].endpoint_mut().on_invalid_answer(cx, trouble);
    None
}

/// Counts a seed as a voter from its first report on, and weighs what the report says.
pub fn take_report(fleet: &mut Fleet, key: VoterKey, sent_at: Instant, report: Report) {
    let voter = &fleet.voters[key];
    if let Some(id) = voter.answering_id().filter(|_| voter.id().is_none()) {
        if fleet.voters.find(id).is_some() {
            return fleet.voters.remove(&mut fleet.cx, key);
        }
        fleet.voters.identify(key, id);
        events::about_voter(fleet, "+sentinel", key);
    }
    super::lease::weigh_report(fleet, key, sent_at, report);
}
