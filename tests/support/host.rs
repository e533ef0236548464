//! Where a process runs.

use std::ffi::OsStr;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::Command;

use super::free_port;

#[derive(Clone, Debug)]
pub struct Host {
    /// What its processes bind. The test itself must be able to reach it.
    pub ip: IpAddr,
    /// Words put before each command, such as `ip netns exec NAME`. They must `exec` the command,
    /// so that signals reach it.
    pub launcher: Vec<String>,
}

impl Default for Host {
    fn default() -> Self {
        Self::at(Ipv4Addr::LOCALHOST)
    }
}

impl Host {
    /// This network namespace, on another of its addresses, such as 127.0.0.2 or `::1`.
    pub fn at(ip: impl Into<IpAddr>) -> Self {
        Self { ip: ip.into(), launcher: Vec::new() }
    }

    /// Its processes see `file` as `/etc/hosts`, in a mount namespace of their own.
    pub fn with_hosts_file(mut self, file: &Path) -> Self {
        let script = r#"mount --bind "$0" /etc/hosts && exec "$@""#;
        let words = ["unshare", "--mount", "sh", "-c", script, &file.display().to_string()];
        self.launcher.extend(words.map(str::to_owned));
        self
    }

    pub fn free_address(&self) -> SocketAddr {
        SocketAddr::new(self.ip, free_port())
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let Some((launcher, arguments)) = self.launcher.split_first() else {
            return Command::new(program);
        };
        let mut command = Command::new(launcher);
        command.args(arguments).arg(program);
        command
    }
}
