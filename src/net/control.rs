//! A RESP2 connection for control traffic. Callers bring their own time-outs.

use std::net::SocketAddr;
use std::time::Duration;
use std::{fmt, io};

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::{Address, AsyncStream, Dialer};
use crate::resp::{self, Frame, FrameError, FrameReader};

/// An alert that explains a failed write has arrived already, so this is only a bound.
const ALERT_WAIT: Duration = Duration::from_millis(10);

/// Text that must not reach a log, an error or a page.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("********")
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credentials {
    pub username: Option<String>,
    pub password: Secret,
}

impl Credentials {
    pub fn auth_command(&self) -> Vec<&str> {
        let mut command = vec!["AUTH"];
        command.extend(self.username.as_deref());
        command.push(self.password.expose());
        command
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ControlError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the connection was closed")]
    Closed,
    #[error("the reply is not RESP: {0}")]
    Frame(#[from] FrameError),
}

pub struct ControlConnection {
    stream: Box<dyn AsyncStream>,
    input: BytesMut,
    reader: FrameReader,
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

impl ControlConnection {
    /// Resolves `address` afresh, off the calling thread, and connects to the first that answers.
    pub async fn open(dialer: &Dialer, address: &Address) -> Result<Self, ControlError> {
        let sockets = tokio::net::lookup_host((address.host.as_str(), address.port)).await?;
        Self::open_any(dialer, &address.host, sockets).await
    }

    /// Connects to the first that answers of `sockets`, which `host` resolved to.
    pub async fn open_any(
        dialer: &Dialer,
        host: &str,
        sockets: impl IntoIterator<Item = SocketAddr>,
    ) -> Result<Self, ControlError> {
        let mut failure = io::Error::other("the name has no address");
        for remote in sockets {
            match dialer.dial(host, remote).await {
                Ok((stream, local)) => {
                    let (input, reader) = Default::default();
                    return Ok(Self { stream, input, reader, local, remote });
                }
                Err(error) => failure = error,
            }
        }
        Err(failure.into())
    }

    /// Writes commands that [`resp::put_command`] encoded.
    pub async fn send(&mut self, encoded: &[u8]) -> Result<(), ControlError> {
        let writing = async {
            self.stream.write_all(encoded).await?;
            self.stream.flush().await
        };
        let Err(error) = writing.await else { return Ok(()) };
        // A server that refuses our certificate sends an alert and closes. Only the alert says why.
        match timeout(ALERT_WAIT, self.stream.read_buf(&mut self.input)).await {
            Ok(Err(alert)) if alert.kind() == io::ErrorKind::InvalidData => Err(alert.into()),
            _ => Err(error.into()),
        }
    }

    /// The next reply or message. Cancel-safe.
    pub async fn receive(&mut self) -> Result<Frame, ControlError> {
        loop {
            if let Some(frame) = self.reader.next(&mut self.input)? {
                return Ok(frame);
            }
            self.input.reserve(4096);
            if self.stream.read_buf(&mut self.input).await? == 0 {
                return Err(ControlError::Closed);
            }
        }
    }

    pub async fn call(&mut self, command: &[impl AsRef<[u8]>]) -> Result<Frame, ControlError> {
        self.send(&resp::command(command)).await?;
        self.receive().await
    }
}
