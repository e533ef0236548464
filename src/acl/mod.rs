//! The commands of the Sentinel port, and who may run them, in Redis's ACL language.

pub mod commands;
mod glob;
mod selector;
mod user;
mod users;

pub use glob::matches_glob;
pub use selector::Selector;
pub use user::{Denial, RuleError, User};
pub use users::{DEFAULT_USER, Users};
