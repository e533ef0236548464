//! What `CLIENT INFO` tells of a client, beyond its state.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use crate::frontend::worker::Share;

#[derive(Clone, Debug)]
pub enum Peer {
    Tcp(SocketAddr),
    /// With the path that it connected to.
    Unix(Arc<str>),
}

#[derive(Debug)]
pub struct Identity {
    pub id: u64,
    /// How many came through the same listener before it.
    pub turn: u64,
    pub peer: Peer,
    pub connected: Instant,
    pub names: Names,
    /// Its place under `max-clients`.
    pub _permit: Share,
}

#[derive(Debug, Default)]
pub struct Names {
    pub name: Box<[u8]>,
    pub library_name: Box<[u8]>,
    pub library_version: Box<[u8]>,
}

impl std::fmt::Display for Peer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "{path}:0"),
        }
    }
}
