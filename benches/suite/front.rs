//! The things that a load can be pointed at.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use crate::support::{Client, Process, Proxy, Server, free_address, free_port};

pub const DIRECT: &str = "direct";
pub const HAPROXY: &str = "haproxy";
pub const TWEMPROXY: &str = "twemproxy";
pub const PROXY: &str = "proxy";

pub struct Front {
    pub name: String,
    pub address: SocketAddr,
    kind: Kind,
}

enum Kind {
    /// No front at all: the server's own process is measured.
    Direct {
        pid: u32,
    },
    Ours(Box<Proxy>),
    Other(Box<Process>),
}

impl Front {
    pub fn direct(server: &Server) -> Self {
        let kind = Kind::Direct { pid: server.pid() };
        Self { name: DIRECT.to_owned(), address: server.address(), kind }
    }

    pub fn ours(name: &str, proxy: Proxy) -> Self {
        Self { name: name.to_owned(), address: proxy.address(), kind: Kind::Ours(Box::new(proxy)) }
    }

    pub fn haproxy(server: SocketAddr) -> Self {
        let address = free_address();
        let config = format!(
            "global\n nbthread 1\n maxconn 6000\n\
             defaults\n mode tcp\n timeout connect 10s\n timeout client 1h\n timeout server 1h\n\
             listen redis\n bind {address}\n server master {server}\n"
        );
        let mut command = Command::new("haproxy");
        command.args(["-db", "-f", "haproxy.cfg"]);
        Self::other(HAPROXY, address, command, &[("haproxy.cfg", &config)])
    }

    pub fn twemproxy(servers: &[SocketAddr]) -> Self {
        let address = free_address();
        let servers: String = servers.iter().map(|server| format!("    - {server}:1\n")).collect();
        let config = format!(
            "pool:\n  listen: {address}\n  redis: true\n  preconnect: true\n  backlog: 4096\n  \
             hash: fnv1a_64\n  distribution: modula\n  servers:\n{servers}"
        );
        let mut command = Command::new("nutcracker");
        command.args(["-c", "pool.yml", "-o", "output.log", "-p", "pid", "-a", "127.0.0.1", "-s"]);
        command.arg(free_port().to_string());
        Self::other(TWEMPROXY, address, command, &[("pool.yml", &config)])
    }

    /// Runs `command_line LISTEN_PORT SERVER_PORT` in the current directory.
    pub fn from_command_line(name: &str, command_line: &str, server: SocketAddr) -> Self {
        let address = free_address();
        let mut words = command_line.split_whitespace();
        let mut command = Command::new(words.next().expect("a command"));
        command.args(words).args([address, server].map(|end| end.port().to_string()));
        command.current_dir(".");
        Self::other(name, address, command, &[])
    }

    fn other(name: &str, address: SocketAddr, command: Command, files: &[(&str, &str)]) -> Self {
        let process = Process::spawn_with_files(name, command, files);
        process.wait_until_it("serves a request", || {
            Client::try_connect(address).and_then(|mut client| client.try_call("GET probe")).is_ok()
        });
        Self { name: name.to_owned(), address, kind: Kind::Other(Box::new(process)) }
    }

    pub fn process(&self) -> Option<&Process> {
        match &self.kind {
            Kind::Direct { .. } => None,
            Kind::Ours(proxy) => Some(proxy),
            Kind::Other(process) => Some(process),
        }
    }

    /// User and system time so far, over all its threads.
    pub fn cpu_time(&self) -> Duration {
        let pid = match self.kind {
            Kind::Direct { pid } => pid,
            _ => self.process().expect("a process").pid(),
        };
        let threads = fs::read_dir(format!("/proc/{pid}/task")).expect("list the front's threads");
        let nanoseconds = threads.filter_map(|thread| {
            let schedstat = fs::read_to_string(thread.ok()?.path().join("schedstat")).ok()?;
            schedstat.split(' ').next()?.parse::<u64>().ok()
        });
        let total = Duration::from_nanos(nanoseconds.sum());
        assert!(!total.is_zero(), "this kernel reports no times in /proc/{pid}/task/*/schedstat");
        total
    }
}
