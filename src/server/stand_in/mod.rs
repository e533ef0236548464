//! `redis-sentinel FILE` and `proxy FILE --sentinel`: the process, started as a stock Sentinel is.

mod arguments;
mod service;

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;

use self::arguments::{Arguments, Request};
use self::service::Service;
use super::Failure;
use super::launch::{Launch, launch};
use super::log::Destination;
use super::source::{ConfSource, Source};
use crate::config::Problems;
use crate::config::stock::{Remarks, SentinelConf};
use crate::sentinel::ConfFile;

const USAGE: &str = "\
Usage: redis-sentinel FILE [--directive value...] [--proxy-flag value...]
       proxy FILE [--directive value...] [--proxy-flag value...] --sentinel

Runs from a stock Sentinel's FILE, and keeps its state there. A --directive is one more line of it.
These flags add what stock lacks. Each has a variable too, such as SENTINEL_PROXY_LISTEN.

  --proxy-listen [NAME=]ADDR,...        A data port, which always leads to the master
  --proxy-read-listen [NAME=]ADDR,...   A second one, served by replicas
  --proxy-admin ADDR                    The status page, /metrics and /readyz
  --proxy-fast-failover yes             Do not wait for a master that has provably exited
  --proxy-min-replicas-to-write, --proxy-ack-replicas, --proxy-in-doubt, --proxy-stale-reads,
  --proxy-protected-mode, --proxy-threads
                                        For the data ports, as the keys of proxy.toml
  --proxy-take-state STATE-FILE         Copy a stopped peer's state into FILE, for stock, and exit";

/// `None` if the process was not started as a Sentinel. As stock does, it fails with status 1.
pub fn main() -> Option<ExitCode> {
    let words: Vec<String> =
        std::env::args_os().map(|word| word.to_string_lossy().into()).collect();
    let outcome = match arguments::parse(&words)? {
        Ok(Request::Run(arguments)) => run(*arguments),
        Ok(Request::Help) => print(USAGE),
        // Roles choose directives by the number after `v=`.
        Ok(Request::Version) => print(&format!(
            "Redis server v={} sha=00000000:0 malloc=libc bits={} build=0 sentinel-proxy={}",
            crate::sentinel::REDIS_VERSION,
            usize::BITS,
            env!("CARGO_PKG_VERSION"),
        )),
        Err(problem) => Err(Failure::Other(format!("{}. Fix: {}", problem.cause, problem.fix))),
    };
    Some(match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(Failure::Reported) => ExitCode::FAILURE,
        Err(failure) => {
            for line in failure.to_string().lines() {
                let line = line.replace(char::is_control, "?");
                let _nowhere_to_report = writeln!(io::stderr(), "error: {line}");
            }
            ExitCode::FAILURE
        }
    })
}

fn print(text: &str) -> Result<(), Failure> {
    writeln!(io::stdout(), "{text}").map_err(|_| Failure::Reported)
}

fn run(arguments: Arguments) -> Result<(), Failure> {
    let Arguments { invocation, additions, is_detached, state_file } = arguments;
    let (conf, Remarks { not_honoured, ignored }) = SentinelConf::read(&invocation)?;
    if let Some(state_file) = state_file {
        let taken = ConfFile::new(conf).take_state(&state_file);
        return print(&taken.map_err(|error| Failure::Other(error.to_string()))?.join("\n"));
    }
    let server = conf.server.clone();
    if !server.dir.is_dir() {
        return Err(Failure::Other(format!("`dir`: {} is not a directory", server.dir.display())));
    }
    let at_fault = |problem| Problems::new(&invocation.path, [problem]);
    let file = Arc::new(ConfFile::new(conf));
    let mut source = ConfSource::new(file, invocation.clone(), additions).map_err(at_fault)?;
    let (config, mut warnings) = source.config().map_err(at_fault)?;
    warnings.extend(not_honoured.messages());
    let log = match &server.log_file {
        Some(path) => Destination::file(path).map_err(|error| {
            Failure::Other(format!("`logfile`: cannot open {}: {error}", path.display()))
        })?,
        None => Destination::Stdout,
    };

    let service = Service::new(&server, is_detached)?;
    if service.must_detach() {
        return service::detach()?.map_err(Failure::Other);
    }
    let report = |outcome: Result<(), &str>| {
        if outcome.is_ok() && !ignored.is_empty() {
            tracing::info!("ignored, as they mean nothing to a Sentinel: {}", ignored.join(", "));
        }
        service.report(outcome);
    };
    let source = Source::Conf(source);
    let started =
        launch(Launch { source, config, warnings, log, take_over: false, report: &report })?;
    if started { Ok(()) } else { Err(Failure::Reported) }
}
