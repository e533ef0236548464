//! The handle that the rest of the process holds.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use tokio::sync::mpsc;
use tokio::task::{JoinSet, spawn_blocking};

use super::driver::{Access, Group, Shared, Store, StoreError, lock};
use super::hooks;
use super::id::VoterId;
use super::port::{self, Editor, Port, PortRequest};
use super::storage::{ConfFile, StateFile};
use crate::config::{Config, GroupKind, GroupSettings};
use crate::net::Listener;
use crate::report::GroupStatus;
use crate::routing::Publisher;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot accept on the Sentinel port: {0}")]
    Listen(#[from] io::Error),
    #[error(transparent)]
    State(#[from] StoreError),
}

/// What ties a Sentinel to the process. A rehearsal has none of it.
pub struct Attachments {
    pub listeners: Vec<Arc<Listener>>,
    /// The `proxy.toml` or the `sentinel.conf`.
    pub config_path: PathBuf,
    pub conf: Option<Arc<ConfFile>>,
    pub requests: mpsc::Sender<PortRequest>,
}

#[derive(Clone)]
pub struct Sentinel {
    shared: Arc<Shared>,
    /// The port and the hooks.
    tasks: Arc<Mutex<JoinSet<()>>>,
    /// A group is given its master by a `monitor` line, so the monitor announces none.
    conf: Option<Arc<ConfFile>>,
}

impl Sentinel {
    pub async fn start(
        config: &Config,
        attachments: Option<Attachments>,
    ) -> Result<Self, StartError> {
        let conf = attachments.as_ref().and_then(|attached| attached.conf.clone());
        let (store, id) = open_store(conf.clone(), config.sentinel.state_file.clone()).await?;
        let flusher = store.as_ref().map(Store::flusher);
        let bound = attachments.as_ref().and_then(|attached| bound(&attached.listeners));
        let shared = Arc::new(Shared::new(id, bound, access(config), store));
        let mut tasks = JoinSet::new();
        if let Some(Attachments { listeners, config_path, conf, requests }) = attachments {
            let config_path = std::path::absolute(&config_path).unwrap_or(config_path);
            let directory = match &conf {
                Some(conf) => conf.read(|conf| conf.server.dir.clone()),
                None => config_path.with_file_name(""),
            };
            tasks.spawn(hooks::run(Arc::clone(&shared), directory));
            let editor = conf.zip(flusher).map(|(conf, flusher)| Editor::new(conf, flusher));
            let port = Port::new(Arc::clone(&shared), config_path, editor, requests);
            tasks.spawn(port::serve(&listeners, port)?);
        }
        Ok(Self { shared, tasks: Arc::new(Mutex::new(tasks)), conf })
    }

    pub fn add_group(&self, settings: Arc<GroupSettings>, publisher: Publisher) {
        self.remove_group(&settings.name);
        self.configure_hooks(&settings);
        let name = settings.name.clone();
        if let Some(group) = Group::start(Arc::clone(&self.shared), settings, publisher) {
            lock(&self.shared.groups).push(group);
        }
        let monitored = self.conf.as_ref().and_then(|file| {
            file.read(|conf| {
                conf.master(&name).map(|m| format!("{} quorum {}", m.describe(), m.quorum()))
            })
        });
        if let Some(payload) = monitored {
            self.shared.events.publish(&name, "+monitor", &payload);
        }
    }

    pub fn update_group(&self, settings: Arc<GroupSettings>) {
        self.configure_hooks(&settings);
        if let Some(group) = self.shared.group(&settings.name) {
            group.reconfigure(Some(settings));
        }
    }

    fn configure_hooks(&self, settings: &GroupSettings) {
        if let GroupKind::Master(master) = &settings.kind {
            self.shared.events.hooks().configure(&settings.name, master.hooks.clone());
        }
    }

    /// Its votes stay in the state file, in case it comes back.
    pub fn remove_group(&self, name: &str) {
        self.shared.events.hooks().remove(name);
        let mut groups = lock(&self.shared.groups);
        groups.extract_if(.., |group| group.name == name).for_each(|group| group.stop());
    }

    /// Applies credentials, certificates and the announced address. The role, the port and the
    /// state file need a restart.
    pub fn update_settings(&self, config: &Config) {
        self.shared.access.store(Arc::new(access(config)));
        self.shared.all_groups().iter().for_each(|group| group.reconfigure(None));
    }

    pub async fn status(&self) -> Vec<GroupStatus> {
        let unix_time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let status =
            |group: &Arc<Group>| group.read(|monitor| monitor.status(Instant::now(), unix_time));
        self.shared.all_groups().iter().map(status).collect()
    }

    /// Whether this process is in the middle of a failover that it began.
    pub fn is_leading(&self) -> bool {
        let groups = self.shared.all_groups();
        groups.iter().any(|group| group.read(|monitor| monitor.summary().is_leading))
    }

    /// Waits until it leads no failover, or until `deadline`.
    pub async fn finish_leading(&self, deadline: Instant) {
        const POLL: Duration = Duration::from_millis(10);
        while self.is_leading() && Instant::now() < deadline {
            tokio::time::sleep(POLL).await;
        }
    }

    /// Closes the Sentinel port and releases the state file, for a new process to take over.
    /// Routes are still followed, as by an observer, until [`Self::stop`].
    pub async fn retire(&self) {
        // Hooks that have just been queued get their turn to start.
        tokio::task::yield_now().await;
        let mut tasks = std::mem::take(&mut *lock(&self.tasks));
        tasks.shutdown().await;
        let store = self.shared.retire();
        for group in self.shared.all_groups() {
            self.shared.events.hooks().remove(&group.name);
            group.reconfigure(None);
        }
        if let Some(store) = store {
            store.close().await;
        }
    }

    pub async fn stop(&self) {
        self.retire().await;
        lock(&self.shared.groups).drain(..).for_each(|group| group.stop());
    }
}

fn access(config: &Config) -> Access {
    Access {
        settings: config.sentinel.clone(),
        protected_mode: config.sentinel.port.protected_mode,
        handshake_timeout: config.limits.handshake_timeout,
    }
}

async fn open_store(
    conf: Option<Arc<ConfFile>>,
    state_file: Option<PathBuf>,
) -> Result<(Option<Store>, VoterId), StoreError> {
    const NO_PANIC: &str = "a panic ends the process";
    if let Some(conf) = conf {
        let opening = Arc::clone(&conf);
        let id = spawn_blocking(move || opening.open()).await.expect(NO_PANIC)?;
        return Ok((Some(Store::new(conf)), id));
    }
    let Some(path) = state_file else {
        return Ok((None, VoterId::random(&mut fastrand::Rng::new())));
    };
    let file = spawn_blocking(move || StateFile::open(&path)).await.expect(NO_PANIC)?;
    let id = file.id();
    Ok((Some(Store::new(Arc::new(file))), id))
}

/// The address to announce. Of several on one port, each link's own end is the one that works.
fn bound(listeners: &[Arc<Listener>]) -> Option<SocketAddr> {
    let mut sockets = listeners.iter().filter_map(|at| at.socket.local_addr().ok()?.as_socket());
    let first = sockets.next()?;
    let has_rival = sockets.any(|other| other.port() == first.port() && !other.ip().is_loopback());
    Some(if has_rival { (Ipv4Addr::UNSPECIFIED, first.port()).into() } else { first })
}
