//! One logged-in connection, on which no step waits for ever.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

use crate::config::RenamedCommands;
use crate::net::{Address, ControlConnection, ControlError, Credentials, Dialer};
use crate::report::{Target, Trouble};
use crate::resp::Frame;

const STEP_TIMEOUT: Duration = Duration::from_secs(5);

/// Why a server gave no facts.
#[derive(Clone, Debug)]
pub enum Unusable {
    Unreachable(Trouble),
    /// It is alive, but does not let us in or cannot serve.
    Refusing(Trouble),
    /// It is not what the file takes it for.
    Mistaken(Trouble),
}

/// How to reach one kind of server.
#[derive(Clone)]
pub struct Access {
    target: Target,
    dialer: Dialer,
    credentials: Option<Credentials>,
    renamed: RenamedCommands,
}

impl Access {
    pub fn new(target: Target, dialer: &Dialer, credentials: Option<&Credentials>) -> Self {
        Self {
            target,
            dialer: dialer.clone(),
            credentials: credentials.cloned(),
            renamed: RenamedCommands::default(),
        }
    }

    pub fn with_renamed(self, renamed: &RenamedCommands) -> Self {
        Self { renamed: renamed.clone(), ..self }
    }

    pub async fn resolve(&self, address: &Address) -> Result<Vec<SocketAddr>, Unusable> {
        let lookup = async { Ok(lookup_host((address.host.as_str(), address.port)).await?) };
        Ok(step(self.target, lookup).await?.collect())
    }

    pub async fn is_listening(&self, address: &Address) -> bool {
        let connect =
            async { Ok(TcpStream::connect((address.host.as_str(), address.port)).await?) };
        step(self.target, connect).await.is_ok()
    }

    pub async fn open(&self, host: &str, socket: SocketAddr) -> Result<Session, Unusable> {
        let opening = ControlConnection::open_any(&self.dialer, host, [socket]);
        let mut session = Session {
            target: self.target,
            renamed: self.renamed.clone(),
            link: step(self.target, opening).await?,
        };
        // A server that needs no password refuses one too. If that matters, the next step fails.
        if let Some(credentials) = &self.credentials
            && let Frame::Error(error) = session.call(&credentials.auth_command()).await?
            && let Some(trouble) = Trouble::of_reply(self.target, &error)
        {
            return Err(Unusable::Refusing(trouble));
        }
        Ok(session)
    }
}

pub struct Session {
    target: Target,
    renamed: RenamedCommands,
    link: ControlConnection,
}

impl Session {
    pub fn remote(&self) -> SocketAddr {
        self.link.remote
    }

    pub fn local_ip(&self) -> IpAddr {
        self.link.local.ip()
    }

    /// An error reply is a result like any other.
    pub async fn call(&mut self, command: &[&str]) -> Result<Frame, Unusable> {
        let command = [&[self.renamed.name_of(command[0])], &command[1..]].concat();
        step(self.target, self.link.call(&command)).await
    }

    /// For a command without whose answer there is no going on.
    pub async fn require(&mut self, command: &[&str]) -> Result<Frame, Unusable> {
        match self.call(command).await? {
            Frame::Error(error) => {
                Err(Unusable::Refusing(Trouble::of_refusal(self.target, &error)))
            }
            reply => Ok(reply),
        }
    }

    /// The next pub/sub message. Cancel-safe.
    pub async fn receive(&mut self) -> Option<Frame> {
        self.link.receive().await.ok()
    }
}

async fn step<T>(
    target: Target,
    work: impl Future<Output = Result<T, ControlError>>,
) -> Result<T, Unusable> {
    match timeout(STEP_TIMEOUT, work).await {
        Ok(outcome) => outcome.map_err(|error| Trouble::of_link(target, &error)),
        Err(_) => Err(Trouble::silent(target)),
    }
    .map_err(Unusable::Unreachable)
}

pub fn text(frame: &Frame) -> String {
    match frame {
        Frame::BulkString(bytes) | Frame::SimpleString(bytes) => {
            String::from_utf8_lossy(bytes).into_owned()
        }
        _ => String::new(),
    }
}

pub fn elements(frame: &Frame) -> &[Frame] {
    match frame {
        Frame::Array(elements) => elements,
        _ => &[],
    }
}

/// Named values, from `INFO` or from an array of pairs.
pub struct Fields(BTreeMap<String, String>);

impl Fields {
    pub fn of_info(info: &str) -> Self {
        let pairs = info.lines().filter_map(|line| line.split_once(':'));
        Self(pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }

    pub fn of_record(record: &Frame) -> Self {
        let (pairs, _) = elements(record).as_chunks();
        Self(pairs.iter().map(|[name, value]| (text(name), text(value))).collect())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn number<T: std::str::FromStr>(&self, name: &str) -> Option<T> {
        self.get(name)?.parse().ok()
    }

    /// Valkey renamed the field.
    pub fn mode(&self) -> Option<&str> {
        self.get("redis_mode").or(self.get("server_mode"))
    }
}
