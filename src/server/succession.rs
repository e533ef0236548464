//! `--take-over`, as the new process and the old one each see it.

use std::path::PathBuf;
use std::time::Duration;
use std::{fs, io};

use rustix::fs::{Access, access};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use tracing::error;

use super::handover::{Channel, Request};
use super::supervisor::{Supervisor, start_control_plane};
use crate::admin::{Group, Watched};
use crate::config::{Config, GroupKind, Role};
use crate::sentinel::state::State;

/// How long the new process waits to know its masters.
const WARM_UP: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
pub enum Unfit {
    #[error("the directory of the state file {0} cannot be written: {1}")]
    StateFile(PathBuf, io::Error),
    #[error(
        "it serves {0:?}, and this file leads to no master for it. Check its addresses, password and TLS"
    )]
    NoMaster(String),
}

/// Tries the new settings as an observer, while the old process still votes and serves.
pub async fn rehearse(config: &Config, predecessor: &mut Channel) -> Result<(), Unfit> {
    let mut config = config.clone();
    config.sentinel.role = Role::Observer;
    if let Some(path) = config.sentinel.state_file.take() {
        let path = fs::canonicalize(&path).unwrap_or(path);
        if let Some(state) = fs::read(&path).ok().and_then(|bytes| State::decode(&bytes).ok()) {
            add_seeds(&mut config, state);
        }
        let directory = path.parent().unwrap_or(&path);
        access(directory, Access::WRITE_OK)
            .map_err(|error| Unfit::StateFile(path.clone(), error.into()))?;
    }
    let started = start_control_plane(&config, None).await;
    let (groups, sentinel) = started.expect("it has neither a port nor a file");
    await_routes(&groups).await;
    let unreached = groups.iter().filter(|group| !group.routes.load().is_ready());
    let unreached: Vec<String> = unreached.map(|group| group.settings.name.clone()).collect();
    sentinel.stop().await;
    for group in unreached {
        let question = Request::Serves { group: group.clone() };
        if predecessor.ask(&question).await.is_ok_and(|answer| answer.is_yes) {
            return Err(Unfit::NoMaster(group));
        }
    }
    Ok(())
}

/// The configured seeds may be long dead, and a peer does not need them.
fn add_seeds(config: &mut Config, mut state: State) {
    for group in &mut config.groups {
        if let (GroupKind::Master(master), Some(known)) =
            (&mut group.kind, state.groups.remove(&group.name))
        {
            group.nodes.extend(known.master.into_iter().chain(known.replicas));
            master.sentinels.extend(known.voters.into_values());
        }
    }
}

pub async fn await_routes(groups: &[Group]) {
    let routed = async {
        for mut routes in groups.iter().map(|group| group.routes.clone()) {
            while !routes.load().is_ready() && routes.changed().await {}
        }
    };
    let _go_on_anyway = timeout(WARM_UP, routed).await;
}

pub async fn await_workers(watched: &Watched) {
    let ready = async {
        while !watched.unready_groups().is_empty() {
            sleep(Duration::from_millis(5)).await;
        }
    };
    let _go_on_anyway = timeout(WARM_UP, ready).await;
}

/// A successor's next request, or `None` if it has gone.
pub struct Visit {
    channel: Channel,
    /// It has asked us to stop voting.
    retired: bool,
    request: Option<Request>,
}

impl Visit {
    pub fn await_next(mut channel: Channel, retired: bool, visits: mpsc::Sender<Self>) {
        spawn_local(async move {
            let request = channel.next_request().await;
            let _stopped_meanwhile = visits.send(Self { channel, retired, request }).await;
        });
    }
}

impl Supervisor {
    pub async fn receive(&mut self, visit: Visit, visits: &mpsc::Sender<Visit>) {
        let Visit { channel, mut retired, request } = visit;
        let is_serving = self.drain.is_none();
        let answered = match request {
            Some(Request::Port { address, take_over }) if take_over || !is_serving => {
                channel.answer(true, &self.ports.descriptors(&address))
            }
            Some(Request::Port { .. }) => channel.answer(false, &[]),
            Some(Request::Serves { group }) => {
                channel.answer(is_serving && self.watched.workers.is_ready(&group), &[])
            }
            Some(Request::Retire) => {
                retired = true;
                self.ports.set_shared(true);
                self.watched.role.set(Role::Observer);
                self.watched.sentinel.retire().await;
                channel.answer(true, &[])
            }
            Some(Request::Drain) => {
                self.admin.take().inspect(|admin| admin.abort());
                self.ports.retain(|_| false);
                let _ = channel.answer(true, &[]);
                return self.begin_drain("a new process took over").await;
            }
            None if retired && is_serving && self.config.sentinel.listen.is_some() => {
                return error!(
                    "the new process failed while taking over. Clients are still served, but the \
                     Sentinel port is not, until another takes over"
                );
            }
            None => return,
        };
        if answered.is_ok() {
            Visit::await_next(channel, retired, visits.clone());
        }
    }
}
