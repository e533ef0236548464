//! The Sentinel port's counters, for `INFO`.

use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(1);

pub struct Stats {
    pub started_at: Instant,
    pub commands: Counter,
    pub input_bytes: Counter,
    pub output_bytes: Counter,
    pub reads: u64,
    pub writes: u64,
    pub errors: u64,
    pub rejected_connections: u64,
}

impl Default for Stats {
    fn default() -> Self {
        let (commands, input_bytes, output_bytes) = Default::default();
        let (reads, writes, errors, rejected_connections) = Default::default();
        let started_at = Instant::now();
        Self {
            started_at,
            commands,
            input_bytes,
            output_bytes,
            reads,
            writes,
            errors,
            rejected_connections,
        }
    }
}

/// A total, and its rate over the last window that has ended.
pub struct Counter {
    total: u64,
    window_began_at: Instant,
    total_before_window: u64,
    per_second: f64,
}

impl Default for Counter {
    fn default() -> Self {
        Self { total: 0, window_began_at: Instant::now(), total_before_window: 0, per_second: 0.0 }
    }
}

impl Counter {
    pub fn add(&mut self, count: usize) {
        let elapsed = self.window_began_at.elapsed();
        if elapsed >= WINDOW {
            self.per_second =
                (self.total - self.total_before_window) as f64 / elapsed.as_secs_f64();
            (self.window_began_at, self.total_before_window) = (Instant::now(), self.total);
        }
        self.total += count as u64;
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn per_second(&mut self) -> f64 {
        self.add(0);
        self.per_second
    }
}
