//! Everything around the two planes: configuration, commands, security, signals and monitoring.

mod access;
mod config;
mod doctor;
mod exhaustion;
mod import;
mod install;
mod lifecycle;
mod manual;
mod metrics;
mod mistakes;
pub mod pki;
mod reload;
mod runbook;
mod status;
mod tls;

use std::io::{BufReader, Read, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use crate::support::*;

fn repository(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(file)
}

fn proxy_in(directory: &Path, arguments: &[&str]) -> Output {
    Command::new(proxy_binary()).args(arguments).current_dir(directory).output().unwrap()
}

/// The standard output of a command that has to succeed.
#[track_caller]
fn stdout(output: Output) -> String {
    let [out, errors] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{}\n{out}\n{errors}", output.status);
    out.into_owned()
}

/// The standard error of a command that has to exit with `code`.
#[track_caller]
fn stderr(output: Output, code: i32) -> String {
    let errors = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(code), "{errors}");
    errors
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

/// One command over a stream that is not plain TCP.
fn call_over(stream: &mut (impl Read + Write), request: &str) -> std::io::Result<Value> {
    stream.write_all(&request.encode())?;
    Value::read(&mut BufReader::new(stream), &mut Vec::new())
}

fn group_table(name: &str, listen: SocketAddr, node: SocketAddr) -> String {
    format!("\n[[master]]\nname = {name:?}\nlisten = \"{listen}\"\nnodes = [\"{node}\"]\n")
}

/// Reloads, and waits for the verdict.
#[track_caller]
fn reload(proxy: &mut Proxy, config: &str) {
    let verdicts = |proxy: &Proxy| proxy.log().matches(" reload").count();
    let before = verdicts(proxy);
    proxy.reload(config);
    proxy.wait_until_it("has reloaded", || verdicts(proxy) > before);
}

#[track_caller]
fn wait_until_blocked(server: &Server) {
    wait_until("a command to block", || server.info("blocked_clients").unwrap() == "1");
}
