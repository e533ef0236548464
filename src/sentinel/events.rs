//! Sentinel's events, on their way to the log, to subscribers and to hooks.

use std::sync::Arc;

use tokio::sync::broadcast::{Receiver, Sender};
use tracing::{info, warn};

/// A subscriber that falls further behind is disconnected.
const QUEUED_EVENTS: usize = 4096;

#[derive(Clone, Debug)]
pub struct Published {
    /// The name of the group that it is about.
    pub master: Arc<str>,
    pub channel: &'static str,
    pub payload: Arc<str>,
}

pub struct Events(Sender<Published>);

impl Default for Events {
    fn default() -> Self {
        Self(Sender::new(QUEUED_EVENTS))
    }
}

impl Events {
    pub fn publish(&self, master: &str, channel: &'static str, payload: &str) {
        if matches!(channel, "+odown" | "+switch-master") || channel.contains("-abort-") {
            warn!(master, "{channel} {payload}");
        } else {
            info!(master, "{channel} {payload}");
        }
        let event = Published { master: master.into(), channel, payload: payload.into() };
        let _nobody_listens = self.0.send(event);
    }

    pub fn subscribe(&self) -> Receiver<Published> {
        self.0.subscribe()
    }
}
