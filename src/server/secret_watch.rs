//! Notices that a password, a certificate or an ACL file has changed on disk.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::sleep;

use crate::config::SecretFiles;

const PERIOD: Duration = Duration::from_secs(1);

pub struct SecretWatch {
    changes: mpsc::Receiver<String>,
    task: JoinHandle<()>,
}

impl SecretWatch {
    pub fn start(files: SecretFiles) -> Self {
        let (sender, changes) = mpsc::channel(1);
        Self { changes, task: tokio::spawn(watch(files, sender)) }
    }

    /// The paths that have changed, as text.
    pub async fn changed(&mut self) -> String {
        match self.changes.recv().await {
            Some(paths) => paths,
            None => std::future::pending().await,
        }
    }
}

impl Drop for SecretWatch {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Reports a change once it has held still for a period, since a certificate and its key are
/// rarely replaced in one step.
async fn watch(mut reported: SecretFiles, changes: mpsc::Sender<String>) {
    let mut previous = reported.clone();
    while !reported.is_empty() {
        sleep(PERIOD).await;
        let files = previous.clone();
        let Ok(current) = spawn_blocking(move || files.read_again()).await else { return };
        if current == previous && current != reported {
            let paths = current.changed_since(&reported).map(|path| path.display().to_string());
            let _stopping = changes.send(paths.collect::<Vec<_>>().join(", ")).await;
            reported = current.clone();
        }
        previous = current;
    }
}
