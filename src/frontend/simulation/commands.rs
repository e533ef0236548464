//! What a modelled server does with a request.
//!
//! The commands have Redis's names and flags, but each takes an id, and its reply says which id it
//! answers, as whom and in which database. So a reply that goes astray cannot pass for another.

use std::time::Duration;

use super::fleet::Fleet;
use super::node::{Blocked, Effect, Health, State, Words};
use super::world::Bug;
use crate::command::Catalog;
use crate::resp::{self, Frame, Protocol};

/// Name, arity, flag, first key and last.
const COMMANDS: [(&str, i64, &str, i64, i64); 25] = [
    ("getrange", 4, "readonly", 1, 1),
    ("mget", -2, "readonly", 1, -1),
    ("append", 3, "write", 1, 1),
    ("blpop", -3, "write", 1, -2),
    ("eval", -3, "noscript", 0, 0),
    ("publish", 3, "pubsub", 0, 0),
    ("subscribe", -2, "pubsub", 0, 0),
    ("unsubscribe", -1, "pubsub", 0, 0),
    ("multi", 1, "fast", 0, 0),
    ("exec", 1, "fast", 0, 0),
    ("discard", 1, "fast", 0, 0),
    ("watch", -2, "fast", 1, -1),
    ("unwatch", 1, "fast", 0, 0),
    ("auth", -2, "fast", 0, 0),
    ("hello", -1, "fast", 0, 0),
    ("select", 2, "fast", 0, 0),
    ("reset", 1, "fast", 0, 0),
    ("client", -2, "admin", 0, 0),
    ("wait", 3, "fast", 0, 0),
    ("ping", -1, "fast", 0, 0),
    ("echo", 2, "fast", 0, 0),
    ("asking", 1, "fast", 0, 0),
    ("info", -1, "fast", 0, 0),
    ("spublish", 3, "pubsub", 1, 1),
    ("ssubscribe", -2, "pubsub", 1, -1),
];

pub fn catalog() -> Catalog {
    let entry = |(name, arity, flag, first, last): (&str, i64, &str, i64, i64)| {
        let text = |text: &str| Frame::BulkString(text.into());
        let [arity, first, last, step] = [arity, first, last, 1].map(Frame::Integer);
        Frame::Array(vec![text(name), arity, Frame::Array(vec![text(flag)]), first, last, step])
    };
    Catalog::default().revised(&COMMANDS.map(entry))
}

/// One request, on one connection of one node.
pub struct Execution<'a> {
    pub fleet: &'a mut Fleet,
    pub node: usize,
    pub connection: usize,
}

impl Execution<'_> {
    fn state(&mut self) -> &mut State {
        &mut self.fleet.nodes[self.node].connections[self.connection].state
    }

    fn block(&mut self, blocked: Blocked) -> Vec<u8> {
        self.fleet.nodes[self.node].connections[self.connection].blocked = Some(blocked);
        Vec::new()
    }

    pub fn run(&mut self, words: &Words) -> Vec<u8> {
        let name = words[0].to_ascii_lowercase();
        let refusal = self.refusal(&name, words);
        let state = self.state();
        state.is_asking &= state.queued.is_some() || name == "multi";
        match (name.as_str(), &mut state.queued, refusal) {
            ("exec", Some(_), _) => self.exec(),
            ("discard" | "reset", _, _) | (_, None, None) => self.execute(&name, words, false),
            (_, Some((steps, _)), None) => {
                steps.push(words.clone());
                b"+QUEUED\r\n".into()
            }
            (_, queued, Some(refusal)) => {
                queued.iter_mut().for_each(|(_, is_refused)| *is_refused = true);
                resp::error(&refusal)
            }
        }
    }

    fn refusal(&mut self, name: &str, words: &Words) -> Option<String> {
        if COMMANDS.iter().all(|command| command.0 != name) {
            return Some(format!("ERR unknown command '{}', with args beginning with: ", words[0]));
        }
        let (is_asking, is_restricted) =
            (self.state().is_asking, self.state().user.as_deref() == Some("restricted"));
        let node = &self.fleet.nodes[self.node];
        let key = match name {
            "echo" | "spublish" if is_restricted => return Some("NOPERM not for this user".into()),
            "echo" if node.health == Health::Loading => return Some("LOADING the dataset".into()),
            "eval" => &words[3],
            "getrange" | "mget" | "append" | "blpop" | "watch" => &words[1],
            _ => return None,
        };
        if node.health == Health::Loading && name != "watch" {
            return Some("LOADING the dataset".into());
        }
        let is_demoted = !node.is_master && matches!(name, "append" | "blpop" | "eval");
        self.fleet
            .redirect(self.node, key, is_asking)
            .or(is_demoted.then(|| "READONLY a replica".into()))
    }

    fn exec(&mut self) -> Vec<u8> {
        let (steps, is_refused) = self.state().queued.take().unwrap_or_default();
        let refusal =
            steps.iter().find_map(|step| self.refusal(&step[0].to_ascii_lowercase(), step));
        let watched = std::mem::take(&mut self.state().watched);
        self.state().is_asking = false;
        match refusal {
            _ if is_refused => {
                resp::error("EXECABORT Transaction discarded because of previous errors.")
            }
            Some(refusal) if refusal.starts_with("MOVED") || refusal.starts_with("ASK") => {
                resp::error(&refusal)
            }
            Some(refusal) => {
                resp::error(&format!("EXECABORT Transaction discarded because of: {refusal}"))
            }
            None if watched
                .iter()
                .any(|(key, length)| self.fleet.ids(self.node, key).len() != *length) =>
            {
                self.state().protocol.null_array().into()
            }
            None => {
                let start = self.fleet.history(self.node).len();
                let run = |step: &Words| self.execute(&step[0].to_ascii_lowercase(), step, true);
                let results: Vec<Vec<u8>> = steps.iter().map(run).collect();
                let history = self.fleet.history_mut(self.node);
                if let effects @ 2.. = history.len() - start {
                    history.insert(start, Effect::Transaction(effects));
                }
                resp::array(&results)
            }
        }
    }

    fn execute(&mut self, name: &str, words: &Words, is_in_transaction: bool) -> Vec<u8> {
        let (node, now) = (self.node, self.fleet.now);
        let until = |seconds: f64| (seconds > 0.).then(|| now + Duration::from_secs_f64(seconds));
        match name {
            "getrange" => return self.read(&words[1], &words[2], &words[3]),
            "mget" => return resp::array(&words[1..].iter().map(resp::bulk).collect::<Vec<_>>()),
            "append" => return self.write(&words[1], &words[2]),
            "eval" => return self.script(words),
            "blpop" => {
                let until = until(words[2].parse().unwrap());
                let reply = match is_in_transaction {
                    true => self.fleet.pop(node, &words[1]),
                    false => self.fleet.pop_blocking(node, self.connection, &words[1], until),
                };
                return match reply {
                    Some(reply) => reply,
                    None if is_in_transaction => self.state().protocol.null_array().into(),
                    None => self.block(Blocked::Pop { key: words[1].clone(), until }),
                };
            }
            "wait" if !self.fleet.nodes[node].is_master => {
                return resp::error("ERR WAIT cannot be used with replica instances.");
            }
            "wait" => {
                let (replicas, millis): (usize, f64) =
                    (words[1].parse().unwrap(), words[2].parse().unwrap());
                let offset = self.fleet.history(node).len();
                return self.block(Blocked::Wait {
                    replicas,
                    offset,
                    until: until(millis / 1000.),
                });
            }
            "publish" | "spublish" => {
                let connection = &mut self.fleet.nodes[node].connections[self.connection];
                if let Some(pop) = connection.last_pop.take_if(|_| words[2].starts_with('-')) {
                    self.fleet.blocking_pops.note_trailer(pop, &words[2]);
                }
                return resp::integer(self.fleet.publish(node, &words[1], &words[2]));
            }
            "subscribe" | "ssubscribe" | "unsubscribe" => return self.subscribe(name, &words[1..]),
            "info" => return resp::bulk(self.fleet.nodes[node].replication_info()),
            "echo" => return resp::bulk(&words[1]),
            "auth" => return self.auth(&words[1], &words[2]),
            "hello" => {
                let protocol = &mut self.state().protocol;
                *protocol = words.get(1).map_or(*protocol, |version| {
                    if version == "3" { Protocol::Resp3 } else { Protocol::Resp2 }
                });
                return resp::command(&["server", "model"]);
            }
            "watch" => {
                let length = self.fleet.ids(node, &words[1]).len();
                self.state().watched.push((words[1].clone(), length));
            }
            "exec" => return resp::error("ERR EXEC without MULTI"),
            "multi" => self.state().queued = Some(Default::default()),
            "discard" => (self.state().queued, self.state().watched) = Default::default(),
            "unwatch" => self.state().watched.clear(),
            "select" => self.state().database = words[1].replace('0', ""),
            "reset" => *self.state() = State::default(),
            "asking" => self.state().is_asking = true,
            "client" => self.state().is_tracking = words[2] == "ON",
            _ => {}
        }
        resp::OK.into()
    }

    /// Who is answering which request.
    fn signature(&mut self, id: &str) -> String {
        *self.fleet.runs.entry(id.parse().unwrap()).or_default() += 1;
        let state = self.state();
        format!("{id}:{}:{}", state.user.as_deref().unwrap_or_default(), state.database)
    }

    fn read(&mut self, key: &str, id: &str, manner: &str) -> Vec<u8> {
        let last = self.fleet.ids(self.node, key).last().copied().unwrap_or(0);
        let mut reply = resp::bulk(format!(
            "{}:{last}:{}",
            self.signature(id),
            "x".repeat(manner.parse().unwrap_or(0))
        ));
        if manner == "poison" {
            // As past `client-output-buffer-limit`.
            self.fleet.note_break();
            self.fleet.nodes[self.node].connections[self.connection].is_closing = true;
        } else if self.fleet.is_bug_due(Bug::ExtraFrameWithoutFence) {
            reply.extend_from_slice(resp::OK);
        } else if self.fleet.is_bug_due(Bug::SwallowedRequest) {
            return self
                .block(Blocked::Stall { until: self.fleet.now + Duration::from_secs(3600) });
        }
        reply
    }

    fn write(&mut self, key: &str, id: &str) -> Vec<u8> {
        if self.fleet.nodes[self.node].connections[self.connection].wire.is_dropped() {
            self.fleet.late_writes.insert(id.parse().unwrap());
        }
        self.fleet
            .history_mut(self.node)
            .push(Effect::Write { key: key.into(), id: id.parse().unwrap() });
        if self.fleet.is_bug_due(Bug::RefusalAfterRunning) {
            return resp::error("NOREPLICAS Not enough good replicas to write.");
        }
        resp::bulk(self.signature(id))
    }

    fn script(&mut self, words: &Words) -> Vec<u8> {
        let (reply, id) = (self.write(&words[3], &words[4]), &words[4]);
        match words[1].as_str() {
            "extra" => format!("-ERR {id}\r\n+forged\r\n").into(),
            "forged-refusal" => format!("-ERR {id}\r\n-LOADING the dataset\r\n").into(),
            "half" => format!("*2\r\n-ERR {id}\r\n$5000\r\n:1\r\n").into(),
            "silent" => Vec::new(),
            _ => reply,
        }
    }

    fn auth(&mut self, user: &str, password: &str) -> Vec<u8> {
        if password == "right" {
            self.state().user = Some(user.into());
            return resp::OK.into();
        }
        // As Redis 8 does.
        let is_silent = !self.fleet.nodes[self.node].connections[self.connection].output.is_empty();
        if is_silent { Vec::new() } else { resp::error("WRONGPASS invalid username-password pair") }
    }

    fn subscribe(&mut self, verb: &str, channels: &[String]) -> Vec<u8> {
        let connection = &mut self.fleet.nodes[self.node].connections[self.connection];
        for channel in channels {
            match verb {
                "unsubscribe" => connection.state.channels.remove(channel),
                _ => connection.state.channels.insert(channel.clone()),
            };
            connection.push([verb, channel], &resp::integer(connection.state.channels.len()));
        }
        Vec::new()
    }
}
