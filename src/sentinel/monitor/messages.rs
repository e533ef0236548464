//! Everything that goes into the monitor, and everything that comes out.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::net::Address;
use crate::report::{Target, Trouble};
use crate::resp::Info;
use crate::routing::Hint;
use crate::sentinel::hello::Hello;
use crate::sentinel::id::VoterId;
use crate::sentinel::state::GroupState;

/// One connection. No id is used twice, so news of a link that was given up is harmless.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LinkId(pub u64);

/// Pairs a question from the Sentinel port with its [`Effect::Answer`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LinkKind {
    NodeCommands,
    /// Subscribed to hellos.
    NodeHellos,
    /// Carries our hellos, which a paused master blocks, and so must not delay probes. Nothing
    /// sent on it gets a [`Reply`].
    NodeAnnouncements,
    VoterCommands,
    /// Subscribed to [`News`].
    VoterNews,
}

impl LinkKind {
    pub fn leads_to_voter(self) -> bool {
        matches!(self, Self::VoterCommands | Self::VoterNews)
    }
}

/// Where a link leads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Destination {
    pub address: Address,
    /// The host name that the address came from, which a certificate is checked against.
    pub server_name: Option<String>,
}

impl Destination {
    pub fn host_for_tls(&self) -> &str {
        self.server_name.as_ref().unwrap_or(&self.address.host)
    }
}

impl From<Address> for Destination {
    fn from(address: Address) -> Self {
        Self { address, server_name: None }
    }
}

#[derive(Debug)]
pub enum LinkEvent {
    /// The host name has several addresses. The first that answers is being dialled.
    Resolved(Vec<SocketAddr>),
    Opened {
        local: IpAddr,
        remote: SocketAddr,
    },
    /// The link broke, or could not be opened.
    Closed {
        trouble: Trouble,
        /// The far host said that nothing listens on the port.
        is_refused: bool,
    },
    /// Answers the oldest unanswered request on the link.
    Replied(Reply),
    News(News),
}

#[derive(Debug)]
pub enum Event {
    Link(LinkId, LinkEvent),
    Hello(Hello),
    Hint(Hint),
    /// Saves end in the order in which they were asked for. Some may be skipped.
    Saved {
        revision: u64,
        succeeded: bool,
    },
    VoteRequested {
        ticket: Ticket,
        epoch: u64,
        candidate: VoterId,
    },
}

#[derive(Debug)]
pub enum Effect {
    Open {
        link: LinkId,
        to: Destination,
        kind: LinkKind,
    },
    Send {
        link: LinkId,
        request: Request,
    },
    /// Whatever is still unsent must be discarded.
    Close {
        link: LinkId,
    },
    Save {
        revision: u64,
        state: Box<GroupState>,
    },
    Answer {
        ticket: Ticket,
        answer: Answer,
    },
    /// One of Sentinel's events, for subscribers and the log.
    Publish {
        channel: &'static str,
        payload: String,
    },
    Warn(String),
    Note(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Info,
    /// Counts the subscribers to hellos.
    CountListeners,
    /// Keeps a subscription alive.
    Ping,
    /// A `PING` whose answer matters.
    Health,
    Hello(Box<Hello>),
    Order(Order),
    /// Makes a replica acknowledge its offset now, rather than within a second.
    Acknowledge,
    Roster,
    Report(Option<Lookup>),
    Vote {
        master: Address,
        epoch: u64,
    },
}

/// How a voter is asked for its latest vote.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lookup {
    /// The address under which it is thought to know the master.
    pub filed_under: Address,
    /// The same, or the IP address that the name leads to.
    pub asked_as: Address,
}

/// A command that changes a data node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Order {
    Promote,
    Follow(Address),
    /// Makes the node a replica of nothing. It keeps its data and its history, but takes no
    /// write, acknowledges none, and lets no replica sync from it.
    Fence,
    DropReplicas,
    DropClients,
    PauseWrites(Duration),
    ResumeWrites,
    RewriteConfig,
    KillScript,
    /// Sets `replica-read-only`.
    ReadOnly(bool),
}

impl Order {
    /// As an ACL rule spells it.
    pub fn command(&self) -> &'static str {
        match self {
            Self::Promote | Self::Follow(_) | Self::Fence => "slaveof",
            Self::DropReplicas | Self::DropClients => "client|kill",
            Self::PauseWrites(_) => "client|pause",
            Self::ResumeWrites => "client|unpause",
            Self::RewriteConfig => "config|rewrite",
            Self::KillScript => "script|kill",
            Self::ReadOnly(_) => "config|set",
        }
    }

    pub fn changes_role(&self) -> bool {
        matches!(self, Self::Promote | Self::Follow(_) | Self::Fence)
    }

    /// What a refusal means to an operator. `None` if it is nothing to act on.
    pub fn trouble(&self, error: &str) -> Option<Trouble> {
        match self {
            _ if error.starts_with("NOPERM") => Some(Trouble::missing_rights(&[self.command()])),
            Self::KillScript => None,
            _ if error.starts_with("LOADING") || error.starts_with("BUSY") => None,
            Self::RewriteConfig => Some(Trouble::new(
                format!("CONFIG REWRITE failed, so it would restart in its old role: {error}"),
                "start it from a configuration file that it can write, and allow CONFIG",
            )),
            _ => Some(Trouble::of_refusal(Target::Node, error)),
        }
    }
}

/// A node's answer to `PING`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pong {
    Serving,
    NotServing,
    /// `MISCONF`: it refuses every write.
    DiskError(Trouble),
}

#[derive(Clone, Debug)]
pub enum Reply {
    Info(Result<Box<Info>, Trouble>),
    /// In place of `Info`: a script has been running for too long.
    Busy(Trouble),
    Health(Pong),
    Listeners(u64),
    Roster(Roster),
    Report(Result<Report, Trouble>),
    Vote {
        asked_epoch: u64,
        vote: Vote,
    },
    /// With the server's own text, if it refused.
    Order(Order, Option<String>),
    Done,
}

/// Who a voter is, and whom it knows.
#[derive(Clone, Debug, Default)]
pub struct Roster {
    pub id: Option<VoterId>,
    pub live_voters: Vec<(VoterId, Address)>,
    pub dead_voters: Vec<(VoterId, Option<Address>)>,
    pub live_replicas: Vec<Address>,
    pub dead_replicas: Vec<Address>,
}

/// What a voter believes.
#[derive(Clone, Debug)]
pub struct Report {
    pub kind: VoterKind,
    pub master: Address,
    /// Where a stock leader keeps the old master's address until its failover ends.
    pub filed_under: Address,
    /// The process that it last found at that address. Empty if none.
    pub run_id: String,
    pub config_epoch: u64,
    /// It promoted the master without a majority, and none has confirmed it since.
    pub is_forced: bool,
    /// It has compared that process with the replicas, and found nothing missing.
    pub trusts_run: bool,
    /// It has found that process to be of another group.
    pub disowns_run: bool,
    pub sees_down: bool,
    /// For how long it has been waiting for the master to answer.
    pub silence: Duration,
    pub activity: Activity,
    /// `None` if it was asked under the wrong address.
    pub vote: Option<Vote>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VoterKind {
    Stock,
    Peer,
    Observer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Idle,
    Electing,
    Promoting,
    Repointing,
}

impl Activity {
    /// Whether the master may be about to change.
    pub fn is_trying(self) -> bool {
        matches!(self, Self::Electing | Self::Promoting)
    }
}

/// A voter's latest vote. Stock Sentinel forgets the candidate when it restarts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vote {
    pub epoch: u64,
    pub candidate: Option<VoterId>,
}

/// An event that a voter published.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum News {
    NewEpoch(u64),
    /// In any of its groups.
    Voted,
    TryingFailover,
    /// Its report has changed.
    Changed,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Vote {
        sees_down: bool,
        vote: Vote,
    },
    /// The new master, or why there is none.
    Switchover(Result<Address, String>),
    Forced {
        master: Address,
        /// What may be lost, in words.
        loss: String,
    },
}
