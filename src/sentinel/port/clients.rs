//! The connections to the Sentinel port, as `CLIENT` and `INFO` see them.

use std::collections::BTreeMap;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use tokio::sync::{Notify, watch};
use tokio::time::timeout_at;

use super::subscriptions::Subscriptions;
use crate::acl::DEFAULT_USER;
use crate::net::{Accepted, ListenAddress};
use crate::resp::Protocol;
use crate::sentinel::driver::lock;

/// The two ends of a connection.
pub struct Peer {
    pub address: String,
    pub local_address: String,
    descriptor: RawFd,
    is_unix: bool,
}

impl Peer {
    pub fn of(client: &Accepted, listener: &ListenAddress) -> Self {
        let (address, local_address) = match (client.addresses(), listener) {
            (Some((remote, local)), _) => (remote.to_string(), local.to_string()),
            (None, ListenAddress::Unix(path)) => {
                (format!("{}:0", path.display()), format!("{}:0", path.display()))
            }
            (None, ListenAddress::Tcp(socket)) => ("?:0".to_owned(), socket.to_string()),
        };
        let (descriptor, is_unix) = match client {
            Accepted::Tcp(stream, _) => (stream.as_raw_fd(), false),
            Accepted::Unix(stream) => (stream.as_raw_fd(), true),
        };
        Self { address, local_address, descriptor, is_unix }
    }
}

/// What a connection's commands have made of it. `RESET` puts back the default.
pub struct Profile {
    pub name: String,
    pub library: String,
    pub library_version: String,
    pub user: String,
    pub protocol: Protocol,
    pub subscriptions: Subscriptions,
    pub tracking: Option<Tracking>,
    pub refuses_eviction: bool,
    pub last_command: &'static str,
    pub active_at: Instant,
}

/// Remembered only to be shown: this port has no keys, so nothing is ever invalidated.
#[derive(Clone, Default)]
pub struct Tracking {
    pub modes: Vec<&'static str>,
    pub redirect: i64,
    pub prefixes: Vec<String>,
}

impl Default for Profile {
    fn default() -> Self {
        Self {
            name: String::new(),
            library: String::new(),
            library_version: String::new(),
            user: DEFAULT_USER.to_owned(),
            protocol: Protocol::default(),
            subscriptions: Subscriptions::default(),
            tracking: None,
            refuses_eviction: false,
            last_command: "NULL",
            active_at: Instant::now(),
        }
    }
}

pub struct Client {
    pub id: i64,
    pub peer: Peer,
    pub connected_at: Instant,
    profile: Mutex<Profile>,
    is_killed: AtomicBool,
    killed: Notify,
}

impl Client {
    pub fn profile(&self) -> MutexGuard<'_, Profile> {
        lock(&self.profile)
    }

    pub fn is_killed(&self) -> bool {
        self.is_killed.load(Ordering::Relaxed)
    }

    pub async fn killed(&self) {
        self.killed.notified().await;
    }

    /// One line of `CLIENT LIST`. Parsers expect the buffer sizes, which are not measured here.
    pub fn describe(&self) -> String {
        let Self { id, peer: Peer { address, local_address, descriptor, is_unix }, .. } = self;
        let profile = self.profile();
        let Profile { name, library, library_version, user, last_command, .. } = &*profile;
        let flags = [
            ('P', !profile.subscriptions.is_empty()),
            ('t', profile.tracking.is_some()),
            ('U', *is_unix),
            ('e', profile.refuses_eviction),
        ];
        let flags: String =
            flags.iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).collect();
        format!(
            "id={id} addr={address} laddr={local_address} fd={descriptor} name={name} age={} idle={} \
             flags={} db=0 sub={} psub={} ssub=0 multi=-1 qbuf=0 qbuf-free=0 argv-mem=0 multi-mem=0 \
             rbs=0 rbp=0 obl=0 oll=0 omem=0 tot-mem=0 events=r cmd={last_command} user={user} \
             redir={} resp={} lib-name={library} lib-ver={library_version}\n",
            self.connected_at.elapsed().as_secs(),
            profile.active_at.elapsed().as_secs(),
            if flags.is_empty() { "N" } else { &flags },
            profile.subscriptions.channels().count(),
            profile.subscriptions.patterns().count(),
            profile.tracking.as_ref().map_or(-1, |tracking| tracking.redirect),
            profile.protocol.pick(2, 3),
        )
    }
}

/// `CLIENT PAUSE`.
#[derive(Clone, Copy, Debug)]
pub struct Pause {
    pub until: Instant,
    /// Otherwise it holds only `PUBLISH`, the one write that this port has.
    pub holds_all: bool,
}

#[derive(Default)]
pub struct Clients {
    by_id: Mutex<BTreeMap<i64, Arc<Client>>>,
    ids_issued: Mutex<i64>,
    pause: watch::Sender<Option<Pause>>,
}

impl Clients {
    pub fn add(&self, peer: Peer) -> Arc<Client> {
        let mut issued = lock(&self.ids_issued);
        *issued += 1;
        let (profile, is_killed, killed) = Default::default();
        let (id, connected_at) = (*issued, Instant::now());
        let client = Arc::new(Client { id, peer, connected_at, profile, is_killed, killed });
        lock(&self.by_id).insert(id, Arc::clone(&client));
        client
    }

    pub fn ever_connected(&self) -> i64 {
        *lock(&self.ids_issued)
    }

    pub fn all(&self) -> Vec<Arc<Client>> {
        lock(&self.by_id).values().cloned().collect()
    }

    pub fn get(&self, id: i64) -> Option<Arc<Client>> {
        lock(&self.by_id).get(&id).cloned()
    }

    /// Its session closes after the command that it is running, if any.
    pub fn remove(&self, client: &Client) {
        lock(&self.by_id).remove(&client.id);
        client.is_killed.store(true, Ordering::Relaxed);
        client.killed.notify_one();
    }

    /// A pause that is in force is never shortened or narrowed by another.
    pub fn pause(&self, new: Pause) {
        let old = self.pause.borrow().filter(|old| old.until > Instant::now()).unwrap_or(new);
        let (until, holds_all) = (old.until.max(new.until), old.holds_all || new.holds_all);
        self.pause.send_replace(Some(Pause { until, holds_all }));
    }

    pub fn unpause(&self) {
        self.pause.send_replace(None);
    }

    pub async fn wait_out_pause(&self, is_write: bool) {
        let mut changes = self.pause.subscribe();
        loop {
            let pause = *changes.borrow_and_update();
            let holds =
                |pause: &Pause| (is_write || pause.holds_all) && pause.until > Instant::now();
            let Some(Pause { until, .. }) = pause.filter(holds) else { return };
            let _either_way_look_again = timeout_at(until.into(), changes.changed()).await;
        }
    }
}
