//! Where the two planes meet. The control plane writes the table; the data plane reads it, and
//! sends back hints.

mod channel;
mod gate;
mod table;

pub use channel::{Hint, HintKind, Publisher, Routes, channel};
pub use gate::{Evidence, Gate, Verdict, WaitReason};
pub use table::{Node, SLOTS, Shard, Slots, Table, history_of};
