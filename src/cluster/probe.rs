//! Asks one node who it is, what its role is and, at times, what it knows of the others.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::time::timeout;

use super::nodes::{Endpoint, NodeId, View, ViewError};
use crate::config::GroupSettings;
use crate::net::{Address, ControlConnection, ControlError};
use crate::report::{self, Trouble};
use crate::resp::{self, Frame, Info};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const REPLY_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection keeps the buffer of its longest reply, and there is one to every node.
const LONGEST_REPLY_KEPT: usize = 16 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Seed(Address),
    Member(NodeId),
}

#[derive(Clone, Debug)]
pub struct Probe {
    pub target: Target,
    pub endpoint: Endpoint,
    pub sent_at: Instant,
    pub with_view: bool,
}

#[derive(Debug)]
pub struct Reply {
    pub socket: SocketAddr,
    pub id: NodeId,
    pub info: Info,
    pub view: Option<View>,
}

#[derive(Debug)]
pub enum ProbeError {
    Link(ControlError),
    Silent,
    Busy,
    /// With the text of its error reply.
    Refused(String),
    Unexpected,
    View(ViewError),
    Stranger,
}

impl From<ControlError> for ProbeError {
    fn from(error: ControlError) -> Self {
        Self::Link(error)
    }
}

impl ProbeError {
    pub fn trouble(&self) -> Trouble {
        let (node, check_port) = (report::Target::Node, "check the port");
        match self {
            Self::Link(error) => Trouble::of_link(node, error),
            Self::Silent => Trouble::silent(node),
            Self::Busy => Trouble::of_refusal(node, "BUSY"),
            // A Sentinel has no CLUSTER command.
            Self::Refused(error) if error.starts_with("ERR unknown command") => {
                Trouble::not_a_cluster()
            }
            Self::Refused(error) => Trouble::of_refusal(node, error),
            Self::Unexpected => {
                Trouble::new("it does not reply as a Cluster node does", check_port)
            }
            Self::View(error) => {
                Trouble::new(format!("its CLUSTER NODES is unusable: {error}"), check_port)
            }
            Self::Stranger => Trouble::new(
                "another node answers at its address",
                "if it is gone for good, send CLUSTER FORGET to the others",
            ),
        }
    }
}

impl Probe {
    /// Uses `link` if there is one, and leaves there a connection that is fit for the next probe.
    pub async fn run(
        &self,
        settings: &GroupSettings,
        link: &mut Option<ControlConnection>,
    ) -> Result<Reply, ProbeError> {
        if let Some(connection) = link.take() {
            match self.ask(connection, link).await {
                // An idle time-out or `CLIENT KILL` says nothing about the node.
                Err(ProbeError::Link(_)) => {}
                outcome => return outcome,
            }
        }
        let connection =
            match (connect(settings, &self.endpoint.address).await, self.endpoint.fallback) {
                (Err(ProbeError::Link(_) | ProbeError::Silent), Some(socket)) => {
                    connect(settings, &socket.into()).await?
                }
                (outcome, _) => outcome?,
            };
        self.ask(connection, link).await
    }

    async fn ask(
        &self,
        mut connection: ControlConnection,
        link: &mut Option<ControlConnection>,
    ) -> Result<Reply, ProbeError> {
        let commands = [["CLUSTER", "MYID"], ["INFO", "replication"], ["CLUSTER", "NODES"]];
        let commands = &commands[..if self.with_view { 3 } else { 2 }];
        let exchange = exchange(&mut connection, commands);
        let replies = timeout(REPLY_TIMEOUT, exchange).await.map_err(|_| ProbeError::Silent)??;
        let socket = connection.remote;
        *link = replies.iter().all(|reply| reply.len() <= LONGEST_REPLY_KEPT).then_some(connection);
        Ok(Reply {
            socket,
            id: NodeId::parse(&replies[0]).ok_or(ProbeError::Unexpected)?,
            info: Info::parse(&replies[1]),
            view: replies
                .get(2)
                .map(|text| View::parse(text, socket.ip()))
                .transpose()
                .map_err(ProbeError::View)?,
        })
    }
}

async fn connect(
    settings: &GroupSettings,
    address: &Address,
) -> Result<ControlConnection, ProbeError> {
    let opening = async {
        let mut connection = ControlConnection::open(&settings.dialer, address).await?;
        let Some(credentials) = &settings.credentials else { return Ok(connection) };
        match connection.call(&credentials.auth_command()).await? {
            Frame::Error(text) if text.starts_with("WRONGPASS") => Err(ProbeError::Refused(text)),
            // Any other error may quote the password. If it matters, the next command fails too.
            _ => Ok(connection),
        }
    };
    timeout(CONNECT_TIMEOUT, opening).await.map_err(|_| ProbeError::Silent)?
}

/// Returns one bulk string for each command.
async fn exchange(
    connection: &mut ControlConnection,
    commands: &[[&str; 2]],
) -> Result<Vec<Vec<u8>>, ProbeError> {
    let pipeline: Vec<u8> = commands.iter().flat_map(|command| resp::command(command)).collect();
    connection.send(&pipeline).await?;
    let mut replies = Vec::new();
    for _ in commands {
        replies.push(match connection.receive().await? {
            Frame::BulkString(text) => text,
            Frame::Error(text) if text.starts_with("BUSY") => return Err(ProbeError::Busy),
            Frame::Error(text) => {
                return Err(ProbeError::Refused(text.chars().take(200).collect()));
            }
            _ => return Err(ProbeError::Unexpected),
        });
    }
    Ok(replies)
}
