//! A stock Sentinel's `sentinel.conf`: read as stock reads it, changed, and written back.
//!
//! The file is both settings and state. [`SentinelConf`] holds the two, `settings` turns it into
//! the same [`super::Config`] that a `proxy.toml` gives, and `rewrite` merges it into the text.

mod additions;
mod directives;
mod lines;
mod listeners;
mod master;
mod rewrite;
mod settings;
mod values;

use std::path::PathBuf;

pub use self::additions::Additions;
pub use self::lines::Invocation;
pub use self::master::{KnownVoter, Master, MasterOption, OptionError};
pub use self::settings::Certificates;
use super::Problems;
use crate::acl::{User, Users};
use crate::net::Secret;

#[derive(Clone, Debug, Default)]
pub struct SentinelConf {
    /// Absolute.
    pub path: PathBuf,
    pub server: Server,
    pub globals: Globals,
    pub users: Users,
    pub masters: Vec<Master>,
    /// Forty hexadecimal digits. `None` until a Sentinel has run from the file.
    pub id: Option<String>,
    /// Stock Sentinel has one for all its masters.
    pub current_epoch: u64,
    /// As included files define them. Stock refuses to find a user in two files.
    included_users: Vec<(String, User)>,
    /// Server directives to put in place of the file's own, each with its lines.
    replacements: Vec<(String, Vec<String>)>,
}

/// What [`SentinelConf::read`] found besides.
pub struct Remarks {
    /// Directives that would change what a stock Sentinel does, and that we do not follow.
    pub not_honoured: Problems,
    /// The names of directives that mean nothing to a Sentinel.
    pub ignored: Vec<String>,
}

/// The directives that `redis.conf` has too. Paths are absolute.
#[derive(Clone, Debug, Default)]
pub struct Server {
    pub dir: PathBuf,
    pub port: Option<u16>,
    pub bind: Vec<String>,
    pub unix_socket: Option<PathBuf>,
    pub unix_socket_mode: Option<u32>,
    pub protected_mode: bool,
    pub require_pass: Option<Secret>,
    pub acl_file: Option<PathBuf>,
    pub max_clients: Option<usize>,
    pub idle_timeout_seconds: u32,
    /// New names for the Sentinel port's own commands. An empty one removes the command.
    pub renamed_commands: Vec<(String, String)>,
    pub daemonize: bool,
    pub supervised: bool,
    pub pid_file: Option<PathBuf>,
    pub log_file: Option<PathBuf>,
    pub tls: Tls,
}

#[derive(Clone, Debug, Default)]
pub struct Tls {
    pub port: Option<u16>,
    /// Whether links to nodes and voters use TLS.
    pub replication: bool,
    pub takes_anonymous_clients: bool,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub client_cert_file: Option<PathBuf>,
    pub client_key_file: Option<PathBuf>,
    pub ca_cert_file: Option<PathBuf>,
    pub ca_cert_dir: Option<PathBuf>,
}

/// The `sentinel` directives that name no master, and `loglevel`.
#[derive(Clone, Debug, Default)]
pub struct Globals {
    pub resolve_hostnames: Option<bool>,
    pub announce_hostnames: Option<bool>,
    pub announce_ip: Option<String>,
    pub announce_port: Option<u16>,
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub deny_scripts_reconfig: Option<bool>,
    pub log_level: Option<&'static str>,
}

const LOG_LEVELS: [&str; 5] = ["debug", "verbose", "notice", "warning", "nothing"];

impl Globals {
    /// What `SENTINEL CONFIG` shows and changes.
    pub const OPTIONS: [&str; 7] = [
        "resolve-hostnames",
        "announce-hostnames",
        "announce-ip",
        "announce-port",
        "sentinel-user",
        "sentinel-pass",
        "loglevel",
    ];

    /// `option` is one of [`Self::OPTIONS`].
    pub fn get(&self, option: &str) -> String {
        match option {
            "resolve-hostnames" => yes_or_no(self.resolve_hostnames == Some(true)).to_owned(),
            "announce-hostnames" => yes_or_no(self.announce_hostnames == Some(true)).to_owned(),
            "announce-ip" => self.announce_ip.clone().unwrap_or_default(),
            "announce-port" => self.announce_port.unwrap_or(0).to_string(),
            "sentinel-user" => self.user.clone().unwrap_or_default(),
            "sentinel-pass" => self.password.as_ref().map_or("", Secret::expose).to_owned(),
            _ => self.log_level.unwrap_or("notice").to_owned(),
        }
    }

    /// `None` if the option is unknown, or cannot have that value.
    pub fn set(&mut self, option: &str, value: &str) -> Option<()> {
        let text = Some(value.to_owned()).filter(|text| !text.is_empty());
        match option {
            "resolve-hostnames" => self.resolve_hostnames = Some(parse_yes_or_no(value)?),
            "announce-hostnames" => self.announce_hostnames = Some(parse_yes_or_no(value)?),
            "deny-scripts-reconfig" => self.deny_scripts_reconfig = Some(parse_yes_or_no(value)?),
            "announce-ip" if value.is_empty() || is_host(value) => self.announce_ip = text,
            "announce-port" => self.announce_port = Some(value.parse().ok()?).filter(|&n| n != 0),
            "sentinel-user" => self.user = text,
            "sentinel-pass" => self.password = text.map(Secret::new),
            "loglevel" => {
                let level = LOG_LEVELS.into_iter().find(|name| name.eq_ignore_ascii_case(value));
                self.log_level = Some(level?);
            }
            _ => return None,
        }
        Some(())
    }
}

impl SentinelConf {
    pub fn master(&self, name: &str) -> Option<&Master> {
        self.masters.iter().find(|master| master.name == name)
    }

    pub fn master_names(&self) -> Vec<&str> {
        self.masters.iter().map(|master| master.name.as_str()).collect()
    }

    pub fn master_mut(&mut self, name: &str) -> Option<&mut Master> {
        self.masters.iter_mut().find(|master| master.name == name)
    }

    /// Takes the id, the epochs and what is known of each group from a later reading of the file.
    pub fn take_state_from(&mut self, later: Self) {
        (self.id, self.current_epoch) = (later.id, later.current_epoch);
        for known in later.masters {
            if let Some(master) = self.master_mut(&known.name) {
                (master.address, master.replicas, master.voters) =
                    (known.address, known.replicas, known.voters);
                (master.config_epoch, master.leader_epoch) =
                    (known.config_epoch, known.leader_epoch);
            }
        }
    }

    pub fn set_globals(&mut self, globals: Globals) {
        if let Some(level) =
            globals.log_level.filter(|_| globals.log_level != self.globals.log_level)
        {
            // Redis 7.0 does not start from `nothing`.
            let level = if level == "nothing" { "warning" } else { level };
            self.replace_directive("loglevel", vec![format!("loglevel {level}")]);
        }
        self.globals = globals;
    }

    /// Such a user would be back after a restart, whatever we wrote.
    pub fn is_included_user(&self, name: &str) -> bool {
        self.included_users.iter().any(|(known, _)| known == name)
    }

    /// With an ACL file, only `ACL SAVE` makes the change last.
    pub fn set_users(&mut self, users: Users) {
        if self.server.acl_file.is_none() {
            let is_included = |name: &str| {
                self.included_users
                    .iter()
                    .any(|(known, user)| known == name && users.get(name) == Some(user))
            };
            let own = users.names().zip(users.lines()).filter(|(name, _)| !is_included(name));
            let lines: Vec<String> =
                own.map(|(_, line)| lines::join(&line.split(' ').collect::<Vec<_>>())).collect();
            self.replace_directive("user", lines);
        }
        self.users = users;
    }

    fn replace_directive(&mut self, name: &str, lines: Vec<String>) {
        self.replacements.retain(|(known, _)| known != name);
        self.replacements.push((name.to_owned(), lines));
    }
}

/// Whether it can stand for a host in a hello, which is split at commas.
pub fn is_host(text: &str) -> bool {
    (1..=253).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:%".contains(&byte))
}

fn yes_or_no(flag: bool) -> &'static str {
    if flag { "yes" } else { "no" }
}

fn parse_yes_or_no(text: &str) -> Option<bool> {
    [true, false].into_iter().find(|&flag| yes_or_no(flag).eq_ignore_ascii_case(text))
}
