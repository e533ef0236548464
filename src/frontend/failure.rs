//! Why a request waits, and why it gets no reply from a server.

use std::borrow::Cow;

use crate::resp;
use crate::routing::WaitReason;

pub const CROSS_SLOT: Failure =
    Failure::text(b"-CROSSSLOT Keys in request don't hash to the same slot\r\n");
pub const SYNTAX: Failure = Failure::text(b"-ERR syntax error\r\n");
pub const NOT_AN_INTEGER: Failure =
    Failure::text(b"-ERR value is not an integer or out of range\r\n");
pub const NO_SCRIPT: Failure = Failure::text(b"-NOSCRIPT No matching script. Please use EVAL.\r\n");

/// How a call ended.
#[derive(Debug)]
pub enum Outcome<'a> {
    Reply(&'a [u8]),
    Failure(Failure),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// An error reply, as a server gave it or would give it.
    Error(Cow<'static, [u8]>),
    NoReplicas,
    ReadOnly,
    /// It has waited for as long as the limit allows.
    NotRun(Hold, Limit),
    /// It could only have been resent after a later write.
    Overtaken,
    InDoubt(Doubt),
    /// It ran, and the server's reply was not valid.
    Garbled,
    /// A blocking command's own time is up, or it was cancelled.
    TimedOut,
    /// `EXEC` was not sent, because the link that watched is gone.
    WatchBroken,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Limit {
    #[error("hold")]
    Time,
    #[error("held-size")]
    Size,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Doubt {
    #[error(
        "The connection to the master was lost after the command was sent. It may or may not have run."
    )]
    LinkLost,
    #[error("The command ran on a master that has been replaced. It may or may not last.")]
    MasterReplaced,
    #[error("The command ran, but too few replicas confirmed it. It may or may not last.")]
    Unacknowledged,
    #[error("The command may have run on some shards. Another said: {0}")]
    PartlyRun(String),
    #[error("The command ran on every node that answers, but not on {0} that do not.")]
    NodesMissed(usize),
}

/// Why a request is held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Hold {
    #[error("no master is usable")]
    NoMaster,
    #[error("no connection to the master could be made")]
    Connecting,
    #[error("the server keeps refusing it")]
    Refused,
    #[error(transparent)]
    Gate(WaitReason),
}

/// Why a request cannot be sent now.
#[derive(Debug)]
pub enum Stall {
    /// Until this client's earlier requests have been answered.
    Busy,
    /// For a moment, or for as long as it would have waited at the server.
    Soon,
    /// Within `hold`.
    Hold(Hold),
    /// It will not be sent.
    Fail(Failure),
}

impl From<Failure> for Stall {
    fn from(failure: Failure) -> Self {
        Self::Fail(failure)
    }
}

impl Failure {
    pub const fn text(reply: &'static [u8]) -> Self {
        Self::Error(Cow::Borrowed(reply))
    }

    /// `text` starts with the error's code.
    pub fn error(text: &str) -> Self {
        Self::Error(resp::error(text).into())
    }

    pub fn from_server(reply: &[u8]) -> Self {
        Self::Error(reply.to_vec().into())
    }

    /// What the client is told. Each error of our own says whether the command ran.
    pub fn reply(&self, protocol: resp::Protocol) -> Cow<'_, [u8]> {
        let text: &[u8] = match self {
            Self::Error(reply) => reply,
            Self::NoReplicas => b"-NOREPLICAS Not enough good replicas to write.\r\n",
            Self::ReadOnly => b"-READONLY You can't write against a read only replica.\r\n",
            Self::NotRun(hold, limit) => {
                let text = format!("MASTERDOWN The command was not run: {hold}, and the proxy's '{limit}' is used up.");
                return resp::error(&text).into();
            }
            Self::Overtaken => {
                b"-MASTERDOWN The command was not run: resending it would put it after a later write.\r\n"
            }
            Self::InDoubt(doubt) => return resp::error(&format!("INDOUBT {doubt}")).into(),
            Self::Garbled => b"-ERR The command ran, but the server's reply to it was not valid RESP.\r\n",
            Self::TimedOut | Self::WatchBroken => protocol.null_array(),
        };
        text.into()
    }

    /// Whether a client without the proxy would have lost its connection instead.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::NotRun(..) | Self::Overtaken | Self::InDoubt(_))
    }

    /// Whether it is the server's state that is at fault, and a direct client would not have connected.
    pub fn is_unavailable(&self) -> bool {
        self.is_outage()
            || matches!(self, Self::Error(reply) if reply.starts_with(b"-ERR max number"))
    }

    /// The `reason` under which a write that fails so is counted as rejected.
    pub fn rejection_label(&self) -> Option<&'static str> {
        Some(match self {
            Self::NoReplicas => "replicas",
            Self::ReadOnly => "read-only",
            Self::NotRun(Hold::Gate(WaitReason::Lease), _) => "lease",
            Self::NotRun(Hold::Gate(WaitReason::Failover), _) => "failover",
            Self::NotRun(..) | Self::Overtaken => "no-master",
            _ => return None,
        })
    }
}

impl Hold {
    pub fn give_up(self, limit: Limit) -> Failure {
        match self {
            Self::Gate(WaitReason::ReplicasAttaching) => Failure::NoReplicas,
            _ => Failure::NotRun(self, limit),
        }
    }
}

/// A client's word, made fit to quote in an error.
pub fn quoted(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(128)]).into_owned()
}
