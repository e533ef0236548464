//! One run of one load against one front.

use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::front::Front;
use crate::generator;
use crate::report::median;

pub const KEYS: usize = 1000;

#[derive(Clone, Copy)]
pub struct Load {
    pub name: &'static str,
    pub clients: usize,
    pub value_size: usize,
    pub driver: Driver,
}

#[derive(Clone, Copy)]
pub enum Driver {
    /// `redis-benchmark` runs each of `tests` in turn, `requests` times.
    RedisBenchmark { tests: &'static str, depth: usize, requests: usize },
    /// Our own generator, for what `redis-benchmark` cannot do: keep a fixed rate, and leave the
    /// cost of connecting out.
    Generator { rate: Option<u32>, span: Duration },
}

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub requests_per_second: f64,
    pub p50_micros: f64,
    pub p99_micros: f64,
    /// The front's CPU time per request.
    pub cost_micros: f64,
}

impl Load {
    pub const UNPIPELINED: Self = Self::set_get("50x1", 50, 1, 60_000);
    pub const DEPTH_16: Self = Self::set_get("50x16", 50, 16, 400_000);
    pub const DEPTH_128: Self = Self::set_get("50x128", 50, 128, 640_000);
    pub const MANY_CLIENTS: Self = Self::set_get("500x1", 500, 1, 60_000);
    pub const ONE_CLIENT: Self = Self::set_get("1x1", 1, 1, 10_000);
    pub const LARGE_VALUES: Self =
        Self { value_size: 64 << 10, ..Self::set_get("64k", 20, 1, 12_000) };

    const fn set_get(name: &'static str, clients: usize, depth: usize, requests: usize) -> Self {
        let driver = Driver::RedisBenchmark { tests: "set,get", depth, requests };
        Self { name, clients, value_size: 64, driver }
    }

    pub const fn generated(name: &'static str, clients: usize, rate: Option<u32>) -> Self {
        let driver = Driver::Generator { rate, span: Duration::from_secs(4) };
        Self { name, clients, value_size: 64, driver }
    }

    pub fn shortened(mut self, divisor: u32) -> Self {
        match &mut self.driver {
            Driver::RedisBenchmark { requests, .. } => *requests /= divisor as usize,
            Driver::Generator { span, .. } => *span /= divisor,
        }
        self
    }

    pub fn describe(&self) -> String {
        let Self { clients, value_size, .. } = *self;
        let mut text = format!("{clients} client{}", if clients == 1 { "" } else { "s" });
        match self.driver {
            Driver::RedisBenchmark { depth: 1, .. } => {}
            Driver::RedisBenchmark { depth, .. } => text += &format!(", depth {depth}"),
            Driver::Generator { rate: Some(rate), .. } => text += &format!(", {rate} requests/s"),
            Driver::Generator { rate: None, .. } => text += ", connected beforehand",
        }
        if value_size >= 1024 {
            text += &format!(", {} KiB values", value_size >> 10);
        }
        text
    }

    pub fn measure(&self, front: &Front) -> Sample {
        match self.driver {
            Driver::Generator { rate, span } => generator::measure(front, self, rate, span),
            Driver::RedisBenchmark { tests, depth, requests } => {
                // A partial batch would be sent whole but not counted.
                let requests = requests.next_multiple_of(self.clients * depth);
                let before = front.cpu_time();
                let rows = self.redis_benchmark(front.address, tests, depth, requests);
                let spent = front.cpu_time() - before;
                let count = rows.len() as f64;
                Sample {
                    requests_per_second: count / rows.iter().map(|r| 1.0 / r.rate).sum::<f64>(),
                    p50_micros: 1e3 * median(rows.iter().map(|row| row.p50_millis)),
                    p99_micros: 1e3 * median(rows.iter().map(|row| row.p99_millis)),
                    cost_micros: spent.as_secs_f64() * 1e6 / (count * requests as f64),
                }
            }
        }
    }

    /// Fails if any reply is an error, since `redis-benchmark` then exits.
    fn redis_benchmark(
        &self,
        to: SocketAddr,
        tests: &str,
        depth: usize,
        requests: usize,
    ) -> Vec<Row> {
        let mut command = Command::new("redis-benchmark");
        command.args(["--csv", "-t", tests, "-h", &to.ip().to_string()]);
        let numbers = [
            ("-p", to.port().into()),
            ("-c", self.clients),
            ("-P", depth),
            ("-n", requests),
            ("-d", self.value_size),
            ("-r", KEYS),
        ];
        for (flag, number) in numbers {
            command.args([flag, &number.to_string()]);
        }
        let output = command.stdin(Stdio::null()).output().expect("run redis-benchmark");
        let csv = String::from_utf8_lossy(&output.stdout);
        let rows: Vec<Row> = csv.lines().filter_map(Row::parse).collect();
        assert!(
            output.status.success() && rows.len() == tests.split(',').count(),
            "{command:?} failed:\n{csv}{}",
            String::from_utf8_lossy(&output.stderr)
        );
        rows
    }
}

struct Row {
    rate: f64,
    p50_millis: f64,
    p99_millis: f64,
}

impl Row {
    /// The columns are test, rps, avg, min, p50, p95, p99 and max.
    fn parse(line: &str) -> Option<Self> {
        let column = |index: usize| line.split(',').nth(index)?.trim_matches('"').parse().ok();
        Some(Self { rate: column(1)?, p50_millis: column(4)?, p99_millis: column(6)? })
    }
}
