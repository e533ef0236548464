//! Keeps one request from holding up the others on a shared link.
//!
//! A paused write, a runaway script and a huge reply each stop a link while its server could serve
//! another. A frozen server stops them all. So an overdue link gets no more requests, and a second
//! one asks the server for a sign of life. If that comes and the first is still overdue, the second
//! takes its place. If not, new requests stay in the proxy, where a failover cannot put them in
//! doubt.

use std::time::{Duration, Instant};

use super::LinkId;
use super::link::Usage;
use super::links::{Links, Unavailable};

/// After a refusal, how long before another link is asked for.
const RETRY_AFTER: Duration = Duration::from_millis(100);
/// In a Cluster, how long overdue a link is before its node counts as silent.
const SILENCE: Duration = Duration::from_millis(250);

#[derive(Debug)]
struct Attempt {
    stalled: LinkId,
    spare: Option<LinkId>,
    /// The sign of life came before this tick, so the stalled link has had time to answer too.
    is_answered: bool,
}

#[derive(Debug, Default)]
pub struct Relief {
    attempts: Vec<Attempt>,
}

impl Relief {
    #[inline]
    pub fn is_at_work(&self) -> bool {
        !self.attempts.is_empty()
    }

    pub fn review<T>(&mut self, links: &mut Links<T>) {
        let (now, is_clustered) = (links.environment().now, links.environment().is_clustered());
        for id in links.overdue() {
            let Some(link) = links.get(id) else { continue };
            if matches!(link.usage(), Usage::Shared(_))
                && link.is_ready()
                && self.attempts.iter().all(|attempt| attempt.stalled != id)
            {
                self.attempts.push(Attempt { stalled: id, spare: None, is_answered: false });
            }
            if is_clustered
                && !link.has_input()
                && link.overdue_at().is_some_and(|at| now >= at + SILENCE)
            {
                links.report_silence(id);
            }
        }
        self.attempts.retain_mut(|attempt| attempt.advance(links, now));
    }
}

impl Attempt {
    /// Returns false once it is over.
    fn advance<T>(&mut self, links: &mut Links<T>, now: Instant) -> bool {
        let usage = Usage::Relief { stalled: self.stalled };
        self.spare.take_if(|spare| links.get(*spare).is_none_or(|link| link.usage() != usage));
        let stalled =
            links.get(self.stalled).filter(|link| matches!(link.usage(), Usage::Shared(_)));
        let Some(stalled) = stalled.filter(|link| link.is_overdue(now)) else {
            self.spare.into_iter().for_each(|spare| links.make_spare(spare));
            return false;
        };
        let (place, is_receiving) = ((stalled.pool(), stalled.node()), stalled.has_input());
        if let Some(spare) = self.spare {
            let was_answered = self.is_answered;
            self.is_answered = links.get(spare).is_some_and(|link| link.is_quiet());
            if self.is_answered && (was_answered || is_receiving) {
                links.replace(self.stalled, Some(spare));
                return false;
            }
        } else if links.topology().master(links.topology().shard_of_node(place.1)).is_some()
            || links.topology().has_confirmed(place.1, now)
        {
            match links.take_idle(place, usage, now.checked_sub(RETRY_AFTER).unwrap_or(now)) {
                Ok(spare) => {
                    (self.spare, self.is_answered) = (Some(spare), false);
                    links.check_liveness(spare);
                }
                // That is a sign of life too, and the clients should hear it.
                Err(Unavailable::Rejected(rejection)) if rejection.is_busy() => {
                    links.replace(self.stalled, None);
                    return false;
                }
                Err(_) => {}
            }
        }
        true
    }
}
