//! Listeners and client connections: state, order, holding and back-pressure.
//!
//! Calls run one way, down this list:
//!
//! - [`worker`] runs one event loop on each worker thread.
//! - [`relay`] takes a request to a link, and its reply back, whatever fails in between.
//! - [`features`] handles the commands that need more than that. Each sees only a port.
//! - [`client`] is what a connection remembers, above all the order of its replies.

mod call;
mod client;
mod context;
mod counters;
mod failure;
mod features;
mod refusal;
mod relay;
#[cfg(test)]
mod simulation;
mod worker;

pub use worker::{Service, Workers};
