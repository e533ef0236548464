//! A client that appends to lists at a steady pace, and records every request and its outcome.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::checker::{Lists, Outcome, Write};
use crate::support::{Client, Network, Request, Value, wait_until};

const APPEND_SCRIPT: &str = "return redis.call('RPUSH', KEYS[1], ARGV[1])";

#[derive(Clone, Debug)]
pub struct Workload {
    pub keys: Vec<String>,
    /// The pause after each batch.
    pub pause: Duration,
    /// A batch is up to this many writes in one pipeline.
    pub depth: usize,
    /// Whether some writes are transactions and scripts.
    pub mixed: bool,
    pub seed: u64,
}

impl Workload {
    /// One plain write at a time.
    pub fn steady(key: &str, pause: Duration) -> Self {
        Self { keys: vec![key.to_owned()], pause, depth: 1, mixed: false, seed: 0 }
    }

    pub fn mixed(keys: &[String], pause: Duration, seed: u64) -> Self {
        Self { keys: keys.to_vec(), pause, depth: 4, mixed: true, seed }
    }

    /// `name` must be unique among the writers of a key.
    pub fn start(&self, name: &str, proxy: SocketAddr) -> Writer {
        let progress = Arc::<Progress>::default();
        let recorder = Recorder {
            name: name.to_owned(),
            workload: self.clone(),
            rng: fastrand::Rng::with_seed(self.seed),
            progress: Arc::clone(&progress),
            connections: 0,
            writes: Vec::new(),
        };
        Writer { progress, thread: Some(thread::spawn(move || recorder.run(proxy))) }
    }

    /// Starts a writer that shares the fate of `host` in a cut.
    pub fn start_on(
        &self,
        network: &Network,
        host: usize,
        name: &str,
        proxy: SocketAddr,
    ) -> Writer {
        let start = || {
            network.enter(host);
            self.start(name, proxy)
        };
        thread::scope(|scope| scope.spawn(start).join()).unwrap()
    }
}

#[derive(Default)]
struct Progress {
    stop: AtomicBool,
    acknowledged: AtomicUsize,
}

pub struct Writer {
    progress: Arc<Progress>,
    thread: Option<JoinHandle<Vec<Write>>>,
}

impl Writer {
    pub fn acknowledged(&self) -> usize {
        self.progress.acknowledged.load(Relaxed)
    }

    #[track_caller]
    pub fn wait_for_more(&self, count: usize) {
        let goal = self.acknowledged() + count;
        wait_until("more writes to be acknowledged", || self.acknowledged() >= goal);
    }

    pub fn finish(mut self) -> Vec<Write> {
        self.progress.stop.store(true, Relaxed);
        self.thread.take().unwrap().join().unwrap()
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.progress.stop.store(true, Relaxed);
    }
}

pub fn read_lists(client: &mut Client, keys: &[String]) -> Lists {
    let mut read = |key: &str| {
        let list = client.call(["LRANGE", key, "0", "-1"]);
        list.items().iter().map(|value| value.text().to_owned()).collect()
    };
    keys.iter().map(|key| (key.clone(), read(key))).collect()
}

struct Recorder {
    name: String,
    workload: Workload,
    rng: fastrand::Rng,
    progress: Arc<Progress>,
    connections: usize,
    writes: Vec<Write>,
}

impl Recorder {
    fn run(mut self, proxy: SocketAddr) -> Vec<Write> {
        let mut connection = None;
        while !self.progress.stop.load(Relaxed) {
            if connection.is_none() {
                connection = Client::try_connect(proxy).ok();
                self.connections += 1;
            }
            connection.take_if(|client| self.write_batch(client).is_err());
            thread::sleep(self.workload.pause);
        }
        self.writes
    }

    fn write_batch(&mut self, client: &mut Client) -> io::Result<()> {
        let first = self.writes.len();
        let size = self.rng.usize(1..=self.workload.depth);
        let batch: Vec<Vec<Vec<u8>>> = (0..size).map(|_| self.next_write()).collect();
        let mut has_failed_multi = false;
        let mut exchange = || {
            io::Write::write_all(&mut client.stream(), &batch.concat().concat())?;
            for (commands, write) in batch.iter().zip(&mut self.writes[first..]) {
                let mut replies = Vec::new();
                for _ in commands {
                    replies.push(client.try_receive()?);
                    has_failed_multi = commands.len() > 1 && replies[0].is_error("MASTERDOWN");
                }
                (write.outcome, write.answered_at) = (judge(&replies), Instant::now());
                write.position = replies.last().and_then(position);
            }
            Ok(())
        };
        let result = exchange();
        for write in
            self.writes[first..].iter_mut().filter(|write| write.outcome == Outcome::Disconnected)
        {
            write.answered_at = Instant::now();
            // The proxy closes a client whose first MULTI it cannot run, and runs nothing behind it.
            if has_failed_multi {
                write.outcome = Outcome::Refused("MASTERDOWN, and closed".to_owned());
            }
        }
        let acknowledged =
            self.writes[first..].iter().filter(|it| it.outcome == Outcome::Acknowledged).count();
        self.progress.acknowledged.fetch_add(acknowledged, Relaxed);
        result
    }

    /// Records a write that has no reply yet, and returns its commands.
    fn next_write(&mut self) -> Vec<Vec<u8>> {
        let number = self.writes.len();
        let key = self.rng.choice(&self.workload.keys).unwrap().clone();
        let value = format!("{}-{number}", self.name);
        let append = ["RPUSH", &key, &value].encode();
        let commands = match self.rng.u8(..8) {
            0 if self.workload.mixed => vec!["MULTI".encode(), append, "EXEC".encode()],
            1 if self.workload.mixed => vec![["EVAL", APPEND_SCRIPT, "1", &key, &value].encode()],
            _ => vec![append],
        };
        let (now, connection) = (Instant::now(), (self.name.clone(), self.connections));
        let outcome = Outcome::Disconnected;
        self.writes.push(Write {
            key,
            value,
            connection,
            number,
            sent_at: now,
            answered_at: now,
            outcome,
            position: None,
        });
        commands
    }
}

fn position(reply: &Value) -> Option<usize> {
    match reply {
        Value::Int(length) => usize::try_from(*length).ok(),
        Value::Array(results) => position(results.first()?),
        _ => None,
    }
}

fn judge(replies: &[Value]) -> Outcome {
    let refusal = replies.iter().find_map(|reply| match reply {
        Value::Error(text)
            if ["NOREPLICAS", "MASTERDOWN", "MISCONF"].iter().any(|code| text.contains(code)) =>
        {
            Some(text)
        }
        // A script that meets a demoted master is not resent, and gets the server's refusal.
        Value::Error(text) if text.contains("READONLY") && text.contains("user_script") => {
            Some(text)
        }
        _ => None,
    });
    match (replies.last().unwrap(), refusal) {
        (Value::Int(_), None) => Outcome::Acknowledged,
        (Value::Array(results), None) if matches!(results[..], [Value::Int(_)]) => {
            Outcome::Acknowledged
        }
        (last, _) if last.is_error("INDOUBT") => Outcome::InDoubt,
        (Value::Error(_), Some(text)) => Outcome::Refused(text.clone()),
        _ => Outcome::Unexpected(format!("{replies:?}")),
    }
}
