//! Finds a group's servers from its seeds, and asks each for the facts that the checks need.

mod config_file;
mod node;
mod rights;
mod servers;
mod session;
mod voter;

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::task::JoinSet;

pub use self::node::{Node, Persistence};
use self::rights::Duty;
pub use self::servers::{Server, Servers};
use self::session::Access;
pub use self::session::Unusable;
pub use self::voter::{Voter, VoterKind, VoterSettings};
use crate::config::{GroupSettings, MasterSettings, Role, SentinelSettings};
use crate::net::{Address, ListenAddress};
use crate::report::Target;

/// Every voter says hello on every node once in two seconds.
const HELLO_WINDOW: Duration = Duration::from_millis(2500);

/// A Sentinel group.
#[derive(Default)]
pub struct Fleet {
    pub nodes: Servers<Node>,
    pub voters: Servers<Voter>,
    /// The voters that said hello under the group's name, and so are alive.
    pub heard: BTreeSet<Address>,
    /// The other names that hellos on these nodes carry.
    pub other_names: BTreeSet<String>,
    /// The host of the peer that the file describes, if it has yet to join the voters.
    pub future_peer: Option<IpAddr>,
}

pub async fn survey_fleet(
    own: &SentinelSettings,
    group: &GroupSettings,
    master: &MasterSettings,
) -> Fleet {
    let mut survey = Survey {
        name: group.name.clone(),
        duty: if own.role == Role::Peer { Duty::Lead } else { Duty::Observe },
        nodes: node_access(group).with_renamed(&master.renamed_commands),
        voters: Access::new(Target::Voter, &own.dialer, own.credentials.as_ref()),
        fleet: Fleet::default(),
    };
    survey.explore(group.nodes.clone(), master.sentinels.clone()).await;
    let heard = survey.watch_nodes().await;
    survey.explore(Vec::new(), heard).await;
    if own.role == Role::Peer {
        survey.add_own_peer(own).await;
    }
    survey.fleet
}

pub async fn survey_cluster(group: &GroupSettings) -> Servers<Node> {
    let (access, mut nodes) = (node_access(group), Servers::default());
    let mut leads = group.nodes.clone();
    while !leads.is_empty() {
        let probe = |session| node::probe(session, Duty::FollowCluster);
        leads = nodes.visit(leads, &access, probe, Node::neighbours).await;
    }
    watch(&mut nodes, &access, false).await;
    nodes
}

fn node_access(group: &GroupSettings) -> Access {
    Access::new(Target::Node, &group.dialer, group.credentials.as_ref())
}

struct Survey {
    name: String,
    duty: Duty,
    nodes: Access,
    voters: Access,
    fleet: Fleet,
}

impl Survey {
    /// Visits these servers, and every server that one of them names.
    async fn explore(&mut self, mut nodes: Vec<Address>, mut voters: Vec<Address>) {
        while !(nodes.is_empty() && voters.is_empty()) {
            let (name, duty, fleet) = (self.name.clone(), self.duty, &mut self.fleet);
            let ask_node = move |session| node::probe(session, duty);
            let ask_voter = move |session| voter::probe(session, name.clone());
            (nodes, voters) = tokio::join!(
                fleet.nodes.visit(nodes, &self.nodes, ask_node, Node::neighbours),
                fleet.voters.visit(voters, &self.voters, ask_voter, |voter| voter.others.clone()),
            );
            let named = fleet.voters.usable().flat_map(|(_, voter)| voter.nodes());
            nodes.extend(named.filter(|address| fleet.nodes.is_new(address)));
        }
    }

    /// Returns the voters that were heard.
    async fn watch_nodes(&mut self) -> Vec<Address> {
        for (name, voter) in watch(&mut self.fleet.nodes, &self.nodes, true).await {
            if name == self.name {
                self.fleet.heard.insert(voter);
            } else {
                self.fleet.other_names.insert(name);
            }
        }
        self.fleet.heard.iter().cloned().collect()
    }

    /// A peer that runs has been found by now, unless it is alone or cannot reach the nodes.
    async fn add_own_peer(&mut self, own: &SentinelSettings) {
        let Some(ListenAddress::Tcp(listen)) = own.listen.as_ref().map(|port| &port.address) else {
            return;
        };
        let towards_nodes = self.fleet.nodes.usable().next().map(|(_, node)| node.our_ip);
        let ip = towards_nodes.filter(|_| listen.ip().is_unspecified()).unwrap_or(listen.ip());
        let socket = SocketAddr::new(ip, listen.port());
        let address = own.announce.clone().unwrap_or_else(|| socket.into());
        if self.fleet.voters.find(&address).is_some() || ip.is_unspecified() {
            return;
        }
        if self.voters.is_listening(&address).await {
            self.explore(Vec::new(), vec![address]).await;
        } else {
            self.fleet.future_peer = Some(ip);
        }
    }
}

/// Measures each master's write rate. With `for_hellos`, returns the group name and the voter of
/// each hello that passed meanwhile.
async fn watch(
    nodes: &mut Servers<Node>,
    access: &Access,
    for_hellos: bool,
) -> BTreeSet<(String, Address)> {
    let watches = nodes.usable().map(|(server, node)| {
        let (access, address, socket) = (access.clone(), server.address().clone(), node.socket);
        async move { node::watch(&access, &address.host, socket, for_hellos, HELLO_WINDOW).await }
    });
    let results = concurrently(watches.collect::<Vec<_>>()).await;
    let mut hellos = BTreeSet::new();
    for (node, watched) in nodes.usable_mut().zip(results) {
        let Ok(watched) = watched else { continue };
        node.bytes_per_second = watched.bytes_per_second;
        hellos.extend(watched.hellos);
    }
    hellos
}

/// Runs all of `work` at once, and returns the results in its order.
pub async fn concurrently<T: Send + 'static>(
    work: impl IntoIterator<Item = impl Future<Output = T> + Send + 'static>,
) -> Vec<T> {
    let numbered = work.into_iter().enumerate();
    let tasks: JoinSet<_> =
        numbered.map(|(place, task)| async move { (place, task.await) }).collect();
    let mut results = tasks.join_all().await;
    results.sort_by_key(|(place, _)| *place);
    results.into_iter().map(|(_, result)| result).collect()
}
