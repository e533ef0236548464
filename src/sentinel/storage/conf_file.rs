//! A `sentinel.conf` that this process runs from, and keeps up to date.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, io};

use tracing::warn;

use super::{Durable, StateFile, StoreError, replace_keeping_owner};
use crate::config::stock::{KnownVoter, Master, SentinelConf};
use crate::sentinel::driver::lock;
use crate::sentinel::id::VoterId;
use crate::sentinel::state::GroupState;

pub struct ConfFile {
    path: PathBuf,
    conf: Mutex<SentinelConf>,
    /// What we last wrote in full. The file is made from it again if it is deleted.
    written: Mutex<Option<Vec<u8>>>,
    has_warned: AtomicBool,
}

impl ConfFile {
    pub fn new(conf: SentinelConf) -> Self {
        let (written, has_warned) = Default::default();
        Self { path: conf.path.clone(), conf: Mutex::new(conf), written, has_warned }
    }

    /// Blocks. Gives the file an id if it has none, and shows that it can be written.
    pub fn open(&self) -> Result<VoterId, StoreError> {
        let id = self.change(|conf| {
            let known = conf.id.as_ref().and_then(|id| id.parse().ok());
            let id = known.unwrap_or_else(|| VoterId::random(&mut fastrand::Rng::new()));
            conf.id = Some(id.to_string());
            id
        });
        self.write().map_err(|error| StoreError::Conf(self.path.clone(), error))?;
        Ok(id)
    }

    /// Blocks. Makes the file that of the peer whose state is at `path`, and says what it now holds.
    pub fn take_state(&self, path: &Path) -> Result<Vec<String>, StoreError> {
        fs::metadata(path).map_err(|error| StoreError::Io(path.to_owned(), error))?;
        // Its lock shows that the peer has stopped, and so has cast its last vote.
        let peer = StateFile::open(path)?;
        let mut report = Vec::new();
        for Master { name, config_epoch, leader_epoch, .. } in
            self.read(|conf| conf.masters.clone())
        {
            let state = peer.group(&name);
            let is_current =
                state.config_epoch >= config_epoch && state.voted_epoch >= leader_epoch;
            match state.master.clone().filter(|_| is_current) {
                Some(master) => {
                    report.push(format!(
                        "{name}: master {master}, config epoch {}",
                        state.config_epoch
                    ));
                    self.record(&name, state);
                }
                None => {
                    report.push(format!("{name}: left as it was; the state file has nothing newer"))
                }
            }
        }
        self.change(|conf| conf.id = Some(peer.id().into()));
        self.write().map_err(|error| StoreError::Conf(self.path.clone(), error))?;
        Ok(report)
    }

    pub fn read<T>(&self, query: impl FnOnce(&SentinelConf) -> T) -> T {
        query(&lock(&self.conf))
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut SentinelConf) -> T) -> T {
        change(&mut lock(&self.conf))
    }
}

/// What the file remembers of one group. It has no place for whom the last vote went to.
pub fn state_of(conf: &SentinelConf, master: &Master) -> GroupState {
    let voter =
        |known: &KnownVoter| Some((known.id.as_ref()?.parse().ok()?, known.address.clone()));
    GroupState {
        current_epoch: conf.current_epoch.max(master.config_epoch).max(master.leader_epoch),
        config_epoch: master.config_epoch,
        master: Some(master.address.clone()),
        voted_epoch: master.leader_epoch,
        replicas: master.replicas.clone(),
        voters: master.voters.iter().filter_map(voter).collect(),
        ..GroupState::default()
    }
}

impl Durable for ConfFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn group(&self, name: &str) -> GroupState {
        self.read(|conf| conf.master(name).map(|master| state_of(conf, master))).unwrap_or_default()
    }

    fn record(&self, name: &str, state: GroupState) {
        let mut conf = lock(&self.conf);
        conf.current_epoch = conf.current_epoch.max(state.current_epoch);
        let Some(master) = conf.master_mut(name) else { return };
        if let Some(address) = state.master {
            master.address = address;
        }
        (master.config_epoch, master.leader_epoch) = (state.config_epoch, state.voted_epoch);
        master.replicas = state.replicas;
        let voter = |(id, address): (VoterId, _)| KnownVoter { address, id: Some(id.into()) };
        master.voters = state.voters.into_iter().map(voter).collect();
    }

    /// Starts from what is on disk, so that comments and server directives may be edited meanwhile.
    fn write(&self) -> io::Result<()> {
        let mut written = lock(&self.written);
        let found = match fs::read(&self.path) {
            // Someone is writing it in place, and its server directives must not be lost.
            Ok(content) if content.is_empty() => None,
            Ok(content) => Some(content),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        let conf = lock(&self.conf).clone();
        let text = conf.rewritten(found.as_deref().or(written.as_deref()).unwrap_or_default());
        if found.as_ref() == Some(&text) && found == *written {
            return Ok(());
        }
        let was_atomic = replace_keeping_owner(&self.path, &text)?;
        *written = Some(text);
        if !was_atomic && !self.has_warned.swap(true, Ordering::Relaxed) {
            warn!(
                "{} cannot be replaced, so it is overwritten, and a power cut could damage it. \
                 Make its directory writable, and mount that in place of the file",
                self.path.display()
            );
        }
        Ok(())
    }
}
