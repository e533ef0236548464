//! Whether a failover would succeed now, and after the loss of each single host.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::{GROUP, Roll};
use crate::cli::doctor::probe::{Node, VoterKind};
use crate::cli::doctor::report::{Section, counted};
use crate::report::Trouble;
use crate::resp::UpstreamLink;

enum Obstacle {
    Voters { up: usize, known: usize, needed: usize },
    NoCandidate,
    Witnesses { up: usize, known: usize, needed: usize },
}

pub fn check(roll: &Roll, out: &mut Section) {
    if roll.is_locked_out() {
        return out.answer("failover", "not known, until a voter lets us in");
    }
    let own_verdict = obstacle(roll, None).map(|obstacle| obstacle.explain());
    if let Some(Trouble { cause, fix }) = own_verdict.or_else(|| peers_verdict(roll)) {
        out.fault(
            "failover",
            GROUP,
            Trouble::new(format!("no failover can succeed: {cause}"), fix),
        );
        return out.answer("failover", "would not succeed now");
    }
    let up = roll.electors.iter().filter(|voter| voter.is_up).count();
    let when = if roll.fleet.future_peer.is_some() { "once this proxy runs" } else { "now" };
    let (voters, needed) = (counted(roll.electors.len(), "voter"), roll.votes_needed());
    let candidates = counted(candidates(roll, None), "replica");
    let facts = format!("{up} of {voters} up, {needed} needed; {candidates} fit to be promoted");
    out.answer("failover", format!("would succeed {when}: {facts}"));
    check_hosts(roll, out);
}

/// Peers remember what one look cannot see, such as a replica's restart. One voter without that
/// doubt is enough to lead.
fn peers_verdict(roll: &Roll) -> Option<Trouble> {
    let voters = roll.fleet.voters.usable().filter(|(_, voter)| voter.kind != VoterKind::Observer);
    let verdicts: Option<Vec<&Trouble>> =
        voters.map(|(_, voter)| voter.foresight.as_ref()).collect();
    verdicts?.first().copied().cloned()
}

fn check_hosts(roll: &Roll, out: &mut Section) {
    let voters = roll.electors.iter().filter_map(|voter| voter.host);
    let hosts: BTreeSet<IpAddr> =
        voters.chain(roll.fleet.nodes.all().filter_map(|node| node.host())).collect();
    let mut critical = Vec::new();
    for host in hosts {
        let Some(obstacle) = obstacle(roll, Some(host)) else { continue };
        critical.push(host.to_string());
        // That a failover needs its replicas is no mistake, unless they die with the master.
        let has_master = roll.master.is_some_and(|master| master.host() == Some(host));
        if has_master || matches!(obstacle, Obstacle::Voters { .. }) {
            let cause = obstacle.explain().cause;
            let cause = format!("without this host no failover can succeed: {cause}");
            let fix = "spread the voters and the nodes over three or more hosts";
            out.warn("single-host", host, Trouble::new(cause, fix));
        }
    }
    out.answer("hosts", describe_critical(&critical));
}

pub fn describe_critical(hosts: &[String]) -> String {
    match hosts {
        [] => "no single host's loss would prevent a failover".to_owned(),
        _ => format!("the loss of {} would prevent a failover", hosts.join(" or ")),
    }
}

fn obstacle(roll: &Roll, lost: Option<IpAddr>) -> Option<Obstacle> {
    let survives = |host: Option<IpAddr>| lost.is_none() || host != lost;
    let up = roll.electors.iter().filter(|voter| voter.is_up && survives(voter.host)).count();
    let (known, needed) = (roll.electors.len(), roll.votes_needed());
    if up < needed {
        return Some(Obstacle::Voters { up, known, needed });
    }
    if candidates(roll, lost) == 0 {
        return Some(Obstacle::NoCandidate);
    }
    // Only a peer waits to hear from enough replicas, so any other leader goes ahead.
    let leaders = roll.known().filter(|(voter, ..)| survives(voter.host));
    let acks = leaders.map(|(_, kind, voter)| match kind {
        VoterKind::Peer => voter.ack_replicas.unwrap_or(roll.group.ack_replicas),
        _ => 0,
    });
    let acks = acks.min_by_key(|&acks| (acks > 0, std::cmp::Reverse(acks))).unwrap_or(0);
    let known = roll.replicas().count();
    let up = roll.replicas().filter(|node| node.facts.is_ok() && survives(node.host())).count();
    let needed = (known + 1).saturating_sub(acks);
    (acks > 0 && up < needed).then_some(Obstacle::Witnesses { up, known, needed })
}

fn candidates(roll: &Roll, lost: Option<IpAddr>) -> usize {
    let survivors = roll.replicas().filter(|server| lost.is_none() || server.host() != lost);
    survivors.filter(|server| server.facts.as_ref().is_ok_and(|node| is_fit(roll, node))).count()
}

/// Stock Sentinel's filter, less the replicas that have never synced.
fn is_fit(roll: &Roll, node: &Node) -> bool {
    let Some(upstream) = &node.info.upstream else { return false };
    let is_recent = match upstream.link {
        UpstreamLink::Up => true,
        UpstreamLink::Down(seconds) => {
            roll.working_master().is_none() || seconds / 10 <= roll.detection_time().as_secs()
        }
        UpstreamLink::NeverUp => false,
    };
    is_recent && upstream.priority > 0 && node.ailment.is_none()
}

impl Obstacle {
    fn explain(&self) -> Trouble {
        match *self {
            Self::Voters { known: 0, .. } => Trouble::new(
                "no voter monitors this group",
                "run three proxies with a [sentinel] table, or name your Sentinels in `sentinels`",
            ),
            Self::Voters { up, known, needed } => Trouble::new(
                format!("{up} of {} up, and {needed} needed", counted(known, "voter")),
                if up == known {
                    "start the other voters, or lower `quorum`"
                } else {
                    "bring the dead voters back, or `proxy forget` those that are gone for good"
                },
            ),
            Self::NoCandidate => Trouble::new(
                "no replica is fit to be promoted",
                "attach a replica whose `replica-priority` is above 0, and let it sync",
            ),
            Self::Witnesses { up, known, needed } => Trouble::new(
                format!(
                    "{up} of {} up, and `ack-replicas` needs {needed}",
                    counted(known, "replica")
                ),
                "bring the others back, or `proxy forget` those that are gone for good",
            ),
        }
    }
}
