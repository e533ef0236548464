//! What a command is: read or write, its keys, and whether it needs a connection of its own.
//!
//! Flags and key positions come from the server's `COMMAND`. Only what that cannot tell, such as
//! which commands change a connection, is listed here by name.

mod catalog;
mod common;
mod keys;
mod known;
mod listing;
mod specs;

pub use catalog::{Catalog, CommandId};
pub use keys::{Footprint, Keys};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command {
    pub id: CommandId,
    pub kind: Kind,
    pub effect: Effect,
    pub spread: Spread,
    pub keys: Keys,
    /// As `COMMAND` gives it: a count with the name, or negated, a least count.
    arity: i32,
    /// Its first word alone does not say what it is.
    pub has_subcommands: bool,
    touches_data: bool,
    /// Its reply can hold a client's text unescaped, or a module makes it: it may not be one frame.
    pub may_misframe: bool,
    /// A write whose reply can be as large as what is stored.
    pub returns_data: bool,
    /// Its argument is a cursor, which only the node that gave it out understands.
    pub follows_cursor: bool,
}

impl Command {
    pub fn is_known(&self) -> bool {
        self.id.is_known()
    }

    /// The command when it has the wrong number of arguments: any server will only refuse it.
    pub fn malformed(self) -> Self {
        // A refused EXEC still ends its transaction.
        let kind = if self.kind == Kind::Exec { Kind::Exec } else { Kind::Plain };
        Self {
            kind,
            effect: Effect::Read,
            spread: Spread::One,
            keys: Keys::None,
            may_misframe: false,
            ..self
        }
    }

    #[inline]
    pub fn accepts(&self, arguments: usize) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        arguments == needed || (self.arity < 0 && arguments > needed)
    }
}

/// What running a command does, from harmless to lasting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// Safe to send twice.
    #[default]
    Read,
    /// Must not run twice, yet stores nothing, so the write gate lets it by: `PUBLISH`, `CONFIG`.
    Action,
    /// May or may not write.
    Script,
    Write,
}

impl Effect {
    #[inline]
    pub fn may_write(self) -> bool {
        self >= Self::Script
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Leaves its connection as it found it, and does not wait.
    Plain,
    /// May be slow or close its connection, so it borrows a private one.
    Private,
    /// May do anything to its connection, which is therefore not used again.
    Foreign,
    /// May leave state on its connection that later commands need, so its client keeps that.
    Stateful,
    /// Ends a script, and so must get through to a busy server.
    Kill,
    /// Lists channels, among which are ours.
    ListChannels,
    Blocking(Timeout),
    Wait,
    WaitAof,
    Auth,
    Hello,
    Select,
    Reset,
    Quit,
    /// The start of an HTTP request, which a web page can aim at any port.
    Http,
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Subscribe(Channel),
    Unsubscribe(Channel),
    Monitor,
    Publish,
    Eval,
    EvalSha,
    Function,
    FunctionLoad,
    ScriptLoad,
    ScriptFlush,
    Client(ClientCommand),
    /// Makes no sense through a proxy, for this reason.
    Refused(Refusal),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("a replica must connect to the server itself")]
    Replication,
    #[error("roles are managed by failover; use 'proxy switchover'")]
    Topology,
    #[error("it needs a direct connection to the server")]
    Direct,
    #[error("its name holds a NUL byte")]
    Disguised,
}

/// Where a blocking command keeps its time-out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timeout {
    FirstSeconds,
    LastSeconds,
    LastMilliseconds,
    /// After `BLOCK`, without which the command does not block.
    BlockOption,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Channel {
    Plain,
    Pattern,
    Shard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientCommand {
    Id,
    Info,
    GetName,
    SetName,
    SetInfo,
    Capa,
    Reply,
    List,
    Kill,
    Unblock,
    NoTouch,
    NoEvict,
    Tracking,
    TrackingInfo,
    GetRedir,
}

/// How a command is laid over the shards of a Cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spread {
    /// To the shard of its keys, or without keys, to any.
    One,
    /// Its keys are dealt out by slot.
    Split(Merge),
    /// To every master.
    Everywhere(Merge),
    /// To every master and replica, because replication does not carry it.
    EveryNode,
    Scan,
    Info,
    /// Would show that there is a Cluster behind the proxy.
    Hidden,
    /// Speaks of one server, and there are many.
    Unsupported,
}

/// How the shards' replies become one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// One element for each key, in the order of the request.
    ByKey,
    /// They all say the same.
    First,
    /// Integers, alone or position by position.
    Sum,
    Least,
    Greatest,
    Concatenate,
    Union,
    /// One at random of those that are not null.
    Random,
    /// One that succeeded, if there is any.
    AnySuccess,
    /// The first `INFO`, with the keyspace sections of all added up.
    Keyspace,
    /// The same, of those that have answered.
    KeyspaceSoFar,
}
