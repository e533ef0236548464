//! From a stock Sentinel's settings to ours.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use toml::{Table, Value};

use crate::acl::Users;
use crate::config::stock::{Master, SentinelConf, Server, Tls};
use crate::config::{FAILOVER_MARGIN, MONITORING_COMMANDS, Problem, format_duration};
use crate::net::{Address, Credentials};

const FIRST_DATA_PORT: u16 = 6380;

pub struct Converted {
    pub config: Table,
    /// Settings that could not be carried over as they were.
    pub left_out: Vec<String>,
}

/// `listen` gives the data addresses, in the order of the masters; free ones follow.
pub fn convert(
    conf: &SentinelConf,
    listen: &[String],
    state_file: &Path,
) -> Result<Converted, Problem> {
    let (server, mut left_out) = (&conf.server, left_out(&conf.server));
    let (port, bind) = (server.announced_port()?, server.bind_addresses()?);
    let connect_tls = connect_tls(&server.tls);
    let sentinel = sentinel(conf, port, &bind, state_file, connect_tls.clone(), &mut left_out);

    let addresses = listen.iter().cloned().chain(free_addresses(conf, port));
    let masters = conf.masters.iter().zip(addresses);
    let masters = masters.map(|(master, listen)| group(conf, master, listen, connect_tls.clone()));
    // Stock Sentinel is open to other hosts unless told otherwise, and the voters need that.
    let is_open = conf.users.is_open() && !bind[0].is_loopback() && !server.protected_mode;
    if is_open {
        left_out.push(
            "no password: `protected-mode` is off, as it was, and so also for the data ports"
                .to_owned(),
        );
    }
    let level = match conf.globals.log_level {
        Some("debug") => Some("debug"),
        Some("warning") => Some("warn"),
        Some("nothing") => Some("error"),
        _ => None,
    };
    let config = table([
        ("protected-mode", is_open.then_some(false.into())),
        ("log", level.map(|level| table([("level", Some(level.into()))]).into())),
        ("sentinel", Some(sentinel.into())),
        ("master", Some(masters.collect::<Vec<_>>().into())),
    ]);
    Ok(Converted { config, left_out })
}

fn left_out(server: &Server) -> Vec<String> {
    let kept = if server.announces_tls() { "tls-port" } else { "port" };
    let ports =
        format!("port and tls-port: only {kept} is kept, so move the other's clients to it");
    let notes = [
        (server.port.is_some() && server.tls.port.is_some(), ports.as_str()),
        (
            server.daemonize || server.supervised || server.pid_file.is_some(),
            "daemonize, supervised and pidfile: the proxy stays in the foreground",
        ),
        (server.log_file.is_some(), "logfile: the proxy logs to standard error"),
        (server.unix_socket_mode.is_some(), "unixsocketperm: the umask decides who may connect"),
        (server.max_clients.is_some(), "maxclients: the Sentinel port takes 10000"),
        (server.idle_timeout_seconds > 0, "timeout: idle clients stay connected"),
        (
            !server.renamed_commands.is_empty(),
            "rename-command: the Sentinel port's commands have their usual names; deny them in `acl`",
        ),
    ];
    notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.to_owned()).collect()
}

fn sentinel(
    conf: &SentinelConf,
    port: u16,
    bind: &[IpAddr],
    state_file: &Path,
    connect_tls: Option<Value>,
    left_out: &mut Vec<String>,
) -> Table {
    let (server, globals) = (&conf.server, &conf.globals);
    let announce = globals.announce_ip.as_ref();
    let announce = announce.map(|host| Address::new(host, globals.announce_port.unwrap_or(port)));
    if announce.is_none() && globals.announce_port.is_some() {
        left_out.push("announce-port: set `announce` in [sentinel], with a host".to_owned());
    }
    let mut also_listen: Vec<String> =
        bind[1..].iter().map(|&ip| SocketAddr::new(ip, port).to_string()).collect();
    match &server.unix_socket {
        Some(_) if server.announces_tls() => {
            left_out.push("unixsocket: it would need TLS, like the port".to_owned());
        }
        socket => also_listen.extend(socket.iter().map(|at| format!("unix:{}", literal(at)))),
    }
    if also_listen.is_empty() && bind[0].is_ipv6() && bind[0].is_unspecified() {
        left_out.push("bind: `[::]` by itself takes IPv4 too".to_owned());
    }
    // Stock offers one login and demands another. One `password` will do only if they agree.
    let offered = conf.voter_credentials();
    let has_acl = server.acl_file.is_none() && !admits_only(&conf.users, offered.as_ref());
    let [username, password] = login(offered);
    table([
        ("role", Some("peer".into())),
        ("listen", Some(SocketAddr::new(bind[0], port).to_string().into())),
        ("also-listen", (!also_listen.is_empty()).then(|| also_listen.into())),
        ("announce", announce.map(|address| address.to_string().into())),
        ("state-file", Some(literal(state_file).into())),
        ("username", username),
        ("password", password),
        ("acl", has_acl.then(|| conf.users.lines().collect::<Vec<_>>().into())),
        ("acl-file", path(&server.acl_file)),
        ("listen-tls", server.announces_tls().then(|| listen_tls(&server.tls))),
        ("connect-tls", connect_tls),
    ])
}

fn admits_only(users: &Users, login: Option<&Credentials>) -> bool {
    let mut implied = Users::default();
    if let Some(Credentials { username, password }) = login {
        implied.require(username.as_deref(), password.expose());
    }
    implied.lines().eq(users.lines())
}

fn group(
    conf: &SentinelConf,
    master: &Master,
    listen: String,
    connect_tls: Option<Value>,
) -> Table {
    let settings = master.settings(conf.globals.announce_hostnames == Some(true));
    let nodes = std::iter::once(&master.address).chain(&master.replicas);
    // Redis 6.2 keeps a voter that lost its address, with port 0.
    let sentinels = master.voters.iter().map(|voter| &voter.address).filter(|at| at.port != 0);
    let sentinels: Vec<String> = sentinels.map(Address::to_string).collect();
    let renamed =
        settings.renamed_commands.iter().map(|(usual, name)| (usual.to_lowercase(), name));
    let renamed = renamed.filter(|(usual, _)| MONITORING_COMMANDS.contains(&usual.as_str()));
    let renamed: Table = renamed.map(|(usual, name)| (usual, name.into())).collect();
    let reboot = Some(settings.reboot_down_after).filter(|period| !period.is_zero());
    let [username, password] = login(master.credentials());
    table([
        ("name", Some(master.name.as_str().into())),
        ("listen", Some(listen.into())),
        ("nodes", Some(nodes.map(Address::to_string).collect::<Vec<_>>().into())),
        ("sentinels", (!sentinels.is_empty()).then(|| sentinels.into())),
        ("quorum", Some(master.quorum().into())),
        ("down-after", Some(format_duration(settings.down_after).into())),
        ("fast-failover", Some(settings.fast_failover.into())),
        ("hold", Some(format_duration(settings.down_after + FAILOVER_MARGIN).into())),
        ("failover-timeout", Some(format_duration(settings.failover_timeout).into())),
        ("parallel-syncs", Some((settings.parallel_syncs as i64).into())),
        ("master-reboot-down-after", reboot.map(|period| format_duration(period).into())),
        ("announce-hostnames", conf.globals.announce_hostnames.map(Value::from)),
        ("notification-script", path(&settings.hooks.notification)),
        ("client-reconfig-script", path(&settings.hooks.client_reconfig)),
        ("username", username),
        ("password", password),
        ("rename-command", (!renamed.is_empty()).then(|| renamed.into())),
        ("connect-tls", connect_tls),
    ])
}

/// On ports that no known server has, since one of them may run on this host.
fn free_addresses(conf: &SentinelConf, sentinel_port: u16) -> impl Iterator<Item = String> {
    let known = conf.masters.iter().flat_map(Master::addresses);
    let taken: Vec<u16> = known.map(|address| address.port).chain([sentinel_port]).collect();
    let ports = (FIRST_DATA_PORT..=u16::MAX).filter(move |port| !taken.contains(port));
    ports.map(|port| format!("127.0.0.1:{port}"))
}

fn login(credentials: Option<Credentials>) -> [Option<Value>; 2] {
    credentials.map_or([None, None], |Credentials { username, password }| {
        [username.map(Value::from), Some(password.expose().into())]
    })
}

fn listen_tls(tls: &Tls) -> Value {
    let client_ca = tls.authority().filter(|_| !tls.takes_anonymous_clients);
    Value::from(table([
        ("cert-file", path(&tls.cert_file)),
        ("key-file", path(&tls.key_file)),
        ("client-ca-file", client_ca.map(|file| literal(file).into())),
    ]))
}

fn connect_tls(tls: &Tls) -> Option<Value> {
    if !tls.replication {
        return None;
    }
    let (certificate, key) = tls.client_pair();
    Some(Value::from(table([
        ("ca-file", tls.authority().map(|file| literal(file).into())),
        // Stock checks who issued a certificate, and not the name in it.
        ("verify-name", Some(false.into())),
        ("cert-file", path(certificate)),
        ("key-file", path(key)),
    ])))
}

fn path(path: &Option<PathBuf>) -> Option<Value> {
    path.as_deref().map(|path| literal(path).into())
}

/// So that no part of it is taken for a variable.
fn literal(path: &Path) -> String {
    path.display().to_string().replace("${", "$${")
}

fn table<const N: usize>(keys: [(&str, Option<Value>); N]) -> Table {
    keys.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))).collect()
}
