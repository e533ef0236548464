//! The same files and random requests, to three stock Sentinels and to us.
//!
//! Each reply of ours has to be the one that some stock release gave. After each round we and the
//! first of them swap files and restart, so each also has to read what the other wrote.
//! `SEED=n` replays one run. docs/stand-in.md lists the differences that are meant.

use super::requests::{Generator, LONG_SILENCE, PASSWORD};
use super::*;

const STOCK: [Flavor; 3] = [Flavor::Redis8, Flavor::Redis7, Flavor::Valkey9];
const EVENTS: [&str; 6] =
    ["+monitor", "-monitor", "+set", "+reset-master", "+new-epoch", "+vote-for-leader"];
/// Times, counts of what is in flight, and numbers that each process hands out for itself.
const UNSTABLE_FIELDS: &str = "link-pending-commands last-ping-sent last-ok-ping-reply \
    last-ping-reply info-refresh role-reported-time id version";
/// Added to a master's record, for other peers.
const OUR_FIELDS: [&str; 6] =
    ["ack-replicas", "write-lease", "proxy-role", "trusted", "voted-leader", "voted-leader-epoch"];

struct Subject {
    sentinel: Sentinel,
    admin: Client,
    guest: Client,
    events: Client,
}

impl Subject {
    fn new(sentinel: Sentinel, speaks_resp3: bool) -> Self {
        let (mut admin, mut events) = (sentinel.client(), sentinel.client());
        if speaks_resp3 {
            admin = admin.resp3();
        }
        assert_eq!(admin.call(["SENTINEL", "DEBUG", "default-down-after", LONG_SILENCE]), "OK");
        events.pipeline(EVENTS.map(|event| ["SUBSCRIBE", event]));
        Self { guest: Client::connect(sentinel.address()), sentinel, admin, events }
    }

    /// `None` if the connection was closed.
    fn ask(&mut self, is_guest: bool, words: &[String]) -> Option<Value> {
        // The hooks of earlier events would be listed for as long as they run.
        if words.len() == 2 && ["sentinel", "PENDING-SCRIPTS"].contains(&words[1].as_str()) {
            wait_until("hooks to end", || {
                self.admin.call("SENTINEL PENDING-SCRIPTS").items().is_empty()
            });
        }
        let reply = if is_guest { &mut self.guest } else { &mut self.admin }.try_call(words);
        if reply.is_err() {
            self.guest = Client::connect(self.sentinel.address());
        }
        reply.ok().map(|reply| normalize(words, reply))
    }

    fn events(&mut self, port: u16) -> Vec<String> {
        assert_eq!(self.admin.call(format!("SENTINEL MONITOR last 127.0.0.1 {port} 1")), "OK");
        let received = std::iter::repeat_with(|| self.events.receive());
        let texts = received.map(|event| format!("{} {}", event[1].text(), event[2].text()));
        let mut events: Vec<String> = texts.take_while(|event| !event.contains(" last ")).collect();
        assert_eq!(self.admin.call("SENTINEL REMOVE last"), "OK");
        events.sort();
        events
    }
}

/// Takes out only what differs between two runs of one stock release, and our added fields.
fn normalize(words: &[String], reply: Value) -> Value {
    let sorted = |list: &Value, each: fn(Value) -> Value| {
        let mut items: Vec<Value> = list.items().iter().cloned().map(each).collect();
        items.sort();
        Value::Array(items)
    };
    let request = words.join(" ");
    let is = |start: &str| request.starts_with(start);
    match reply {
        Value::Error(_) | Value::Null => reply,
        _ if is("SENTINEL MASTERS") => sorted(&reply, stable_fields),
        _ if is("SENTINEL MASTER") || is("HELLO") => stable_fields(reply),
        _ if is("ACL CAT ") || is("COMMAND LIST") => sorted(&reply, |name| name),
        _ if is("ROLE") => Value::Array(vec![reply[0].clone(), sorted(&reply[1], |name| name)]),
        _ if is("INFO") => {
            let unnumbered = |line: &str| match line.split_once(":name=") {
                Some((_, facts)) => facts.to_owned(),
                None => line.to_owned(),
            };
            let mut lines: Vec<String> = reply.text().lines().map(unnumbered).collect();
            lines.sort();
            Value::Simple(lines.join(" "))
        }
        _ if is("ACL LIST") || is("ACL GETUSER") => without_sanitize_flag(reply),
        _ => reply,
    }
}

fn stable_fields(record: Value) -> Value {
    let stable = |(key, value): (Value, Value)| match key.text() {
        name if OUR_FIELDS.contains(&name) => None,
        name if UNSTABLE_FIELDS.split(' ').any(|field| field == name) => Some((key, Value::Null)),
        // Stock is "connected" for the moment that it takes to be refused.
        "flags" => Some((key, Value::Simple(value.text().replace(",disconnected", "")))),
        _ => Some((key, value)),
    };
    match record {
        Value::Map(pairs) => Value::Map(pairs.into_iter().filter_map(stable).collect()),
        _ => {
            let pairs = record.items().chunks(2).map(|pair| (pair[0].clone(), pair[1].clone()));
            Value::Array(pairs.filter_map(stable).flat_map(|(key, value)| [key, value]).collect())
        }
    }
}

/// The flag is about `RESTORE`, which a Sentinel lacks.
fn without_sanitize_flag(value: Value) -> Value {
    let each = |items: Vec<Value>| {
        let kept = items.into_iter().filter(|item| *item != "sanitize-payload");
        kept.map(without_sanitize_flag).collect()
    };
    match value {
        Value::Bulk(_) => Value::Bulk(value.text().replace(" sanitize-payload", "").into()),
        Value::Array(items) => Value::Array(each(items)),
        Value::Set(items) => Value::Set(each(items)),
        Value::Map(pairs) => Value::Map(
            pairs.into_iter().map(|(key, item)| (key, without_sanitize_flag(item))).collect(),
        ),
        other => other,
    }
}

fn compare(seed: u64, rounds: usize, requests: usize) {
    let (mut generator, spare_port) = (Generator::new(seed), free_port());
    let file = generator.file();
    let programs = std::iter::once(proxy_binary()).chain(STOCK.map(Flavor::binary));
    let mut sentinels: Vec<Sentinel> =
        programs.map(|program| run_with(program, &[(FILE, &file)], Some(PASSWORD))).collect();
    let mut history = Vec::new();
    for round in 0..rounds {
        let speaks_resp3 = (seed as usize + round) % 2 == 1;
        let mut subjects: Vec<Subject> =
            sentinels.into_iter().map(|sentinel| Subject::new(sentinel, speaks_resp3)).collect();
        for _ in 0..requests {
            let (is_guest, words) = generator.request();
            let replies: Vec<_> =
                subjects.iter_mut().map(|each| each.ask(is_guest, &words)).collect();
            history.push(format!("{}{words:?}", if is_guest { "guest " } else { "" }));
            assert!(
                replies[1..].contains(&replies[0]),
                "SEED={seed}, round {round}, after:\n{}\nours, then {STOCK:?}:\n{}",
                history[history.len().saturating_sub(40)..].join("\n"),
                replies.iter().map(|reply| format!("{reply:?}\n")).collect::<String>(),
            );
        }
        let events: Vec<_> =
            subjects.iter_mut().map(|subject| subject.events(spare_port)).collect();
        assert!(
            events[1..].contains(&events[0]),
            "SEED={seed}, round {round}: {:#?}",
            &events[..3]
        );

        // Stock leaves out of its file what equals a default that `DEBUG` has changed.
        for stock in &mut subjects[1..] {
            let defaults =
                "SENTINEL DEBUG default-down-after 30000 default-failover-timeout 180000";
            assert_eq!(stock.admin.pipeline([defaults, "SENTINEL FLUSHCONFIG"]), ["OK"; 2]);
        }
        sentinels = subjects.into_iter().map(|subject| subject.sentinel).collect();
        sentinels.iter_mut().for_each(|sentinel| sentinel.kill());
        let files = [sentinels[1].file(), sentinels[0].file()];
        for (sentinel, file) in sentinels.iter().zip(files) {
            fs::write(sentinel.path(FILE), file).unwrap();
        }
        sentinels.iter_mut().for_each(Sentinel::restart);
    }
}

fn seeds(usual: std::ops::Range<u64>) -> std::ops::Range<u64> {
    std::env::var("SEED").map_or(usual, |seed| seed.parse().map(|seed| seed..seed + 1).unwrap())
}

#[test]
fn random_requests_get_stocks_replies() {
    seeds(0..3).for_each(|seed| compare(seed, 3, 250));
}

#[test]
#[ignore = "takes minutes"]
fn long_random_requests_get_stocks_replies() {
    seeds(3..60).for_each(|seed| compare(seed, 4, 400));
}
