//! What the two planes tell about themselves, as plain values for status and metrics.

#[allow(dead_code, reason = "its users are on their way")]
mod diagnosis;
mod status;
mod traffic;

#[allow(unused_imports)]
pub use diagnosis::{Target, Trouble, quote};
pub use status::*;
pub use traffic::*;
