//! A modelled application. It pipelines every kind of request, and knows what each reply must say.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;

use super::checker::{Coverage, Told, Violation};
use crate::net::memory::Wire;
use crate::resp::{self, Progress, ReplyScanner};

/// What a request is due.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Due {
    Read {
        id: u64,
        key: String,
    },
    Write {
        id: u64,
        key: String,
    },
    /// A write whose reply the server garbles.
    Misframed(u64),
    Keys(Vec<String>),
    Pop,
    Login(Option<&'static str>),
    Select(&'static str),
    Hello,
    Reset,
    Multi,
    Step(Box<Due>),
    Exec,
    Discard,
    Confirmation(&'static str),
    Integer,
    Ok,
}

/// What all clients have been told.
#[derive(Debug, Default)]
pub struct Record {
    pub told: BTreeMap<u64, Told>,
    pub coverage: Coverage,
    pub poisons: Vec<u64>,
    last_id: u64,
}

#[derive(Debug)]
pub struct Client {
    wire: Wire,
    name: String,
    unsent: Vec<u8>,
    received: Vec<u8>,
    due: VecDeque<Due>,
    is_closed: bool,
    /// As the replies so far have left it.
    user: &'static str,
    database: &'static str,
    is_resp3: bool,
    steps: Vec<Due>,
    acknowledged: BTreeMap<String, u64>,
    /// Pops that may have taken a job.
    pops: usize,
}

impl Client {
    pub fn new(wire: Wire, number: u64) -> Self {
        let (unsent, received, due, steps, acknowledged) = Default::default();
        let (name, user, database) = (format!("c{number}"), "", "");
        Self {
            wire,
            name,
            unsent,
            received,
            due,
            is_closed: false,
            user,
            database,
            is_resp3: false,
            steps,
            acknowledged,
            pops: 0,
        }
    }

    pub fn queue(&self) -> String {
        format!("{}:jobs", self.name)
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    pub fn is_waiting(&self) -> bool {
        !self.is_closed && !self.due.is_empty()
    }

    pub fn awaits_job(&self) -> bool {
        self.due.front() == Some(&Due::Pop)
    }

    /// The most jobs that can have been taken for it.
    pub fn most_pops(&self) -> usize {
        self.pops + self.due.iter().filter(|due| **due == Due::Pop).count()
    }

    pub fn leave(&mut self) {
        self.is_closed = true;
        self.wire.reset();
    }

    fn send(&mut self, words: &[&str], due: Due) {
        super::trace(format_args!("{}: sends {words:?}", self.name));
        resp::put_command(&mut self.unsent, words);
        self.due.push_back(due);
    }

    fn send_data(
        &mut self,
        random: &mut Rng,
        record: &mut Record,
        key: &str,
        wrap: fn(Due) -> Due,
    ) {
        record.last_id += 1;
        let (id, key, text) = (record.last_id, key.to_owned(), record.last_id.to_string());
        match random.u8(..5) {
            0 | 1 => self.send(&["APPEND", &key.clone(), &text], wrap(Due::Write { id, key })),
            2 => self
                .send(&["EVAL", "honest", "1", &key.clone(), &text], wrap(Due::Write { id, key })),
            _ => self.send(
                &["GETRANGE", &key.clone(), &text, &random.u16(..300).to_string()],
                wrap(Due::Read { id, key }),
            ),
        }
    }

    /// `is_hostile` allows the requests that make a server break a connection.
    pub fn act(
        &mut self,
        random: &mut Rng,
        record: &mut Record,
        is_clustered: bool,
        is_hostile: bool,
    ) {
        let key = format!("{}:{}", self.name, random.u8(..3));
        record.last_id += 1;
        let (id, text, is_idle) = (record.last_id, record.last_id.to_string(), self.due.is_empty());
        match random.u8(..40) {
            0..=4 => self.transact(random, record, &key),
            5 | 6 => {
                let manner = random.choice(["extra", "forged-refusal", "half", "silent"]).unwrap();
                self.send(&["EVAL", manner, "1", &key, &text], Due::Misframed(id));
            }
            7 | 8 => {
                let timeout = if random.bool() { "0.2" } else { "0" };
                self.send(&["BLPOP", &self.queue(), timeout], Due::Pop);
            }
            9 => {
                let user = random.choice(["alice", "bob", "restricted"]).unwrap();
                let is_right = random.u8(..3) > 0;
                self.send(
                    &["AUTH", user, if is_right { "right" } else { "wrong" }],
                    Due::Login(is_right.then_some(user)),
                );
            }
            10 if !is_clustered => {
                let database = random.choice(["0", "1", "2"]).unwrap();
                self.send(&["SELECT", database], Due::Select(database.trim_matches('0')));
            }
            11 | 12 => self.send(&["HELLO", "3"], Due::Hello),
            13 if self.is_resp3 && is_idle => {
                self.send(&["SUBSCRIBE", "news"], Due::Confirmation("subscribe"))
            }
            14 if self.is_resp3 && is_idle => {
                self.send(&["UNSUBSCRIBE", "news"], Due::Confirmation("unsubscribe"))
            }
            15 => self.send(&["PUBLISH", "news", &text], Due::Integer),
            16 if !is_clustered => self
                .send(&["CLIENT", "TRACKING", if random.bool() { "ON" } else { "OFF" }], Due::Ok),
            17 => self.send(&["WAIT", "1", "20"], Due::Integer),
            18 if random.bool() => self.send(&["RESET"], Due::Reset),
            19 => {
                let keys: Vec<String> = (0..3).map(|index| format!("{text}:{index}")).collect();
                self.send(&["MGET", &keys[0], &keys[1], &keys[2]], Due::Keys(keys.clone()));
            }
            20 if is_hostile && random.u8(..4) == 0 => {
                record.poisons.push(id);
                self.send(&["GETRANGE", &key.clone(), &text, "poison"], Due::Read { id, key });
            }
            _ => self.send_data(random, record, &key, std::convert::identity),
        }
    }

    fn transact(&mut self, random: &mut Rng, record: &mut Record, key: &str) {
        if random.u8(..3) == 0 {
            self.send(&["WATCH", key], Due::Ok);
        }
        self.send(&["MULTI"], Due::Multi);
        (0..random.u8(..4))
            .for_each(|_| self.send_data(random, record, key, |due| Due::Step(Box::new(due))));
        if random.u8(..6) == 0 {
            self.send(&["DISCARD"], Due::Discard)
        } else {
            self.send(&["EXEC"], Due::Exec)
        }
    }

    /// Sends and reads so many bytes. `is_lossless` while no failover has happened.
    pub fn exchange(
        &mut self,
        most: [usize; 2],
        record: &mut Record,
        is_lossless: bool,
    ) -> Result<(), Violation> {
        if self.is_closed {
            return Ok(());
        }
        self.wire.deliver(self.unsent.drain(..most[0].min(self.unsent.len())).as_slice());
        self.wire.take(most[1], &mut self.received);
        let wrong = |why: String| Violation::WrongReply(why);
        while let Progress::Complete(length) = ReplyScanner::default()
            .scan(&self.received)
            .map_err(|error| wrong(error.to_string()))?
        {
            let reply: Vec<u8> = self.received.drain(..length).collect();
            if matches!(word(&reply, 0).as_str(), "message" | "invalidate") && reply[0] == b'>' {
                continue;
            }
            let due = self.due.pop_front();
            super::trace(format_args!(
                "{}: {due:?} <- {}",
                self.name,
                reply[..length.min(60)].escape_ascii()
            ));
            record.coverage.replies += 1;
            if !due.clone().is_some_and(|due| self.accepts(due, &reply, record, is_lossless)) {
                let (name, user, database) = (&self.name, self.user, self.database);
                return Err(wrong(format!(
                    "{name} ({user}, {database}) was due {due:?}, and got {}",
                    reply.escape_ascii()
                )));
            }
        }
        self.is_closed = self.wire.is_at_end();
        record.coverage.clients_closed += u64::from(self.is_closed);
        Ok(())
    }

    fn accepts(&mut self, due: Due, reply: &[u8], record: &mut Record, is_lossless: bool) -> bool {
        if resp::is_error(reply) {
            return self.accepts_error(&due, &resp::line_of(reply), record);
        }
        match due {
            Due::Read { .. } | Due::Write { .. } => {
                return self.accepts_data(due, reply, record, is_lossless);
            }
            Due::Keys(keys) => return reply == resp::command(&keys),
            Due::Pop => {
                self.pops += usize::from(!resp::is_null(reply));
                return resp::is_null(reply) || word(reply, 0) == self.queue();
            }
            Due::Step(step) => {
                self.steps.push(*step);
                return reply == b"+QUEUED\r\n";
            }
            Due::Exec if !resp::is_null(reply) => {
                let (steps, results) = (std::mem::take(&mut self.steps), resp::elements_of(reply));
                let results: Vec<&[u8]> = results.collect();
                let is_whole = reply[0] == b'*' && results.len() == steps.len();
                return is_whole
                    && steps
                        .into_iter()
                        .zip(results)
                        .all(|(step, result)| self.accepts(step, result, record, is_lossless));
            }
            Due::Exec | Due::Discard => self.settle_steps(Told::NotRun, record),
            Due::Login(Some(user)) => self.user = user,
            Due::Select(database) => self.database = database,
            Due::Hello => self.is_resp3 = true,
            Due::Reset => (self.user, self.database, self.is_resp3) = ("", "", false),
            Due::Confirmation(verb) => return word(reply, 0) == verb,
            Due::Integer => return resp::integer_of(reply).is_some(),
            Due::Misframed(_) | Due::Login(None) => return false,
            Due::Multi | Due::Ok => {}
        }
        match due {
            Due::Hello => word(reply, 0) == "server",
            Due::Reset => reply == b"+RESET\r\n",
            Due::Exec => true,
            _ => reply == resp::OK,
        }
    }

    fn accepts_data(
        &mut self,
        due: Due,
        reply: &[u8],
        record: &mut Record,
        is_lossless: bool,
    ) -> bool {
        let text = String::from_utf8_lossy(resp::string_of(reply).unwrap_or_default());
        let (Due::Read { id, key } | Due::Write { id, key }) = &due else { return false };
        let Some(rest) = text.strip_prefix(&format!("{id}:{}:{}", self.user, self.database)) else {
            return false;
        };
        if matches!(due, Due::Write { .. }) {
            record.told.insert(*id, Told::Done);
            self.acknowledged.insert(key.clone(), *id);
            return rest.is_empty();
        }
        // A read sees the client's earlier writes, and none of its later ones.
        let seen: Option<u64> = rest.split(':').nth(1).and_then(|seen| seen.parse().ok());
        let least = self.acknowledged.get(key).copied().filter(|_| is_lossless).unwrap_or(0);
        seen.is_some_and(|seen| (least..*id).contains(&seen))
    }

    fn accepts_error(&mut self, due: &Due, error: &str, record: &mut Record) -> bool {
        let code = error.split(' ').next().unwrap_or_default();
        let told = match (code, due) {
            ("WRONGPASS", Due::Login(None)) => return true,
            ("ERR", Due::Misframed(id))
                if error.starts_with(&format!("ERR {id} ")) || error.contains("not valid RESP") =>
            {
                record.coverage.misframed += 1;
                Told::Done
            }
            ("INDOUBT", _) => Told::Unknown,
            // A script's own error is passed on, since it may be the script's doing.
            ("MASTERDOWN" | "NOREPLICAS", _)
            | ("LOADING" | "READONLY", Due::Write { .. } | Due::Misframed(_)) => Told::NotRun,
            ("EXECABORT", Due::Exec) => Told::NotRun,
            _ => return false,
        };
        record.coverage.in_doubt += u64::from(told == Told::Unknown);
        record.coverage.not_run += u64::from(told == Told::NotRun);
        match due {
            Due::Write { id, .. } | Due::Misframed(id) => drop(record.told.insert(*id, told)),
            Due::Exec => self.settle_steps(told, record),
            Due::Pop => self.pops += usize::from(told == Told::Unknown),
            // What follows would run outside its transaction, or as another, so no reply may.
            Due::Multi | Due::Login(_) | Due::Select(_) => self.due.clear(),
            _ => {}
        }
        told != Told::Unknown || !matches!(due, Due::Read { .. } | Due::Keys(_) | Due::Step(_))
    }

    fn settle_steps(&mut self, told: Told, record: &mut Record) {
        for step in self.steps.drain(..) {
            if let Due::Write { id, .. } = step {
                record.told.insert(id, told);
            }
        }
    }
}

fn word(frame: &[u8], index: usize) -> String {
    let word = resp::elements_of(frame).nth(index).and_then(resp::string_of);
    String::from_utf8_lossy(word.unwrap_or_default()).into()
}
