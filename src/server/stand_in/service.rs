//! What init systems expect: `daemonize`, `pidfile` and `supervised`.

use std::cell::Cell;
use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{env, fs};

use tracing::warn;

use super::arguments::DETACHED;
use crate::config::stock::Server;

/// Stock's, for a daemon that names none.
const DEFAULT_PID_FILE: &str = "/var/run/redis.pid";
const READY: &str = "READY=1\n";

/// Removes the pid file when it is dropped.
pub struct Service {
    must_detach: bool,
    /// To the process that started this daemon, which waits to hear how the start went.
    starter: Option<UnixStream>,
    systemd_socket: Option<OsString>,
    pid_file: Option<PathBuf>,
    has_written_pid: Cell<bool>,
}

impl Service {
    pub fn new(server: &Server, is_detached: bool) -> io::Result<Self> {
        let systemd_socket = env::var_os("NOTIFY_SOCKET").filter(|_| server.supervised);
        let mut starter = None;
        if is_detached {
            rustix::process::setsid()?;
            starter = Some(io::stdin().as_fd().try_clone_to_owned()?.into());
        }
        Ok(Self {
            must_detach: server.daemonize && systemd_socket.is_none() && !is_detached,
            starter,
            systemd_socket,
            pid_file: server.pid_file.clone().or(is_detached.then(|| DEFAULT_PID_FILE.into())),
            has_written_pid: Cell::new(false),
        })
    }

    pub fn must_detach(&self) -> bool {
        self.must_detach
    }

    /// Tells whoever waits that the ports are open, or why they never will be.
    pub fn report(&self, outcome: Result<(), &str>) {
        if outcome.is_ok() {
            self.write_pid();
            if let Some(Err(error)) = self.systemd_socket.as_ref().map(notify_systemd) {
                warn!("cannot tell systemd that we are ready: {error}");
            }
        }
        if let Some(mut starter) = self.starter.as_ref() {
            let _it_has_gone = starter
                .write_all(outcome.err().unwrap_or(READY).as_bytes())
                .and_then(|()| starter.shutdown(Shutdown::Both));
        }
    }

    fn write_pid(&self) {
        let Some(path) = &self.pid_file else { return };
        match fs::write(path, format!("{}\n", std::process::id())) {
            Ok(()) => self.has_written_pid.set(true),
            Err(error) => warn!("cannot write the pid file {}: {error}", path.display()),
        }
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let Some(path) = self.pid_file.as_ref().filter(|_| self.has_written_pid.get()) else {
            return;
        };
        // A successor may have written its own while we drained.
        if fs::read_to_string(path).is_ok_and(|pid| pid.trim() == std::process::id().to_string()) {
            let _gone_already = fs::remove_file(path);
        }
    }
}

fn notify_systemd(socket: &OsString) -> io::Result<usize> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(READY.as_bytes(), &address)
}

/// Starts this program again in the background, and waits until it serves or says why it cannot.
pub fn detach() -> io::Result<Result<(), String>> {
    let (mut ours, theirs) = UnixStream::pair()?;
    let mut words = env::args_os();
    Command::new(env::current_exe()?)
        .arg0(words.next().unwrap_or_default())
        .args(words)
        .arg(DETACHED)
        .stdin(OwnedFd::from(theirs))
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()?;
    let mut verdict = String::new();
    ours.read_to_string(&mut verdict)?;
    Ok(match verdict.as_str() {
        READY => Ok(()),
        "" => Err("the daemon exited as it started; run it with --daemonize no".to_owned()),
        _ => Err(verdict),
    })
}
