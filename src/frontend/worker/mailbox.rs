//! How other threads reach a worker.

use std::sync::{Arc, mpsc};
use std::time::Instant;

use tokio::sync::oneshot;

use super::acceptor::Entrance;
use super::group::{Group, Notice};
use super::tally::Share;
use crate::backend::ClientId;
use crate::config::{GroupSettings, Limits};
use crate::frontend::client::Peer;
use crate::frontend::features::Inquiry;
use crate::net::Stream;
use crate::report::Traffic;

pub type Mailboxes = Arc<[Mailbox]>;

#[derive(Debug)]
pub struct Mailbox {
    sender: mpsc::Sender<Message>,
    /// `None` in the simulation, which looks for itself.
    waker: Option<mio::Waker>,
}

#[derive(Debug)]
pub enum Message {
    /// The groups to serve from now on.
    Apply(Vec<Assignment>, Limits),
    NewClient(Arc<Group>, NewClient),
    Notice(Arc<Group>, ClientId, Notice),
    Inquiry(Arc<Inquiry>),
    Report(oneshot::Sender<Vec<(String, Traffic)>>),
    /// The sender is dropped when the worker has let go of its listeners.
    StopAccepting(oneshot::Sender<()>),
    /// The sender is dropped when the worker has ended.
    Drain(Instant, oneshot::Sender<()>),
}

#[derive(Debug)]
pub struct Assignment {
    pub group: Arc<Group>,
    pub settings: Arc<GroupSettings>,
    /// The listeners on which this worker accepts for all.
    pub entrances: Vec<Entrance>,
}

/// A connection that has just been accepted.
#[derive(Debug)]
pub struct NewClient {
    pub stream: Stream,
    pub id: u64,
    /// How many came through the same listener before it.
    pub turn: u64,
    pub peer: Peer,
    pub reads_replicas: bool,
    /// Protected mode applies to it.
    pub is_unvetted: bool,
    pub permit: Share,
}

impl Mailbox {
    pub fn new(sender: mpsc::Sender<Message>, waker: impl Into<Option<mio::Waker>>) -> Self {
        Self { sender, waker: waker.into() }
    }

    /// A worker that has ended drops the message.
    pub fn send(&self, message: Message) {
        let _ = self.sender.send(message);
        self.wake();
    }

    /// Makes the worker look for new routing tables and catalogs.
    pub fn wake(&self) {
        let _ = self.waker.as_ref().map(mio::Waker::wake);
    }
}
