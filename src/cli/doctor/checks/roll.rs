//! Who has which part in a Sentinel group: the master, its replicas and the electorate.

use std::net::IpAddr;
use std::time::Duration;

use crate::cli::doctor::probe::{Fleet, Node, Server, Unusable, Voter, VoterKind, VoterSettings};
use crate::config::{GroupSettings, MasterSettings};
use crate::net::Address;

/// A voter that counts toward the majority, dead or alive.
pub struct Elector {
    pub name: String,
    pub host: Option<IpAddr>,
    pub is_up: bool,
    /// `None` if it does not let us in.
    pub known: Option<(VoterKind, VoterSettings)>,
}

pub struct Roll<'a> {
    pub fleet: &'a Fleet,
    pub group: &'a GroupSettings,
    pub settings: &'a MasterSettings,
    /// The node that should be master, whatever its state.
    pub master: Option<&'a Server<Node>>,
    pub electors: Vec<Elector>,
}

impl<'a> Roll<'a> {
    pub fn call(fleet: &'a Fleet, group: &'a GroupSettings, settings: &'a MasterSettings) -> Self {
        let mut electors: Vec<Elector> =
            fleet.voters.distinct().filter_map(|server| elector(fleet, server)).collect();
        let MasterSettings { quorum, down_after, failover_timeout, .. } = *settings;
        let ack_replicas = Some(group.ack_replicas);
        let own = VoterSettings { quorum, down_after, failover_timeout, ack_replicas };
        electors.extend(fleet.future_peer.map(|host| Elector {
            name: "this proxy".to_owned(),
            host: Some(host),
            is_up: true,
            known: Some((VoterKind::Peer, own)),
        }));
        Self { fleet, group, settings, master: master(fleet), electors }
    }

    pub fn is_master(&self, address: &Address) -> bool {
        self.master.is_some_and(|master| master.is_at(address))
    }

    /// The master, if it answers and agrees that it is one.
    pub fn working_master(&self) -> Option<&'a Node> {
        self.master?.facts.as_ref().ok().filter(|node| node.info.is_master())
    }

    /// Every other node, dead ones included.
    pub fn replicas(&self) -> impl Iterator<Item = &'a Server<Node>> {
        let master = self.master;
        self.fleet.nodes.distinct().filter(move |server| {
            !master.is_some_and(|master| std::ptr::eq(master, *server))
                && !matches!(server.facts, Err(Unusable::Mistaken(_)))
        })
    }

    pub fn known(&self) -> impl Iterator<Item = (&Elector, VoterKind, VoterSettings)> {
        self.electors
            .iter()
            .filter_map(|elector| elector.known.map(|(kind, settings)| (elector, kind, settings)))
    }

    pub fn has(&self, wanted: VoterKind) -> bool {
        self.known().any(|(_, kind, _)| kind == wanted)
    }

    /// Whether some voter is alive but does not let us in, and none does.
    pub fn is_locked_out(&self) -> bool {
        let refuses = |voter: &Server<Voter>| matches!(voter.facts, Err(Unusable::Refusing(_)));
        let voters = &self.fleet.voters;
        voters.usable().next().is_none()
            && (voters.all().any(refuses) || !self.fleet.heard.is_empty())
    }

    /// Any voter may lead, so the one that needs the fewest votes decides.
    pub fn votes_needed(&self) -> usize {
        self.quorum().max(self.electors.len() / 2 + 1)
    }

    /// How long the master has to be silent before a quorum sees it down.
    pub fn detection_time(&self) -> Duration {
        let mut times: Vec<Duration> = self.known().map(|(.., voter)| voter.down_after).collect();
        times.sort();
        let deciding = times.get(self.quorum().saturating_sub(1)).or(times.last());
        deciding.copied().unwrap_or(self.settings.down_after)
    }

    fn quorum(&self) -> usize {
        self.known().map(|(.., voter)| voter.quorum).min().unwrap_or(self.settings.quorum)
    }
}

/// A seed that no voter knows of has no vote, and neither has an observer.
fn elector(fleet: &Fleet, server: &Server<Voter>) -> Option<Elector> {
    let is_heard = fleet.heard.iter().any(|address| server.is_at(address));
    let mut listed = fleet.voters.usable().flat_map(|(_, voter)| &voter.others);
    let is_listed = listed.any(|address| server.is_at(address));
    let (is_up, known) = match &server.facts {
        Ok(voter) if voter.kind == VoterKind::Observer => return None,
        Ok(voter) => (true, Some((voter.kind, voter.settings))),
        Err(_) if !is_heard && !is_listed => return None,
        Err(why) => (is_heard || matches!(why, Unusable::Refusing(_)), None),
    };
    Some(Elector { name: server.address().to_string(), host: server.host(), is_up, known })
}

/// The node that the newest config epoch names. Without voters, the only one that claims the
/// role, or else the one that the replicas follow.
fn master(fleet: &Fleet) -> Option<&Server<Node>> {
    let voters = fleet.voters.usable().map(|(_, voter)| voter);
    if let Some(newest) = voters.max_by_key(|voter| voter.config_epoch) {
        return fleet.nodes.find(&newest.master);
    }
    let mut claimants = fleet.nodes.usable().filter(|(_, node)| node.info.is_master());
    match (claimants.next(), claimants.next()) {
        (Some((only, _)), None) => Some(only),
        (Some(_), Some(_)) => None,
        (None, _) => fleet.nodes.usable().find_map(|(_, node)| fleet.nodes.find(&node.upstream()?)),
    }
}
