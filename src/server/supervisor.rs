//! The life of the process: start, serve, drain.

use std::cell::Cell;
use std::os::unix::fs::PermissionsExt;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Instant, SystemTime};
use std::{fs, io};

use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::sleep;
use tracing::{info, warn};

use super::descriptors;
use super::handover::{Channel, Request};
use super::launch::Signals;
use super::log::Log;
use super::ports::{BindError, Ports, Succession};
use super::secret_watch::SecretWatch;
use super::source::Source;
use super::succession::{self, Visit};
use crate::admin::{self, Group, Watched};
use crate::cluster::Follower;
use crate::config::{Config, GroupKind, GroupSettings, Listen};
use crate::frontend::{Service, Workers};
use crate::net::{ACCEPT_BACK_OFF, ListenAddress};
use crate::routing;
use crate::sentinel::{self, Attachments, PortRequest, Sentinel};

#[derive(Debug, thiserror::Error)]
pub(super) enum StartError {
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    Sentinel(#[from] sentinel::StartError),
    #[error("will not take over, and the running proxy is untouched: {0}")]
    Unfit(#[from] succession::Unfit),
    #[error("cannot start: {0}")]
    Io(#[from] io::Error),
}

pub(super) struct Supervisor {
    pub source: Source,
    pub secret_watch: SecretWatch,
    /// The settings in force.
    pub config: Config,
    pub log: Rc<Log>,
    pub ports: Ports,
    pub watched: Rc<Watched>,
    pub admin: Option<JoinHandle<()>>,
    pub drain: Option<JoinHandle<()>>,
}

impl Supervisor {
    pub async fn start(
        source: Source,
        config: Config,
        take_over: bool,
        log: Rc<Log>,
        requests: mpsc::Sender<PortRequest>,
    ) -> Result<Self, StartError> {
        let Succession { mut ports, mut predecessor } = acquire(&config, take_over).await?;
        let workers = Workers::start(config.threads)?;
        if let Some(predecessor) = &mut predecessor {
            if take_over {
                succession::rehearse(&config, predecessor).await?;
            }
            info!("taking over from a running proxy");
            // If it has exited meanwhile, so much the better.
            let _ = predecessor.ask(&Request::Retire).await;
        }
        if let Source::Conf(conf) = &source {
            conf.catch_up();
        }
        let attachments = Attachments {
            listeners: config
                .sentinel
                .listeners()
                .filter_map(|at| ports.get(&at.address))
                .collect(),
            config_path: source.path(),
            conf: source.conf_file(),
            requests,
        };
        let (groups, sentinel) = start_control_plane(&config, Some(attachments)).await?;
        config.groups.iter().for_each(log_listening);
        if predecessor.is_some() {
            succession::await_routes(&groups).await;
        }
        ports.set_shared(false);
        let watched = Rc::new(Watched {
            workers,
            sentinel,
            groups: groups.into(),
            role: config.sentinel.role.into(),
            started: SystemTime::now(),
            draining: Cell::new(false),
            limits: config.limits.into(),
            reload_error: Default::default(),
            restart_needed: Default::default(),
        });
        let secret_watch = SecretWatch::start(source.secret_files().clone());
        let mut this =
            Self { source, secret_watch, config, log, ports, watched, admin: None, drain: None };
        this.serve_groups();
        spawn_local(admin::log_problems(Rc::downgrade(&this.watched)));
        if let Some(predecessor) = &mut predecessor {
            succession::await_workers(&this.watched).await;
            let _ = predecessor.ask(&Request::Drain).await;
        }
        if let Some(listener) =
            this.ports.get(&this.config.admin.listen).filter(|_| !this.config.admin.is_off)
        {
            let task = admin::serve(&listener, Rc::clone(&this.watched))?;
            this.admin = Some(spawn_local(task));
            info!("admin port on {}", listener.address);
        }
        let (version, threads) = (env!("CARGO_PKG_VERSION"), this.config.threads);
        info!(version, pid = std::process::id(), threads, "started");
        Ok(this)
    }

    /// Hands the current groups and limits to the workers.
    pub fn serve_groups(&self) {
        let listener = |listen: &Listen| self.ports.get(&listen.address).expect("bound before");
        let service = |group: &Group| {
            Some(Service {
                settings: Arc::clone(&group.settings),
                routes: group.routes.clone(),
                listener: listener(group.settings.listen.as_ref()?),
                read_listener: group.settings.read_listen.as_ref().map(listener),
            })
        };
        let services: Vec<Service> =
            self.watched.groups.borrow().iter().filter_map(service).collect();
        let limits = self.config.limits;
        let limits = if services.is_empty() { limits } else { descriptors::fit(limits) };
        self.watched.limits.set(limits);
        self.watched.workers.apply(services, limits, self.config.protected_mode);
    }

    pub async fn serve(mut self, mut signals: Signals, mut from_port: mpsc::Receiver<PortRequest>) {
        let (visits, mut requests) = mpsc::channel(1);
        loop {
            tokio::select! {
                _ = signals.hangup.recv(), if self.drain.is_none() => self.reload().await,
                paths = self.secret_watch.changed(), if self.drain.is_none() => {
                    self.take_new_secrets(&paths).await;
                }
                Some(request) = from_port.recv() => match request {
                    PortRequest::Apply(done) if self.drain.is_none() => {
                        self.apply_conf();
                        let _client_has_left = done.send(());
                    }
                    PortRequest::Apply(_) => {}
                    PortRequest::Shutdown => self.begin_drain("SHUTDOWN").await,
                },
                _ = signals.terminate.recv() => self.stop("SIGTERM").await,
                _ = signals.interrupt.recv() => self.stop("SIGINT").await,
                visitor = self.ports.next_visitor() => match visitor.and_then(Channel::new) {
                    Ok(channel) => Visit::await_next(channel, false, visits.clone()),
                    Err(error) => {
                        warn!("refused a process that asked for our ports: {error}");
                        sleep(ACCEPT_BACK_OFF).await;
                    }
                },
                Some(visit) = requests.recv() => self.receive(visit, &visits).await,
                () = finished(&mut self.drain) => break,
            }
        }
        self.watched.sentinel.stop().await;
        info!("stopped");
    }

    async fn stop(&mut self, signal: &str) {
        match &self.drain {
            Some(drain) => {
                warn!("{signal} while draining: closing the remaining clients now");
                drain.abort();
            }
            None => self.begin_drain(signal).await,
        }
    }

    pub async fn begin_drain(&mut self, cause: &str) {
        if self.watched.draining.replace(true) {
            return;
        }
        let (watched, limit) = (Rc::clone(&self.watched), self.config.drain_timeout);
        info!("{cause}: draining, for at most {limit:?}");
        // A chart's preStop asks for a failover and stops us at once. Left half done, it would
        // cost the group a wait for `down-after`.
        let is_leading = watched.sentinel.is_leading();
        self.ports.retain(|address| *address == self.config.admin.listen);
        let deadline = Instant::now() + limit;
        self.drain = Some(spawn_local(async move {
            if is_leading {
                info!("finishing the failover that this process leads");
                watched.sentinel.finish_leading(deadline).await;
                watched.sentinel.retire().await;
            }
            watched.workers.drain(deadline.saturating_duration_since(Instant::now())).await;
        }));
        if !is_leading {
            self.watched.sentinel.retire().await;
        }
    }
}

async fn finished(task: &mut Option<JoinHandle<()>>) {
    match task {
        Some(task) => drop(task.await),
        None => std::future::pending().await,
    }
}

async fn acquire(config: &Config, take_over: bool) -> Result<Succession, BindError> {
    let mut succession = Succession { ports: Ports::new(&config.sentinel), predecessor: None };
    for listen in config.listeners() {
        succession.acquire(&listen.address, take_over).await?;
    }
    for Listen { address, .. } in config.sentinel.listeners() {
        if let (ListenAddress::Unix(path), Some(mode)) = (address, config.sentinel.port.socket_mode)
        {
            fs::set_permissions(path, fs::Permissions::from_mode(mode))
                .map_err(|error| BindError::Other(address.clone(), error))?;
        }
    }
    // Whoever holds only the admin port is another proxy, and never ours to replace.
    let address = &config.admin.listen;
    if config.admin.is_off {
        return Ok(succession);
    }
    if !config.admin.optional {
        succession.acquire(address, false).await?;
    } else if succession.try_acquire(address, false).await.is_err() {
        warn!(
            "running without an admin port, as {address} is taken (redis_exporter uses it too); \
             set `listen` in [admin]"
        );
    }
    Ok(succession)
}

pub(super) async fn start_control_plane(
    config: &Config,
    attachments: Option<Attachments>,
) -> Result<(Vec<Group>, Sentinel), sentinel::StartError> {
    let sentinel = Sentinel::start(config, attachments).await?;
    let groups = config.groups.iter().map(|settings| start_group(settings, &sentinel)).collect();
    Ok((groups, sentinel))
}

pub(super) fn log_listening(settings: &GroupSettings) {
    if let Some(listen) = &settings.listen {
        info!(master = settings.name, "listening on {}", listen.address);
    }
}

/// Starts following a cluster, or monitoring a master.
pub(super) fn start_group(settings: &GroupSettings, sentinel: &Sentinel) -> Group {
    let settings = Arc::new(settings.clone());
    let (publisher, routes) = routing::channel();
    let follower = match settings.kind {
        GroupKind::Cluster => Some(Rc::new(Follower::start(Arc::clone(&settings), publisher))),
        GroupKind::Master(_) => {
            sentinel.add_group(Arc::clone(&settings), publisher);
            None
        }
    };
    Group { settings, routes, follower }
}
