//! Judges what the probes found. Nothing here touches the network.

mod cluster;
mod failover;
mod loss;
mod nodes;
mod replication;
mod roll;
mod voters;

pub use self::cluster::judge_cluster;
use self::roll::Roll;
use super::probe::{Fleet, Server, Unusable};
use super::report::{Section, counted};
use crate::config::{GroupSettings, MasterSettings};

/// Of a finding about the group as a whole.
const GROUP: &str = "";

pub fn judge_fleet(
    fleet: &Fleet,
    group: &GroupSettings,
    settings: &MasterSettings,
    out: &mut Section,
) {
    let reached = [reach(fleet.nodes.all(), "node", out), reach(fleet.voters.all(), "voter", out)];
    out.answer("reach", format!("logged in to {}", reached.join(" and ")));
    nodes::check_health(&fleet.nodes, out);
    let roll = Roll::call(fleet, group, settings);
    voters::check(&roll, out);
    if fleet.nodes.usable().next().is_none() {
        return out.answer("unchecked", "all else, until a node lets us in");
    }
    replication::check(&roll, out);
    nodes::check_settings(&fleet.nodes, roll.detection_time(), out);
    failover::check(&roll, out);
    loss::check(&roll, out);
    nodes::list_unchecked(&fleet.nodes, out);
}

/// Returns, for example, `2 of 3 nodes`.
fn reach<'a, T: 'a>(
    servers: impl Iterator<Item = &'a Server<T>>,
    noun: &str,
    out: &mut Section,
) -> String {
    let (mut usable, mut all) = (0, 0);
    for server in servers {
        all += 1;
        let (check, trouble) = match &server.facts {
            Ok(_) => {
                usable += 1;
                continue;
            }
            Err(Unusable::Unreachable(trouble)) => ("unreachable", trouble),
            Err(Unusable::Refusing(trouble)) => ("refused", trouble),
            Err(Unusable::Mistaken(trouble)) => ("mistaken", trouble),
        };
        out.fault(check, server.address(), trouble.clone());
    }
    format!("{usable} of {}", counted(all, noun))
}
