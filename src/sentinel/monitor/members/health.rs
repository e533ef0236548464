//! The ways in which a node that answers can still fail to serve.

use std::time::Instant;

use crate::net::Address;
use crate::report::Trouble;
use crate::sentinel::monitor::context::Context;
use crate::sentinel::monitor::messages::Pong;

#[derive(Debug, Default)]
pub struct Health {
    /// Since when it has been loading, counting the silence that came before.
    loading_since: Option<Instant>,
    /// Since when it has been answering `MISCONF`.
    disk_error: Option<(Instant, Trouble)>,
    /// When the latest probe was sent that it answered with `BUSY`.
    busy_at: Option<Instant>,
    /// It has shown that it answers reads while its link to the master is down.
    serves_stale_data: bool,
}

impl Health {
    pub fn loading_since(&self) -> Option<Instant> {
        self.loading_since
    }

    pub fn disk_error_since(&self) -> Option<Instant> {
        self.disk_error.as_ref().map(|(since, _)| *since)
    }

    pub fn serves_stale_data(&self) -> bool {
        self.serves_stale_data
    }

    pub(super) fn trouble(&self) -> Option<&Trouble> {
        self.disk_error.as_ref().map(|(_, trouble)| trouble)
    }

    pub(super) fn is_busy(&self, cx: &Context) -> bool {
        self.busy_at.is_some_and(|time| cx.since(time) < cx.timing().link)
    }

    pub(super) fn on_busy(&mut self, sent_at: Instant) {
        self.busy_at = Some(sent_at);
    }

    /// It has answered `INFO`, which it had owed since `owed_since`.
    pub(super) fn on_info(&mut self, is_loading: bool, owed_since: Instant) {
        self.loading_since = is_loading.then(|| self.loading_since.unwrap_or(owed_since));
        self.busy_at = None;
    }

    pub(super) fn on_pong(&mut self, cx: &mut Context, address: &Address, pong: Pong) {
        self.serves_stale_data = pong == Pong::Serving;
        match pong {
            Pong::DiskError(trouble) if self.disk_error.is_none() => {
                cx.warn(format!("{address}: {trouble}"));
                self.disk_error = Some((cx.now(), trouble));
            }
            Pong::DiskError(_) => {}
            Pong::Serving | Pong::NotServing => self.disk_error = None,
        }
    }

    pub(super) fn on_new_run(&mut self) {
        (self.disk_error, self.serves_stale_data) = (None, false);
    }
}
