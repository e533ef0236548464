//! A real Redis or Valkey data node.

use std::fs;
use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};

use super::{Client, Flavor, Host, Process, Request, Value, wait_for, wait_until};

const CONFIG_FILE: &str = "redis.conf";

#[derive(Clone, Debug, Default)]
pub struct ServerBuilder {
    flavor: Flavor,
    host: Host,
    address: Option<SocketAddr>,
    password: Option<String>,
    master: Option<SocketAddr>,
    lines: Vec<String>,
}

impl ServerBuilder {
    pub fn flavor(self, flavor: Flavor) -> Self {
        Self { flavor, ..self }
    }

    pub fn host(self, host: Host) -> Self {
        Self { host, ..self }
    }

    /// For a server whose address had to be known before it started.
    pub fn address(self, address: SocketAddr) -> Self {
        Self { address: Some(address), ..self }
    }

    /// Demanded of clients, and offered to the master.
    pub fn password(self, password: &str) -> Self {
        Self { password: Some(password.to_owned()), ..self }
    }

    pub fn replica_of(self, master: SocketAddr) -> Self {
        Self { master: Some(master), ..self }
    }

    /// Adds a line to `redis.conf`, such as `replica-priority 0`. It overrides our defaults.
    pub fn config(mut self, line: impl Into<String>) -> Self {
        self.lines.push(line.into());
        self
    }

    /// Returns once the server answers. A replica may still be syncing.
    pub fn start(self) -> Server {
        let address = self.address.unwrap_or_else(|| self.host.free_address());
        let mut lines = vec![
            format!("bind {}\nport {}", address.ip(), address.port()),
            "protected-mode no\nsave \"\"\nappendonly no".to_owned(),
            // A diskless sync waits for more replicas, and then for the first acknowledgement.
            "repl-diskless-sync no\nrepl-diskless-sync-delay 0".to_owned(),
            // The master would otherwise list the replica under the address that it dials from.
            format!("replica-announce-ip {}", address.ip()),
        ];
        if self.flavor != Flavor::Redis6 {
            lines.push("enable-debug-command yes".to_owned());
        }
        if let Some(password) = &self.password {
            lines.push(format!("requirepass {password:?}\nmasterauth {password:?}"));
        }
        lines.extend(self.lines);
        let master_config = lines.join("\n") + "\n";
        let config = match self.master {
            Some(master) => replica_config(&master_config, master),
            None => master_config.clone(),
        };

        let mut command = self.host.command(self.flavor.binary());
        command.arg(CONFIG_FILE);
        let name = format!("{:?} server {address}", self.flavor);
        let process = Process::spawn_with_files(name, command, &[(CONFIG_FILE, &config)]);
        let server = Server { process, address, password: self.password, master_config };
        server.wait_until_it_answers();
        server
    }

    /// It holds the key `owner` from its first moment. The second server owns its files.
    pub fn start_with_data(self) -> (Server, Server) {
        let source = Server::builder().host(self.host.clone()).start();
        assert_eq!(source.call("SET owner stranger"), "OK");
        assert_eq!(source.call("SAVE"), "OK");
        (self.config(format!("dir {}", source.dir().display())).start(), source)
    }
}

fn replica_config(master_config: &str, master: SocketAddr) -> String {
    format!("{master_config}replicaof {} {}\n", master.ip(), master.port())
}

/// Dereferences to its [`Process`], for `kill`, `freeze`, `thaw` and `log`.
pub struct Server {
    process: Process,
    address: SocketAddr,
    password: Option<String>,
    master_config: String,
}

impl Server {
    pub fn builder() -> ServerBuilder {
        ServerBuilder::default()
    }

    pub fn start() -> Self {
        Self::builder().start()
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// A new connection, authenticated.
    #[track_caller]
    pub fn client(&self) -> Client {
        self.try_client().unwrap_or_else(|error| panic!("connect to {}: {error}", self.address))
    }

    pub fn try_client(&self) -> std::io::Result<Client> {
        Client::try_login(self.address, self.password.as_deref())
    }

    /// Runs one command on a new connection.
    #[track_caller]
    pub fn call(&self, request: impl Request) -> Value {
        self.client().call(request)
    }

    /// `None` if the server is dead, or cuts the connection, as it does when it changes role.
    pub fn try_call(&self, request: impl Request) -> Option<Value> {
        self.try_client().ok()?.try_call(request).ok()
    }

    /// Makes its snapshots fail, so that it answers `MISCONF`.
    pub fn break_disk(&self) {
        wait_until("a directory in the snapshot's place", || {
            // Absent if it never saved.
            let _ = fs::remove_file(self.path("dump.rdb"));
            fs::create_dir(self.path("dump.rdb")).is_ok()
        });
        wait_until("a save to fail", || {
            self.try_call(["CONFIG", "SET", "save", "3600 1000000"]);
            self.try_call("BGSAVE");
            self.info("rdb_last_bgsave_status").as_deref() == Some("err")
        });
    }

    /// Restarts it if it has exited, as a replica does whose disk fails.
    pub fn mend_disk(&mut self) {
        fs::remove_dir(self.path("dump.rdb")).expect("a broken disk");
        wait_until("a save to succeed", || {
            if !self.is_running() {
                self.restart();
            }
            self.try_call("BGSAVE");
            self.info("rdb_last_bgsave_status").as_deref() == Some("ok")
                && self.try_call(["CONFIG", "SET", "save", ""]).is_some_and(|reply| reply == "OK")
        });
    }

    /// One field of `INFO`. `None` also if the server is dead or frozen, or cuts the connection,
    /// as it does when it changes role.
    pub fn info(&self, field: &str) -> Option<String> {
        if !self.is_running() || self.is_frozen() {
            return None;
        }
        let info = self.try_client().ok()?.try_call("INFO all").ok().filter(|r| !r.is_error(""))?;
        let value = info.text().lines().find_map(|l| l.strip_prefix(field)?.strip_prefix(':'));
        value.map(str::to_owned)
    }

    pub fn is_master(&self) -> bool {
        self.info("role").is_some_and(|role| role == "master")
    }

    /// Whether this is a synced replica of `master`.
    pub fn follows(&self, master: SocketAddr) -> bool {
        self.info("master_port") == Some(master.port().to_string())
            && self.info("master_link_status").is_some_and(|status| status == "up")
    }

    /// How many times `command`, in lower case, has run or been refused here.
    #[track_caller]
    pub fn calls(&self, command: &str) -> u64 {
        // A master that has just been demoted cuts its clients off.
        let all = wait_for("its statistics", || self.try_call("INFO commandstats"));
        let prefix = format!("cmdstat_{command}:");
        let stats =
            all.text().lines().find_map(|line| line.strip_prefix(&prefix)).unwrap_or_default();
        let counts = stats.split(',').filter_map(|pair| pair.split_once('='));
        let counts = counts.filter(|(name, _)| matches!(*name, "calls" | "rejected_calls"));
        counts.map(|(_, count)| count.parse::<u64>().expect("a count")).sum()
    }

    /// Kills the server if it still runs, and starts it with the files it left: the role that a
    /// Sentinel last wrote down, and the data of its last `SAVE` or full sync.
    pub fn restart(&mut self) {
        self.process.respawn();
        self.wait_until_it_answers();
    }

    /// Like [`Self::restart`], but it comes back as a master, whatever it was.
    pub fn restart_as_master(&mut self) {
        self.kill();
        fs::write(self.path(CONFIG_FILE), &self.master_config).expect("write redis.conf");
        self.restart();
    }

    /// Like [`Self::restart`], but it comes back as a replica of `master`.
    pub fn restart_as_replica_of(&mut self, master: SocketAddr) {
        self.kill();
        let config = replica_config(&self.master_config, master);
        fs::write(self.path(CONFIG_FILE), config).expect("write redis.conf");
        self.restart();
    }

    /// Like [`Self::restart`], but it comes back without data.
    pub fn restart_empty(&mut self) {
        self.kill();
        // Absent if it never saved.
        let _ = fs::remove_file(self.path("dump.rdb"));
        self.restart();
    }

    fn wait_until_it_answers(&self) {
        self.wait_until_it("answers", || {
            let reply = self.try_client().and_then(|mut client| client.try_call("PING"));
            reply.is_ok_and(|reply| !reply.is_error("LOADING"))
        });
    }
}

impl Deref for Server {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Server {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
