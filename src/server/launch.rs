//! What surrounds the supervisor: the log, the runtime, signals and the exit status.

use std::io;
use std::path::PathBuf;
use std::rc::Rc;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::LocalSet;
use tracing::{error, warn};

use super::descriptors;
use super::log::{Destination, Log};
use super::source::Source;
use super::supervisor::{StartError, Supervisor};
use crate::config::{Config, Loaded};

pub struct Options {
    pub config_path: PathBuf,
    pub take_over: bool,
}

pub(super) struct Launch<'a> {
    pub source: Source,
    pub config: Config,
    pub warnings: Vec<String>,
    pub log: Destination,
    pub take_over: bool,
    /// Told once that the process serves, or why it cannot.
    pub report: &'a dyn Fn(Result<(), &str>),
}

/// Runs from a `proxy.toml` until a signal or a successor stops it. Returns whether it could
/// start; the log says why not.
pub fn run(Options { config_path: path, take_over }: Options, loaded: Loaded) -> io::Result<bool> {
    let Loaded { config, warnings, file, secret_files, .. } = loaded;
    let (source, warnings) =
        (Source::Toml { path, file, secret_files }, warnings.messages().collect());
    launch(Launch {
        source,
        config,
        warnings,
        log: Destination::Stderr,
        take_over,
        report: &|_| {},
    })
}

pub(super) fn launch(launch: Launch<'_>) -> io::Result<bool> {
    let Launch { source, config, warnings, log, take_over, report } = launch;
    exit_on_panic();
    let log = Rc::new(Log::start(config.log, log)?);
    warnings.iter().for_each(|warning| warn!("{warning}"));
    descriptors::raise_limit();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let served = LocalSet::new().block_on(&runtime, async {
        let signals = Signals::install()?;
        let (requests, from_port) = mpsc::channel(1);
        let supervisor =
            Supervisor::start(source, config, take_over, Rc::clone(&log), requests).await?;
        report(Ok(()));
        supervisor.serve(signals, from_port).await;
        Ok::<(), StartError>(())
    });
    // A stalled resolver must not keep the process alive.
    runtime.shutdown_background();
    if let Err(error) = &served {
        error!("{error}");
        report(Err(&error.to_string()));
    }
    Ok(served.is_ok())
}

/// A process that lost a thread would go on passing health checks.
fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

pub(super) struct Signals {
    pub hangup: Signal,
    pub terminate: Signal,
    pub interrupt: Signal,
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
