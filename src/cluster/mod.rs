//! Follows a Redis Cluster, which does its own sharding, failure detection and elections.
//!
//! [`tracker::Tracker`] decides whom to probe and what the answers mean, and touches no socket or
//! clock. [`Follower`] drives it.

mod follower;
mod history;
mod member;
mod nodes;
mod ownership;
mod polling;
mod probe;
mod shard;
#[cfg(test)]
mod tests;
mod topology;
mod tracker;

pub use follower::Follower;
pub use nodes::View;
