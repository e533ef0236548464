//! Runs `notification-script` and `client-reconfig-script`, by stock Sentinel's rules.
//!
//! A hook is a program with arguments: no shell sees them. One that exits with 1, or is killed,
//! is tried again after a delay that doubles. Any other status ends it.

use std::collections::{HashMap, HashSet, VecDeque};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::process::{Child, Command};
use tokio::sync::Notify;
use tokio::time::{sleep_until, timeout};
use tracing::warn;

use super::driver::{Shared, lock};
use crate::config::Hooks;

const MOST_QUEUED: usize = 256;
const MOST_RUNNING: usize = 16;
const MOST_TRIES: u32 = 10;
/// What stock reports for a program that cannot be started.
const CANNOT_RUN: i32 = 2;

/// Stock notifies of the events that it logs as warnings: these, and every `-failover-abort-`.
const NOTIFIED: [&str; 20] = [
    "+config-update-from",
    "+elected-leader",
    "+failover-end",
    "+failover-end-for-timeout",
    "+failover-state-reconf-slaves",
    "+failover-state-select-slave",
    "+monitor",
    "+new-epoch",
    "+odown",
    "+promoted-slave",
    "+reset-master",
    "+sdown",
    "+selected-slave",
    "+set",
    "+switch-master",
    "+try-failover",
    "+vote-for-leader",
    "-monitor",
    "-odown",
    "-sdown",
];

#[derive(Clone, Copy, Debug)]
pub struct HookTimers {
    pub max_runtime: Duration,
    pub retry_delay: Duration,
}

impl Default for HookTimers {
    fn default() -> Self {
        Self { max_runtime: Duration::from_secs(60), retry_delay: Duration::from_secs(30) }
    }
}

#[derive(Clone, Debug)]
pub struct Job {
    id: u64,
    pub program: PathBuf,
    pub arguments: Vec<String>,
    pub tries: u32,
    pub progress: Progress,
}

#[derive(Clone, Copy, Debug)]
pub enum Progress {
    Due(Instant),
    Running { since: Instant, pid: u32 },
}

impl Job {
    pub fn is_running(&self) -> bool {
        matches!(self.progress, Progress::Running { .. })
    }
}

#[derive(Default)]
pub struct HookQueue {
    inner: Mutex<Inner>,
    changed: Notify,
}

#[derive(Default)]
struct Inner {
    hooks: HashMap<String, Hooks>,
    /// The groups whose failover this process leads now.
    led: HashSet<String>,
    jobs: VecDeque<Job>,
    jobs_issued: u64,
    timers: HookTimers,
}

impl HookQueue {
    pub fn configure(&self, master: &str, hooks: Hooks) {
        lock(&self.inner).hooks.insert(master.to_owned(), hooks);
    }

    pub fn remove(&self, master: &str) {
        let mut inner = lock(&self.inner);
        inner.hooks.remove(master);
        inner.led.remove(master);
    }

    pub fn of(&self, master: &str) -> Hooks {
        lock(&self.inner).hooks.get(master).cloned().unwrap_or_default()
    }

    pub fn jobs(&self) -> Vec<Job> {
        lock(&self.inner).jobs.iter().cloned().collect()
    }

    pub fn set_timers(&self, timers: HookTimers) {
        lock(&self.inner).timers = timers;
    }

    pub(super) fn on_event(&self, master: &str, channel: &str, payload: &str) {
        let mut inner = lock(&self.inner);
        let Some(hooks) = inner.hooks.get(master).cloned() else { return };
        let is_abort = channel.starts_with("-failover-abort-");
        if channel == "+elected-leader" {
            inner.led.insert(master.to_owned());
        } else if is_abort
            || channel.starts_with("+failover-end")
            || channel == "+config-update-from"
        {
            inner.led.remove(master);
        }
        if let Some(program) = hooks.client_reconfig.filter(|_| channel == "+switch-master") {
            let role = if inner.led.contains(master) { "leader" } else { "observer" };
            let addresses = payload.split(' ').skip(1);
            inner.push(program, [master, role, "start"].into_iter().chain(addresses));
        }
        if let Some(program) =
            hooks.notification.filter(|_| is_abort || NOTIFIED.contains(&channel))
        {
            inner.push(program, [channel, payload]);
        }
        self.changed.notify_one();
    }
}

impl Inner {
    fn push<'a>(&mut self, program: PathBuf, arguments: impl IntoIterator<Item = &'a str>) {
        if self.jobs.len() >= MOST_QUEUED
            && let Some(oldest) = self.jobs.iter().position(|job| !job.is_running())
        {
            self.jobs.remove(oldest);
            warn!("{MOST_QUEUED} hooks are queued, so the oldest is dropped");
        }
        self.jobs_issued += 1;
        self.jobs.push_back(Job {
            id: self.jobs_issued,
            program,
            arguments: arguments.into_iter().map(str::to_owned).collect(),
            tries: 0,
            progress: Progress::Due(Instant::now()),
        });
    }

    /// The oldest job that may start now, or else when to look again.
    fn take_due(&mut self, now: Instant) -> Result<Job, Option<Instant>> {
        if self.jobs.iter().filter(|job| job.is_running()).count() >= MOST_RUNNING {
            return Err(None);
        }
        let due_at = |job: &Job| match job.progress {
            Progress::Due(at) => Some(at),
            Progress::Running { .. } => None,
        };
        let next = self.jobs.iter().filter_map(due_at).min();
        let job =
            self.jobs.iter_mut().find(|job| due_at(job).is_some_and(|at| at <= now)).ok_or(next)?;
        job.tries += 1;
        job.progress = Progress::Running { since: now, pid: 0 };
        Ok(job.clone())
    }

    fn set_progress(&mut self, id: u64, progress: Progress) {
        self.jobs.iter_mut().filter(|job| job.id == id).for_each(|job| job.progress = progress);
    }
}

/// Starts queued hooks in order, in `directory`, until it is aborted.
pub async fn run(shared: Arc<Shared>, directory: PathBuf) {
    let queue = shared.events.hooks();
    loop {
        let due = lock(&queue.inner).take_due(Instant::now());
        match due {
            Ok(job) => {
                let child = start(&job, &directory);
                if let Some(pid) = child.as_ref().and_then(Child::id) {
                    let running = Progress::Running { since: Instant::now(), pid };
                    lock(&queue.inner).set_progress(job.id, running);
                }
                tokio::spawn(see_through(Arc::clone(&shared), job, child));
                // Starting a process takes a while, and an election may be waiting.
                tokio::task::yield_now().await;
            }
            Err(None) => queue.changed.notified().await,
            Err(Some(at)) => tokio::select! {
                () = queue.changed.notified() => {}
                () = sleep_until(at.into()) => {}
            },
        }
    }
}

fn start(job: &Job, directory: &Path) -> Option<Child> {
    let mut command = Command::new(&job.program);
    command.args(&job.arguments).current_dir(directory).stdin(Stdio::null());
    command.spawn().inspect_err(|error| warn!("cannot run {}: {error}", job.program.display())).ok()
}

async fn see_through(shared: Arc<Shared>, job: Job, child: Option<Child>) {
    let (queue, program) = (shared.events.hooks(), job.program.display());
    let timers = lock(&queue.inner).timers;
    let mut status: Option<ExitStatus> = None;
    if let Some(mut child) = child {
        if timeout(timers.max_runtime, child.wait()).await.is_err() {
            let payload = format!("{program} {}", child.id().unwrap_or(0));
            shared.events.publish("", "-script-timeout", &payload);
            let _has_just_exited = child.start_kill();
        }
        status = child.wait().await.ok();
    }
    let signal = status.and_then(|status| status.signal()).unwrap_or(0);
    let code = status.map_or(CANNOT_RUN, |status| status.code().unwrap_or(0));
    if (signal != 0 || code == 1) && job.tries < MOST_TRIES {
        let delay = timers.retry_delay * 2_u32.pow(job.tries - 1);
        lock(&queue.inner).set_progress(job.id, Progress::Due(Instant::now() + delay));
    } else {
        lock(&queue.inner).jobs.retain(|queued| queued.id != job.id);
        if signal != 0 || code != 0 {
            shared.events.publish("", "-script-error", &format!("{program} {signal} {code}"));
        }
    }
    queue.changed.notify_one();
}
