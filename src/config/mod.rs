//! Settings: what `proxy.toml` or `sentinel.conf` says, validated and with defaults filled in.

mod access;
mod endpoint;
mod group;
mod load;
mod problem;
mod secret_files;
mod section;
mod settings;
pub mod stock;
mod text;
mod units;
mod variables;
mod voter;

pub use access::users_in_file;
pub use endpoint::{parse_address, parse_listen};
pub use group::{FAILOVER_MARGIN, MONITORING_COMMANDS, REDIS_PORT, SENTINEL_PORT};
pub use load::{Loaded, Purpose, load, load_text};
pub use problem::{Problem, Problems};
pub use secret_files::SecretFiles;
pub use settings::*;
pub use text::TextFile;
pub use units::{LONGEST as LONGEST_DURATION, format_duration};
pub use voter::DEFAULT_STATE_FILE;
