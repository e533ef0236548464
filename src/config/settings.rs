//! The effective settings, as plain values.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use crate::acl::Users;
use crate::net::{Address, Credentials, Dialer, ListenAddress, ServerTls};

#[derive(Clone, Debug)]
pub struct Config {
    pub threads: NonZeroUsize,
    /// For the data ports.
    pub protected_mode: bool,
    /// How long a stopping process lets accepted requests finish.
    pub drain_timeout: Duration,
    pub admin: AdminSettings,
    pub log: LogSettings,
    pub limits: Limits,
    pub sentinel: SentinelSettings,
    pub groups: Vec<GroupSettings>,
}

impl Config {
    pub const DRAIN_TIMEOUT: Duration = Duration::from_secs(15);

    /// The data ports, then the Sentinel port.
    pub fn listeners(&self) -> impl Iterator<Item = &Listen> {
        let groups = self.groups.iter();
        let data = groups.flat_map(|group| group.listen.iter().chain(&group.read_listen));
        data.chain(self.sentinel.listeners())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AdminSettings {
    pub listen: ListenAddress,
    /// The file names no address, so another proxy on this host may hold the default one.
    pub optional: bool,
    /// Under a `sentinel.conf`, there is no admin port unless one is asked for.
    pub is_off: bool,
}

impl AdminSettings {
    pub fn at(listen: ListenAddress) -> Self {
        Self { listen, optional: false, is_off: false }
    }
}

impl Default for AdminSettings {
    fn default() -> Self {
        Self { optional: true, ..Self::at(ListenAddress::Tcp((Ipv4Addr::LOCALHOST, 9121).into())) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogSettings {
    pub level: tracing::Level,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

/// An address that we accept connections on.
#[derive(Clone, Debug)]
pub struct Listen {
    pub address: ListenAddress,
    pub tls: Option<ServerTls>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Votes and leads.
    Peer,
    /// Follows, and is never counted as a voter.
    Observer,
}

#[derive(Clone, Debug)]
pub struct SentinelSettings {
    pub role: Role,
    /// Always set for a peer.
    pub listen: Option<Listen>,
    /// Always set for a peer, unless a `sentinel.conf` holds its state.
    pub state_file: Option<PathBuf>,
    pub announce: Option<Address>,
    /// Without `announce`: the port to give out, if it is not the one that we listen on.
    pub announce_port: Option<u16>,
    /// Offered to other Sentinels.
    pub credentials: Option<Credentials>,
    /// For links to other Sentinels.
    pub dialer: Dialer,
    pub port: PortSettings,
}

impl SentinelSettings {
    pub fn listeners(&self) -> impl Iterator<Item = &Listen> {
        self.listen.iter().chain(&self.port.also_listen)
    }
}

/// Whom the Sentinel port serves, and where else than on `listen`.
#[derive(Clone, Debug)]
pub struct PortSettings {
    pub also_listen: Vec<Listen>,
    /// Whether `[::]` stands for IPv6 alone, as it does in Redis.
    pub keeps_families_apart: bool,
    /// The permissions of a Unix socket, if the umask is not to decide.
    pub socket_mode: Option<u32>,
    pub users: Users,
    pub protected_mode: bool,
    pub max_clients: usize,
    /// Zero is never.
    pub idle_timeout: Duration,
    /// The usual name of each of the port's own commands that has another. An empty one is none.
    pub renamed_commands: Vec<(String, String)>,
}

impl Default for PortSettings {
    fn default() -> Self {
        Self {
            also_listen: Vec::new(),
            keeps_families_apart: false,
            socket_mode: None,
            users: Users::default(),
            protected_mode: true,
            // Redis's own default.
            max_clients: 10_000,
            idle_timeout: Duration::ZERO,
            renamed_commands: Vec::new(),
        }
    }
}

/// One `[[master]]` or `[[cluster]]` table.
#[derive(Clone, Debug)]
pub struct GroupSettings {
    pub name: String,
    pub kind: GroupKind,
    /// `None` under a `sentinel.conf`, unless a data port is asked for.
    pub listen: Option<Listen>,
    pub read_listen: Option<Listen>,
    pub nodes: Vec<Address>,
    /// For monitoring only: never lent to a client.
    pub credentials: Option<Credentials>,
    /// For links to data nodes.
    pub dialer: Dialer,
    pub min_replicas_to_write: usize,
    pub min_replicas_max_lag: Duration,
    pub ack_replicas: usize,
    /// How long a write waits for `ack_replicas` before it is answered `INDOUBT`.
    pub ack_timeout: Duration,
    pub hold: Duration,
    pub in_doubt: InDoubt,
}

impl GroupSettings {
    pub const MAX_LAG: Duration = Duration::from_secs(10);
    pub const ACK_TIMEOUT: Duration = Duration::from_secs(1);
}

/// What a client gets in place of a reply that no master can give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InDoubt {
    /// `INDOUBT` or `MASTERDOWN`.
    Error,
    /// A closed connection, which every library handles.
    Close,
}

#[derive(Clone, Debug)]
pub enum GroupKind {
    Master(MasterSettings),
    Cluster,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MasterSettings {
    pub sentinels: Vec<Address>,
    pub quorum: usize,
    pub down_after: Duration,
    pub failover_timeout: Duration,
    pub parallel_syncs: usize,
    /// Zero turns the lease off.
    pub write_lease: Duration,
    /// Whether a master that has provably exited is replaced without waiting for `down_after`.
    pub fast_failover: bool,
    /// If not, reads on `listen` need the lease too.
    pub stale_reads: bool,
    pub renamed_commands: RenamedCommands,
    /// A master that has restarted counts as down unless it serves within this. Zero is off.
    pub reboot_down_after: Duration,
    /// Whether to give out host names or IP addresses. `None`: as the other voters do.
    pub announce_hostnames: Option<bool>,
    pub hooks: Hooks,
}

impl Default for MasterSettings {
    fn default() -> Self {
        Self {
            sentinels: Vec::new(),
            quorum: 2,
            down_after: Duration::from_secs(5),
            failover_timeout: Duration::from_secs(60),
            parallel_syncs: 1,
            write_lease: Duration::from_millis(500),
            fast_failover: true,
            stale_reads: true,
            renamed_commands: RenamedCommands::default(),
            reboot_down_after: Duration::ZERO,
            announce_hostnames: None,
            hooks: Hooks::default(),
        }
    }
}

/// The names under which a group's nodes know commands that `redis.conf` has renamed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RenamedCommands(BTreeMap<String, String>);

impl RenamedCommands {
    /// What to send in place of `command`, which is itself unless it was renamed.
    pub fn name_of<'a>(&'a self, command: &'a str) -> &'a str {
        let renamed = self.iter().find(|(usual, _)| usual.eq_ignore_ascii_case(command));
        renamed.map_or(command, |(_, name)| name)
    }

    /// Renaming a command to itself undoes the renaming.
    pub fn rename(&mut self, command: &str, name: &str) {
        self.0.retain(|usual, _| !usual.eq_ignore_ascii_case(command));
        if !command.eq_ignore_ascii_case(name) {
            self.0.insert(command.to_owned(), name.to_owned());
        }
    }

    /// Each usual name, with the new one.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(usual, name)| (usual.as_str(), name.as_str()))
    }
}

/// Programs that are run on a group's events.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hooks {
    pub notification: Option<PathBuf>,
    pub client_reconfig: Option<PathBuf>,
}

/// Bounds on what clients can make the process hold. Sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub max_clients: usize,
    /// The longest argument of a request.
    pub max_value_size: usize,
    pub max_arguments: usize,
    /// Unanswered requests of one client, a queued transaction included.
    pub client_input_buffer: usize,
    /// Unread replies of one client. Past this it is dropped.
    pub client_output_buffer: usize,
    /// The same, for a client that has subscribed or runs `MONITOR`.
    pub subscriber_output_buffer: usize,
    /// Requests of one group that wait for a usable master.
    pub held_size: usize,
    /// Script bodies of one group, kept to be reloaded on `NOSCRIPT`.
    pub script_cache_size: usize,
    /// Clean private connections that each worker keeps for each group.
    pub idle_connections: usize,
    /// For a TLS handshake, and for connecting to a node.
    pub handshake_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        const MIB: usize = 1 << 20;
        Self {
            max_clients: 20_000,
            max_value_size: 512 * MIB,
            max_arguments: 16_000_000,
            client_input_buffer: 1024 * MIB,
            client_output_buffer: 256 * MIB,
            subscriber_output_buffer: 64 * MIB,
            held_size: 256 * MIB,
            script_cache_size: 32 * MIB,
            idle_connections: 64,
            handshake_timeout: Duration::from_secs(10),
        }
    }
}
