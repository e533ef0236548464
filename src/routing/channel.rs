//! One group's table on its way to the data plane, and hints on their way back.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;
use tokio::sync::{mpsc, watch};

use super::Table;

const QUEUED_HINTS: usize = 1024;

/// Something that the data plane saw. It is a reason to probe now, and never evidence by itself.
/// Hints can be dropped; one that still matters is repeated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Hint {
    pub node: SocketAddr,
    pub kind: HintKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum HintKind {
    /// A new connection waits for a later [`super::Shard::confirmed_at`].
    Connected,
    /// A connection was refused or broke.
    Lost,
    /// The node said `READONLY`, `LOADING`, `MASTERDOWN`, `MOVED` or `CLUSTERDOWN`, or sent a
    /// client to a node that the table lacks.
    Refused,
    /// Clients have begun to write. See [`Publisher::take_writes`].
    Writing,
}

pub fn channel() -> (Publisher, Routes) {
    let table = Arc::new(ArcSwap::default());
    let (swapped, swaps) = watch::channel(());
    let (hint_sender, hints) = mpsc::channel(QUEUED_HINTS);
    let has_writes = Arc::<AtomicBool>::default();
    let routes = Routes {
        table: Arc::clone(&table),
        swaps,
        hints: hint_sender,
        has_writes: Arc::clone(&has_writes),
    };
    (Publisher { table, swapped, hints, has_writes }, routes)
}

/// The control plane's end.
#[derive(Debug)]
pub struct Publisher {
    table: Arc<ArcSwap<Table>>,
    swapped: watch::Sender<()>,
    pub hints: mpsc::Receiver<Hint>,
    has_writes: Arc<AtomicBool>,
}

impl Publisher {
    pub fn publish(&self, table: Table) {
        self.table.store(Arc::new(table));
        self.swapped.send_replace(());
    }

    /// Whether a client has written, or waited to, since the last call.
    pub fn take_writes(&self) -> bool {
        self.has_writes.swap(false, Relaxed)
    }
}

/// The readers' end.
#[derive(Clone, Debug)]
pub struct Routes {
    table: Arc<ArcSwap<Table>>,
    swaps: watch::Receiver<()>,
    hints: mpsc::Sender<Hint>,
    has_writes: Arc<AtomicBool>,
}

impl Routes {
    pub fn load(&self) -> Arc<Table> {
        self.table.load_full()
    }

    pub fn has_same_publisher(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.table, &other.table)
    }

    /// Waits for a swap. Returns false once the publisher is gone.
    pub async fn changed(&mut self) -> bool {
        self.swaps.changed().await.is_ok()
    }

    /// A client writes to `master`, or waits to.
    #[inline]
    pub fn note_write(&self, master: SocketAddr) {
        if !self.has_writes.load(Relaxed) && !self.has_writes.swap(true, Relaxed) {
            self.hint(master, HintKind::Writing);
        }
    }

    pub fn hint(&self, node: SocketAddr, kind: HintKind) {
        let _dropped_when_full = self.hints.try_send(Hint { node, kind });
    }
}
