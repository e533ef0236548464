//! `ACL LOG`: the latest refused logins and commands.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::reply::Reply;

const MOST_ENTRIES: usize = 128;
/// Within this, the same refusal is counted in place of being listed again.
const GROUPING: Duration = Duration::from_secs(60);

struct Entry {
    reason: &'static str,
    object: String,
    username: String,
    count: u64,
    at: Instant,
    client: String,
}

/// The newest first.
#[derive(Default)]
pub struct Denials(VecDeque<Entry>);

impl Denials {
    pub fn note(&mut self, reason: &'static str, object: &str, username: &str, client: &str) {
        let (object, username) = (format!("{object:.256}"), format!("{username:.256}"));
        let earlier = self.0.iter().position(|entry| {
            (entry.reason, &entry.object, &entry.username) == (reason, &object, &username)
                && entry.at.elapsed() < GROUPING
        });
        let count =
            1 + earlier.and_then(|index| self.0.remove(index)).map_or(0, |entry| entry.count);
        let client = client.trim_end().to_owned();
        self.0.push_front(Entry { reason, object, username, count, at: Instant::now(), client });
        self.0.truncate(MOST_ENTRIES);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn latest(&self, count: usize) -> Reply {
        let describe = |entry: &Entry| {
            Reply::map([
                ("count", Reply::count(entry.count)),
                ("reason", Reply::bulk(entry.reason)),
                ("context", Reply::bulk("toplevel")),
                ("object", Reply::bulk(&entry.object)),
                ("username", Reply::bulk(&entry.username)),
                ("age-seconds", Reply::Double(entry.at.elapsed().as_millis() as f64 / 1000.0)),
                ("client-info", Reply::bulk(&entry.client)),
            ])
        };
        Reply::Array(self.0.iter().take(count).map(describe).collect())
    }
}
