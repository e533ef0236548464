//! The log: one line for each event, rate-limited, and never blocking the caller.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use crate::config::{LogFormat, LogSettings};

const WINDOW: Duration = Duration::from_secs(10);
/// Lines in a window from one place in the code. Failover events share one, and come in bursts.
const MOST_EVENTS: u64 = 1000;
const MOST_COMPLAINTS: u64 = 20;
const QUEUED_LINES: usize = 4096;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

pub enum Destination {
    Stderr,
    Stdout,
    /// Opened for each line, as Redis does, so that rotating it needs no signal.
    File(PathBuf),
}

impl Destination {
    /// Fails if the file cannot be written.
    pub fn file(path: &Path) -> io::Result<Self> {
        let destination = Self::File(path.to_owned());
        destination.write(b"").map(|()| destination)
    }

    fn write(&self, line: &[u8]) -> io::Result<()> {
        match self {
            Self::Stderr => io::stderr().write_all(line),
            Self::Stdout => io::stdout().write_all(line),
            Self::File(path) => {
                File::options().create(true).append(true).open(path)?.write_all(line)
            }
        }
    }
}

enum Entry {
    Line(Vec<u8>),
    Flush(SyncSender<()>),
}

/// Writes what is still queued when it is dropped.
pub struct Log {
    level: reload::Handle<LevelFilter, Registry>,
    queue: Queue,
}

impl Log {
    pub fn start(settings: LogSettings, destination: Destination) -> io::Result<Self> {
        let (lines, queued) = mpsc::sync_channel(QUEUED_LINES);
        let queue = Queue { lines, tally: Arc::default() };
        let (filter, level) = reload::Layer::new(LevelFilter::from_level(settings.level));
        let writer = queue.clone();
        let lines = fmt::layer().with_ansi(false).with_target(false);
        let lines = lines.with_writer(move || writer.clone());
        let lines = match settings.format {
            LogFormat::Text => lines.boxed(),
            LogFormat::Json => lines.json().flatten_event(true).boxed(),
        };
        let limit = RateLimit(Arc::clone(&queue.tally));
        tracing_subscriber::registry().with(filter).with(lines).with(limit).init();
        let tally = Arc::clone(&queue.tally);
        thread::Builder::new()
            .name("log".into())
            .spawn(move || write_lines(&queued, &tally, &destination))?;
        Ok(Self { level, queue })
    }

    pub fn set_level(&self, level: Level) {
        self.level.reload(level).expect("the subscriber lives as long as the process");
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        let (done, flushed) = mpsc::sync_channel(1);
        if self.queue.lines.try_send(Entry::Flush(done)).is_ok() {
            let _nobody_reads_the_log = flushed.recv_timeout(FLUSH_TIMEOUT);
        }
    }
}

fn write_lines(queued: &Receiver<Entry>, tally: &Tally, destination: &Destination) {
    let mut window_ends = Instant::now() + WINDOW;
    loop {
        match queued.recv_timeout(window_ends.saturating_duration_since(Instant::now())) {
            // A full disk or a closed pipe is no reason to stop serving.
            Ok(Entry::Line(line)) => drop(destination.write(&line)),
            Ok(Entry::Flush(done)) => drop(done),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if Instant::now() >= window_ends {
            window_ends = Instant::now() + WINDOW;
            tally.by_place.lock().unwrap_or_else(PoisonError::into_inner).clear();
            if let dropped @ 1.. = tally.dropped.swap(0, Ordering::Relaxed) {
                tracing::warn!("left out {dropped} repeated log lines in the last {WINDOW:?}");
            }
        }
    }
}

#[derive(Default)]
struct Tally {
    by_place: Mutex<HashMap<Identifier, u64>>,
    dropped: AtomicU64,
}

struct RateLimit(Arc<Tally>);

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let metadata = event.metadata();
        let most = if *metadata.level() <= Level::WARN { MOST_COMPLAINTS } else { MOST_EVENTS };
        let mut by_place = self.0.by_place.lock().unwrap_or_else(PoisonError::into_inner);
        let count = by_place.entry(metadata.callsite()).or_default();
        *count += 1;
        if *count > most {
            self.0.dropped.fetch_add(1, Ordering::Relaxed);
        }
        *count <= most
    }
}

#[derive(Clone)]
struct Queue {
    lines: SyncSender<Entry>,
    tally: Arc<Tally>,
}

impl Write for Queue {
    /// Takes one whole event, in which text from the network must not start a line of its own.
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let mut line = Vec::with_capacity(event.len());
        for &byte in event.trim_ascii_end() {
            if byte < b' ' {
                line.extend(byte.escape_ascii());
            } else {
                line.push(byte);
            }
        }
        line.push(b'\n');
        if self.lines.try_send(Entry::Line(line)).is_err() {
            self.tally.dropped.fetch_add(1, Ordering::Relaxed);
        }
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
