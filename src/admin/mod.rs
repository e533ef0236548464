//! The admin port: health, status and metrics. Nothing here changes the proxy.

mod exposition;
mod history;
mod http;
mod log;
mod metrics;
mod problems;
mod process;
mod status;
mod watched;

pub use http::serve;
pub use log::log_problems;
pub use problems::{Health, Problem};
pub use status::{GateState, GroupView, ShardView, Status};
pub use watched::{Group, Watched};
