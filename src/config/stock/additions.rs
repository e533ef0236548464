//! What only we can do, asked for by `--proxy-…` flags and `SENTINEL_PROXY_…` variables, so that
//! the file still suits stock.

use std::num::NonZeroUsize;
use std::path::Path;

use super::parse_yes_or_no;
use crate::config::{InDoubt, Problem, parse_listen};
use crate::net::ListenAddress;

#[derive(Clone, Debug, Default)]
pub struct Additions {
    listen: Vec<DataPort>,
    read_listen: Vec<DataPort>,
    pub(super) admin: Option<ListenAddress>,
    pub(super) threads: Option<NonZeroUsize>,
    pub(super) protected_mode: Option<bool>,
    pub(super) fast_failover: bool,
    pub(super) stale_reads: Option<bool>,
    pub(super) min_replicas_to_write: usize,
    pub(super) ack_replicas: usize,
    pub(super) in_doubt: Option<InDoubt>,
}

#[derive(Clone, Debug)]
struct DataPort {
    /// `None` until there is exactly one master for it to belong to.
    master: Option<String>,
    address: ListenAddress,
}

impl Additions {
    const NAMES: [&str; 10] = [
        "listen",
        "read-listen",
        "admin",
        "threads",
        "protected-mode",
        "fast-failover",
        "stale-reads",
        "min-replicas-to-write",
        "ack-replicas",
        "in-doubt",
    ];

    pub fn from_environment() -> Result<Self, Problem> {
        let mut additions = Self::default();
        for name in Self::NAMES {
            let variable = format!("SENTINEL_PROXY_{}", name.to_uppercase().replace('-', "_"));
            if let Some(value) = std::env::var(&variable).ok().filter(|value| !value.is_empty()) {
                additions.set(name, &value).map_err(|problem| problem.about(&variable))?;
            }
        }
        Ok(additions)
    }

    /// `name` is a flag, less its `--proxy-`.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Problem> {
        let invalid = |wanted: &str| {
            Problem::new(format!("{value:?} is not allowed"), format!("write {wanted}"))
        };
        let flag = || {
            let flag = parse_yes_or_no(value).or_else(|| value.parse().ok());
            flag.ok_or_else(|| invalid("yes or no"))
        };
        let count = || value.parse::<u16>().map(usize::from).map_err(|_| invalid("a whole number"));
        match name {
            "listen" => self.listen = data_ports(value)?,
            "read-listen" => self.read_listen = data_ports(value)?,
            "admin" => self.admin = Some(address(value)?),
            "threads" => {
                let threads = NonZeroUsize::new(count()?).filter(|threads| threads.get() <= 1024);
                self.threads = Some(threads.ok_or_else(|| invalid("a number from 1 to 1024"))?);
            }
            "protected-mode" => self.protected_mode = Some(flag()?),
            "fast-failover" => self.fast_failover = flag()?,
            "stale-reads" => self.stale_reads = Some(flag()?),
            "min-replicas-to-write" => self.min_replicas_to_write = count()?,
            "ack-replicas" => self.ack_replicas = count()?,
            "in-doubt" if value == "error" => self.in_doubt = Some(InDoubt::Error),
            "in-doubt" if value == "close" => self.in_doubt = Some(InDoubt::Close),
            "in-doubt" => return Err(invalid("error or close")),
            _ => {
                let fix = format!("after --proxy-, write one of {}", Self::NAMES.join(", "));
                return Err(Problem::new("there is no such flag", fix));
            }
        }
        Ok(())
    }

    /// Gives a data port that names no master to the only one, for good: it must never come to
    /// lead to another group's data. Returns what keeps a port closed.
    pub fn assign(&mut self, masters: &[&str]) -> Vec<String> {
        let mut complaints = Vec::new();
        for DataPort { master, address } in self.listen.iter_mut().chain(&mut self.read_listen) {
            match (&master, masters) {
                (None, []) => {}
                (None, &[only]) => *master = Some(only.to_owned()),
                (None, _) => complaints.push(format!(
                    "{address} stays closed, as there are several masters: write NAME={address}"
                )),
                (Some(name), _) if !masters.contains(&name.as_str()) => {
                    complaints.push(format!("{address} stays closed until {name:?} is monitored"));
                }
                (Some(_), _) => {}
            }
        }
        complaints
    }

    pub(super) fn has_data_port(&self) -> bool {
        !self.listen.is_empty()
    }

    /// A master's `listen` and `read-listen`. It has the second only with the first.
    pub(super) fn ports_of(&self, master: &str) -> [Option<ListenAddress>; 2] {
        let find = |ports: &[DataPort]| {
            let port = ports.iter().find(|port| port.master.as_deref() == Some(master));
            port.map(|port| port.address.clone())
        };
        let listen = find(&self.listen);
        let read_listen = listen.as_ref().and(find(&self.read_listen));
        [listen, read_listen]
    }
}

fn address(text: &str) -> Result<ListenAddress, Problem> {
    match parse_listen(text, Path::new(""))? {
        (address, false) => Ok(address),
        (_, true) => {
            let fix = "write host:port; a data port has TLS if the Sentinel port does";
            Err(Problem::new("the address has a scheme", fix))
        }
    }
}

/// `ADDR`, or `NAME=ADDR,NAME=ADDR`.
fn data_ports(text: &str) -> Result<Vec<DataPort>, Problem> {
    let mut ports: Vec<DataPort> = Vec::new();
    for item in text.split([',', ' ']).filter(|item| !item.is_empty()) {
        let (master, text) = item.rsplit_once('=').map_or((None, item), |(n, at)| (Some(n), at));
        let port = DataPort { master: master.map(str::to_owned), address: address(text)? };
        if ports.iter().any(|other| other.master == port.master || other.address == port.address) {
            let fix = "write NAME=ADDR, with one address for each master";
            return Err(Problem::new("a master or an address is given twice", fix));
        }
        ports.push(port);
    }
    Ok(ports)
}
