//! The control plane of Sentinel groups: it follows the master, votes, and leads failovers.
//!
//! `monitor` decides everything, and touches nothing. `driver` connects it to sockets, the clock
//! and `storage`; `port` serves other voters and clients, and `hooks` runs programs on its events.
//! `docs/election.md` explains the rules.

mod driver;
mod events;
mod handle;
mod hello;
mod hooks;
mod id;
mod monitor;
mod port;
#[cfg(test)]
mod simulation;
pub mod state;
mod storage;

pub use handle::{Attachments, Sentinel, StartError};
pub use hello::{HELLO_CHANNEL, Hello};
pub use port::{PortRequest, REDIS_VERSION};
pub use storage::{ConfFile, state_of};
