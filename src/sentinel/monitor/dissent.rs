//! What to do when voters name another master, and no higher epoch settles it.
//!
//! Epochs order the masters of one electorate. They say nothing between voters that were set up
//! with different masters, or after every voter has lost its file and begun again at 0.

use std::time::Instant;

use super::durable::Authority;
use super::fleet::Fleet;
use super::mastership::Mastership;
use super::members::{Node, NodeKey, Voter};
use super::messages::Report;
use super::policy::HELLO_WAIT;
use super::{discovery, members::Source};
use crate::report::Trouble;

#[derive(Debug, Default)]
pub struct Dissent {
    /// Since when a majority has been below our config epoch, and no voter at it.
    ahead_since: Option<Instant>,
}

/// The process that a voter means. Its address may lead elsewhere from here.
pub fn named_by<'a>(fleet: &'a Fleet, report: &Report) -> Option<&'a Node> {
    let at_address = fleet.nodes.find(&report.master.host, report.master.port);
    let is_it = |node: &&Node| !report.run_id.is_empty() && node.info().run_id == report.run_id;
    // An entry that has yet to answer may turn out to be the same process.
    let may_be_it = |node: &&Node| is_it(node) || !node.is_live();
    at_address.filter(may_be_it).or_else(|| fleet.nodes.iter().find(is_it)).or(at_address)
}

/// The voters at our config epoch that take another live master for the master, with that node.
pub fn dissenters(fleet: &Fleet) -> impl Iterator<Item = (&Voter, &Node)> {
    fleet.voters.iter().filter_map(|voter| {
        let report = voter.live_report()?;
        let node = named_by(fleet, report)?;
        let is_at_our_epoch = report.config_epoch == fleet.durable.config_epoch();
        (is_at_our_epoch && !fleet.is_master(node.key()) && node.claims_master())
            .then_some((voter, node))
    })
}

pub fn troubles(fleet: &Fleet) -> impl Iterator<Item = Trouble> {
    dissenters(fleet).map(|(voter, node)| {
        Trouble::new(
            format!("voter {} takes {} for the master", voter.address(), node.address()),
            "check its addresses; `proxy switchover NAME --force --to ADDR` settles it",
        )
    })
}

impl Dissent {
    /// Returns the master that a live majority names, if we are to give ours up for it.
    pub fn review(&mut self, fleet: &mut Fleet, master: NodeKey) -> Option<Mastership> {
        let (ours, now) = (fleet.durable.config_epoch(), fleet.cx.now());
        let is_ahead = !fleet.cx.is_peer()
            && fleet.voters.live_reports().count() >= fleet.majority()
            && fleet.voters.live_reports().all(|report| report.config_epoch < ours);
        self.ahead_since = is_ahead.then(|| self.ahead_since.unwrap_or(now));
        // A leader's hello reaches every voter well within this.
        if self.ahead_since.is_some_and(|since| fleet.cx.reached(since + HELLO_WAIT)) {
            return begin_again(fleet, master);
        }
        let is_placeholder = ours == 0 && fleet.nodes[master].info_at().is_none();
        let needed = if is_placeholder && fleet.nodes[master].endpoint().was_tried() {
            1
        } else {
            fleet.majority()
        };
        let is_fresh =
            |(voter, _): &(&Voter, &Node)| voter.report_at() > fleet.durable.configured_at();
        let named = || dissenters(fleet).filter(is_fresh).map(|(_, node)| node.key());
        let node =
            named().find(|&node| named().filter(|&other| other == node).count() >= needed)?;
        let (from, to) = (fleet.nodes[master].address(), fleet.nodes[node].address());
        fleet.cx.warn(format!("the other voters take {to} for the master, and not {from}"));
        Some(Mastership { node, epoch: ours, authority: Authority::Epoch })
    }
}

/// Only an observer does this: a peer's own hellos bring the others up to its epoch.
fn begin_again(fleet: &mut Fleet, master: NodeKey) -> Option<Mastership> {
    let reports = || fleet.voters.live_reports();
    let is_shared = |report: &&Report| {
        let agrees = |other: &&Report| {
            (other.config_epoch, &other.master) == (report.config_epoch, &report.master)
        };
        reports().filter(agrees).count() >= fleet.majority()
    };
    let Report { master: address, config_epoch: epoch, .. } = reports().find(is_shared)?.clone();
    let node = discovery::watch(fleet, &address, Source::Listing)?;
    // Voters that restarted from an old file may name a master that was replaced long ago.
    if node != master && (fleet.is_usable(master) || !fleet.nodes[node].claims_master()) {
        return None;
    }
    fleet.cx.warn(format!("the voters' epochs have begun again: following them at {epoch}"));
    fleet.durable.begin_again(&fleet.cx, epoch);
    fleet.voters.begin_again();
    Some(Mastership { node, epoch, authority: Authority::Epoch })
}

/// The master that we held was never the group's, and nor need its replicas be. Those that are
/// will be found again.
pub fn disown(fleet: &mut Fleet) {
    fleet.nodes.disclaim_histories();
    for key in fleet.nodes.keys() {
        let node = &fleet.nodes[key];
        if node.is_member() && !fleet.is_master(key) && !fleet.follows_master(node) {
            fleet.nodes.remove(&mut fleet.cx, key);
        }
    }
}
