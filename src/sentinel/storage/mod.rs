//! Where votes are recorded: a state file or a `sentinel.conf`, written off the control plane's
//! thread.

mod conf_file;
mod replace;
mod state_file;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinHandle, spawn_blocking};
use tracing::{error, info};

pub use self::conf_file::{ConfFile, state_of};
pub use self::replace::replace_keeping_owner;
pub use self::state_file::StateFile;
use crate::sentinel::state::{DecodeError, GroupState};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "the state file {0} is in use by another process. Stop that process, or give this one a \
         `state-file` of its own"
    )]
    InUse(PathBuf),
    #[error(
        "cannot read the state file {0}: {1}. Restore it, or delete it while no failover is under \
         way: this voter then takes a new id, and the old one's place among the others"
    )]
    Unreadable(PathBuf, DecodeError),
    #[error("cannot use the state file {0}: {1}. Its directory must exist and be writable")]
    Io(PathBuf, io::Error),
    #[error("cannot write {0}, where a Sentinel keeps its state: {1}. Give it to this user")]
    Conf(PathBuf, io::Error),
}

/// A file, and the state that it is to hold.
pub trait Durable: Send + Sync {
    fn path(&self) -> &Path;
    fn group(&self, name: &str) -> GroupState;
    /// Changes only what the next write will write.
    fn record(&self, name: &str, state: GroupState);
    /// Blocks until all that was recorded before the call is on disk.
    fn write(&self) -> io::Result<()>;
}

/// Told whether the save reached the disk.
type Done = Box<dyn FnOnce(bool) + Send>;

pub struct Store {
    file: Arc<dyn Durable>,
    saves: mpsc::UnboundedSender<Done>,
    writer: JoinHandle<()>,
}

/// Asks for a write, without keeping the store open.
pub struct Flusher(mpsc::WeakUnboundedSender<Done>);

impl Store {
    pub fn new(file: Arc<dyn Durable>) -> Self {
        let (saves, queue) = mpsc::unbounded_channel();
        Self { writer: tokio::spawn(keep_writing(Arc::clone(&file), queue)), file, saves }
    }

    pub fn group(&self, name: &str) -> GroupState {
        self.file.group(name)
    }

    pub fn save(&self, name: &str, group: GroupState, done: Done) {
        self.file.record(name, group);
        let _writer_outlives_the_store = self.saves.send(done);
    }

    pub fn flusher(&self) -> Flusher {
        Flusher(self.saves.downgrade())
    }

    /// Finishes the saves that were asked for, and then releases the file.
    pub async fn close(self) {
        drop(self.saves);
        let _cancelled = self.writer.await;
    }
}

impl Flusher {
    /// Returns whether the write reached the disk.
    pub async fn flush(&self) -> bool {
        let (sender, outcome) = oneshot::channel();
        if let Some(saves) = self.0.upgrade() {
            let done = move |succeeded| {
                let _asker_has_left = sender.send(succeeded);
            };
            let _closed_meanwhile = saves.send(Box::new(done));
        } else {
            return false;
        }
        outcome.await.unwrap_or(false)
    }
}

/// One write serves all the saves that were asked for before it began.
async fn keep_writing(file: Arc<dyn Durable>, mut queue: mpsc::UnboundedReceiver<Done>) {
    let (mut batch, mut was_failing) = (Vec::new(), false);
    while queue.recv_many(&mut batch, usize::MAX).await > 0 {
        let writing = Arc::clone(&file);
        let result =
            spawn_blocking(move || writing.write()).await.unwrap_or_else(|error| Err(error.into()));
        let path = file.path().display();
        match &result {
            Err(cause) => {
                error!("cannot write the state file {path}: {cause}; this voter cannot vote")
            }
            Ok(()) if was_failing => info!("the state file {path} can be written again"),
            Ok(()) => {}
        }
        was_failing = result.is_err();
        batch.drain(..).for_each(|done: Done| done(result.is_ok()));
    }
}
