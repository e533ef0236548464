//! The proxy in a stock Sentinel's place: its file, its port, its hooks, and what deploys it.

mod chart;
mod differential;
mod file;
mod hooks;
mod image;
mod kubelet;
mod port;
mod replays;
mod requests;
mod service;

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::support::*;

const FILE: &str = "sentinel.conf";

/// Runs `program sentinel.conf --sentinel` on loopback, with the port on the command line.
fn run(program: impl AsRef<Path>, file: &str) -> Sentinel {
    run_with(program, &[(FILE, file)], None)
}

fn run_with(program: impl AsRef<Path>, files: &[(&str, &str)], password: Option<&str>) -> Sentinel {
    let address = free_address();
    let mut command = Command::new(program.as_ref());
    command.args([
        FILE,
        "--bind",
        "127.0.0.1",
        "--port",
        &address.port().to_string(),
        "--sentinel",
    ]);
    Sentinel::launch(command, files, address, password)
}

fn monitor_line(master: SocketAddr) -> String {
    format!("sentinel monitor {MASTER_NAME} {} {} 1\n", master.ip(), master.port())
}

/// A master, two replicas, and stand-ins that `adjust` has had its say on.
fn fleet_of(count: usize, adjust: impl Fn(SentinelBuilder) -> SentinelBuilder) -> Fleet {
    add_stand_ins(Fleet::builder().start(), count, adjust)
}

fn add_stand_ins(
    mut fleet: Fleet,
    count: usize,
    adjust: impl Fn(SentinelBuilder) -> SentinelBuilder,
) -> Fleet {
    let quorum = (fleet.sentinels.len() + count) / 2 + 1;
    let builder = Sentinel::monitoring(fleet.nodes[0].address()).stand_in().quorum(quorum);
    fleet.sentinels.extend((0..count).map(|_| adjust(builder.clone()).start()));
    fleet.wait_settled();
    fleet
}

fn write_script(path: PathBuf, body: &str) -> PathBuf {
    // Written by another process: a descriptor that one of our forks still held would make it busy.
    let write = ["-c", "printf '#!/bin/sh\\n%s\\n' \"$1\" > \"$0\"", path.to_str().unwrap(), body];
    assert!(Command::new("sh").args(write).status().unwrap().success());
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
    path
}

fn repository(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(file)
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

/// The standard output of a command that has to succeed.
#[track_caller]
fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [out, errors] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{command:?}: {}\n{out}\n{errors}", output.status);
    out.into_owned()
}
