//! What the two planes tell about themselves, as plain values for status and metrics.

mod diagnosis;
mod status;
mod traffic;

pub use diagnosis::{Target, Trouble, quote};
pub use status::*;
pub use traffic::*;
