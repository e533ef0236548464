//! What all workers share of one group. None of it is touched by an ordinary request.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use dashmap::DashMap;
use tokio::sync::Notify;

use super::mailbox::{Mailbox, Mailboxes, Message};
use super::script_cache::ScriptCache;
use super::tally::Tally;
use crate::backend::ClientId;
use crate::command::Catalog;
use crate::frontend::features::Inquiry;
use crate::routing::Routes;

#[derive(Debug)]
pub struct Group {
    pub name: String,
    pub routes: Routes,
    pub catalog: ArcSwap<Catalog>,
    pub catalog_is_stale: Notify,
    /// The servers close a normal client's connection if its replies grow too large.
    pub has_output_limit: AtomicBool,
    pub scripts: ScriptCache,
    /// The bytes of held requests.
    pub held: Tally,
    /// Subscribers that have lost a feed, and not yet got it back.
    pub absent_subscribers: Tally,
    /// Each client's id at its worker, by the id that `CLIENT ID` gives.
    directory: DashMap<u64, ClientId, foldhash::fast::RandomState>,
    last_client_id: AtomicU64,
    clients_refused: AtomicU64,
    workers: Mailboxes,
}

/// Something for one client, from any worker.
#[derive(Debug)]
pub enum Notice {
    Invalidation(Vec<u8>),
    Answer(Vec<u8>),
}

impl Group {
    pub fn new(name: String, routes: Routes, workers: Mailboxes) -> Self {
        Self {
            name,
            routes,
            catalog: ArcSwap::default(),
            catalog_is_stale: Notify::new(),
            has_output_limit: AtomicBool::new(false),
            scripts: ScriptCache::default(),
            held: Tally::default(),
            absent_subscribers: Tally::default(),
            directory: DashMap::default(),
            last_client_id: AtomicU64::new(0),
            clients_refused: AtomicU64::new(0),
            workers,
        }
    }

    pub fn next_client_id(&self) -> u64 {
        self.last_client_id.fetch_add(1, Relaxed) + 1
    }

    /// The number of the worker that has the client with this id.
    pub fn worker_of(&self, id: u64) -> usize {
        id as usize % self.workers.len()
    }

    pub fn worker(&self, number: usize) -> &Mailbox {
        &self.workers[number]
    }

    pub fn wake_workers(&self) {
        self.workers.iter().for_each(Mailbox::wake);
    }

    pub fn list_client(&self, id: u64, client: ClientId) {
        self.directory.insert(id, client);
    }

    pub fn has_client(&self, id: u64) -> bool {
        self.directory.contains_key(&id)
    }

    pub fn forget_client(&self, id: u64) {
        self.directory.remove(&id);
    }

    pub fn note_refused_client(&self) {
        self.clients_refused.fetch_add(1, Relaxed);
    }

    pub fn clients_refused(&self) -> u64 {
        self.clients_refused.load(Relaxed)
    }

    /// Returns false if there is no such client.
    pub fn notify(self: &Arc<Self>, id: u64, notice: Notice) -> bool {
        let Some(client) = self.directory.get(&id).map(|entry| *entry) else { return false };
        self.worker(self.worker_of(id)).send(Message::Notice(Arc::clone(self), client, notice));
        true
    }

    pub fn circulate(&self, inquiry: Inquiry) {
        let inquiry = Arc::new(inquiry);
        self.workers.iter().for_each(|worker| worker.send(Message::Inquiry(Arc::clone(&inquiry))));
    }
}
