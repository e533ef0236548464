//! The process: it binds the ports, wires the two planes together, and answers signals.

mod descriptors;
mod failure;
mod handover;
mod launch;
mod log;
mod ports;
mod reload;
mod secret_watch;
mod source;
pub mod stand_in;
mod succession;
mod supervisor;

pub use failure::Failure;
pub use launch::{Options, run};
