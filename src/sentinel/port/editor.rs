//! Changes the `sentinel.conf` that the process runs from: in memory, in force, and then on disk.

use std::sync::Arc;

use tokio::sync::{Mutex, MutexGuard, oneshot};

use super::{Port, PortRequest};
use crate::config::stock::SentinelConf;
use crate::sentinel::storage::{ConfFile, Flusher};

const READ_ONLY: &str = "ERR settings come from the configuration file: edit it, and send SIGHUP";
const NOT_SAVED: &str = "ERR Failed to save config. Check server logs.";

pub struct Editor {
    file: Arc<ConfFile>,
    flusher: Flusher,
    /// Each change is applied before the next is made. Otherwise a master that one client removes
    /// and another adds again would never be seen to have gone.
    turn: Mutex<()>,
}

impl Editor {
    pub fn new(file: Arc<ConfFile>, flusher: Flusher) -> Self {
        Self { file, flusher, turn: Mutex::new(()) }
    }

    pub(super) fn read<T>(&self, query: impl FnOnce(&SentinelConf) -> T) -> T {
        self.file.read(query)
    }
}

/// One client's turn to change the settings.
pub struct Edit<'a> {
    port: &'a Port,
    editor: &'a Editor,
    _turn: MutexGuard<'a, ()>,
}

impl Port {
    pub(super) async fn edit(&self) -> Result<Edit<'_>, &'static str> {
        let editor = self.editor.as_ref().ok_or(READ_ONLY)?;
        Ok(Edit { port: self, editor, _turn: editor.turn.lock().await })
    }
}

impl Edit<'_> {
    pub fn change<T>(&self, change: impl FnOnce(&mut SentinelConf) -> T) -> T {
        self.editor.file.change(change)
    }

    /// A change that cannot be saved stays in force, as with stock.
    pub async fn commit(self) -> Result<(), &'static str> {
        let (done, applied) = oneshot::channel();
        let _seen_below = self.port.requests.send(PortRequest::Apply(done)).await;
        applied.await.map_err(|_| "ERR this process is stopping")?;
        self.save().await
    }

    pub async fn save(self) -> Result<(), &'static str> {
        if self.editor.flusher.flush().await { Ok(()) } else { Err(NOT_SAVED) }
    }
}
