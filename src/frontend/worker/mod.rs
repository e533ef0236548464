//! The threads of the data plane.
//!
//! Each worker runs one event loop with its own clients and its own links, so a request never
//! crosses threads. What workers share, an ordinary request does not touch.

mod acceptor;
mod engine;
mod event_loop;
mod group;
mod lookout;
mod mailbox;
mod script_cache;
mod tally;
mod workers;

#[cfg(test)]
pub use self::{
    engine::Engine,
    mailbox::{Mailbox, NewClient},
};
pub use group::{Group, Notice};
pub use tally::{Share, Tally};
pub use workers::{Service, Workers};
