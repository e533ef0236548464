//! What a [`Stream`] runs on, and who reports its readiness: the system, or in tests a network in
//! memory.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use rustix::buffer::spare_capacity;
use rustix::net::{RecvFlags, SendFlags};
use socket2::{Socket, TcpKeepalive};

#[cfg(test)]
use super::memory;
use super::{Dialer, Stream};

/// What an edge-triggered event says of a stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Readiness {
    pub readable: bool,
    pub writable: bool,
    /// The peer has closed its side, though bytes may still wait to be read.
    pub closed: bool,
}

impl From<&mio::event::Event> for Readiness {
    #[inline]
    fn from(event: &mio::event::Event) -> Self {
        let closed = event.is_read_closed() || event.is_error();
        Self { readable: event.is_readable(), writable: event.is_writable(), closed }
    }
}

#[derive(Debug)]
pub enum Transport {
    Socket(Socket),
    #[cfg(test)]
    Memory(memory::Endpoint),
}

impl Transport {
    /// Appends to `bytes`, within its capacity.
    #[inline]
    pub(super) fn receive(&mut self, bytes: &mut Vec<u8>) -> io::Result<usize> {
        match self {
            Self::Socket(socket) => {
                Ok(rustix::net::recv(socket, spare_capacity(bytes), RecvFlags::empty())?.0)
            }
            #[cfg(test)]
            Self::Memory(wire) => wire.receive(bytes),
        }
    }

    pub(super) fn close_sending_side(&self) {
        match self {
            Self::Socket(socket) => drop(socket.shutdown(Shutdown::Write)),
            #[cfg(test)]
            Self::Memory(wire) => wire.close_sending_side(),
        }
    }

    fn socket(&self) -> Option<&Socket> {
        match self {
            Self::Socket(socket) => Some(socket),
            #[cfg(test)]
            Self::Memory(_) => None,
        }
    }

    pub fn descriptor(&self) -> RawFd {
        self.socket().map_or(-1, AsRawFd::as_raw_fd)
    }

    /// `None` for a Unix socket.
    pub fn local_address(&self) -> Option<SocketAddr> {
        self.socket()?.local_addr().ok()?.as_socket().map(super::canonical)
    }
}

impl Read for Transport {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.socket().ok_or(io::ErrorKind::Unsupported)?.read(bytes)
    }
}

impl Write for Transport {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            // The runtime ignores SIGPIPE, so no flag is needed.
            Self::Socket(socket) => Ok(rustix::net::send(socket, bytes, SendFlags::empty())?),
            #[cfg(test)]
            Self::Memory(wire) => wire.send(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Sets the options of every connection. Those accepted from a listener inherit its options.
pub fn tune(socket: &Socket) {
    // Both fail on a Unix socket, which needs neither.
    let _ = socket.set_tcp_nodelay(true);
    let _ = socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(120)));
}

#[derive(Clone, Debug)]
pub enum Poller {
    System(Arc<Registry>),
    #[cfg(test)]
    Memory(memory::Network),
}

impl Poller {
    /// Starts to connect to `remote`, which `host` resolved to.
    pub fn connect(
        &self,
        dialer: &Dialer,
        host: &str,
        remote: SocketAddr,
        token: Token,
    ) -> io::Result<Stream> {
        let transport = match self {
            Self::System(_) => {
                let stream = std::net::TcpStream::from(mio::net::TcpStream::connect(remote)?);
                let socket = Socket::from(stream);
                // A request that was given up must not arrive when a cut heals, after later ones.
                socket.set_linger(Some(Duration::ZERO))?;
                tune(&socket);
                Transport::Socket(socket)
            }
            #[cfg(test)]
            Self::Memory(network) => Transport::Memory(network.dial(remote)),
        };
        let stream = Stream::outgoing(transport, dialer, host)?;
        self.watch(&stream, token)?;
        Ok(stream)
    }

    pub fn watch(&self, stream: &Stream, token: Token) -> io::Result<()> {
        match self {
            Self::System(registry) => {
                let interest = Interest::READABLE | Interest::WRITABLE;
                registry.register(&mut SourceFd(&stream.transport().descriptor()), token, interest)
            }
            #[cfg(test)]
            Self::Memory(_) => memory::watch(stream.transport(), Some(token)),
        }
    }

    /// What arrives from now on wakes nobody.
    pub fn unwatch(&self, stream: &Stream) -> io::Result<()> {
        match self {
            Self::System(registry) => {
                registry.deregister(&mut SourceFd(&stream.transport().descriptor()))
            }
            #[cfg(test)]
            Self::Memory(_) => memory::watch(stream.transport(), None),
        }
    }
}
