//! Random commands from several clients get the same replies from the proxy as from a server.
//!
//! `DIFFERENTIAL_SEED=n` replays one seed.

use fastrand::Rng;

use super::*;

const DATA: &[&str] = &[
    "SET %k %v",
    "GET %k",
    "INCR %k",
    "APPEND %k %v",
    "GETDEL %k",
    "TYPE %k",
    "PERSIST %k",
    "DEL %k %k",
    "UNLINK %k %k %k",
    "EXISTS %k %k %k",
    "TOUCH %k %k",
    "MGET %k %k %k %k",
    "MSET %k %v %k %v",
    "MSET %k %v %k",
    "RPUSH %k %v %v",
    "LRANGE %k 0 -1",
    "LPOP %k",
    "HSET %k %v %v",
    "HGETALL %k",
    "ZADD %k %n %v",
    "ZRANGE %k 0 -1 WITHSCORES",
    "SADD %k %n",
    "SCARD %k",
    "XADD %k %n-1 f v",
    "XREAD STREAMS %k 0",
    "PING",
    "ECHO %v",
    "GET",
    "NONSENSE %v",
    // Redis 8 takes such a name right after the subcommand itself, so it is one that nobody sends.
    "CLIENT|UNPAUSE x",
    "BLPOP %k 0.002",
    "BRPOP %k -1",
    "BZPOPMIN %k 0.002",
    "BLMOVE {t}a {t}b LEFT LEFT 0.002",
    "BLMPOP 0.002 1 %k LEFT",
    "XREAD BLOCK 2 STREAMS %k $",
    "RENAME {t}a {t}b",
    "EVAL return(redis.call('INCR',KEYS[1])) 1 %k",
    "EVAL return(1) 0",
    "EVAL oops 0",
    "EVALSHA 9dbf4d0e2ab0f2e0e2b0f1b2c3d4e5f607182930 0",
    "FCALL bump 1 %k",
    "PUBLISH quiet %v",
    "CLIENT SETNAME %v",
    "CLIENT GETNAME",
    "CLIENT SETINFO LIB-NAME %v",
];
const WHOLE_KEYSPACE: &[&str] = &[
    "DBSIZE",
    "KEYS *",
    "KEYS k1*",
    "SCRIPT LOAD return(2)",
    "EVALSHA %s 0",
    "SCRIPT FLUSH",
    "SCRIPT EXISTS %s",
    "COMMAND COUNT",
    "PUBSUB NUMSUB c0 c1",
    "CLUSTER INFO",
];
const CONNECTION: &[&str] = &[
    "HELLO 2",
    "HELLO 3",
    "HELLO",
    "HELLO 3 SETNAME %v",
    "HELLO 4",
    "HELLO 2 AUTH limited pw",
    "AUTH limited pw",
    "AUTH limited wrong",
    "AUTH default any",
    "AUTH lonely",
    "ACL WHOAMI",
    "RESET",
    "SELECT 0",
    "SELECT x",
    "EXEC",
    "DISCARD",
    "UNWATCH",
    "WATCH {t}a",
    "WATCH {t}a {t}b",
    "WAIT 0 0",
    "CLIENT NO-EVICT on",
    "CLIENT NO-TOUCH off",
    "CLIENT GETREDIR",
    "CLIENT NOPE",
    "CLIENT UNBLOCK 99999",
    "CLIENT KILL ID 99999",
    "CLIENT REPLY ON",
    "CLIENT TRACKING OFF",
];
const ONE_SERVER_ONLY: &[&str] =
    &["SELECT 1", "SELECT 99", "MOVE %k 1", "MSETNX %k %v %k %v", "RENAME %k %k"];
/// Users that may not run what the proxy might like to run in their name.
const RESTRICTED: [&str; 2] = [
    "ACL SETUSER spartan on >pw ~* &* +@all -echo -ping -select -eval",
    "ACL SETUSER loner on >pw ~* &* +@all -multi",
];
const RESTRICTED_LOGINS: &[&str] = &["AUTH spartan pw", "AUTH loner pw"];
const LOGINS: &[&str] = &[
    "AUTH limited pw",
    "AUTH limited wrong",
    "AUTH nobody pw",
    "HELLO 3 AUTH limited pw",
    "HELLO 3 AUTH limited wrong",
];
const IN_TRANSACTION: &[&str] = &["MULTI", "WATCH {t}a", "UNWATCH"];
const SUBSCRIBER: &[&str] = &[
    "SUBSCRIBE %c",
    "SUBSCRIBE %c %c",
    "UNSUBSCRIBE %c",
    "UNSUBSCRIBE %c %c",
    "PSUBSCRIBE c*",
    "PUNSUBSCRIBE",
    "PUNSUBSCRIBE c*",
    "SSUBSCRIBE %c",
    "SUNSUBSCRIBE %c",
    "SUBSCRIBE",
    "PING",
    "PING %v",
    "GET %k",
    "HELLO 2",
    "HELLO 3",
    "RESET",
];
const LIBRARY: &str = "#!lua name=lib\n\
    redis.register_function('bump', function(keys) return redis.call('INCR', keys[1]) end)";

/// A client of the reference server, and its double behind the proxy.
struct Twins {
    direct: Client,
    proxied: Client,
    in_transaction: bool,
}

struct Run {
    random: Rng,
    clustered: bool,
    digest: String,
    history: Vec<String>,
}

impl Run {
    fn command(&mut self, templates: &[&[&str]], one_slot: bool) -> String {
        let template = self.random.choice(templates.concat()).unwrap();
        let words = template.split(' ').map(|word| match word {
            "%k" if one_slot || self.random.bool() => {
                format!("{{t}}{}", self.random.char('a'..='c'))
            }
            "%k" => format!("k{}", self.random.u8(..20)),
            "%v" => format!("v{}", self.random.u8(..4)),
            "%c" => format!("c{}", self.random.u8(..3)),
            "%s" => self.digest.clone(),
            _ => word.replace("%n", &self.random.u8(1..).to_string()),
        });
        words.collect::<Vec<_>>().join(" ")
    }

    fn batch(&mut self, in_transaction: &mut bool) -> Vec<String> {
        let one_server: &[&str] = if self.clustered { &[] } else { ONE_SERVER_ONLY };
        let next = |run: &mut Self, open: &mut bool| match (*open, run.random.u8(..20)) {
            (true, roll @ 0..=5) => {
                *open = false;
                if roll == 0 { "DISCARD".into() } else { "EXEC".into() }
            }
            (true, _) => run.command(&[DATA, one_server, IN_TRANSACTION], run.clustered),
            (false, 0..=1) => {
                *open = true;
                "MULTI".into()
            }
            (false, 7) if !run.clustered && run.random.bool() => {
                run.command(&[RESTRICTED_LOGINS], false)
            }
            (false, 2..=6) => run.command(&[CONNECTION, WHOLE_KEYSPACE, one_server], false),
            (false, _) => run.command(&[DATA], false),
        };
        let commands = (0..self.random.usize(1..12)).map(|_| next(self, in_transaction));
        let commands: Vec<_> = commands.collect();
        // The cluster has replicas for WAIT to count, and the reference has none.
        let is_comparable =
            |it: &String| !(self.clustered && (it.contains("TRACKING") || it.starts_with("WAIT")));
        commands.into_iter().filter(is_comparable).collect()
    }

    #[track_caller]
    fn compare(&self, command: &str, direct: Vec<u8>, proxied: Vec<u8>) {
        let (direct, proxied) = (comparable(command, &direct), comparable(command, &proxied));
        let recent = &self.history[self.history.len().saturating_sub(25)..];
        assert_eq!(proxied, direct, "for {command}, after:\n{}", recent.join("\n"));
    }

    fn step(&mut self, index: usize, twins: &mut Twins) {
        let batch = self.batch(&mut twins.in_transaction);
        self.history.push(format!("client {index}: {batch:?}"));
        twins.proxied.send_all(&batch);
        // Redis 8 sends nothing for a failed login behind other replies. The proxy must not imitate it.
        for commands in batch.chunk_by(|_, next| !next.contains("AUTH")) {
            twins.direct.send_all(commands);
            for command in commands {
                self.compare(command, twins.direct.receive_raw(), twins.proxied.receive_raw());
            }
        }
    }

    /// Sends one command from each client that is outside a transaction, and only then reads.
    fn step_together(&mut self, clients: &mut [Twins], templates: &[&str]) {
        let mut sent = Vec::new();
        for twins in clients.iter_mut().filter(|twins| !twins.in_transaction) {
            let command = self.command(&[templates], false);
            twins.direct.send(&command);
            twins.proxied.send(&command);
            self.history.push(format!("together: {command}"));
            sent.push((command, twins));
        }
        for (command, twins) in sent {
            let (direct, proxied) = (twins.direct.receive_raw(), twins.proxied.receive_raw());
            // A busy server cannot be asked in a database for which there is no connection yet, so
            // BUSY can stand in for another refusal.
            if !(proxied.starts_with(b"-BUSY") && direct.starts_with(b"-")) {
                self.compare(&command, direct, proxied);
            }
        }
    }

    /// Compares what others are told while `culprit` runs a script that never ends.
    fn step_behind_a_script(
        &mut self,
        clients: &mut [Twins],
        culprit: &mut Twins,
        killer: &mut Twins,
    ) {
        self.history.push("a busy script".into());
        for (culprit, killer) in
            [(&mut culprit.direct, &mut killer.direct), (&mut culprit.proxied, &mut killer.proxied)]
        {
            culprit.send(["EVAL", "while true do end", "0"]);
            // A read, since a write that is right behind the script would wait for it.
            wait_until("the script to be busy", || killer.call("GET k").is_error("BUSY"));
        }
        // The proxy answers CLIENT itself.
        let data: Vec<&str> =
            DATA.iter().copied().filter(|template| !template.starts_with("CLIENT")).collect();
        (0..5).for_each(|_| self.step_together(clients, &data));
        self.compare(
            "SCRIPT KILL",
            killer.direct.call_raw("SCRIPT KILL"),
            killer.proxied.call_raw("SCRIPT KILL"),
        );
        self.compare("the script", culprit.direct.receive_raw(), culprit.proxied.receive_raw());
    }

    /// Compares all that a subscriber is sent, up to the reply to a marker.
    fn catch_up(&self, command: &str, subscriber: &mut Twins) {
        subscriber.direct.send("PING marker");
        loop {
            let frame = subscriber.direct.receive_raw();
            if frame.ends_with(b"marker\r\n") {
                return self.compare(command, frame, subscriber.proxied.call_raw("PING marker"));
            }
            self.compare(command, frame, subscriber.proxied.receive_raw());
        }
    }

    fn pubsub_step(&mut self, subscriber: &mut Twins, publisher: &mut Twins) {
        let command = self.command(&[SUBSCRIBER], false);
        let message = self.command(&[&["PUBLISH %c %v", "SPUBLISH %c %v"]], false);
        self.history.push(format!("subscriber: {command}; publisher: {message}"));
        subscriber.direct.send(&command);
        subscriber.proxied.send(&command);
        self.catch_up(&command, subscriber);
        let replies = (publisher.direct.call_raw(&message), publisher.proxied.call_raw(&message));
        // After RESET the server learns a moment later that the subscriber has gone.
        if command != "RESET" {
            self.compare(&message, replies.0, replies.1);
        }
        self.catch_up(&message, subscriber);
    }
}

/// A reply without what must differ: ids, and the order of keys.
fn comparable(command: &str, reply: &[u8]) -> String {
    let text = String::from_utf8_lossy(reply);
    let mut lines: Vec<&str> = text.split("\r\n").collect();
    if command.starts_with("KEYS") {
        lines.sort_unstable();
    } else if let Some(at) =
        lines.iter().position(|line| *line == "id" && command.starts_with("HELLO"))
    {
        lines.remove(at + 1);
    }
    lines.join(" ")
}

fn compare_with(reference: &Server, proxy: &Proxy, clustered: bool, seeds: u64) {
    let twins =
        || Twins { direct: reference.client(), proxied: proxy.client(), in_transaction: false };
    let chosen = std::env::var("DIFFERENTIAL_SEED").map(|seed| seed.parse().unwrap());
    for seed in chosen.map_or(0..seeds, |seed| seed..seed + 1) {
        let mut publisher = twins();
        let mut digest = String::new();
        for client in [&mut publisher.direct, &mut publisher.proxied] {
            client.pipeline(["FLUSHALL", "ACL SETUSER limited on >pw ~{t}* &* +@all -hset"]);
            client.pipeline(RESTRICTED);
            client.call(["FUNCTION", "LOAD", "REPLACE", LIBRARY]);
            digest = client.call("SCRIPT LOAD return(2)").text().into();
        }
        if clustered {
            // A command that is split is judged part by part.
            publisher.direct.call("ACL SETUSER limited ~*");
            publisher.proxied.call("ACL SETUSER limited ~*");
        }
        let mut run = Run { random: Rng::with_seed(seed), clustered, digest, history: vec![] };
        let (mut clients, mut subscriber) = ([twins(), twins(), twins()], twins());
        println!("seed {seed}");
        for round in 0..150 {
            match run.random.usize(..4) {
                _ if round % 25 == 24 => run.step_together(&mut clients, LOGINS),
                _ if round == 75 && !clustered => {
                    run.step_behind_a_script(&mut clients, &mut twins(), &mut publisher)
                }
                3 => run.pubsub_step(&mut subscriber, &mut publisher),
                index => run.step(index, &mut clients[index]),
            }
        }
        drop(subscriber);
        for client in [&mut publisher.direct, &mut publisher.proxied] {
            wait_until("the subscriber to be gone", || {
                let left = client.pipeline([
                    "PUBSUB CHANNELS c*",
                    "PUBSUB SHARDCHANNELS",
                    "PUBSUB NUMPAT",
                ]);
                left[2] == 0
                    && left[..2].iter().all(|it| it.is_error("ERR") || it.items().is_empty())
            });
        }
    }
}

fn brisk(flavor: Flavor) -> ServerBuilder {
    Server::builder().flavor(flavor).config("hz 500\nlua-time-limit 20")
}

fn one_server(flavor: Flavor, seeds: u64) {
    let pair = Pair::with(brisk(flavor), |it| it);
    compare_with(&brisk(flavor).start(), &pair.proxy, false, seeds);
}

fn cluster(flavor: Flavor, seeds: u64) {
    let cluster = Cluster::builder().flavor(flavor).node_config("hz 500").start();
    compare_with(&brisk(flavor).start(), &cluster.proxy().start(), true, seeds);
}

#[test]
fn redis_6() {
    one_server(Flavor::Redis6, 8);
}

#[test]
fn redis_7() {
    one_server(Flavor::Redis7, 8);
}

#[test]
fn redis_8() {
    one_server(Flavor::Redis8, 8);
}

#[test]
fn a_server_with_tight_limits() {
    let limits = "client-output-buffer-limit normal 1mb 0 0\nclient-query-buffer-limit 1mb\nproto-max-bulk-len 1mb\ntimeout 5";
    let server = || brisk(Flavor::Redis7).config(limits);
    let pair = Pair::with(server(), |config| config);
    compare_with(&server().start(), &pair.proxy, false, 8);
}

#[test]
fn valkey_9() {
    one_server(Flavor::Valkey9, 8);
}

#[test]
fn a_cluster_looks_like_one_redis() {
    cluster(Flavor::Redis7, 8);
}

#[test]
#[ignore = "takes minutes"]
fn long_many_seeds() {
    for flavor in Flavor::ALL {
        one_server(flavor, 150);
    }
    cluster(Flavor::Redis7, 150);
}
