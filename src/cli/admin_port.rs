//! Reads the status of the proxy that a file describes.

use std::io::{self, Read, Write};
use std::time::Duration;

use socket2::{SockAddr, Socket, Type};

use super::remote::reachable;
use crate::admin::Status;
use crate::config::Config;
use crate::net::ListenAddress;
use crate::report::Trouble;

const TIMEOUT: Duration = Duration::from_secs(5);
const LARGEST_STATUS: u64 = 64 << 20;

#[derive(Debug, thiserror::Error)]
pub enum NoStatus {
    #[error(
        "under a sentinel.conf there is no admin port, unless SENTINEL_PROXY_ADMIN names one for both the proxy and this command"
    )]
    NoPort,
    #[error("no answer from {0}: {1}. Is the proxy running?")]
    Unanswered(ListenAddress, io::Error),
    #[error("{0} is not the admin port of a proxy; give this one its own `listen` in [admin]")]
    OtherProgram(ListenAddress),
    #[error("{0} belongs to another proxy; give this one its own `listen` in [admin]")]
    OtherProxy(ListenAddress),
}

/// Returns the JSON too.
pub fn status(config: &Config) -> Result<(Status, String), NoStatus> {
    if config.admin.is_off {
        return Err(NoStatus::NoPort);
    }
    let address = &config.admin.listen;
    let response = fetch(address).map_err(|error| NoStatus::Unanswered(address.clone(), error))?;
    let response = String::from_utf8_lossy(&response);
    let body = response.split_once("\r\n\r\n").map_or("", |(_, body)| body);
    let status: Status =
        serde_json::from_str(body).map_err(|_| NoStatus::OtherProgram(address.clone()))?;
    let mut listeners = config.listeners().map(|listen| listen.address.to_string());
    let is_ours = listeners.any(|ours| status.groups.iter().any(|group| group.listen == ours));
    if config.admin.optional && !is_ours {
        return Err(NoStatus::OtherProxy(address.clone()));
    }
    Ok((status, body.to_owned()))
}

/// The admin port's address, if another program holds it.
pub fn usurper(config: &Config) -> Option<(ListenAddress, Trouble)> {
    let (address, cause) = match status(config).err()? {
        NoStatus::NoPort | NoStatus::Unanswered(..) => return None,
        NoStatus::OtherProgram(address) => (address, "another program holds the admin port"),
        NoStatus::OtherProxy(address) => (address, "another proxy holds the admin port"),
    };
    let fix = "set `listen` in [admin] to a free port; the default is also redis_exporter's";
    Some((address, Trouble::new(cause, fix)))
}

fn fetch(address: &ListenAddress) -> io::Result<Vec<u8>> {
    let target = match address {
        ListenAddress::Tcp(socket) => reachable(*socket).into(),
        ListenAddress::Unix(path) => SockAddr::unix(path)?,
    };
    let mut socket = Socket::new(target.domain(), Type::STREAM, None)?;
    socket.connect_timeout(&target, TIMEOUT)?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.write_all(b"GET /status HTTP/1.0\r\n\r\n")?;
    let mut response = Vec::new();
    match socket.take(LARGEST_STATUS).read_to_end(&mut response) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            Err(io::ErrorKind::TimedOut.into())
        }
        outcome => outcome.map(|_| response),
    }
}
