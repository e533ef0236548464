//! A stock Sentinel, or the proxy running from a `sentinel.conf` in its place.

use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use super::{Client, Flavor, Host, MASTER_NAME, Process, Request, Value, proxy_binary};

const CONFIG_FILE: &str = "sentinel.conf";

#[derive(Clone, Debug)]
pub struct SentinelBuilder {
    master: SocketAddr,
    program: PathBuf,
    arguments: Vec<String>,
    host: Host,
    quorum: usize,
    down_after: Duration,
    failover_timeout: Duration,
    password: Option<String>,
    lines: Vec<String>,
}

impl SentinelBuilder {
    pub fn flavor(self, flavor: Flavor) -> Self {
        Self { program: flavor.binary(), ..self }
    }

    /// Runs the proxy in place of a stock Sentinel.
    pub fn stand_in(self) -> Self {
        Self { program: proxy_binary(), ..self }
    }

    /// Adds `--name value` to the command line.
    pub fn option(mut self, name: &str, value: impl ToString) -> Self {
        self.arguments.extend([format!("--{name}"), value.to_string()]);
        self
    }

    pub fn host(self, host: Host) -> Self {
        Self { host, ..self }
    }

    pub fn quorum(self, quorum: usize) -> Self {
        Self { quorum, ..self }
    }

    pub fn down_after(self, down_after: Duration) -> Self {
        Self { down_after, ..self }
    }

    pub fn failover_timeout(self, failover_timeout: Duration) -> Self {
        Self { failover_timeout, ..self }
    }

    /// Demanded on its own port, and offered to other Sentinels.
    pub fn password(self, password: &str) -> Self {
        Self { password: Some(password.to_owned()), ..self }
            .config(format!("requirepass {password:?}"))
    }

    pub fn node_password(self, password: &str) -> Self {
        self.config(format!("sentinel auth-pass {MASTER_NAME} {password:?}"))
    }

    /// Adds a line to `sentinel.conf`.
    pub fn config(mut self, line: impl Into<String>) -> Self {
        self.lines.push(line.into());
        self
    }

    /// Returns once it answers. It takes about two seconds more to meet other voters.
    pub fn start(self) -> Sentinel {
        let Self { master, quorum, .. } = self;
        let address = self.host.free_address();
        let mut lines = vec![
            format!("bind {}\nport {}\nprotected-mode no", address.ip(), address.port()),
            format!("sentinel announce-ip {}", address.ip()),
            format!("sentinel monitor {MASTER_NAME} {} {} {quorum}", master.ip(), master.port()),
        ];
        let timers = [
            ("down-after-milliseconds", self.down_after),
            ("failover-timeout", self.failover_timeout),
        ];
        for (option, span) in timers {
            lines.push(format!("sentinel {option} {MASTER_NAME} {}", span.as_millis()));
        }
        lines.extend(self.lines);
        let config = lines.join("\n") + "\n";

        let mut command = self.host.command(self.program);
        command.arg(CONFIG_FILE).args(self.arguments).arg("--sentinel");
        Sentinel::launch(command, &[(CONFIG_FILE, &config)], address, self.password.as_deref())
    }
}

/// Dereferences to its [`Process`]. The file that it rewrites is `path("sentinel.conf")`.
pub struct Sentinel {
    process: Process,
    address: SocketAddr,
    password: Option<String>,
}

impl Sentinel {
    /// Under a second of `down-after`, stock Sentinel can take the master it has just promoted
    /// for dead. After a split vote it waits twice `failover-timeout`, so that is short too.
    pub const DOWN_AFTER: Duration = Duration::from_secs(1);
    pub const FAILOVER_TIMEOUT: Duration = Duration::from_secs(3);

    pub fn monitoring(master: SocketAddr) -> SentinelBuilder {
        SentinelBuilder {
            master,
            program: Flavor::default().binary(),
            arguments: Vec::new(),
            host: Host::default(),
            quorum: 2,
            down_after: Self::DOWN_AFTER,
            failover_timeout: Self::FAILOVER_TIMEOUT,
            password: None,
            lines: Vec::new(),
        }
    }

    /// Runs `command` beside `files`, and returns once `address` answers.
    pub fn launch(
        command: Command,
        files: &[(&str, &str)],
        address: SocketAddr,
        password: Option<&str>,
    ) -> Self {
        let name = format!("Sentinel {address} ({})", command.get_program().display());
        let process = Process::spawn_with_files(name, command, files);
        let sentinel = Self { process, address, password: password.map(str::to_owned) };
        sentinel.wait_until_it_answers();
        sentinel
    }

    /// What its `sentinel.conf` holds now.
    pub fn file(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path(CONFIG_FILE)).expect("read its file"))
            .into()
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// A new connection, authenticated.
    #[track_caller]
    pub fn client(&self) -> Client {
        Client::try_login(self.address, self.password.as_deref()).expect("connect to a Sentinel")
    }

    /// Runs one command on a new connection.
    #[track_caller]
    pub fn call(&self, request: impl Request) -> Value {
        self.client().call(request)
    }

    pub fn master(&self) -> Option<SocketAddr> {
        announced_master(&mut self.client())
    }

    /// Kills it if it still runs, and starts it with its id and epochs.
    pub fn restart(&mut self) {
        self.process.respawn();
        self.wait_until_it_answers();
    }

    fn wait_until_it_answers(&self) {
        self.wait_until_it("answers", || {
            Client::try_connect(self.address).and_then(|mut client| client.try_call("PING")).is_ok()
        });
    }
}

/// The master named on a Sentinel port, stock or ours.
pub fn announced_master(voter: &mut Client) -> Option<SocketAddr> {
    match voter.try_call(["SENTINEL", "GET-MASTER-ADDR-BY-NAME", MASTER_NAME]).ok()? {
        Value::Array(pair) => {
            Some(SocketAddr::new(pair[0].text().parse().ok()?, pair[1].text().parse().ok()?))
        }
        _ => None,
    }
}

impl Deref for Sentinel {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Sentinel {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
