//! The addresses of the Sentinel port, from `bind`, `port`, `tls-port` and `unixsocket`.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};

use super::Server;
use crate::config::Problem;

impl Server {
    /// Whether the port that other voters dial is the TLS one.
    pub fn announces_tls(&self) -> bool {
        self.tls.port.is_some() && (self.tls.replication || self.port.is_none())
    }

    pub fn announced_port(&self) -> Result<u16, Problem> {
        let port = if self.announces_tls() { self.tls.port } else { self.port };
        port.ok_or_else(|| {
            Problem::new(
                "other voters cannot reach a Sentinel with no port",
                "set `port` or `tls-port`",
            )
        })
    }

    /// What `bind` means on this host. The first is the likeliest to be reached from other hosts.
    pub fn bind_addresses(&self) -> Result<Vec<IpAddr>, Problem> {
        let default = ["*".to_owned(), "-::*".to_owned()];
        let mut addresses = Vec::new();
        for given in if self.bind.is_empty() { &default[..] } else { &self.bind } {
            let host = given.trim_start_matches('-');
            let is_optional = host.len() < given.len();
            match resolve(host) {
                Ok(ip) if addresses.contains(&ip) => {}
                Ok(ip) if !is_optional || UdpSocket::bind((ip, 0)).is_ok() => addresses.push(ip),
                Err(error) if !is_optional => {
                    let cause = format!("`bind`: cannot resolve {host:?}: {error}");
                    return Err(Problem::new(cause, "write an address of this host"));
                }
                _ => {}
            }
        }
        // Files often have `bind 0.0.0.0 127.0.0.1`, of which the kernel would refuse the second.
        let wildcards: Vec<IpAddr> =
            addresses.iter().copied().filter(IpAddr::is_unspecified).collect();
        addresses.retain(|ip| {
            ip.is_unspecified() || !wildcards.iter().any(|all| all.is_ipv4() == ip.is_ipv4())
        });
        addresses.sort_by_key(|ip| (ip.is_loopback(), ip.is_ipv6()));
        if addresses.is_empty() {
            return Err(Problem::new(
                "this host has no address in `bind`",
                "write one that it has",
            ));
        }
        Ok(addresses)
    }
}

fn resolve(host: &str) -> io::Result<IpAddr> {
    match host {
        "*" => Ok(Ipv4Addr::UNSPECIFIED.into()),
        "::*" => Ok(Ipv6Addr::UNSPECIFIED.into()),
        // As with stock, a name stands for its IPv4 address.
        _ => (host, 0)
            .to_socket_addrs()?
            .min_by_key(SocketAddr::is_ipv6)
            .map(|socket| socket.ip())
            .ok_or_else(|| io::Error::other("the name has no address")),
    }
}
