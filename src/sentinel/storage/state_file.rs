//! The state file: locked, and replaced whole.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::replace::{beside, replace};
use super::{Durable, StoreError};
use crate::sentinel::driver::lock;
use crate::sentinel::id::VoterId;
use crate::sentinel::state::{GroupState, State};

/// A process that was told to stop releases the file well within this.
const LOCK_WAIT: Duration = Duration::from_secs(2);
const LOCK_RETRY: Duration = Duration::from_millis(10);

pub struct StateFile {
    path: PathBuf,
    state: Mutex<State>,
    /// Kept open, so that a save needs one descriptor at a time.
    directory: File,
    /// On a file of its own, since the state file is replaced at every save.
    _lock: File,
}

impl StateFile {
    /// Blocks. Creates the file, with a new id, if there is none.
    pub fn open(given: &Path) -> Result<Self, StoreError> {
        let failed = |error| StoreError::Io(given.to_owned(), error);
        // Two names for one file must share one lock, and a link must stay a link.
        let path =
            fs::canonicalize(given).or_else(|_| std::path::absolute(given)).map_err(failed)?;
        let directory = File::open(path.parent().unwrap_or(&path)).map_err(failed)?;
        let lock = File::create(beside(&path, ".lock")).map_err(failed)?;
        let deadline = Instant::now() + LOCK_WAIT;
        loop {
            match lock.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(failed(error)),
                Err(_) if Instant::now() >= deadline => {
                    return Err(StoreError::InUse(given.to_owned()));
                }
                Err(_) => std::thread::sleep(LOCK_RETRY),
            }
        }
        let (state, is_new) = match fs::read(&path) {
            Ok(bytes) => {
                let unreadable = |error| StoreError::Unreadable(given.to_owned(), error);
                (State::decode(&bytes).map_err(unreadable)?, false)
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let id = VoterId::random(&mut fastrand::Rng::new());
                (State { id, groups: Default::default() }, true)
            }
            Err(error) => return Err(failed(error)),
        };
        let file = Self { path, state: Mutex::new(state), directory, _lock: lock };
        if is_new {
            file.write().map_err(failed)?;
        }
        Ok(file)
    }

    pub fn id(&self) -> VoterId {
        lock(&self.state).id
    }
}

impl Durable for StateFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn group(&self, name: &str) -> GroupState {
        lock(&self.state).groups.get(name).cloned().unwrap_or_default()
    }

    fn record(&self, name: &str, state: GroupState) {
        lock(&self.state).groups.insert(name.to_owned(), state);
    }

    fn write(&self) -> io::Result<()> {
        let text = lock(&self.state).encode();
        let draft = beside(&self.path, ".new");
        replace(&self.path, (&draft, File::create(&draft)?), text.as_bytes())?;
        self.directory.sync_all()
    }
}
