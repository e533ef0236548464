//! The servers found so far: each process once, under however many addresses it is known.

use std::net::{IpAddr, SocketAddr};

use super::concurrently;
use super::session::{Access, Session, Unusable};
use crate::net::Address;

/// Bounds what servers can send us to.
const MOST_ADDRESSES: usize = 2_000;
const MOST_SOCKETS_PER_NAME: usize = 16;

/// Facts that tell one process from another.
pub trait Identified {
    fn id(&self) -> &str;
}

pub struct Server<T> {
    /// Never empty. The first is the one that is shown.
    addresses: Vec<Address>,
    socket: Option<SocketAddr>,
    pub facts: Result<T, Unusable>,
}

impl<T> Server<T> {
    pub fn address(&self) -> &Address {
        &self.addresses[0]
    }

    pub fn is_at(&self, address: &Address) -> bool {
        self.addresses.contains(address)
    }

    /// An IP address stands for a host.
    pub fn host(&self) -> Option<IpAddr> {
        self.socket.map(|socket| socket.ip())
    }
}

pub struct Servers<T>(Vec<Server<T>>);

impl<T> Default for Servers<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Servers<T> {
    pub fn all(&self) -> impl Iterator<Item = &Server<T>> {
        self.0.iter()
    }

    /// Leaves out an address that failed, if its server answered under another.
    pub fn distinct(&self) -> impl Iterator<Item = &Server<T>> {
        self.0.iter().filter(|server| {
            server.facts.is_ok() || !self.usable().any(|(other, _)| other.socket == server.socket)
        })
    }

    pub fn usable(&self) -> impl Iterator<Item = (&Server<T>, &T)> {
        self.0.iter().filter_map(|server| Some((server, server.facts.as_ref().ok()?)))
    }

    pub(super) fn usable_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().filter_map(|server| server.facts.as_mut().ok())
    }

    pub fn find(&self, address: &Address) -> Option<&Server<T>> {
        let matches = self.0.iter().filter(|server| server.is_at(address));
        matches.min_by_key(|server| server.facts.is_err())
    }

    /// Whether a visit would go to `address`.
    pub(super) fn is_new(&self, address: &Address) -> bool {
        let known: usize = self.0.iter().map(|server| server.addresses.len()).sum();
        known < MOST_ADDRESSES && self.find(address).is_none()
    }
}

impl<T: Identified + Send + 'static> Servers<T> {
    /// Probes those of `addresses` that are new, all at once. Returns the `leads` that they give.
    pub(super) async fn visit<F>(
        &mut self,
        mut addresses: Vec<Address>,
        access: &Access,
        probe: impl Fn(Session) -> F + Clone + Send + Sync + 'static,
        leads: impl Fn(&T) -> Vec<Address>,
    ) -> Vec<Address>
    where
        F: Future<Output = Result<T, Unusable>> + Send + 'static,
    {
        addresses.sort();
        addresses.dedup();
        addresses.retain(|address| self.is_new(address));
        addresses.truncate(MOST_ADDRESSES);
        let visits = addresses.into_iter().map(|name| visit(name, access.clone(), probe.clone()));
        let mut found = Vec::new();
        for server in concurrently(visits.collect::<Vec<_>>()).await.into_iter().flatten() {
            found.extend(server.facts.iter().flat_map(&leads));
            self.add(server);
        }
        found
    }

    fn add(&mut self, new: Server<T>) {
        let is_same = |old: &&mut Server<T>| match (&old.facts, &new.facts) {
            (Ok(old), Ok(new)) => old.id() == new.id(),
            (Err(_), Err(_)) => old.socket.is_some() && old.socket == new.socket,
            // One spelling can fail where another works, as with the names in a certificate.
            _ => false,
        };
        match self.0.iter_mut().find(is_same) {
            Some(old) => old.addresses.extend(new.addresses),
            None => self.0.push(new),
        }
    }
}

/// A name with several addresses can lead to several servers. Those of its addresses at which
/// nothing answers are dropped if another does, as for `localhost` on a server without IPv6.
async fn visit<T: Send + 'static, F>(
    name: Address,
    access: Access,
    probe: impl Fn(Session) -> F + Clone + Send + Sync + 'static,
) -> Vec<Server<T>>
where
    F: Future<Output = Result<T, Unusable>> + Send + 'static,
{
    let sockets = match access.resolve(&name).await {
        Ok(sockets) => sockets,
        Err(why) => return vec![Server { addresses: vec![name], socket: None, facts: Err(why) }],
    };
    let attempts = sockets.into_iter().take(MOST_SOCKETS_PER_NAME).map(|socket| {
        let (name, access, probe) = (name.clone(), access.clone(), probe.clone());
        async move {
            let facts = async { probe(access.open(&name.host, socket).await?).await }.await;
            Server { addresses: vec![name, socket.into()], socket: Some(socket), facts }
        }
    });
    let mut servers = concurrently(attempts.collect::<Vec<_>>()).await;
    let answers = |server: &Server<T>| !matches!(server.facts, Err(Unusable::Unreachable(_)));
    if servers.iter().any(answers) {
        servers.retain(answers);
    } else {
        servers.truncate(1);
    }
    if servers.len() > 1 {
        // The name does not tell them apart.
        servers.iter_mut().for_each(|server| server.addresses.reverse());
    }
    servers
}
