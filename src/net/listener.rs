//! Listening sockets.

use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use socket2::{SockAddr, Socket, Type};

use super::ListenAddress;

/// The kernel lowers it to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

pub type ServerTls = Arc<rustls::ServerConfig>;

/// A bound, listening, non-blocking socket. Whoever accepts on it takes a duplicate.
#[derive(Debug)]
pub struct Listener {
    pub address: ListenAddress,
    pub socket: Socket,
}

impl Listener {
    /// Never shares a port: that would split clients between two unrelated processes.
    /// With `takes_ipv4`, an IPv6 socket serves both families.
    pub fn bind(address: &ListenAddress, takes_ipv4: bool) -> io::Result<Self> {
        let target = match address {
            ListenAddress::Tcp(socket) => SockAddr::from(*socket),
            ListenAddress::Unix(path) => {
                remove_if_stale(path)?;
                SockAddr::unix(path)?
            }
        };
        let socket = Socket::new(target.domain(), Type::STREAM, None)?;
        if !target.is_unix() {
            socket.set_reuse_address(true)?;
        }
        if target.is_ipv6() {
            socket.set_only_v6(!takes_ipv4)?;
        }
        socket.bind(&target)?;
        socket.listen(BACKLOG)?;
        socket.set_nonblocking(true)?;
        Ok(Self { address: address.clone(), socket })
    }
}

/// Removes the socket file of a process that was killed, and nothing else.
fn remove_if_stale(path: &Path) -> io::Result<()> {
    let Ok(metadata) = fs::symlink_metadata(path) else { return Ok(()) };
    if !metadata.file_type().is_socket() {
        return Err(io::Error::other("a file that is not a socket has this path"));
    }
    let probe = Socket::new(socket2::Domain::UNIX, Type::STREAM, None)?;
    probe.set_nonblocking(true)?;
    match probe.connect(&SockAddr::unix(path)?) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path),
        _ => Ok(()),
    }
}
