//! The admin port: health, status and metrics. Nothing here changes the proxy.

mod exposition;
mod gate_log;
mod history;
mod http;
mod metrics;
mod problems;
mod process;
mod status;
mod watched;

pub use gate_log::log_gates;
pub use http::serve;
pub use problems::{Health, Problem};
pub use status::{GateState, GroupView, ShardView, Status};
pub use watched::{Group, Watched};
