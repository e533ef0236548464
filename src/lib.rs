//! One stable Redis address: a pipelining proxy that is itself a Sentinel.
//!
//! The product is the `proxy` binary, and [`main`] is all that this library offers.
//! `docs/architecture.md` follows a request, and then a failover, through the modules.

mod acl;
mod admin;
mod backend;
mod cli;
mod cluster;
mod command;
mod config;
mod frontend;
#[cfg(any(fuzzing, test))]
#[doc(hidden)]
pub mod fuzzing;
mod net;
mod report;
mod resp;
mod routing;
mod sentinel;
mod server;

/// Runs the command line, and returns the process's exit status.
pub fn main() -> std::process::ExitCode {
    // A stock Sentinel's arguments have a grammar of their own, which clap cannot express.
    server::stand_in::main().unwrap_or_else(cli::main)
}
