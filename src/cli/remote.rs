//! Commands that a running proxy carries out, asked through its Sentinel port.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use tokio::time::timeout;

use super::{Failure, admin_port, note, printable};
use crate::config::{self, Config, GroupKind, Loaded, Purpose, Role, SENTINEL_PORT, parse_address};
use crate::net::{Address, ControlConnection, ControlError, Dialer, ListenAddress};
use crate::report::{Target, Trouble};
use crate::resp::Frame;

/// How long to wait for a reply, on top of `failover-timeout`.
const GRACE: Duration = Duration::from_secs(15);
/// For a group whose table has a mistake that hides its `failover-timeout`.
const ASSUMED_FAILOVER_TIMEOUT: Duration = Duration::from_secs(180);

pub fn switchover(
    path: &Path,
    name: &str,
    to: Option<Address>,
    force: bool,
) -> Result<String, Failure> {
    let proxy = Remote::locate(path, name)?;
    if proxy.role == Role::Observer {
        let advice = "an observer cannot lead a switchover; run this beside a peer";
        return Err(Failure::Other(advice.to_owned()));
    }
    let mut arguments = Vec::new();
    if let Some(Address { host, port }) = to {
        arguments.extend(["TO".to_owned(), host, port.to_string()]);
    }
    arguments.extend(force.then(|| "FORCE".to_owned()));
    arguments.push("WAIT".to_owned());
    Ok(format!("{name}: {}\n", proxy.ask("FAILOVER", arguments)?))
}

pub fn forget(path: &Path, name: &str, member: &str, force: bool) -> Result<String, Failure> {
    let arguments = [member].into_iter().chain(force.then_some("FORCE")).map(String::from);
    let reply = Remote::locate(path, name)?.ask("FORGET", arguments.collect())?;
    Ok(format!("{name}: {reply}\nEach proxy keeps its own list, so repeat this on the others.\n"))
}

/// Where a process on this host reaches a listener.
pub fn reachable(listen: SocketAddr) -> SocketAddr {
    match listen.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, listen.port()).into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, listen.port()).into(),
        _ => listen,
    }
}

/// One group of a running proxy.
struct Remote<'a> {
    config: Config,
    name: &'a str,
    role: Role,
    address: Option<Address>,
    timeout: Duration,
}

impl<'a> Remote<'a> {
    /// A proxy goes on running when its file is spoilt, and may then need its commands the most.
    fn locate(path: &Path, name: &'a str) -> Result<Self, Failure> {
        let Loaded { config, warnings: mistakes, .. } = config::load(path, Purpose::Command)?;
        let is_sound = mistakes.iter().next().is_none();
        let timeout = match failover_timeout(&config, name) {
            Err(_) if !is_sound => ASSUMED_FAILOVER_TIMEOUT,
            known => known?,
        };
        let mut address = match config.sentinel.listen.as_ref().map(|listen| &listen.address) {
            Some(ListenAddress::Tcp(socket)) => Some(Address::from(reachable(*socket))),
            _ => None,
        };
        let mut role = config.sentinel.role;
        if !is_sound {
            // A mistake leaves a default in its key's place, and that port may be another voter's.
            let is_default = address == Some(Address::new("127.0.0.1", SENTINEL_PORT));
            if address.is_none() || is_default {
                let Some(announced) = announced_address(&config) else {
                    return Err(mistakes.into());
                };
                address = Some(announced);
                role = Role::Peer;
            }
            mistakes.messages().for_each(|mistake| note("warning", &mistake));
        }
        Ok(Self { config, name, role, address, timeout: timeout + GRACE })
    }

    fn ask(&self, subcommand: &str, arguments: Vec<String>) -> Result<String, Failure> {
        let Self { name, timeout: limit, .. } = self;
        let Some(address) = &self.address else {
            let advice = "this needs a TCP address as `listen` in [sentinel]";
            return Err(Failure::Other(advice.to_owned()));
        };
        let command = ["SENTINEL", subcommand, name].map(String::from).into_iter().chain(arguments);
        let exchange = self.exchange(address, command.collect());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Err(Failure::Other(match runtime.block_on(async { timeout(*limit, exchange).await }) {
            Ok(Ok(Frame::SimpleString(text))) => {
                return Ok(printable(String::from_utf8_lossy(&text).trim_start_matches("OK ")));
            }
            Ok(Ok(Frame::Error(reason))) => match Trouble::of_reply(Target::Voter, &reason) {
                Some(trouble) => format!("{address}: {trouble}"),
                // The port speaks of its own option, which is a flag here.
                None => format!(
                    "{name}: {}",
                    reason.trim_start_matches("ERR ").replace("FORCE", "--force")
                ),
            },
            Ok(Ok(_)) => format!("{address} does not answer like this proxy"),
            Ok(Err(error)) => {
                let cause = Trouble::of_link(Target::Voter, &error).cause;
                format!("no answer from {address}: {cause}. Is the proxy running?")
            }
            Err(_) => format!("no answer from {address} in {limit:?}; see `proxy status`"),
        }))
    }

    async fn exchange(
        &self,
        address: &Address,
        command: Vec<String>,
    ) -> Result<Frame, ControlError> {
        let own = &self.config.sentinel;
        let wants_tls = own.listen.as_ref().is_some_and(|listen| listen.tls.is_some());
        let mut dialer = Dialer { tls: own.dialer.tls.clone().filter(|_| wants_tls) };
        // Our certificate has to hold the name that other voters dial, which is rarely loopback.
        if let (Some(tls), Some(announced)) = (&mut dialer.tls, &own.announce) {
            tls.server_name = Some(tls.name_for(&announced.host)?);
        }
        let mut connection = ControlConnection::open(&dialer, address).await?;
        if let Some(credentials) = &own.credentials
            && let refusal @ Frame::Error(_) = connection.call(&credentials.auth_command()).await?
        {
            return Ok(refusal);
        }
        connection.call(&command).await
    }
}

/// Where the running peer says that its Sentinel port is.
fn announced_address(config: &Config) -> Option<Address> {
    let (status, _) = admin_port::status(config).ok()?;
    let election = status.groups.iter().find_map(|group| group.election.as_ref())?;
    let mut voters = election.voters.iter();
    parse_address(&voters.find(|voter| voter.myself)?.address, SENTINEL_PORT).ok()
}

fn failover_timeout(config: &Config, name: &str) -> Result<Duration, Failure> {
    match config.groups.iter().find(|group| group.name == name).map(|group| &group.kind) {
        Some(GroupKind::Master(master)) => Ok(master.failover_timeout),
        Some(GroupKind::Cluster) => Err(Failure::Other(format!(
            "{name} is a cluster, which manages its own nodes; to move a master, send its replica \
             CLUSTER FAILOVER, and to drop a node, send every other one CLUSTER FORGET"
        ))),
        None => {
            let names: Vec<&str> = config.groups.iter().map(|group| group.name.as_str()).collect();
            let known = names.join(", ");
            Err(Failure::Other(format!("no group is named {name:?}; the file has {known}")))
        }
    }
}
