//! `SENTINEL`: the subcommands that only ask, and the way to the others.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{failover, settings};
use crate::acl::matches_glob;
use crate::config::Hooks;
use crate::sentinel::driver::Group;
use crate::sentinel::hooks::{Job, Progress};
use crate::sentinel::monitor::{Monitor, Record};
use crate::sentinel::port::Port;
use crate::sentinel::port::reply::{Outcome, Reply};

pub const NO_SUCH_MASTER: &str = "ERR No such master with that name";

/// The number of `arguments` has been checked.
pub async fn execute(port: &Port, subcommand: &str, arguments: &[&str]) -> Outcome {
    let (now, name) = (Instant::now(), arguments.first().copied().unwrap_or_default());
    let records =
        |records: Vec<Record>| Reply::Array(records.into_iter().map(Reply::record).collect());
    match subcommand {
        "masters" | "primaries" => {
            let groups = port.shared.all_groups();
            Ok(records(groups.iter().filter_map(|group| master_record(port, group)).collect()))
        }
        "master" | "primary" => {
            Ok(Reply::record(master_record(port, &*group(port, name)?).ok_or(NO_SUCH_MASTER)?))
        }
        "replicas" | "slaves" => {
            Ok(records(group(port, name)?.read(|monitor| monitor.replica_records(now))))
        }
        "sentinels" => Ok(records(group(port, name)?.read(|monitor| monitor.voter_records(now)))),
        "get-master-addr-by-name" | "get-primary-addr-by-name" => {
            let address =
                port.shared.group(name).and_then(|group| group.read(Monitor::master_address));
            Ok(address.map_or(Reply::NullArray, |at| Reply::bulks([at.host, at.port.to_string()])))
        }
        "myid" => Ok(Reply::bulk(port.shared.id.as_str())),
        "info-cache" => Ok(info_cache(port, arguments)),
        "pending-scripts" => {
            Ok(Reply::Array(port.shared.events.hooks().jobs().iter().map(describe_job).collect()))
        }
        "reset" => {
            let mut groups = port.shared.all_groups();
            groups.retain(|group| matches_glob(name, &group.name));
            groups.iter().for_each(|group| group.change(Monitor::reset));
            Ok(Reply::count(groups.len()))
        }
        "is-master-down-by-addr" | "is-primary-down-by-addr" => {
            failover::opinion(port, arguments).await
        }
        "ckquorum" => failover::check_quorum(port, &*group(port, name)?),
        "failover" => failover::move_master(port, &*group(port, name)?, &arguments[1..]).await,
        "forget" => failover::forget(&*group(port, name)?, &arguments[1..]),
        _ => settings::execute(port, subcommand, arguments).await,
    }
}

pub fn group(port: &Port, name: &str) -> Result<Arc<Group>, &'static str> {
    port.shared.group(name).ok_or(NO_SUCH_MASTER)
}

fn master_record(port: &Port, group: &Group) -> Option<Record> {
    let mut record = group.read(|monitor| monitor.master_record(Instant::now()))?;
    let Hooks { notification, client_reconfig } = port.shared.events.hooks().of(&group.name);
    let scripts =
        [("notification-script", notification), ("client-reconfig-script", client_reconfig)];
    record.extend(
        scripts.into_iter().filter_map(|(key, path)| Some((key, path?.display().to_string()))),
    );
    Some(record)
}

fn info_cache(port: &Port, names: &[&str]) -> Reply {
    let node = |cached: Option<(Duration, Bytes)>| match cached {
        Some((age, info)) => Reply::Array(vec![Reply::count(age.as_millis()), Reply::bulk(info)]),
        None => Reply::Array(vec![Reply::Integer(0), Reply::Null]),
    };
    let mut groups = port.shared.all_groups();
    groups.retain(|group| names.contains(&group.name.as_str()));
    let entries = groups.iter().flat_map(|group| {
        let cache = group.read(|monitor| monitor.info_cache(Instant::now()));
        [Reply::bulk(&group.name), Reply::Array(cache.into_iter().map(node).collect())]
    });
    Reply::Array(entries.collect())
}

fn describe_job(job: &Job) -> Reply {
    let now = Instant::now();
    let (state, pid, timer, time) = match job.progress {
        Progress::Running { since, pid } => ("running", pid, "run-time", now - since),
        Progress::Due(at) => ("scheduled", 0, "run-delay", at.saturating_duration_since(now)),
    };
    let program = job.program.display().to_string();
    Reply::map([
        ("argv", Reply::bulks(std::iter::once(&program).chain(&job.arguments))),
        ("flags", Reply::bulk(state)),
        ("pid", Reply::bulk(pid.to_string())),
        (timer, Reply::bulk(time.as_millis().to_string())),
        ("retry-num", Reply::bulk(job.tries.to_string())),
    ])
}
