//! Where the settings come from, and how to get them afresh.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use tokio::task::spawn_blocking;

use crate::config::stock::{Additions, Certificates, Invocation, SentinelConf};
use crate::config::{self, Config, Problem, Problems, Purpose, SecretFiles, TextFile};
use crate::sentinel::ConfFile;

#[derive(Clone)]
pub enum Source {
    Toml { path: PathBuf, file: TextFile, secret_files: SecretFiles },
    Conf(ConfSource),
}

/// What is to be read again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refresh {
    /// Everything, but for a `sentinel.conf`, which stock never reads twice either.
    All,
    /// Edits to `proxy.toml` still wait for their signal.
    Secrets,
}

/// Settings, with warnings about them.
pub type Settings = (Config, Vec<String>);

impl Source {
    pub fn path(&self) -> PathBuf {
        match self {
            Self::Toml { path, .. } => path.clone(),
            Self::Conf(source) => source.invocation.path.clone(),
        }
    }

    pub fn conf_file(&self) -> Option<Arc<ConfFile>> {
        match self {
            Self::Toml { .. } => None,
            Self::Conf(source) => Some(Arc::clone(&source.file)),
        }
    }

    pub fn secret_files(&self) -> &SecretFiles {
        match self {
            Self::Toml { secret_files, .. } => secret_files,
            Self::Conf(source) => &source.certificates.files,
        }
    }

    /// The source as it is now, which takes this one's place if its settings are put in force.
    pub async fn refreshed(&self, refresh: Refresh) -> Result<(Self, Settings), Problems> {
        let this = self.clone();
        spawn_blocking(move || this.read(refresh)).await.expect("a panic ends the process")
    }

    fn read(self, refresh: Refresh) -> Result<(Self, Settings), Problems> {
        match self {
            Self::Toml { path, file, .. } => {
                let loaded = match refresh {
                    Refresh::All => config::load(&path, Purpose::Reload)?,
                    Refresh::Secrets => config::load_text(&path, file, Purpose::Reload)?,
                };
                let settings = (loaded.config, loaded.warnings.messages().collect());
                Ok((
                    Self::Toml { path, file: loaded.file, secret_files: loaded.secret_files },
                    settings,
                ))
            }
            Self::Conf(mut source) => {
                let path = source.invocation.path.clone();
                let at_fault = |problem| Problems::new(&path, [problem]);
                let tls = source.file.read(|conf| conf.server.tls.clone());
                source.certificates = tls.load().map_err(at_fault)?;
                let settings = source.config().map_err(at_fault)?;
                Ok((Self::Conf(source), settings))
            }
        }
    }
}

#[derive(Clone)]
pub struct ConfSource {
    file: Arc<ConfFile>,
    invocation: Invocation,
    additions: Additions,
    bind: Vec<IpAddr>,
    certificates: Certificates,
}

impl ConfSource {
    pub fn new(
        file: Arc<ConfFile>,
        invocation: Invocation,
        additions: Additions,
    ) -> Result<Self, Problem> {
        let server = file.read(|conf| conf.server.clone());
        let (bind, certificates) = (server.bind_addresses()?, server.tls.load()?);
        Ok(Self { file, invocation, additions, bind, certificates })
    }

    /// From what is in memory: touches neither disk nor network.
    pub fn config(&mut self) -> Result<Settings, Problem> {
        self.file.read(|conf| {
            let warnings = self.additions.assign(&conf.master_names());
            Ok((conf.config(&self.bind, &self.certificates, &self.additions)?, warnings))
        })
    }

    /// The process before us may have voted between our reading the file and its giving up the
    /// port. Call this once the port is ours.
    pub fn catch_up(&self) {
        if let Ok((latest, _)) = SentinelConf::read(&self.invocation) {
            self.file.change(|conf| conf.take_state_from(latest));
        }
    }
}
