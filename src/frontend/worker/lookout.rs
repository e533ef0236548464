//! Keeps the workers up to date on one group: its routing table, and its servers' commands.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tracing::{debug, error, warn};

use super::group::Group;
use crate::config::{GroupKind, GroupSettings};
use crate::net::{ControlConnection, ControlError};
use crate::resp::Frame;
use crate::routing::Node;

/// Idle workers are woken at least this often, to keep their links alive.
const HEARTBEAT: Duration = Duration::from_millis(200);
const TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_millis(200);

pub async fn relay_tables(group: Arc<Group>) {
    let mut routes = group.routes.clone();
    loop {
        group.wake_workers();
        if timeout(HEARTBEAT, routes.changed()).await == Ok(false) {
            return;
        }
    }
}

/// Asks each new master for its commands, since it may be of another version or have other modules.
pub async fn follow_catalog(group: Arc<Group>, settings: Arc<GroupSettings>) {
    let mut routes = group.routes.clone();
    let mut source: Option<Node> = None;
    loop {
        let table = routes.load();
        let masters = || table.shards.iter().filter_map(|shard| shard.master.as_ref());
        let replica = table.shards.iter().flat_map(|shard| &shard.replicas).next();
        let stand_in = replica.filter(|_| source.is_none());
        let is_current = masters().any(|master| Some(master) == source.as_ref());
        let candidate = fastrand::choice(masters().collect::<Vec<_>>()).or(stand_in);
        if let Some(node) = candidate.filter(|_| !is_current) {
            if learn_commands(&group, &settings, node).await {
                source = Some(node.clone());
            }
            sleep(RETRY_AFTER).await;
            continue;
        }
        tokio::select! {
            is_open = routes.changed() => if !is_open { return },
            () = group.catalog_is_stale.notified() => source = None,
        }
    }
}

async fn learn_commands(group: &Group, settings: &GroupSettings, node: &Node) -> bool {
    let (master, address) = (&group.name, &node.address);
    let listing = match timeout(TIMEOUT, ask(group, settings, node)).await {
        Ok(Ok(Frame::Array(listing))) => listing,
        Ok(Ok(Frame::Error(error)))
            if error.starts_with("NOPERM") || error.starts_with("ERR unknown") =>
        {
            // A Cluster cannot be served without knowing where keys are.
            if matches!(settings.kind, GroupKind::Cluster) {
                error!(master, node = %address, error, "the monitoring user must be allowed COMMAND, to find the keys of requests");
                sleep(TIMEOUT).await;
                return false;
            }
            warn!(master, node = %address, error, "allow the monitoring user +command: without it, commands newer than Redis 7.0 and modules' count as writes, and are slow");
            group.catalog.store(Arc::new(group.catalog.load().assumed()));
            group.wake_workers();
            // Each unknown command would otherwise have us ask, and warn, again.
            sleep(TIMEOUT).await;
            return true;
        }
        Ok(Ok(reply)) => {
            warn!(master, node = %address, ?reply, "unexpected reply to COMMAND");
            return false;
        }
        Ok(Err(error)) => {
            debug!(master, node = %address, %error, "cannot ask for COMMAND");
            return false;
        }
        Err(_) => return false,
    };
    group.catalog.store(Arc::new(group.catalog.load().revised(&listing)));
    group.wake_workers();
    true
}

async fn ask(group: &Group, settings: &GroupSettings, node: &Node) -> Result<Frame, ControlError> {
    let mut connection =
        ControlConnection::open_any(&settings.dialer, &node.address.host, [node.socket]).await?;
    if let Some(credentials) = &settings.credentials {
        connection.call(&credentials.auth_command()).await?;
    }
    let name_of = |command: &'static str| match &settings.kind {
        GroupKind::Master(master) => master.renamed_commands.name_of(command),
        GroupKind::Cluster => command,
    };
    // If the user may not ask, the workers find out when a link is closed.
    let limit = connection.call(&[name_of("CONFIG"), "GET", "client-output-buffer-limit"]).await?;
    group.has_output_limit.store(limits_normal_clients(&limit), Relaxed);
    connection.call(&[name_of("COMMAND")]).await
}

fn limits_normal_clients(reply: &Frame) -> bool {
    let Frame::Array(pair) = reply else { return false };
    matches!(pair.get(1), Some(Frame::BulkString(limits)) if limits.starts_with(b"normal ") && !limits.starts_with(b"normal 0 0 "))
}
