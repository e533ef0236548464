//! What a crash, a cut and a restart can each lose. It follows `docs/guarantees.md`.

use super::{GROUP, Roll};
use crate::cli::doctor::probe::{Persistence, VoterKind, VoterSettings};
use crate::cli::doctor::report::Section;
use crate::config::format_duration;
use crate::report::Trouble;

pub const NOTHING: &str = "loses no acknowledged write";
pub const UNREPLICATED: &str = "can lose the writes that the promoted replica lacks";

pub fn check(roll: &Roll, out: &mut Section) {
    // Any voter may lead, so one that does not fence, or that we could not ask, spoils the promise.
    let acks = if roll.group.listen.is_some() { roll.group.ack_replicas } else { 0 };
    let fences = |(kind, voter): (VoterKind, VoterSettings)| {
        kind == VoterKind::Peer && voter.ack_replicas.unwrap_or(acks) == acks
    };
    let mut live = roll.electors.iter().filter(|voter| voter.is_up).peekable();
    let is_fenced =
        acks > 0 && live.peek().is_some() && live.all(|voter| voter.known.is_some_and(fences));

    let crash = if is_fenced { NOTHING } else { UNREPLICATED };
    out.answer("crash", format!("of the master {crash}"));
    let cut = if is_fenced { NOTHING.to_owned() } else { cut(roll, out) };
    out.answer("cut", format!("between the master and the voters {cut}"));
    let persistence = roll.working_master().map(|master| master.persistence);
    let mut restart = after_restart(persistence.unwrap_or(Persistence::Unknown)).to_owned();
    if roll.has(VoterKind::Peer) {
        restart = format!("is like a crash; if a replica gets to it before any peer, it {restart}");
    }
    out.answer("restart", format!("of the master within `down-after` {restart}"));
    let is_silent_peer =
        |kind, voter: VoterSettings| kind == VoterKind::Peer && voter.ack_replicas.is_none();
    if acks > 0 && roll.known().any(|(_, kind, voter)| is_silent_peer(kind, voter)) {
        out.answer("unchecked", "the `ack-replicas` of older peers, which is taken to be ours");
    }
}

fn cut(roll: &Roll, out: &mut Section) -> String {
    let (group, lease) = (roll.group, roll.settings.write_lease);
    let bound = if group.listen.is_none() {
        "every write made behind it: without a data port, no client passes the write gate"
            .to_owned()
    } else if !lease.is_zero() {
        format!("up to {} of writes, the `write-lease`", format_duration(lease))
    } else {
        let cause = "`write-lease` is off, so a master that is cut off goes on taking writes";
        out.warn("lease", GROUP, Trouble::new(cause, "remove that key"));
        if group.min_replicas_to_write > 0 {
            let lag = format_duration(group.min_replicas_max_lag);
            format!("{lag} of writes, or all of them if a replica is cut off too")
        } else {
            "every write made behind it".to_owned()
        }
    };
    format!("can lose {bound}")
}

/// For a master that nobody keeps from passing its state on to its replicas.
pub fn after_restart(persistence: Persistence) -> &'static str {
    match persistence {
        Persistence::Nothing => "loses ALL data, on the replicas too",
        Persistence::Unknown => "loses all that it has not saved, on the replicas too",
        Persistence::Snapshots => "can lose all since its last snapshot, on the replicas too",
        Persistence::AppendOnly => "can lose the end of its append-only file, on the replicas too",
    }
}
