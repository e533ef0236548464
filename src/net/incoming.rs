//! Accepts connections on the control plane's runtime.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};

use super::{ListenAddress, Listener};

pub const ACCEPT_BACK_OFF: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub enum Incoming {
    Tcp(TcpListener),
    Unix(UnixListener),
}

#[derive(Debug)]
pub enum Accepted {
    /// With the peer's address, in which an IPv4 address is never mapped to IPv6.
    Tcp(TcpStream, SocketAddr),
    Unix(UnixStream),
}

impl Incoming {
    pub fn on(listener: &Listener) -> io::Result<Self> {
        let socket = listener.socket.try_clone()?;
        match listener.address {
            ListenAddress::Tcp(_) => TcpListener::from_std(socket.into()).map(Self::Tcp),
            ListenAddress::Unix(_) => UnixListener::from_std(socket.into()).map(Self::Unix),
        }
    }

    /// The next connection. While accepting fails, as without descriptors, clients wait in the backlog.
    pub async fn next(&self, port: &str) -> Accepted {
        loop {
            match self.accept().await {
                Ok(accepted) => return accepted,
                Err(error) => tracing::warn!("cannot accept on the {port} port: {error}"),
            }
            tokio::time::sleep(ACCEPT_BACK_OFF).await;
        }
    }

    pub async fn accept(&self) -> io::Result<Accepted> {
        match self {
            Self::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                Ok(Accepted::Tcp(stream, canonical(peer)))
            }
            Self::Unix(listener) => Ok(Accepted::Unix(listener.accept().await?.0)),
        }
    }
}

impl Accepted {
    /// Whether protected mode applies to it.
    pub fn is_remote(&self) -> bool {
        matches!(self, Self::Tcp(_, peer) if !peer.ip().is_loopback())
    }

    /// The peer's address and ours, unless it came over a Unix socket.
    pub fn addresses(&self) -> Option<(SocketAddr, SocketAddr)> {
        let Self::Tcp(stream, peer) = self else { return None };
        Some((*peer, canonical(stream.local_addr().ok()?)))
    }
}

/// The address with an IPv4 host never mapped to IPv6.
pub fn canonical(socket: SocketAddr) -> SocketAddr {
    SocketAddr::new(socket.ip().to_canonical(), socket.port())
}
