//! The life of the process: start, serve, drain.

use std::cell::Cell;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::SystemTime;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, LocalSet, spawn_local};
use tokio::time::sleep;
use tracing::{error, info, warn};

use super::descriptors;
use super::handover::{Channel, Request};
use super::log::Log;
use super::ports::{BindError, Ports, Succession};
use super::succession::{self, Visit};
use crate::admin::{self, Group, Watched};
use crate::cluster::Follower;
use crate::config::{Config, GroupKind, GroupSettings, Listen, Loaded};
use crate::frontend::{Service, Workers};
use crate::net::{ACCEPT_BACK_OFF, Listener};
use crate::routing::{self, Publisher};
use crate::sentinel::{self, Sentinel};

pub struct Options {
    pub config_path: PathBuf,
    pub take_over: bool,
}

#[derive(Debug, thiserror::Error)]
enum StartError {
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    Sentinel(#[from] sentinel::StartError),
    #[error("will not take over, and the running proxy is untouched: {0}")]
    Unfit(#[from] succession::Unfit),
    #[error("cannot start: {0}")]
    Io(#[from] io::Error),
}

/// Runs until a signal or a successor stops it. Returns whether it could start; the log says why
/// not.
pub fn run(options: Options, loaded: Loaded) -> io::Result<bool> {
    exit_on_panic();
    let log = Rc::new(Log::start(loaded.config.log)?);
    loaded.warnings.messages().for_each(|warning| warn!("{warning}"));
    descriptors::raise_limit();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let served = LocalSet::new().block_on(&runtime, async {
        let signals = Signals::install()?;
        Supervisor::start(options, loaded.config, Rc::clone(&log)).await?.serve(signals).await;
        Ok::<(), StartError>(())
    });
    // A stalled resolver must not keep the process alive.
    runtime.shutdown_background();
    Ok(served.inspect_err(|error| error!("{error}")).is_ok())
}

/// A process that lost a thread would go on passing health checks.
fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

struct Signals {
    hangup: Signal,
    terminate: Signal,
    interrupt: Signal,
    /// Caught, so that a write past `ulimit -f` fails as on a full disk instead of killing us.
    _file_too_large: Signal,
}

impl Signals {
    fn install() -> io::Result<Self> {
        Ok(Self {
            hangup: signal(SignalKind::hangup())?,
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            _file_too_large: signal(rustix::process::Signal::XFSZ.as_raw().into())?,
        })
    }
}

pub(super) struct Supervisor {
    pub config_path: PathBuf,
    /// The settings in force.
    pub config: Config,
    pub log: Rc<Log>,
    pub ports: Ports,
    pub watched: Rc<Watched>,
    pub admin: Option<JoinHandle<()>>,
    pub drain: Option<JoinHandle<()>>,
}

impl Supervisor {
    async fn start(options: Options, config: Config, log: Rc<Log>) -> Result<Self, StartError> {
        let Succession { mut ports, mut predecessor } = acquire(&config, options.take_over).await?;
        let workers = Workers::start(config.threads)?;
        if let Some(predecessor) = &mut predecessor {
            if options.take_over {
                succession::rehearse(&config, predecessor).await?;
            }
            info!("taking over from a running proxy");
            // If it has exited meanwhile, so much the better.
            let _ = predecessor.ask(&Request::Retire).await;
        }
        let listener = config.sentinel.listen.as_ref().and_then(|it| ports.get(&it.address));
        let (groups, sentinel) = start_control_plane(&config, listener).await?;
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
        let config_path = options.config_path;
        let mut this = Self { config_path, config, log, ports, watched, admin: None, drain: None };
        this.serve_groups();
        if let Some(predecessor) = &mut predecessor {
            succession::await_workers(&this.watched).await;
            let _ = predecessor.ask(&Request::Drain).await;
        }
        if let Some(listener) = this.ports.get(&this.config.admin.listen) {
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
        let services = self.watched.groups.borrow().iter().filter_map(service).collect();
        let limits = descriptors::fit(self.config.limits);
        self.watched.limits.set(limits);
        self.watched.workers.apply(services, limits, self.config.protected_mode);
    }

    async fn serve(mut self, mut signals: Signals) {
        let (visits, mut requests) = mpsc::channel(1);
        loop {
            tokio::select! {
                _ = signals.hangup.recv(), if self.drain.is_none() => self.reload().await,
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
        let (watched, patience) = (Rc::clone(&self.watched), self.config.drain_timeout);
        info!("{cause}: draining, for at most {patience:?}");
        self.ports.retain(|address| *address == self.config.admin.listen);
        self.drain = Some(spawn_local(async move { watched.workers.drain(patience).await }));
        self.watched.sentinel.retire().await;
    }
}

async fn finished(task: &mut Option<JoinHandle<()>>) {
    match task {
        Some(task) => drop(task.await),
        None => std::future::pending().await,
    }
}

async fn acquire(config: &Config, take_over: bool) -> Result<Succession, BindError> {
    let mut succession = Succession::default();
    for listen in config.listeners() {
        succession.acquire(&listen.address, take_over).await?;
    }
    // Whoever holds only the admin port is another proxy, and never ours to replace.
    if !config.admin.optional {
        succession.acquire(&config.admin.listen, false).await?;
    } else if succession.try_acquire(&config.admin.listen, false).await.is_err() {
        let address = &config.admin.listen;
        warn!("running without an admin port, as {address} is taken; set `listen` in [admin]");
    }
    Ok(succession)
}

pub(super) async fn start_control_plane(
    config: &Config,
    listener: Option<Arc<Listener>>,
) -> Result<(Vec<Group>, Sentinel), sentinel::StartError> {
    let mut masters = Vec::new();
    let groups = config.groups.iter().map(|settings| {
        start_group(settings, |settings, publisher| masters.push((settings, publisher)))
    });
    let groups = groups.collect();
    let (settings, patience) = (config.sentinel.clone(), config.limits.handshake_timeout);
    Ok((
        groups,
        Sentinel::start(settings, config.protected_mode, patience, listener, masters).await?,
    ))
}

pub(super) fn log_listening(settings: &GroupSettings) {
    if let Some(listen) = &settings.listen {
        info!(master = settings.name, "listening on {}", listen.address);
    }
}

/// Starts following a cluster, or passes a Sentinel group to `monitor`.
pub(super) fn start_group(
    settings: &GroupSettings,
    monitor: impl FnOnce(Arc<GroupSettings>, Publisher),
) -> Group {
    let settings = Arc::new(settings.clone());
    let (publisher, routes) = routing::channel();
    let follower = match settings.kind {
        GroupKind::Cluster => Some(Rc::new(Follower::start(Arc::clone(&settings), publisher))),
        GroupKind::Master(_) => {
            monitor(Arc::clone(&settings), publisher);
            None
        }
    };
    Group { settings, routes, follower }
}
