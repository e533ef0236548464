//! Flags, commands and their help.

use std::path::{Path, PathBuf};

use clap::{Parser, Subcommand};
use clap_complete::Shell;

use crate::config::{Problem, REDIS_PORT, parse_address, parse_listen};
use crate::net::Address;

const AFTER_HELP: &str = "\
Examples:
  proxy --config proxy.toml                   Run the proxy
  proxy --config proxy.toml --take-over       Replace the running one, refusing no connection
  proxy sentinel.conf --sentinel              Run in a stock Sentinel's place
  proxy check --config proxy.toml             Validate, and print the effective settings
  proxy doctor --config proxy.toml            Examine the fleet, changing nothing
  proxy status --config proxy.toml            Show what is wrong, the masters and the voters
  proxy switchover mymaster                   Move the master, losing no write
  proxy import sentinel.conf > proxy.toml     Convert a stock Sentinel's file

A minimal proxy.toml:
  [[master]]
  name = \"mymaster\"
  listen = \"127.0.0.1:6380\"
  nodes = [\"127.0.0.1:6379\"]

Signals: SIGHUP reloads the file. SIGTERM and SIGINT drain, then exit.
Exit status: 0 on success, 2 for a bad file or bad arguments, 1 for any other failure.";

/// One stable Redis address: a pipelining proxy that is itself a Sentinel.
///
/// Without a command, runs the proxy and logs to standard error.
#[derive(Debug, Parser)]
#[command(name = "proxy", version, after_help = AFTER_HELP)]
pub struct Arguments {
    /// The configuration file
    #[arg(short, long, global = true, value_name = "FILE", default_value = "proxy.toml")]
    pub config: PathBuf,

    /// Take the ports of the proxy that holds them, which then drains and exits
    #[arg(long)]
    pub take_over: bool,

    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Validate the file, touching no network, and print the effective settings
    Check,

    /// Examine the nodes and voters, changing nothing, and exit with 1 if there is a fault
    ///
    /// Says whether every server can be reached, whether a failover would succeed, what each kind
    /// of failure can lose, and what is set to hurt later. It needs no running proxy.
    Doctor {
        /// Print the findings as JSON
        #[arg(long)]
        json: bool,
    },

    /// Show a running proxy's problems, masters, replicas, voters and write gates
    Status {
        /// Print the JSON of /status
        #[arg(long)]
        json: bool,
    },

    /// Move the master to a replica, losing no write
    #[command(after_help = "Example:\n  proxy switchover mymaster --to 10.0.0.2:6379")]
    Switchover {
        /// The group's name
        name: String,

        /// The replica to promote [default: the best one]
        #[arg(long, value_name = "ADDR", value_parser = node_address)]
        to: Option<Address>,

        /// Promote even without a working master, a fit replica or a majority. This can lose
        /// writes, and says which
        #[arg(long)]
        force: bool,
    },

    /// Make this proxy forget a voter or a replica that is gone for good
    #[command(after_help = "Example:\n  proxy forget mymaster 10.0.0.5:26379")]
    Forget {
        /// The group's name
        name: String,

        /// Its address, or a voter's id, as `proxy status` shows it
        member: String,

        /// Let go of a replica that is still running, so that it can be detached
        #[arg(long)]
        force: bool,
    },

    /// Print the proxy.toml that is equivalent to a sentinel.conf
    #[command(
        after_help = "Example:\n  proxy import sentinel.conf --state-file proxy.state > proxy.toml"
    )]
    Import {
        /// The stock Sentinel's file
        file: PathBuf,

        /// The address for applications, once for each master [default: 127.0.0.1:6380 and up]
        #[arg(long, value_name = "ADDR", value_parser = listen_address)]
        listen: Vec<String>,

        /// Also create this state file, with the Sentinel's id and epochs. Stop the Sentinel first
        #[arg(long, value_name = "FILE")]
        state_file: Option<PathBuf>,
    },

    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  proxy completions bash > /etc/bash_completion.d/proxy")]
    Completions { shell: Shell },
}

fn node_address(text: &str) -> Result<Address, String> {
    parse_address(text, REDIS_PORT).map_err(explain)
}

fn listen_address(text: &str) -> Result<String, String> {
    parse_listen(text, Path::new("")).map(|(address, _)| address.to_string()).map_err(explain)
}

fn explain(Problem { cause, fix, .. }: Problem) -> String {
    format!("{cause}; {fix}")
}
