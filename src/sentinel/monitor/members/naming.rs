//! The addresses of one node: the one that we dial, the one that the fleet uses, and the rest.

use std::net::SocketAddr;

use super::Endpoint;
use crate::net::Address;
use crate::sentinel::monitor::messages::Destination;

const MOST_ALIASES: usize = 8;

/// Who uses an address. The later kinds are the better ones to give out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// Only our configuration. It is a way in, and may mean something else on another host.
    Seed,
    /// A replica, for its master.
    Upstream,
    /// The master, for a replica; or a voter.
    Listing,
}

/// Each method's `dialled` is the node's endpoint.
#[derive(Debug)]
pub struct Naming {
    /// Who uses the address that we dial.
    source: Source,
    /// We dial a host name, and the fleet uses the IP address that it leads to.
    is_known_by_ip: bool,
    /// Other addresses at which the same process answered.
    aliases: Vec<(Address, Source)>,
    /// Where its latest answer came from.
    answered_from: Option<SocketAddr>,
}

impl Naming {
    pub fn new(source: Source) -> Self {
        Self { source, is_known_by_ip: false, aliases: Vec::new(), answered_from: None }
    }

    pub fn source(&self) -> Source {
        self.source
    }

    pub fn fleet_address(&self, dialled: &Endpoint) -> Address {
        let by_ip = dialled.socket().filter(|_| self.is_known_by_ip);
        by_ip.map_or_else(|| dialled.address().clone(), Address::from)
    }

    /// One that others may mean it by. A seed that merely led here is none.
    pub fn has_alias(&self, host: &str, port: u16) -> bool {
        self.aliases.iter().any(|(alias, source)| {
            *source != Source::Seed && alias.port == port && alias.host == host
        })
    }

    pub fn was_reached_by(&self, seed: &Address) -> bool {
        self.aliases.iter().any(|(alias, _)| alias == seed)
    }

    /// `source` uses `address` for this node.
    pub fn note_use(&mut self, dialled: &Endpoint, address: &Address, source: Source) {
        let is_dialled = address == dialled.address();
        let is_name_unused = self.source == Source::Seed || self.is_known_by_ip;
        let is_its_ip = is_name_unused && dialled.is_at(&address.host, address.port);
        if source != Source::Seed && (is_dialled || is_its_ip) {
            (self.source, self.is_known_by_ip) = (self.source.max(source), !is_dialled);
        }
    }

    pub fn on_answer(&mut self, dialled: &Endpoint) {
        self.answered_from = dialled.socket();
    }

    /// An IP address that it had before may be another node's now.
    pub fn on_new_run(&mut self) {
        self.aliases.retain(|(alias, source)| alias.literal().is_none() || *source == Source::Seed);
    }

    /// Of two addresses of one process, the one with more merit is dialled from then on.
    pub fn merit(&self, dialled: &Endpoint, other: &Endpoint) -> impl Ord + use<> {
        let is_name = dialled.address().literal().is_none();
        // A name can follow its node to a new IP address.
        let is_name_for_other = is_name && dialled.socket() == other.socket();
        let (is_used, is_public) = (self.source != Source::Seed, !dialled.is_loopback());
        (is_name_for_other, is_used, is_public, self.source, is_name, dialled.is_live())
    }

    /// `twin`, which was dialled at `given_up`, has turned out to be the same process.
    pub fn absorb(&mut self, dialled: &Endpoint, mut twin: Self, given_up: &Endpoint) {
        let other = twin.fleet_address(given_up);
        self.note_use(dialled, &other, twin.source);
        twin.aliases.push((other, twin.source));
        if twin.is_known_by_ip {
            twin.aliases.push((given_up.address().clone(), Source::Seed));
        }
        twin.aliases.retain(|(alias, _)| {
            !dialled.is_at(&alias.host, alias.port) && !self.has_alias(&alias.host, alias.port)
        });
        self.aliases.splice(..0, twin.aliases);
        self.aliases.truncate(MOST_ALIASES);
    }

    /// The dialled address now leads to other processes too. Returns one that led only here.
    pub fn fall_back(&mut self, dialled: &Endpoint) -> Option<Destination> {
        let alias = self.aliases.iter().position(|(_, source)| *source != Source::Seed);
        let destination = if let Some((alias, source)) = alias.map(|at| self.aliases.remove(at)) {
            self.source = source;
            alias.into()
        } else {
            let name = Some(dialled.address()).filter(|address| address.literal().is_none())?;
            Destination {
                address: self.answered_from?.into(),
                server_name: Some(name.host.clone()),
            }
        };
        self.is_known_by_ip = false;
        Some(destination)
    }
}
