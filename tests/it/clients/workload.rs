//! A program from `tests/clients/` that repeats a round of checked commands until told to stop.

use std::path::PathBuf;
use std::process::Command;

use crate::support::*;

/// Something that runs rounds against a proxy. It fails the test on a wrong reply, on a lost
/// connection, and on any error but `INDOUBT`.
pub trait Rounds {
    /// Waits for a few more rounds to complete.
    fn carry_on(&self);

    /// Returns the number of rounds that met `INDOUBT`.
    fn stop(self) -> usize;
}

pub struct Workload(Process);

impl Workload {
    pub fn start(program: &str, arguments: &[String]) -> Self {
        let mut command = match program.rsplit('.').next() {
            Some("py") => python(),
            Some("rb") => Command::new("ruby"),
            _ => node(),
        };
        command.arg(programs().join(program)).args(arguments);
        Self(Process::spawn(format!("{program} {}", arguments.join(" ")), command))
    }

    #[track_caller]
    pub fn wait_for_more(&self, count: usize, line: &str) {
        let goal = self.count(line) + count;
        self.0.wait_until_it(&format!("prints {line:?}"), || self.count(line) >= goal);
    }

    pub fn count(&self, line: &str) -> usize {
        self.0.log().matches(line).count()
    }

    /// From each line that is `verb` and a number.
    pub fn numbers(&self, verb: &str) -> Vec<u64> {
        let number = |line: &str| line.strip_prefix(verb)?.strip_prefix(' ')?.parse().ok();
        self.0.log().lines().filter_map(number).collect()
    }

    /// The last lines that are not about a job going well.
    pub fn tail(&self) -> String {
        let log = self.0.log();
        let is_routine = |line: &&str| {
            line.is_empty() || line.starts_with("ran ") || line.starts_with("queued ")
        };
        let lines: Vec<&str> = log.lines().filter(|line| !is_routine(line)).collect();
        lines[lines.len().saturating_sub(12)..].join("\n")
    }

    /// Lets a producer enqueue jobs, or holds it.
    pub fn set_going(&self, is_going: bool) {
        let flag = self.0.path("go");
        if is_going { std::fs::write(flag, "") } else { std::fs::remove_file(flag) }.unwrap();
    }

    pub fn is_paused(&self) -> bool {
        self.0.log().trim_end().ends_with("paused")
    }

    pub fn is_running(&self) -> bool {
        self.0.is_running()
    }
}

impl Rounds for Workload {
    fn carry_on(&self) {
        self.wait_for_more(5, "round done");
    }

    fn stop(mut self) -> usize {
        std::fs::write(self.0.path("stop"), "").unwrap();
        assert!(self.0.wait_for_exit().success());
        self.count("in doubt")
    }
}

pub fn url(proxy: &Proxy) -> String {
    format!("redis://{}", proxy.address())
}

pub fn python() -> Command {
    let mut command = Command::new(cache_dir().join("python/bin/python"));
    // Keeps compiled files out of the checkout.
    command.env("PYTHONPYCACHEPREFIX", cache_dir().join("python/compiled"));
    command.env("PYTHONPATH", programs());
    command
}

fn node() -> Command {
    let mut command = Command::new("node");
    command.env("NODE_PATH", cache_dir().join("node/node_modules"));
    command
}

fn programs() -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests", "clients"].iter().collect()
}
