//! Resolves host names so that a stalled resolver delays nothing that has resolved before.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::lock;
use crate::net::Address;

const SHORTEST_INTERVAL: Duration = Duration::from_millis(250);
const FORGET_AFTER: Duration = Duration::from_secs(600);

/// `None` until the first look-up ends. A failure never replaces an answer.
type Outcome = Option<Result<Vec<SocketAddr>, String>>;

type Lookup = dyn Fn(&Address) -> io::Result<Vec<SocketAddr>> + Send + Sync;

struct Entry {
    /// A look-up in flight holds a second reference.
    outcome: Arc<watch::Sender<Outcome>>,
    asked_at: Option<Instant>,
}

pub struct Resolver {
    names: Mutex<HashMap<Address, Entry>>,
    lookup: Arc<Lookup>,
}

impl Default for Resolver {
    fn default() -> Self {
        let lookup =
            |name: &Address| Ok((name.host.as_str(), name.port).to_socket_addrs()?.collect());
        Self { names: Mutex::default(), lookup: Arc::new(lookup) }
    }
}

impl Resolver {
    /// The last answer, while a new one is fetched for the next caller.
    pub async fn resolve(&self, address: &Address) -> io::Result<Vec<SocketAddr>> {
        if let Some(socket) = address.literal() {
            return Ok(vec![socket]);
        }
        let mut outcome = self.refresh(address);
        let outcome = outcome.wait_for(Option::is_some).await.map_err(io::Error::other)?.clone();
        outcome.unwrap_or(Ok(Vec::new())).map_err(io::Error::other)
    }

    pub fn has_moved(&self, address: &Address, from: SocketAddr) -> bool {
        matches!(&*self.refresh(address).borrow(), Some(Ok(sockets)) if !sockets.contains(&from))
    }

    /// Each name has at most one look-up in flight, on a thread that nothing else waits for.
    fn refresh(&self, address: &Address) -> watch::Receiver<Outcome> {
        let mut names = lock(&self.names);
        names.retain(|_, entry| {
            entry.asked_at.is_none_or(|asked_at| asked_at.elapsed() < FORGET_AFTER)
        });
        let new = || Entry { outcome: Arc::default(), asked_at: None };
        let entry = names.entry(address.clone()).or_insert_with(new);
        let is_due = entry.asked_at.is_none_or(|asked_at| asked_at.elapsed() >= SHORTEST_INTERVAL);
        if is_due {
            entry.asked_at = Some(Instant::now());
        }
        if is_due && Arc::strong_count(&entry.outcome) == 1 {
            let (lookup, outcome) = (Arc::clone(&self.lookup), Arc::clone(&entry.outcome));
            let address = address.clone();
            let thread = std::thread::Builder::new().name("resolver".to_owned());
            if let Err(error) = thread.spawn(move || record(&outcome, lookup(&address))) {
                record(&entry.outcome, Err(error));
            }
        }
        entry.outcome.subscribe()
    }
}

fn record(outcome: &watch::Sender<Outcome>, result: io::Result<Vec<SocketAddr>>) {
    outcome.send_modify(|known| {
        if result.is_ok() || !matches!(known, Some(Ok(_))) {
            *known = Some(result.map_err(|error| error.to_string()));
        }
    });
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[tokio::test]
    async fn a_stalled_look_up_delays_nobody_and_its_answer_is_taken_when_it_comes() {
        let (answers, next_answer) = mpsc::channel();
        let next_answer = Mutex::new(next_answer);
        let lookup = move |_: &Address| lock(&next_answer).recv().map_err(io::Error::other);
        let resolver = Resolver { names: Mutex::default(), lookup: Arc::new(lookup) };
        let name = Address::new("db", 1);
        let [first, second] = ["127.0.0.1:1", "127.0.0.2:1"].map(|text| text.parse().unwrap());

        answers.send(vec![first]).unwrap();
        assert_eq!(resolver.resolve(&name).await.unwrap(), [first]);
        for _ in 0..3 {
            tokio::time::sleep(SHORTEST_INTERVAL).await;
            assert_eq!(resolver.resolve(&name).await.unwrap(), [first]);
        }
        assert_eq!(Arc::strong_count(&resolver.lookup), 2, "one look-up is in flight");

        let mut outcome = resolver.refresh(&name);
        answers.send(vec![second]).unwrap();
        outcome.changed().await.unwrap();
        assert!(resolver.has_moved(&name, first));
    }
}
