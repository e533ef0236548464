//! Whether a node could write a new role to its configuration file, judged without asking it to.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{StatVfsMountFlags, statvfs};

use super::session::{Fields, Session, Unusable, text};
use crate::report::{Trouble, quote};

const CONSEQUENCE: &str = "so a restart undoes a failover";

pub async fn obstacle(session: &mut Session, info: &Fields) -> Result<Option<Trouble>, Unusable> {
    let Some(file) = info.get("config_file") else { return Ok(None) };
    if file.is_empty() {
        let cause = format!("it runs without a configuration file, {CONSEQUENCE}");
        return Ok(Some(Trouble::new(cause, "start it from a file that it may write")));
    }
    let statistics = Fields::of_info(&text(&session.call(&["INFO", "commandstats"]).await?));
    let cause = if has_only_failed(statistics.get("cmdstat_config|rewrite").unwrap_or_default()) {
        "every CONFIG REWRITE on it has failed".to_owned()
    } else if local_process(session, info).is_some_and(|process| is_read_only(&process, file)) {
        format!("it cannot replace {}", quote(file))
    } else {
        return Ok(None);
    };
    let fix = "put its file in a directory that its user may write";
    Ok(Some(Trouble::new(format!("{cause}, {CONSEQUENCE}"), fix)))
}

fn has_only_failed(statistics: &str) -> bool {
    let count = |name| statistics.split(',').find_map(|pair| pair.strip_prefix(name));
    count("calls=").is_some_and(|calls| calls != "0" && count("failed_calls=") == Some(calls))
}

/// The node's directory in `/proc`, if it runs on this host. Its title holds its port.
fn local_process(session: &Session, info: &Fields) -> Option<PathBuf> {
    let remote = session.remote();
    let process = PathBuf::from(format!("/proc/{}", info.number::<u32>("process_id")?));
    let title = fs::read_to_string(process.join("cmdline")).ok()?;
    let is_here = remote.ip().is_loopback() || remote.ip() == session.local_ip();
    (is_here && title.contains(&format!(":{}", remote.port()))).then_some(process)
}

/// A server writes a new file beside the old one, so it is the directory that counts.
fn is_read_only(process: &Path, file: &str) -> bool {
    // The node's own view of the mounts, which takes its user's rights or root's.
    let (root, file) = (process.join("root"), Path::new(file.trim_start_matches('/')));
    let directory = root.join(file.parent().unwrap_or(file));
    let is_on_read_only_mount = |path: &Path| {
        statvfs(path).is_ok_and(|mount| mount.f_flag.contains(StatVfsMountFlags::RDONLY))
    };
    let status = fs::read_to_string(process.join("status")).unwrap_or_default();
    is_on_read_only_mount(&directory)
        || is_on_read_only_mount(&root.join(file))
        || fs::metadata(&directory).is_ok_and(|directory| {
            mode_forbids(&status, directory.uid(), directory.gid(), directory.mode())
        })
}

/// `status` is the text of `/proc/PID/status`.
fn mode_forbids(status: &str, owner: u32, group: u32, mode: u32) -> bool {
    let status = Fields::of_info(status);
    let has = |line: &str, id: u32| {
        status
            .get(line)
            .is_some_and(|ids| ids.split_whitespace().any(|word| word.parse() == Ok(id)))
    };
    let write_bit = if status.get("Uid").is_none() || has("Uid", 0) {
        return false;
    } else if has("Uid", owner) {
        0o200
    } else if has("Gid", group) || has("Groups", group) {
        0o020
    } else {
        0o002
    };
    mode & write_bit == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mode_is_read_for_the_servers_user() {
        let redis = "Uid:\t101\t101\t101\t101\nGid:\t102\t102\t102\t102\nGroups:\t102 7\n";
        assert!(mode_forbids(redis, 0, 0, 0o775));
        assert!(mode_forbids(redis, 101, 102, 0o577));
        assert!(!mode_forbids(redis, 101, 0, 0o700));
        assert!(!mode_forbids(redis, 0, 7, 0o770));
        assert!(!mode_forbids("Uid:\t0\t0\t0\t0\n", 101, 102, 0o500));
    }
}
