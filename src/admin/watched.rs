//! The running parts of the process, which the supervisor changes and the admin port reads.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use super::status::{GroupView, Status};
use crate::cluster::Follower;
use crate::config::{GroupKind, GroupSettings, Limits, Role};
use crate::frontend::Workers;
use crate::report::Traffic;
use crate::routing::Routes;
use crate::sentinel::Sentinel;

#[derive(Clone)]
pub struct Group {
    pub settings: Arc<GroupSettings>,
    pub routes: Routes,
    /// `None` for a Sentinel group.
    pub follower: Option<Rc<Follower>>,
}

pub struct Watched {
    pub workers: Workers,
    pub sentinel: Sentinel,
    pub groups: RefCell<Vec<Group>>,
    pub role: Cell<Role>,
    pub started: SystemTime,
    pub draining: Cell<bool>,
    pub limits: Cell<Limits>,
    /// Why the latest reload changed nothing.
    pub reload_error: RefCell<Option<String>>,
    /// Keys that differ in the file, and that only a restart applies.
    pub restart_needed: RefCell<Vec<&'static str>>,
}

impl Watched {
    /// The names of the groups that cannot serve requests now.
    pub fn unready_groups(&self) -> Vec<String> {
        let groups = self.groups.borrow();
        let unready = groups.iter().filter(|group| !self.is_ready(group));
        unready.map(|group| group.settings.name.clone()).collect()
    }

    /// A group without a data port is ready once it has a master.
    fn is_ready(&self, group: &Group) -> bool {
        let table = group.routes.load();
        let reads_need_lease =
            matches!(&group.settings.kind, GroupKind::Master(master) if !master.stale_reads);
        let has_lease = || table.shards.iter().all(|shard| shard.gate.lease.holds(Instant::now()));
        match group.settings.listen {
            Some(_) => {
                self.workers.is_ready(&group.settings.name) && (!reads_need_lease || has_lease())
            }
            None => table.is_ready(),
        }
    }

    pub(super) async fn snapshot(&self) -> (Status, BTreeMap<String, Traffic>) {
        let mut traffic = self.workers.traffic().await;
        let monitored = self.sentinel.status().await;
        let now = Instant::now();
        let view = |group: &Group| {
            let name = &group.settings.name;
            let status = match &group.follower {
                Some(follower) => follower.status(),
                None => monitored
                    .iter()
                    .find(|status| status.name == *name)
                    .cloned()
                    .unwrap_or_default(),
            };
            let traffic = traffic.entry(name.clone()).or_default();
            GroupView::new(group, status, traffic, self.is_ready(group), now)
        };
        let groups: Vec<GroupView> = self.groups.borrow().iter().map(view).collect();
        let status = Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            role: if self.role.get() == Role::Peer { "peer" } else { "observer" }.to_owned(),
            uptime_seconds: self.started.elapsed().unwrap_or_default().as_secs(),
            ready: !self.draining.get() && groups.iter().all(|group| group.ready),
            draining: self.draining.get(),
            reload_error: self.reload_error.borrow().clone(),
            restart_needed: self.restart_needed.borrow().iter().map(|&key| key.into()).collect(),
            groups,
            health: Default::default(),
            problems: Vec::new(),
        };
        (status.diagnosed(), traffic)
    }
}
