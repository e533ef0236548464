//! `proxy doctor`: examines a fleet by itself, so that it works before any proxy runs, and sends
//! no command that changes a server.
//!
//! `probe` gathers plain facts over the network, `checks` judges them without any, and `report`
//! words the result.

mod checks;
mod probe;
mod report;

use std::path::Path;
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use self::report::{Report, Section};
use super::Failure;
use crate::config::{self, Config, GroupKind, Loaded, Purpose};
use crate::report::Trouble;

/// Each group takes a few connections and, while it listens for hellos, a few seconds.
const GROUPS_AT_ONCE: usize = 32;

pub struct Examination {
    pub output: String,
    pub has_faults: bool,
}

pub fn examine(path: &Path, json: bool) -> Result<Examination, Failure> {
    let Loaded { config, warnings, .. } = config::load(path, Purpose::Examine)?;
    let mut file = Section::of_file();
    for problem in warnings.iter() {
        let line = problem.line.map(|line| format!(", line {line}")).unwrap_or_default();
        let place = format!("{}{line}", path.display());
        file.warn("file", place, Trouble::new(&problem.cause, &problem.fix));
    }
    if let Some((address, trouble)) = super::admin_port::usurper(&config) {
        file.warn("admin-port", address, trouble);
    }

    // A large Cluster takes a connection to each node at once. Should this fail, so will some.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let groups = runtime.block_on(examine_groups(Arc::new(config)));
    // A resolver that hangs must not hold up the report.
    runtime.shutdown_background();
    let report = Report::new(std::iter::once(file).chain(groups));
    let output = if json { report.to_json() } else { report.to_text() };
    Ok(Examination { output, has_faults: report.has_faults() })
}

async fn examine_groups(config: Arc<Config>) -> Vec<Section> {
    let indexes: Vec<usize> = (0..config.groups.len()).collect();
    let mut sections = Vec::new();
    for batch in indexes.chunks(GROUPS_AT_ONCE) {
        let work = batch.iter().map(|&index| examine_group(Arc::clone(&config), index));
        sections.extend(probe::concurrently(work).await);
    }
    sections
}

async fn examine_group(config: Arc<Config>, index: usize) -> Section {
    let group = &config.groups[index];
    let mut section = Section::of_group(&group.name);
    match &group.kind {
        GroupKind::Master(master) => {
            let fleet = probe::survey_fleet(&config.sentinel, group, master).await;
            checks::judge_fleet(&fleet, group, master, &mut section);
        }
        GroupKind::Cluster => {
            checks::judge_cluster(&probe::survey_cluster(group).await, group, &mut section);
        }
    }
    section
}
