//! The monitor's requests as commands, and the replies to them as its values.

use std::time::Duration;

use crate::net::Address;
use crate::report::{Target, Trouble, quote};
use crate::resp::{Frame, Info};
use crate::sentinel::hello::{HELLO_CHANNEL, parse_address, parse_epoch};
use crate::sentinel::id::VoterId;
use crate::sentinel::monitor::{
    Activity, Lookup, NOWHERE, News, Order, Pong, Reply, Report, Request, Roster, Vote, VoterKind,
};

pub const NEWS_CHANNELS: [&str; 11] = [
    "+new-epoch",
    "+try-failover",
    "+sdown",
    "-sdown",
    "+vote-for-leader",
    "+promoted-slave",
    "+switch-master",
    "+failover-end",
    "-failover-abort-not-elected",
    "-failover-abort-no-good-slave",
    "-failover-abort-slave-timeout",
];

/// What a link knows that its requests do not say.
pub struct Dialect<'a> {
    pub group: &'a str,
    pub id: VoterId,
    /// Whether to ask only for the sections of `INFO` that are read, which takes Redis 7.
    pub abridges_info: bool,
}

/// Calls `put` with each command.
pub fn encode(request: &Request, dialect: &Dialect, mut put: impl FnMut(&[&str])) {
    let Dialect { group: name, id, abridges_info } = *dialect;
    let ask_vote = |put: &mut dyn FnMut(&[&str]), master: &Address, epoch: u64| {
        let (port, epoch) = (master.port.to_string(), epoch.to_string());
        put(&["SENTINEL", "is-master-down-by-addr", &master.host, &port, &epoch, id.as_str()]);
    };
    match request {
        Request::Info if abridges_info => {
            put(&["INFO", "server", "persistence", "replication", "keyspace"]);
        }
        Request::Info => put(&["INFO"]),
        Request::Ping | Request::Health => put(&["PING"]),
        Request::CountListeners => put(&["PUBSUB", "NUMSUB", HELLO_CHANNEL]),
        Request::Hello(hello) => put(&["PUBLISH", HELLO_CHANNEL, &hello.to_string()]),
        Request::Acknowledge => put(&["REPLCONF", "GETACK", "*"]),
        Request::Order(order) => encode_order(order, put),
        Request::Roster => {
            put(&["SENTINEL", "myid"]);
            put(&["SENTINEL", "sentinels", name]);
            put(&["SENTINEL", "slaves", name]);
        }
        Request::Report(lookup) => {
            // In this order, each answer is at least as new as the one before it.
            put(&["SENTINEL", "master", name]);
            put(&["SENTINEL", "get-master-addr-by-name", name]);
            // No vote is ever granted in epoch 0, so this only reads the latest one.
            lookup.iter().for_each(|lookup| ask_vote(&mut put, &lookup.asked_as, 0));
        }
        Request::Vote { master, epoch } => ask_vote(&mut put, master, *epoch),
    }
}

/// In the spelling that the ACL rules for Sentinel users allow.
fn encode_order(order: &Order, mut put: impl FnMut(&[&str])) {
    match order {
        Order::Promote => put(&["SLAVEOF", "NO", "ONE"]),
        Order::Follow(master) => put(&["SLAVEOF", &master.host, &master.port.to_string()]),
        Order::Fence => put(&["SLAVEOF", NOWHERE.0, &NOWHERE.1.to_string()]),
        Order::DropReplicas => put(&["CLIENT", "KILL", "TYPE", "slave"]),
        Order::DropClients => {
            put(&["CLIENT", "KILL", "TYPE", "normal"]);
            put(&["CLIENT", "KILL", "TYPE", "pubsub"]);
        }
        Order::ReadOnly(is_on) => {
            put(&["CONFIG", "SET", "replica-read-only", if *is_on { "yes" } else { "no" }]);
        }
        Order::PauseWrites(time) => {
            put(&["CLIENT", "PAUSE", &time.as_millis().to_string(), "WRITE"])
        }
        Order::ResumeWrites => put(&["CLIENT", "UNPAUSE"]),
        Order::RewriteConfig => put(&["CONFIG", "REWRITE"]),
        Order::KillScript => put(&["SCRIPT", "KILL"]),
    }
}

pub fn reply_count(request: &Request) -> usize {
    match request {
        Request::Roster | Request::Report(Some(_)) => 3,
        Request::Report(None) | Request::Order(Order::DropClients) => 2,
        _ => 1,
    }
}

/// `frames` has [`reply_count`] elements.
pub fn decode(request: &Request, frames: &[Frame]) -> Reply {
    let first = &frames[0];
    match request {
        Request::Info => match error(first) {
            Some(busy) if busy.starts_with("BUSY") => Reply::Busy(trouble(Target::Node, frames)),
            _ => Reply::Info(info(first).unwrap_or_else(|| Err(trouble(Target::Node, frames)))),
        },
        Request::Health => Reply::Health(match error(first) {
            Some(error) if error.starts_with("MISCONF") => {
                Pong::DiskError(trouble(Target::Node, frames))
            }
            Some(error) if !error.starts_with("NOPERM") => Pong::NotServing,
            _ => Pong::Serving,
        }),
        Request::CountListeners => Reply::Listeners(match elements(first) {
            [_, Frame::Integer(count)] => count.unsigned_abs(),
            // A user who may not ask has to assume some.
            _ => 1,
        }),
        Request::Roster => Reply::Roster(roster(first, &frames[1], &frames[2])),
        Request::Report(asked) => Reply::Report(
            report(asked.as_ref(), frames).ok_or_else(|| trouble(Target::Voter, frames)),
        ),
        Request::Vote { epoch, .. } => {
            Reply::Vote { asked_epoch: *epoch, vote: opinion(first).unwrap_or_default().1 }
        }
        Request::Order(order) => {
            // An unknown command's error repeats the command's new name, which is a secret.
            let refusal =
                error(first).map(|error| match error.starts_with("ERR unknown command") {
                    true => format!("ERR unknown command '{}'", order.command()),
                    false => quote(error),
                });
            Reply::Order(order.clone(), refusal)
        }
        Request::Ping | Request::Hello(_) | Request::Acknowledge => Reply::Done,
    }
}

fn info(frame: &Frame) -> Option<Result<Box<Info>, Trouble>> {
    let info = Info::parse(bytes(frame)?);
    match info {
        Info { is_cluster_node: true, .. } => Some(Err(Trouble::cluster_node())),
        Info { is_sentinel: true, .. } => Some(Err(Trouble::sentinel_in_nodes())),
        _ => info.role.map(|_| Ok(Box::new(info))),
    }
}

/// The names in a reply to `SENTINEL MASTERS`.
pub fn names(masters: &Frame) -> Vec<String> {
    elements(masters).iter().filter_map(|record| field(record, "name")).map(quote).collect()
}

fn report(asked: Option<&Lookup>, frames: &[Frame]) -> Option<Report> {
    let record = &frames[0];
    let [host, port] = elements(&frames[1]) else { return None };
    let (master, filed_under) = (parse_address(text(host)?, text(port)?)?, address_in(record)?);
    // After a promotion, a stock leader's record goes on describing the old master's health.
    let is_current = master == filed_under;
    let silence =
        field(record, "last-ping-sent").filter(|_| is_current).and_then(|text| text.parse().ok());
    let kind = match field(record, "proxy-role") {
        None => VoterKind::Stock,
        Some("peer") => VoterKind::Peer,
        Some(_) => VoterKind::Observer,
    };
    let asked = asked.filter(|lookup| lookup.filed_under == filed_under);
    let opinion = asked.and(frames.get(2)).and_then(opinion);
    // It may not know its master by that IP address, and would then say that it is up.
    let is_flagged =
        asked.is_some_and(|lookup| lookup.asked_as != filed_under) && has_flag(record, "s_down");
    let listed_vote = || {
        let epoch = parse_epoch(field(record, "voted-leader-epoch")?)?;
        Some(Vote { epoch, candidate: field(record, "voted-leader")?.parse().ok() })
    };
    Some(Report {
        kind,
        master,
        filed_under,
        run_id: quote(field(record, "runid").filter(|_| is_current).unwrap_or_default()),
        config_epoch: parse_epoch(field(record, "config-epoch")?)?,
        is_forced: field(record, "forced").is_some(),
        trusts_run: field(record, "trusted").is_some(),
        disowns_run: field(record, "stranger").is_some(),
        sees_down: is_current && (is_flagged || opinion.is_some_and(|(sees_down, _)| sees_down)),
        silence: Duration::from_millis(silence.unwrap_or(0)),
        activity: match field(record, "failover-state") {
            _ if !has_flag(record, "failover_in_progress") => Activity::Idle,
            Some("wait_start") => Activity::Electing,
            Some("reconf_slaves" | "update_config") => Activity::Repointing,
            _ => Activity::Promoting,
        },
        vote: listed_vote().or(opinion.map(|(_, vote)| vote)),
    })
}

/// The reply to `is-master-down-by-addr`.
fn opinion(frame: &Frame) -> Option<(bool, Vote)> {
    let [Frame::Integer(down), candidate, Frame::Integer(epoch)] = elements(frame) else {
        return None;
    };
    let vote =
        Vote { epoch: u64::try_from(*epoch).ok()?, candidate: text(candidate)?.parse().ok() };
    Some((*down == 1, vote))
}

fn roster(id: &Frame, voters: &Frame, replicas: &Frame) -> Roster {
    let is_live = |record: &Frame| !has_flag(record, "s_down") && !has_flag(record, "disconnected");
    let mut roster =
        Roster { id: text(id).and_then(|text| text.parse().ok()), ..Roster::default() };
    for record in elements(voters) {
        let Some(id) = field(record, "runid").and_then(|text| text.parse().ok()) else { continue };
        match address_in(record).filter(|_| is_live(record)) {
            Some(address) => roster.live_voters.push((id, address)),
            None => roster.dead_voters.push((id, address_in(record))),
        }
    }
    for record in elements(replicas) {
        let list =
            if is_live(record) { &mut roster.live_replicas } else { &mut roster.dead_replicas };
        list.extend(address_in(record));
    }
    roster
}

/// The channel and payload of a pub/sub message.
pub fn message(frame: &Frame) -> Option<(&[u8], &[u8])> {
    let [kind, channel, payload] = elements(frame) else { return None };
    (bytes(kind)? == b"message").then_some((bytes(channel)?, bytes(payload)?))
}

pub fn news(channel: &[u8], payload: &[u8], name: &str) -> Option<News> {
    let payload = str::from_utf8(payload).ok()?;
    let is_about = |prefix: &str| {
        payload
            .strip_prefix(prefix)
            .and_then(|rest| rest.strip_prefix(name))
            .is_some_and(|rest| rest.starts_with(' '))
    };
    match channel {
        b"+new-epoch" => parse_epoch(payload).map(News::NewEpoch),
        b"+try-failover" => is_about("master ").then_some(News::TryingFailover),
        b"+vote-for-leader" => Some(News::Voted),
        b"+promoted-slave" => payload.contains(&format!("@ {name} ")).then_some(News::Changed),
        _ => (is_about("master ") || is_about("")).then_some(News::Changed),
    }
}

fn trouble(target: Target, frames: &[Frame]) -> Trouble {
    match frames.iter().find_map(error) {
        Some(error) => Trouble::of_refusal(target, error),
        None => Trouble::new("its reply is not the one asked for", "check the port"),
    }
}

pub fn error(frame: &Frame) -> Option<&str> {
    if let Frame::Error(error) = frame { Some(error) } else { None }
}

fn elements(frame: &Frame) -> &[Frame] {
    if let Frame::Array(elements) = frame { elements } else { &[] }
}

fn bytes(frame: &Frame) -> Option<&[u8]> {
    if let Frame::BulkString(bytes) = frame { Some(bytes) } else { None }
}

fn text(frame: &Frame) -> Option<&str> {
    str::from_utf8(bytes(frame)?).ok()
}

fn field<'a>(record: &'a Frame, name: &str) -> Option<&'a str> {
    let mut pairs = elements(record).chunks_exact(2);
    pairs.find(|pair| bytes(&pair[0]) == Some(name.as_bytes())).and_then(|pair| text(&pair[1]))
}

fn has_flag(record: &Frame, flag: &str) -> bool {
    field(record, "flags").is_some_and(|flags| flags.split(',').any(|listed| listed == flag))
}

fn address_in(record: &Frame) -> Option<Address> {
    parse_address(field(record, "ip")?, field(record, "port")?)
}
