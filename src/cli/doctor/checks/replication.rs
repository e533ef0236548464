//! Whether there is one master, with the replicas that its writes need.

use super::{GROUP, Roll};
use crate::cli::doctor::probe::Node;
use crate::cli::doctor::report::{Section, counted};
use crate::config::GroupSettings;
use crate::net::Address;
use crate::report::Trouble;
use crate::resp::UpstreamLink;

pub fn check(roll: &Roll, out: &mut Section) {
    let claimants = || roll.fleet.nodes.usable().filter(|(_, node)| node.info.is_master());
    if claimants().count() > 1 {
        for (server, _) in claimants() {
            let fix = "take a stranger out of `nodes`; point a former master at the present one";
            let trouble = Trouble::new("more than one node says that it is master", fix);
            out.fault("two-masters", server.address(), trouble);
        }
    } else if roll.working_master().is_none() {
        let fix = "bring it back, or wait for the failover; if none comes, see the runbook";
        let subject = roll.master.map(|master| master.address().to_string()).unwrap_or_default();
        out.fault("no-master", subject, Trouble::new("there is no working master", fix));
    }
    let Some(master) = roll.working_master() else { return };
    for server in roll.replicas() {
        let Ok(node) = &server.facts else { continue };
        let (Some(followed), Some(upstream)) = (node.upstream(), &node.info.upstream) else {
            continue;
        };
        // During `repl-diskless-sync-delay`, only the master knows that a sync is coming.
        let is_queued = master.info.replicas.iter().any(|replica| {
            !replica.online && server.is_at(&Address::new(&replica.host, replica.port))
        });
        if !roll.is_master(&followed) {
            let cause = format!("it follows {followed}, which is not the master");
            let trouble = Trouble::new(cause, "point it at the master with REPLICAOF");
            out.fault("replication", server.address(), trouble);
        } else if upstream.syncing || is_queued {
            let trouble = Trouble::new("it is still copying the master's data", "wait for that");
            out.warn("replication", server.address(), trouble);
        } else if upstream.link != UpstreamLink::Up {
            let fix = "see its log; the usual causes are `masterauth`, TLS and a firewall";
            let trouble = Trouble::new("its link to the master is down", fix);
            out.fault("replication", server.address(), trouble);
        }
    }
    check_replica_count(master, GROUP, roll.group, out);
}

/// Holds a master to the two keys that demand replicas of it.
pub fn check_replica_count(master: &Node, name: &str, group: &GroupSettings, out: &mut Section) {
    let longest_lag = group.min_replicas_max_lag.as_secs();
    let online = || master.info.replicas.iter().filter(|replica| replica.online);
    let good = online().filter(|replica| replica.lag <= longest_lag).count();
    let demands = [
        ("min-replicas-to-write", group.min_replicas_to_write, good),
        ("ack-replicas", group.ack_replicas, online().count()),
    ];
    for (key, wanted, present) in demands.into_iter().filter(|&(_, wanted, _)| wanted > 0) {
        let state = format!("`{key}` is {wanted}, with {}", counted(present, "good replica"));
        let fix = format!("add a replica, or lower `{key}`");
        if present < wanted {
            let cause = format!("{state}, so every write fails");
            out.fault("too-few-replicas", name, Trouble::new(cause, fix));
        } else if present == wanted {
            let cause = format!("{state}, so writes stop when any node is lost");
            out.warn("too-few-replicas", name, Trouble::new(cause, fix));
        }
    }
}
