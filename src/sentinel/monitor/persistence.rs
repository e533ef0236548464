//! Turns the state file's content into a fleet, and back.

use super::context::Context;
use super::detector::Detector;
use super::durable::{Authority, Durable};
use super::fleet::Fleet;
use super::mastership::Startup;
use super::members::{Node, Nodes, Voters};
use super::probing::Schedule;
use super::timeline::Timeline;
use super::{discovery, lease};
use crate::net::Address;
use crate::sentinel::state::{ConfigPath, GroupState};

/// Longer than any that a server can open.
const LONGEST_PATH: usize = 4096;

pub fn restore(cx: Context, state: GroupState) -> Fleet {
    let (now, mut nodes) = (cx.now(), Nodes::default());
    let source = |address: &Address| discovery::source_of_hearsay(&cx.policy().nodes, address);
    let master =
        state.master.as_ref().and_then(|at| nodes.watch(now, at.clone().into(), source(at)));
    let config_file = |node: &Address| {
        state.config_files.iter().find(|file| file.node == *node).map(|file| file.path.as_str())
    };
    if let Some((master, address)) = master.zip(state.master.as_ref()) {
        nodes.admit(master);
        nodes[master].recall_as_master(config_file(address));
        nodes[master].recall_run(&cx, state.master_run.clone());
    }
    nodes.recall_histories(&state.histories);
    let mut fleet = Fleet {
        nodes,
        voters: Voters::new(state.voters.is_empty()),
        durable: Durable::new(now, &state, master),
        detector: Detector::default(),
        startup: Startup::new(now),
        schedule: Schedule::new(now),
        timeline: Timeline::default(),
        cx,
    };
    // A file of the last release, or a stock Sentinel's, does not say which have been master.
    let is_unrecorded = state.histories.is_empty() && state.config_epoch > 0;
    let may_have_led = |replica: &Address| is_unrecorded || state.former_masters.contains(replica);
    for replica in &state.replicas {
        let source = discovery::source_of_hearsay(&fleet.cx.policy().nodes, replica);
        let node = discovery::enrol(&mut fleet, replica, source);
        if let Some(node) = node.filter(|&node| Some(node) != master && may_have_led(replica)) {
            fleet.nodes[node].recall_as_master(config_file(replica));
        }
    }
    let own_id = fleet.cx.identity().id;
    for (id, address) in state.voters.into_iter().filter(|(id, _)| *id != own_id) {
        fleet.voters.add(now, Some(id), address);
    }
    discovery::plant_seeds(&mut fleet);
    let vote = fleet.durable.latest_vote();
    lease::note_vote(&mut fleet, vote, false);
    fleet
}

pub fn save_if_changed(fleet: &mut Fleet) {
    if fleet.nodes.take_changes() | fleet.voters.take_changes() {
        fleet.durable.note_new_members();
    }
    if !fleet.durable.must_save() {
        return;
    }
    // A stock Sentinel may restart from what is saved, so the setting on names holds here too.
    let address = |node: &Node| match fleet.cx.policy().master.announce_hostnames {
        Some(_) => fleet.announced(node.key()),
        None => node.address().clone(),
    };
    // An observer's guess from the nodes' roles must not come back as an epoch's word.
    let is_settled = fleet.cx.is_peer() || fleet.durable.authority() != Authority::Roles;
    let voters =
        fleet.voters.iter().filter_map(|voter| Some((voter.id()?, voter.address().clone())));
    let config_path = |node: &Node| {
        let path = node.belonging().config_file().filter(|path| path.len() <= LONGEST_PATH)?;
        let is_wanted = node.is_member() && node.belonging().was_master();
        is_wanted.then(|| ConfigPath { node: address(node), path: path.to_owned() })
    };
    let members = GroupState {
        master: fleet.master().filter(|_| is_settled).map(address),
        replicas: fleet.replicas().map(address).collect(),
        voters: voters.collect(),
        master_run: fleet.master().filter(|_| is_settled).and_then(Node::run),
        histories: fleet.nodes.lineage().ours().cloned().collect(),
        former_masters: fleet
            .replicas()
            .filter(|node| node.belonging().was_master())
            .map(address)
            .collect(),
        config_files: fleet.nodes.iter().filter_map(config_path).collect(),
        ..GroupState::default()
    };
    fleet.durable.save(&mut fleet.cx, members);
}
