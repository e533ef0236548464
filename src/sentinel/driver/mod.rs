//! Connects the monitors to sockets, the clock and the disk.

mod group;
mod link;
mod resolver;
mod trunk;
mod wire;

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;

pub use self::group::Group;
use self::resolver::Resolver;
use self::trunk::Trunks;
use super::events::Events;
use super::id::VoterId;
use super::monitor::{Announce, Identity};
pub use super::storage::{Store, StoreError};
use crate::config::{Role, SentinelSettings};

/// The settings that a reload can change.
pub struct Access {
    pub settings: SentinelSettings,
    pub protected_mode: bool,
    pub handshake_timeout: Duration,
}

/// What all groups and the Sentinel port have in common. They run on one thread, and hold no
/// lock while they wait, so no lock is ever contended.
pub struct Shared {
    pub id: VoterId,
    pub bound: Option<SocketAddr>,
    pub access: ArcSwap<Access>,
    pub groups: Mutex<Vec<Arc<Group>>>,
    pub events: Events,
    store: Mutex<Option<Store>>,
    resolver: Resolver,
    trunks: Trunks,
    is_retired: AtomicBool,
}

impl Shared {
    pub fn new(
        id: VoterId,
        bound: Option<SocketAddr>,
        access: Access,
        store: Option<Store>,
    ) -> Self {
        Self {
            id,
            bound,
            access: ArcSwap::from_pointee(access),
            groups: Mutex::default(),
            events: Events::default(),
            store: Mutex::new(store),
            resolver: Resolver::default(),
            trunks: Trunks::default(),
            is_retired: AtomicBool::new(false),
        }
    }

    pub fn group(&self, name: &str) -> Option<Arc<Group>> {
        lock(&self.groups).iter().find(|group| group.name == name).cloned()
    }

    pub fn all_groups(&self) -> Vec<Arc<Group>> {
        lock(&self.groups).clone()
    }

    /// Makes this process an observer for good, and gives up the state file.
    pub fn retire(&self) -> Option<Store> {
        self.is_retired.store(true, Ordering::Relaxed);
        lock(&self.store).take()
    }

    /// `resolved`: what the announced host name leads to.
    fn identity(&self, resolved: Option<IpAddr>) -> Identity {
        let settings = &self.access.load().settings;
        let votes = settings.role == Role::Peer && !self.is_retired.load(Ordering::Relaxed);
        let announce = match &settings.announce {
            Some(address) => {
                Some(Announce { host: Some(address.host.clone()), resolved, port: address.port })
            }
            None => self.bound.map(|bound| Announce {
                host: (!bound.ip().is_unspecified()).then(|| bound.ip().to_string()),
                resolved: None,
                port: settings.announce_port.unwrap_or(bound.port()),
            }),
        };
        Identity { id: self.id, announce: announce.filter(|_| votes) }
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
