//! The control plane of Sentinel groups: it follows the master, votes, and leads failovers.
//!
//! `monitor` decides everything, and touches nothing. `driver` connects it to sockets, the clock
//! and the disk; `port` serves other voters and clients. `docs/election.md` explains the rules.

mod driver;
mod events;
mod handle;
mod hello;
mod id;
mod monitor;
mod port;
#[cfg(test)]
mod simulation;
pub mod state;

pub use handle::{Sentinel, StartError};
pub use hello::{HELLO_CHANNEL, Hello};
