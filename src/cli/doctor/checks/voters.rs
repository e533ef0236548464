//! Whether the voters agree with each other, with the nodes and with the file.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{GROUP, Roll};
use crate::cli::doctor::probe::{VoterKind, VoterSettings};
use crate::cli::doctor::report::Section;
use crate::config::{FAILOVER_MARGIN, format_duration};
use crate::report::Trouble;

/// A stock Sentinel redials once a second, and closes its own links in a failover.
const SHORTEST_STOCK_DOWN_AFTER: Duration = Duration::from_secs(2);

pub fn check(roll: &Roll, out: &mut Section) {
    let fleet = roll.fleet;
    if fleet.voters.all().next().is_none() && !fleet.other_names.is_empty() {
        let names: Vec<String> = fleet.other_names.iter().cloned().collect();
        out.fault("mistaken", GROUP, Trouble::unknown_name(&names));
    }
    check_views(roll, out);
    check_acquaintance(roll, out);
    check_agreement(roll, out);
    check_timers(roll, out);
    if roll.group.ack_replicas > 0 {
        for (voter, ..) in roll.known().filter(|(_, kind, _)| *kind == VoterKind::Stock) {
            let cause = "a stock Sentinel that leads ignores `ack-replicas`, and can promote a \
                replica that lacks acknowledged writes";
            out.warn("stock-voter", &voter.name, Trouble::new(cause, "replace it with a peer"));
        }
    }
}

fn check_views(roll: &Roll, out: &mut Section) {
    let has_majority =
        roll.electors.iter().filter(|voter| voter.is_up).count() >= roll.votes_needed();
    let is_master_well = roll.working_master().is_some_and(|master| master.ailment.is_none());
    for (server, voter) in roll.fleet.voters.usable() {
        let trouble = if !roll.is_master(&voter.master) {
            let cause = format!("it takes {} for the master, and others do not", voter.master);
            Trouble::new(cause, "check that it reaches the other voters and the nodes")
        } else if voter.sees_master_down && is_master_well {
            let fix = "check its route to the master, and the password that it has for the nodes";
            Trouble::new("it sees the master down, although we reach it", fix)
        } else if let Some(doubt) = &voter.lack_of_votes
            && has_majority
            && roll.fleet.future_peer.is_none()
        {
            let fix = "check that the voters reach each other, and share one password";
            Trouble::new(format!("it could not lead a failover: {doubt}"), fix)
        } else {
            continue;
        };
        out.fault("voter-view", server.address(), trouble);
    }
}

/// A voter that misses another has the wrong idea of a majority, and misses its failovers.
fn check_acquaintance(roll: &Roll, out: &mut Section) {
    let voters =
        || roll.fleet.voters.usable().filter(|(_, voter)| voter.kind != VoterKind::Observer);
    for (server, voter) in voters() {
        let others = voters().map(|(other, _)| other).filter(|&other| !std::ptr::eq(other, server));
        let unknown = others.filter(|other| !voter.others.iter().any(|known| other.is_at(known)));
        let unknown: Vec<String> = unknown.map(|other| other.address().to_string()).collect();
        if !unknown.is_empty() {
            let cause = format!("it does not know the voters at {}", unknown.join(", "));
            let fix = "unless they have just started, check that it can log in to the nodes, and \
                that it resolves host names if they announce any";
            out.warn("voter-view", server.address(), Trouble::new(cause, fix));
        }
    }
}

fn check_agreement(roll: &Roll, out: &mut Section) {
    type Reading = fn(VoterSettings) -> Option<String>;
    let keys: [(&str, Reading); 4] = [
        ("quorum", |voter| Some(voter.quorum.to_string())),
        ("down-after", |voter| Some(format_duration(voter.down_after))),
        ("failover-timeout", |voter| Some(format_duration(voter.failover_timeout))),
        ("ack-replicas", |voter| voter.ack_replicas.map(|count| count.to_string())),
    ];
    for (key, read) in keys {
        let mut voters_by_value: BTreeMap<String, Vec<&str>> = BTreeMap::new();
        for (voter, _, settings) in roll.known() {
            if let Some(value) = read(settings) {
                voters_by_value.entry(value).or_default().push(&voter.name);
            }
        }
        // An observer relies on the leader to honour its `ack-replicas`.
        if key == "ack-replicas" && roll.group.ack_replicas > 0 && !voters_by_value.is_empty() {
            let own = voters_by_value.entry(roll.group.ack_replicas.to_string());
            own.or_insert_with(|| vec!["this file"]);
        }
        if voters_by_value.len() > 1 {
            let sides = voters_by_value.iter();
            let sides = sides.map(|(value, voters)| format!("{value} in {}", voters.join(", ")));
            let cause = format!("`{key}` differs: {}", sides.collect::<Vec<_>>().join("; "));
            out.warn("settings-differ", GROUP, Trouble::new(cause, "give all voters the same"));
        }
    }
}

fn check_timers(roll: &Roll, out: &mut Section) {
    let (hold, detection_time) = (roll.group.hold, roll.detection_time());
    // The file's own `down-after` is compared when it is read.
    if roll.group.listen.is_some() && hold > roll.settings.down_after && hold <= detection_time {
        out.warn("hold", GROUP, short_hold("the voters' `down-after`", detection_time));
    }
    let quickest = roll.known().map(|(.., voter)| voter.down_after).min();
    if let Some(quickest) = quickest.filter(|&time| time < roll.settings.write_lease) {
        let cause = format!(
            "`write-lease` is above a voter's `down-after` of {}, so a replaced master can still \
             be written to",
            format_duration(quickest)
        );
        let fix = format!("write write-lease = {:?}", format_duration(quickest / 2));
        out.warn("lease", GROUP, Trouble::new(cause, fix));
    }
    for (voter, kind, settings) in roll.known() {
        if kind == VoterKind::Stock && settings.down_after < SHORTEST_STOCK_DOWN_AFTER {
            let cause = "with so short a `down-after`, a stock Sentinel can take a master that was \
                just promoted for dead";
            let fix = "set its `down-after-milliseconds` to 2000 or more";
            out.warn("hasty-voter", &voter.name, Trouble::new(cause, fix));
        }
    }
}

pub fn short_hold(timer: &str, time: Duration) -> Trouble {
    let cause = format!(
        "`hold` is not above {timer} of {}, so requests give up before a failover begins",
        format_duration(time)
    );
    Trouble::new(cause, format!("write hold = {:?}", format_duration(time + FAILOVER_MARGIN)))
}
