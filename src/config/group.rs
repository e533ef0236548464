//! `[[master]]` and `[[cluster]]` tables.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::access::{self, Ports};
use super::endpoint::{Endpoint, parse_endpoint};
use super::section::Section;
use super::{
    GroupKind, GroupSettings, Hooks, InDoubt, MasterSettings, Problem, RenamedCommands,
    format_duration,
};
use crate::net::{Address, Credentials, Dialer, ListenAddress};

pub const REDIS_PORT: u16 = 6379;
pub const SENTINEL_PORT: u16 = 26379;
/// By how much the default `hold` outlasts the default `down-after`.
pub const FAILOVER_MARGIN: Duration = Duration::from_secs(5);
/// The commands that a Sentinel, stock or ours, sends to a node.
pub const MONITORING_COMMANDS: [&str; 15] = [
    "auth",
    "client",
    "command",
    "config",
    "exec",
    "failover",
    "info",
    "multi",
    "ping",
    "publish",
    "pubsub",
    "replconf",
    "script",
    "slaveof",
    "subscribe",
];

/// What the groups read so far tell those that follow, and `[sentinel]`.
#[derive(Default)]
pub struct Groups {
    pub ports: Ports,
    names: Vec<String>,
    /// From URLs in `sentinels`.
    pub sentinel_credentials: Option<Credentials>,
    pub sentinel_tls: Option<bool>,
}

impl Groups {
    pub fn master(&mut self, section: &mut Section) -> Option<GroupSettings> {
        let group = self.group(section);
        let sentinels = endpoints(section, "sentinels", SENTINEL_PORT);
        access::merge_credentials(section, "sentinels", &sentinels, &mut self.sentinel_credentials);
        let tls = access::scheme_tls(section, "sentinels", &sentinels);
        self.sentinel_tls = self.sentinel_tls.max(tls);
        let master = master_settings(section, addresses(sentinels));
        let group = group?;
        if group.nodes.is_empty() && master.sentinels.is_empty() {
            let fix = "add `nodes = [\"host:6379\"]` or `sentinels = [\"host:26379\"]`";
            no_seeds(section, fix);
        }
        if !group.hold.is_zero() && group.hold <= master.down_after {
            let key = if section.has("hold") { "hold" } else { "down-after" };
            let cause =
                "`hold` is not above `down-after`, so requests give up before a failover begins";
            let hold = format_duration(master.down_after + FAILOVER_MARGIN);
            section.warn(key, cause, format!("write hold = {hold:?}"));
        }
        Some(GroupSettings { kind: GroupKind::Master(master), ..group })
    }

    pub fn cluster(&mut self, section: &mut Section) -> Option<GroupSettings> {
        let group = self.group(section)?;
        if group.nodes.is_empty() {
            no_seeds(section, "add `nodes = [\"host:7000\"]`");
        }
        Some(group)
    }

    /// The keys of a cluster, all of which a master has too.
    fn group(&mut self, section: &mut Section) -> Option<GroupSettings> {
        for (key, example) in [("name", "mymaster"), ("listen", "127.0.0.1:6380")] {
            if !section.has(key) {
                let cause = format!("this [[{}]] has no `{key}`", section.name);
                section.error(key, cause, format!("add a line such as {key} = {example:?}"));
            }
        }
        let name = self.name(section);
        let listen = self.ports.read(section, "listen");
        let read_listen = self.ports.read(section, "read-listen");
        let nodes = endpoints(section, "nodes", REDIS_PORT);
        self.refuse_loops(section, &nodes);
        let mut credentials = access::credentials(section);
        access::merge_credentials(section, "nodes", &nodes, &mut credentials);

        let mut min_replicas_to_write = section.count("min-replicas-to-write", 0, 0);
        let max_lag = section.duration("min-replicas-max-lag", GroupSettings::MAX_LAG);
        if min_replicas_to_write > 0 && max_lag.is_zero() {
            let cause = "a `min-replicas-max-lag` of 0 turns `min-replicas-to-write` off";
            section.warn("min-replicas-max-lag", cause, "write a lag such as \"10s\"");
            min_replicas_to_write = 0;
            section.show("min-replicas-to-write", 0);
        }
        let ack_replicas = section.count("ack-replicas", 0, 0);
        let ack_timeout = section.timeout("ack-timeout", GroupSettings::ACK_TIMEOUT);
        let hold = section.duration("hold", Duration::from_secs(10));
        let in_doubt =
            section.choice("in-doubt", &[("error", InDoubt::Error), ("close", InDoubt::Close)]);
        let (listen_tls, dialer) = (access::listen_tls(section), dialer(section, &nodes));
        Some(GroupSettings {
            name: name?,
            kind: GroupKind::Cluster,
            listen: Some(access::listen_with(listen?, &listen_tls)),
            read_listen: read_listen.map(|address| access::listen_with(address, &listen_tls)),
            nodes: addresses(nodes),
            credentials,
            dialer,
            min_replicas_to_write,
            min_replicas_max_lag: max_lag,
            ack_replicas,
            ack_timeout,
            hold,
            in_doubt,
        })
    }

    fn name(&mut self, section: &mut Section) -> Option<String> {
        let name = section.parsed("name", |name| check_name(name).map(|()| name.to_owned()))?;
        if self.names.contains(&name) {
            section.error("name", format!("two groups are named {name:?}"), "rename one");
        }
        self.names.push(name.clone());
        section.show("name", name.as_str());
        Some(name)
    }

    fn refuse_loops(&self, section: &Section, nodes: &[Endpoint]) {
        let sockets = nodes.iter().filter_map(|node| node.address.literal());
        for socket in sockets.filter(|socket| socket.ip().is_loopback()) {
            if !self.ports.is_free(&ListenAddress::Tcp(socket)) {
                let cause = format!("the node {socket} is an address of this proxy");
                section.error("nodes", cause, "listen on a port that Redis does not use");
            }
        }
    }
}

pub fn check_name(name: &str) -> Result<(), Problem> {
    if name.is_empty() {
        return Err(Problem::new("it is empty", "write a name such as \"mymaster\""));
    }
    // Hellos are split at commas, and events at spaces.
    if name.contains(|c: char| c == ',' || c <= ' ' || c.is_control()) {
        let cause = format!("{name:?} cannot be sent in Sentinel's messages");
        return Err(Problem::new(cause, "choose a name without spaces and commas"));
    }
    Ok(())
}

fn no_seeds(section: &Section, fix: &str) {
    // A seed that could not be read has been reported already.
    if section.source.errors.borrow().is_empty() {
        section.error("nodes", format!("this [[{}]] names no server", section.name), fix);
    }
}

fn master_settings(section: &mut Section, sentinels: Vec<Address>) -> MasterSettings {
    let default = MasterSettings::default();
    let quorum = section.count("quorum", default.quorum, 1);
    let down_after = section.timeout("down-after", default.down_after);
    let failover_timeout = section.timeout("failover-timeout", default.failover_timeout);
    let parallel_syncs = section.count("parallel-syncs", default.parallel_syncs, 1);
    let write_lease = section.duration("write-lease", default.write_lease.min(down_after / 2));
    if write_lease > down_after {
        section.error(
            "write-lease",
            "`write-lease` is longer than `down-after`, so a replaced master could still be written to",
            format!("write {:?} or less", format_duration(down_after / 2)),
        );
    }
    MasterSettings {
        sentinels,
        quorum,
        down_after,
        failover_timeout,
        parallel_syncs,
        write_lease,
        fast_failover: section.flag("fast-failover", default.fast_failover),
        stale_reads: section.flag("stale-reads", default.stale_reads),
        reboot_down_after: section.duration("master-reboot-down-after", default.reboot_down_after),
        announce_hostnames: section.optional_flag("announce-hostnames"),
        hooks: Hooks {
            notification: script(section, "notification-script"),
            client_reconfig: script(section, "client-reconfig-script"),
        },
        renamed_commands: section.table("rename-command", renamed_commands),
    }
}

fn script(section: &mut Section, key: &'static str) -> Option<PathBuf> {
    let path = section.path(key)?;
    if section.source.purpose.needs_secrets_of(&section.name) && !is_executable(&path) {
        let cause = format!("`{key}`: {} is not an executable file", path.display());
        section.error(key, cause, "give the path of a program, without arguments, and chmod +x it");
    }
    Some(path)
}

pub fn is_executable(path: &Path) -> bool {
    path.is_file() && rustix::fs::access(path, rustix::fs::Access::EXEC_OK).is_ok()
}

fn renamed_commands(section: &mut Section) -> RenamedCommands {
    let mut renamed = RenamedCommands::default();
    for command in MONITORING_COMMANDS {
        if let Some(name) = section.parsed(command, |name| Ok(name.to_owned())) {
            // A new name is chosen to be hard to guess, like a password.
            section.show(command, access::MASK);
            renamed.rename(command, &name);
        }
    }
    renamed
}

fn dialer(section: &mut Section, nodes: &[Endpoint]) -> Dialer {
    let tls = access::connect_tls(section);
    match (access::scheme_tls(section, "nodes", nodes), section.has("connect-tls")) {
        (Some(true), false) => return Dialer { tls: access::default_connect_tls(section) },
        (Some(false), true) => {
            let cause = "`nodes` says redis://, but `connect-tls` asks for TLS";
            section.error("nodes", cause, "write rediss:// or host:port");
        }
        _ => {}
    }
    Dialer { tls }
}

fn endpoints(section: &mut Section, key: &'static str, default_port: u16) -> Vec<Endpoint> {
    let endpoints = section.addresses(key, |text| parse_endpoint(text, default_port));
    let shown = endpoints.iter().map(|Endpoint { address, tls, credentials }| {
        let scheme = tls.map_or("", |tls| if tls { "rediss://" } else { "redis://" });
        let login = if credentials.is_some() { "********@" } else { "" };
        format!("{scheme}{login}{address}")
    });
    section.show(key, shown.collect::<Vec<_>>());
    endpoints
}

fn addresses(endpoints: Vec<Endpoint>) -> Vec<Address> {
    endpoints.into_iter().map(|endpoint| endpoint.address).collect()
}
