//! The listening sockets that this process holds, bound or inherited.

use std::collections::HashMap;
use std::future::poll_fn;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};
use std::{fs, io};

use tokio::net::{UnixListener, UnixStream};
use tokio::time::sleep;

use super::handover::{self, Answer, Channel, Request};
use crate::config::SentinelSettings;
use crate::net::{ListenAddress, Listener};

/// A process that was just told to stop needs a moment to close its ports.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(20);

#[derive(Debug, thiserror::Error)]
pub enum BindError {
    #[error(
        "cannot listen on {0}: the address is already in use by another proxy. Choose another \
         address, or replace that proxy with --take-over, as the same user"
    )]
    HeldByProxy(ListenAddress),
    #[error(
        "cannot listen on {0} while {1} is open. To change the host and keep the port, stop the proxy and start it again"
    )]
    Overlap(ListenAddress, ListenAddress),
    #[error("cannot listen on {0}: {1}")]
    Other(ListenAddress, io::Error),
}

struct Port {
    listener: Arc<Listener>,
    door: Option<UnixListener>,
    /// Whether another process serves the same socket, so that its file is not ours to remove.
    shared: bool,
}

impl Drop for Port {
    fn drop(&mut self) {
        if let (ListenAddress::Unix(path), false) = (&self.listener.address, self.shared) {
            let _gone_already = fs::remove_file(path);
        }
    }
}

pub struct Ports {
    held: HashMap<ListenAddress, Port>,
    /// The addresses at which `[::]` stands for IPv6 alone, so that `0.0.0.0` can be bound too.
    single_family: Vec<ListenAddress>,
}

impl Ports {
    pub fn new(settings: &SentinelSettings) -> Self {
        let apart = settings.listeners().filter(|_| settings.port.keeps_families_apart);
        Self { held: HashMap::new(), single_family: apart.map(|at| at.address.clone()).collect() }
    }

    pub fn get(&self, address: &ListenAddress) -> Option<Arc<Listener>> {
        self.held.get(address).map(|port| Arc::clone(&port.listener))
    }

    /// Binds `address`, unless we hold it already.
    pub fn bind(&mut self, address: &ListenAddress) -> Result<(), BindError> {
        if self.held.contains_key(address) {
            return Ok(());
        }
        let is_single_family = self.single_family.contains(address);
        let overlapping = self.held.keys().find(|held| held.overlaps(address));
        if let Some(held) = overlapping.filter(|_| !is_single_family) {
            return Err(BindError::Overlap(address.clone(), held.clone()));
        }
        let listener = Listener::bind(address, !is_single_family)
            .map_err(|error| BindError::Other(address.clone(), error))?;
        let door = handover::open_door(address).inspect_err(|error| {
            tracing::warn!("--take-over will not work for {address}: {error}")
        });
        self.insert(listener, door.ok(), false);
        Ok(())
    }

    /// Lets go of every port that `keep` does not name.
    pub fn retain(&mut self, keep: impl Fn(&ListenAddress) -> bool) {
        self.held.retain(|address, _| keep(address));
    }

    /// The descriptors to send to a successor.
    pub fn descriptors(&self, wanted: &str) -> Vec<BorrowedFd<'_>> {
        let port = self.held.values().find(|port| port.listener.address.to_string() == wanted);
        let pair =
            port.and_then(|port| Some([port.listener.socket.as_fd(), port.door.as_ref()?.as_fd()]));
        pair.into_iter().flatten().collect()
    }

    pub fn set_shared(&mut self, shared: bool) {
        self.held.values_mut().for_each(|port| port.shared = shared);
    }

    /// Waits for a successor at any door.
    pub async fn next_visitor(&self) -> io::Result<UnixStream> {
        poll_fn(|context| {
            let doors = self.held.values().filter_map(|port| port.door.as_ref());
            let visitor = doors.map(|door| door.poll_accept(context)).find(Poll::is_ready);
            visitor.unwrap_or(Poll::Pending).map_ok(|(stream, _)| stream)
        })
        .await
    }

    fn insert(&mut self, listener: Listener, door: Option<UnixListener>, shared: bool) {
        self.held
            .insert(listener.address.clone(), Port { listener: listener.into(), door, shared });
    }
}

/// Gathers the ports of a starting process.
pub struct Succession {
    pub ports: Ports,
    /// The one process whose ports we took.
    pub predecessor: Option<Channel>,
}

impl Succession {
    /// Binds `address`, or inherits it. Only with `take_over` is a serving process disturbed.
    pub async fn acquire(
        &mut self,
        address: &ListenAddress,
        take_over: bool,
    ) -> Result<(), BindError> {
        let deadline = Instant::now() + RELEASE_TIMEOUT;
        loop {
            match self.try_acquire(address, take_over).await {
                Err(error) if error.is_in_use() && Instant::now() < deadline => {
                    sleep(RETRY_PAUSE).await;
                }
                result => return result,
            }
        }
    }

    pub async fn try_acquire(
        &mut self,
        address: &ListenAddress,
        take_over: bool,
    ) -> Result<(), BindError> {
        let in_use = match self.ports.bind(address) {
            Err(error) if error.is_in_use() => error,
            result => return result,
        };
        let request = |take_over| Request::Port { address: address.to_string(), take_over };
        let pair =
            |answer: io::Result<Answer>| <[OwnedFd; 2]>::try_from(answer.ok()?.descriptors).ok();
        let [socket, door] = match &mut self.predecessor {
            Some(channel) => pair(channel.ask(&request(true)).await).ok_or(in_use)?,
            None => {
                let mut channel = Channel::knock(address).await.map_err(|_| in_use)?;
                let inherited = pair(channel.ask(&request(take_over)).await);
                let inherited = inherited.ok_or_else(|| BindError::HeldByProxy(address.clone()))?;
                self.predecessor = Some(channel);
                inherited
            }
        };
        let door = UnixListener::from_std(door.into())
            .map_err(|error| BindError::Other(address.clone(), error))?;
        let listener = Listener { address: address.clone(), socket: socket.into() };
        self.ports.insert(listener, Some(door), true);
        Ok(())
    }
}

impl BindError {
    fn is_in_use(&self) -> bool {
        match self {
            Self::HeldByProxy(_) => true,
            Self::Overlap(..) => false,
            Self::Other(_, error) => error.kind() == io::ErrorKind::AddrInUse,
        }
    }
}
