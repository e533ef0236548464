//! What survives which fault, on real servers. `docs/guarantees.md` claims only what these show.

pub mod checker;
mod faults;
mod guarantees;
mod network;
mod overlap;
mod soak;
mod trial;
mod under_cluster;
mod under_stock;
pub mod writer;
