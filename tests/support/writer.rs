//! A client that appends 1, 2, 3 and so on to a list, and remembers what became of each.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::{Client, Value, wait_until};

/// Between one reply and the next request.
const PAUSE: Duration = Duration::from_millis(1);

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    acknowledged: AtomicU64,
}

pub struct Writer {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<WriteLog>>,
}

/// No number is sent twice, whatever its outcome.
#[derive(Debug, Default)]
pub struct WriteLog {
    pub key: String,
    pub acknowledged: Vec<(u64, Instant)>,
    /// Writes answered `INDOUBT`.
    pub in_doubt: usize,
    /// All other error replies.
    pub errors: Vec<String>,
    pub connections_cut: usize,
}

/// The log checked against what a server holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Audit {
    pub lost: usize,
    pub applied_twice: usize,
}

impl Writer {
    pub fn start(key: &str, address: SocketAddr) -> Self {
        Self::start_with(key, move || Client::try_connect(address).ok())
    }

    /// Calls `dial` until it yields a connection, at first and whenever one is cut.
    pub fn start_with(key: &str, dial: impl FnMut() -> Option<Client> + Send + 'static) -> Self {
        let shared = Arc::new(Shared::default());
        let log = WriteLog { key: key.to_owned(), ..WriteLog::default() };
        let thread = thread::spawn({
            let shared = Arc::clone(&shared);
            move || write(log, dial, &shared)
        });
        Self { shared, thread: Some(thread) }
    }

    /// Waits for `count` more writes to be acknowledged.
    #[track_caller]
    pub fn wait_for_writes(&self, count: u64) {
        let goal = self.shared.acknowledged.load(Relaxed) + count;
        wait_until("writes to be acknowledged", || self.shared.acknowledged.load(Relaxed) >= goal);
    }

    pub fn stop(mut self) -> WriteLog {
        self.shared.stop.store(true, Relaxed);
        self.thread.take().expect("stopped once").join().expect("the writer did not panic")
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

fn write(mut log: WriteLog, mut dial: impl FnMut() -> Option<Client>, shared: &Shared) -> WriteLog {
    let mut connection = None;
    let mut number = 0_u64;
    while !shared.stop.load(Relaxed) {
        thread::sleep(PAUSE);
        let Some(client) = &mut connection else {
            connection = dial();
            continue;
        };
        number += 1;
        match client.try_call(["RPUSH", &log.key, &number.to_string()]) {
            Ok(reply) => {
                log.note(number, &reply);
                shared.acknowledged.store(log.acknowledged.len() as u64, Relaxed);
            }
            Err(_) => {
                log.connections_cut += 1;
                connection = None;
            }
        }
    }
    log
}

impl WriteLog {
    pub fn note(&mut self, number: u64, reply: &Value) {
        match reply {
            Value::Int(_) => self.acknowledged.push((number, Instant::now())),
            _ if reply.is_error("INDOUBT") => self.in_doubt += 1,
            _ => self.errors.push(format!("{reply:?}")),
        }
    }

    /// The longest stretch between two acknowledgements, of those that end after `since`.
    pub fn longest_pause(&self, since: Instant) -> Range<Instant> {
        let pauses = self.acknowledged.windows(2).map(|pair| pair[0].1..pair[1].1);
        let pauses = pauses.filter(|pause| pause.end > since);
        pauses.max_by_key(|pause| pause.end - pause.start).expect("two acknowledged writes")
    }

    pub fn longest_gap(&self, since: Instant) -> Duration {
        let pause = self.longest_pause(since);
        pause.end - pause.start
    }

    #[track_caller]
    pub fn audit(&self, client: &mut Client) -> Audit {
        let mut copies: HashMap<u64, usize> = HashMap::new();
        for item in client.call(["LRANGE", &self.key, "0", "-1"]).items() {
            *copies.entry(item.int() as u64).or_default() += 1;
        }
        Audit {
            lost: self.acknowledged.iter().filter(|(n, _)| !copies.contains_key(n)).count(),
            applied_twice: copies.values().filter(|&&count| count > 1).count(),
        }
    }
}
