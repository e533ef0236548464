//! What `COMMAND` does not say about the commands that we know by name.

use super::{Channel, ClientCommand, Effect, Keys, Kind, Merge, Refusal, Spread, Timeout};

/// `name` is in lower case, with subcommands written as `client|id`.
pub fn kind(name: &str) -> Option<Kind> {
    Some(match name {
        "auth" => Kind::Auth,
        "hello" => Kind::Hello,
        "select" => Kind::Select,
        "reset" => Kind::Reset,
        "quit" => Kind::Quit,
        "post" | "host:" => Kind::Http,
        "multi" => Kind::Multi,
        "exec" => Kind::Exec,
        "discard" => Kind::Discard,
        "watch" => Kind::Watch,
        "unwatch" => Kind::Unwatch,
        "subscribe" => Kind::Subscribe(Channel::Plain),
        "psubscribe" => Kind::Subscribe(Channel::Pattern),
        "ssubscribe" => Kind::Subscribe(Channel::Shard),
        "unsubscribe" => Kind::Unsubscribe(Channel::Plain),
        "punsubscribe" => Kind::Unsubscribe(Channel::Pattern),
        "sunsubscribe" => Kind::Unsubscribe(Channel::Shard),
        "monitor" => Kind::Monitor,
        "publish" | "spublish" => Kind::Publish,
        "blpop" | "brpop" | "brpoplpush" | "blmove" | "bzpopmin" | "bzpopmax" => {
            Kind::Blocking(Timeout::LastSeconds)
        }
        "blmpop" | "bzmpop" => Kind::Blocking(Timeout::FirstSeconds),
        "xread" | "xreadgroup" => Kind::Blocking(Timeout::BlockOption),
        "wait" => Kind::Wait,
        "waitaof" => Kind::WaitAof,
        "eval" | "eval_ro" => Kind::Eval,
        "evalsha" | "evalsha_ro" => Kind::EvalSha,
        "fcall" | "fcall_ro" => Kind::Function,
        "function|load" => Kind::FunctionLoad,
        "script|load" => Kind::ScriptLoad,
        "script|flush" => Kind::ScriptFlush,
        "script|kill" | "function|kill" => Kind::Kill,
        "pubsub|channels" | "pubsub|shardchannels" => Kind::ListChannels,
        "script|exists" | "client|caching" | "acl|whoami" | "role" => Kind::Plain,
        "sync" | "psync" | "replconf" => Kind::Refused(Refusal::Replication),
        "replicaof" | "slaveof" | "failover" => Kind::Refused(Refusal::Topology),
        "script|debug" | "client|import-source" => Kind::Refused(Refusal::Direct),
        "migrate" | "flushall" | "flushdb" | "client|pause" | "client|unpause" => Kind::Private,
        _ => match name.split('|').next()? {
            "client" => Kind::Client(client_command(name.strip_prefix("client|")?)?),
            "himport" => Kind::Stateful,
            "acl" | "bgrewriteaof" | "bgsave" | "commandlog" | "config" | "debug" | "function"
            | "latency" | "module" | "save" | "script" | "slowlog" => Kind::Private,
            _ => return None,
        },
    })
}

fn client_command(name: &str) -> Option<ClientCommand> {
    Some(match name {
        "id" => ClientCommand::Id,
        "info" => ClientCommand::Info,
        "getname" => ClientCommand::GetName,
        "setname" => ClientCommand::SetName,
        "setinfo" => ClientCommand::SetInfo,
        "capa" => ClientCommand::Capa,
        "reply" => ClientCommand::Reply,
        "list" => ClientCommand::List,
        "kill" => ClientCommand::Kill,
        "unblock" => ClientCommand::Unblock,
        "no-touch" => ClientCommand::NoTouch,
        "no-evict" => ClientCommand::NoEvict,
        "tracking" => ClientCommand::Tracking,
        "trackinginfo" => ClientCommand::TrackingInfo,
        "getredir" => ClientCommand::GetRedir,
        _ => return None,
    })
}

pub fn effect(name: &str) -> Option<Effect> {
    Some(match name {
        "eval" | "evalsha" | "fcall" => Effect::Script,
        "publish" | "spublish" | "script|kill" | "function|kill" => Effect::Action,
        "script|load" | "script|exists" | "config|get" | "client|caching" | "role" => Effect::Read,
        _ => return None,
    })
}

/// Where a server's tips are missing, as in Redis 6.2, or are not what looks like one server.
pub fn spread(name: &str) -> Option<Spread> {
    Some(match name {
        "mget" => Spread::Split(Merge::ByKey),
        "mset" => Spread::Split(Merge::First),
        "del" | "unlink" | "exists" | "touch" => Spread::Split(Merge::Sum),
        // Split, they would not be all or nothing.
        "msetnx" | "msetex" => Spread::One,
        "ping" | "wait" | "waitaof" | "slowlog|len" => Spread::One,
        "keys" => Spread::Everywhere(Merge::Concatenate),
        "randomkey" => Spread::Everywhere(Merge::Random),
        "script|exists" => Spread::Everywhere(Merge::Least),
        "script|kill" | "function|kill" => Spread::Everywhere(Merge::AnySuccess),
        "pubsub|channels" | "pubsub|shardchannels" => Spread::Everywhere(Merge::Union),
        "dbsize" | "pubsub|numsub" | "pubsub|shardnumsub" | "pubsub|numpat" => {
            Spread::Everywhere(Merge::Sum)
        }
        "flushall" | "flushdb" | "script|load" | "script|flush" | "function|load"
        | "function|delete" | "function|flush" | "function|restore" | "config|resetstat"
        | "save" | "bgsave" | "bgrewriteaof" | "slowlog|reset" | "client|pause"
        | "client|unpause" => Spread::Everywhere(Merge::First),
        "config|set" | "config|rewrite" | "acl|setuser" | "acl|deluser" | "acl|save"
        | "acl|load" => Spread::EveryNode,
        "scan" => Spread::Scan,
        "info" => Spread::Info,
        "asking" | "readonly" | "readwrite" => Spread::Hidden,
        "monitor" | "shutdown" | "client|tracking" => Spread::Unsupported,
        _ => match name.split('|').next()? {
            "cluster" => Spread::Hidden,
            "client" => Spread::One,
            _ => return None,
        },
    })
}

pub fn returns_data(name: &str) -> bool {
    const POPS: [&str; 4] = ["pop", "get", "move", "claim"];
    POPS.iter().any(|word| name.contains(word))
        || matches!(name, "sort" | "xreadgroup" | "georadius" | "georadiusbymember")
}

pub fn follows_cursor(name: &str) -> bool {
    matches!(name, "scan" | "hscan" | "sscan" | "zscan")
}

/// Redis 6.2 says of these only that their keys move.
pub fn movable_keys(name: &str) -> Option<Keys> {
    match name {
        "eval" | "evalsha" => Some(Keys::Counted { at: 2 }),
        "zunion" | "zinter" | "zdiff" => Some(Keys::Counted { at: 1 }),
        "xread" | "xreadgroup" => Some(Keys::Streams),
        _ => None,
    }
}

/// With their arity, the commands that Redis 6.2 has and does not list.
pub const UNLISTED: &[(&str, i32)] = &[
    ("quit", -1),
    ("post", -1),
    ("host:", -1),
    ("acl|deluser", -3),
    ("acl|load", 2),
    ("acl|save", 2),
    ("acl|setuser", -3),
    ("client|caching", 3),
    ("client|getname", 2),
    ("client|getredir", 2),
    ("client|id", 2),
    ("client|info", 2),
    ("client|kill", -3),
    ("client|list", -2),
    ("client|pause", -3),
    ("client|reply", 3),
    ("client|setname", 3),
    ("client|tracking", -3),
    ("client|trackinginfo", 2),
    ("client|unblock", -3),
    ("client|unpause", 2),
    ("config|get", -3),
    ("config|rewrite", 2),
    ("config|set", -4),
    ("pubsub|channels", -2),
    ("pubsub|numpat", 2),
    ("pubsub|numsub", -2),
    ("script|debug", 3),
    ("script|exists", -3),
    ("script|flush", -2),
    ("script|kill", 2),
    ("script|load", 3),
];
