//! Accepts connections on one listener. One worker does that, and deals them out in turn.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Instant;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use rustix::io::Errno;
use rustix::net::{SocketFlags, acceptfrom_with};
use socket2::Socket;
use tracing::{error, warn};

use super::group::Group;
use super::mailbox::NewClient;
use super::tally::Tally;
use crate::frontend::client::Peer;
use crate::net::{self, ACCEPT_BACK_OFF, Listener, ServerTls, Stream, Transport};

const MAX_CLIENTS: &[u8] = b"-ERR max number of clients reached\r\n";

/// A listener, and the terms on which it takes clients.
#[derive(Clone, Debug)]
pub struct Entrance {
    pub listener: Arc<Listener>,
    pub tls: Option<ServerTls>,
    pub reads_replicas: bool,
    pub protected_mode: bool,
    /// The clients of all groups.
    pub permits: Tally,
    pub max_clients: usize,
}

pub struct Acceptor {
    entrance: Entrance,
    registry: Arc<Registry>,
    accepted: u64,
    /// When to try next. `None` until the listener has an event.
    due_at: Option<Instant>,
}

impl Acceptor {
    pub fn new(entrance: Entrance, registry: Arc<Registry>, token: Token) -> io::Result<Self> {
        net::tune(&entrance.listener.socket);
        registry.register(
            &mut SourceFd(&entrance.listener.socket.as_raw_fd()),
            token,
            Interest::READABLE,
        )?;
        Ok(Self { entrance, registry, accepted: 0, due_at: None })
    }

    pub fn note_event(&mut self, now: Instant) {
        self.due_at.get_or_insert(now);
    }

    pub fn due_at(&self) -> Option<Instant> {
        self.due_at
    }

    pub fn next(&mut self, group: &Group, now: Instant) -> Option<NewClient> {
        while self.due_at.is_some_and(|due_at| now >= due_at) {
            let listener = &self.entrance.listener;
            let error = match acceptfrom_with(
                &listener.socket,
                SocketFlags::NONBLOCK | SocketFlags::CLOEXEC,
            ) {
                Ok((socket, peer)) => {
                    let peer =
                        peer.and_then(|peer| SocketAddr::try_from(peer).ok()).map(net::canonical);
                    match self.welcome(group, socket.into(), peer) {
                        Ok(Some(client)) => return Some(client),
                        Ok(None) => continue,
                        Err(error) => error,
                    }
                }
                Err(Errno::CONNABORTED | Errno::INTR) => continue,
                Err(Errno::WOULDBLOCK) => {
                    self.due_at = None;
                    break;
                }
                Err(error) => error.into(),
            };
            let (master, listen) = (&group.name, &self.entrance.listener.address);
            error!(master, %listen, %error, "cannot accept connections; clients wait in the backlog");
            self.due_at = Some(now + ACCEPT_BACK_OFF);
        }
        None
    }

    fn welcome(
        &mut self,
        group: &Group,
        socket: Socket,
        peer: Option<SocketAddr>,
    ) -> io::Result<Option<NewClient>> {
        let Entrance { listener, tls, reads_replicas, protected_mode, permits, max_clients } =
            &self.entrance;
        if permits.total() >= *max_clients {
            warn!(
                master = group.name,
                limit = max_clients,
                "refused a client: 'max-clients' reached"
            );
            group.note_refused_client();
            if tls.is_none() {
                let _ = socket.send(MAX_CLIENTS);
            }
            return Ok(None);
        }
        let path = || Peer::Unix(listener.address.to_string().trim_start_matches("unix:").into());
        self.accepted += 1;
        Ok(Some(NewClient {
            id: group.next_client_id(),
            turn: self.accepted - 1,
            peer: peer.map_or_else(path, Peer::Tcp),
            stream: Stream::incoming(Transport::Socket(socket), tls.as_ref())?,
            reads_replicas: *reads_replicas,
            is_unvetted: *protected_mode && peer.is_some_and(|peer| !peer.ip().is_loopback()),
            permit: permits.share(1),
        }))
    }
}

impl Drop for Acceptor {
    /// The socket outlives us, and would go on waking the worker.
    fn drop(&mut self) {
        let _ = self.registry.deregister(&mut SourceFd(&self.entrance.listener.socket.as_raw_fd()));
    }
}
