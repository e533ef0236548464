//! Blocking commands.
//!
//! A pop is first tried on a shared link, inside `MULTI`, where it cannot block. A busy queue
//! then needs no link of its own, and a receipt covers the pop. Only a command that finds nothing
//! waits on a private link. After a failover it is issued again, with the time that it has left.

use memchr::memmem;

use super::countdown::{Countdown, Deadline};
use super::{Port, Sending, Taking};
use crate::backend::Shape;
use crate::command::{Keys, Timeout};
use crate::frontend::call::{Lane, Route};
use crate::frontend::client::Slot;
use crate::frontend::failure::{Failure, Outcome, Stall};
use crate::resp::{self, Request};

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
/// What comes before the pop's own reply, if all goes well.
const TRIED: &[u8] = b"+OK\r\n+QUEUED\r\n*1\r\n";

#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Try,
    Block,
    /// Learns what `$` means for the stream whose id has this index.
    StreamEnd(u32),
}

#[derive(Debug)]
pub struct Blocked {
    slot: Slot,
    request: Vec<u8>,
    route: Route,
    countdown: Countdown,
    /// For `XREAD`: what each `$` meant when it was first issued, by its index.
    stream_ends: Vec<(usize, Vec<u8>)>,
}

impl Blocked {
    /// Returns `None` if the request does not block.
    pub fn begin(
        port: &mut Port<'_>,
        taking: Taking<'_>,
        timeout: Timeout,
    ) -> Result<Option<Self>, Stall> {
        let Taking { request, route, .. } = taking;
        let Some(countdown) = Countdown::new(request, timeout, port.fleet().arrival()) else {
            return Ok(None);
        };
        port.require_idle()?;
        let is_worth_trying = route.lane == Lane::Shared
            && route.effect.may_write()
            && countdown.is_valid()
            && port.may_transact()
            && port.habits().is_pop_worth_trying();
        let (slot, request) = (port.reserve_alone(), request.bytes().to_vec());
        let blocked = Self { slot, request, route, countdown, stream_ends: Vec::new() };
        if is_worth_trying {
            blocked.try_once(port)
        } else {
            blocked.block(port)
        }
        Ok(Some(blocked))
    }

    fn try_once(&self, port: &mut Port<'_>) {
        // Should the user not be allowed MULTI, the pop must still not hold up the link for long.
        let [before, timeout, after] = self.countdown.cut_short(Request::new(&self.request));
        let requests = [MULTI, before, timeout, after, EXEC].concat();
        let route =
            Route { lane: Lane::Pops, shape: Shape { frames: 3, ..Shape::PLAIN }, ..self.route };
        port.submit(super::Purpose::Blocking(Purpose::Try), route, requests);
    }

    fn block(&self, port: &mut Port<'_>) {
        let route = Route {
            lane: Lane::Private,
            shape: Shape { blocks: true, ..Shape::PLAIN },
            ..self.route
        };
        port.submit(super::Purpose::Blocking(Purpose::Block), route, self.request.clone());
    }

    pub fn deadline(&self) -> Deadline {
        self.countdown.deadline()
    }

    pub fn countdown(&mut self) -> &mut Countdown {
        &mut self.countdown
    }

    pub fn prepare(
        &self,
        port: &mut Port<'_>,
        sending: &Sending<'_>,
        is_tracking: bool,
    ) -> Option<Vec<u8>> {
        let request = Request::new(&self.request);
        let reissue =
            (self.countdown.is_late(port.now()) || !self.stream_ends.is_empty()).then(|| {
                let mut words = self.countdown.words_at(request, port.now());
                self.stream_ends.iter().for_each(|(index, id)| words[*index] = id.into());
                resp::command(&words)
            });
        // Under tracking, a command of ours would use up the client's CLIENT CACHING.
        if request.has(0, "xread") && !is_tracking {
            ask_stream_ends(port, sending, reissue.as_deref().map_or(request, Request::new));
        }
        reissue
    }

    pub fn conclude(
        this: &mut Option<Self>,
        port: &mut Port<'_>,
        purpose: Purpose,
        outcome: Outcome<'_>,
    ) {
        let Some(blocked) = this else { return };
        let outcome = match (purpose, outcome) {
            (Purpose::StreamEnd(index), Outcome::Reply(reply)) => {
                return blocked.note_stream_end(index, reply);
            }
            (Purpose::StreamEnd(_), Outcome::Failure(_)) => return,
            (Purpose::Try, Outcome::Reply(replies)) => match result_of_try(port, replies) {
                Some(reply) => Outcome::Reply(reply),
                None => return blocked.block(port),
            },
            (_, outcome) => outcome,
        };
        let Some(Self { slot, countdown, .. }) = this.take() else { return };
        match outcome {
            Outcome::Failure(Failure::TimedOut) => port.fail(slot, &countdown.into_failure()),
            outcome => port.conclude(slot, outcome),
        }
    }

    fn note_stream_end(&mut self, index: u32, reply: &[u8]) {
        if !resp::is_error(reply) {
            let last =
                resp::elements_of(reply).next().and_then(|entry| resp::elements_of(entry).next());
            let id = last.and_then(resp::string_of).unwrap_or(b"0-0");
            self.stream_ends.push((index as usize, id.to_vec()));
        }
    }
}

/// The pop's own reply, unless it has to block after all.
fn result_of_try<'a>(port: &mut Port<'_>, replies: &'a [u8]) -> Option<&'a [u8]> {
    let result = replies.strip_prefix(TRIED).or_else(|| result_of_refused_try(port, replies));
    let result = result.filter(|result| !resp::is_null(result));
    port.habits().note_pop(result.is_some());
    result
}

#[cold]
fn result_of_refused_try<'a>(port: &mut Port<'_>, replies: &'a [u8]) -> Option<&'a [u8]> {
    let mut frames = resp::frames_of(replies);
    let (multi, step, exec) = (frames.next()?, frames.next()?, frames.next()?);
    if resp::is_error(multi)
        || memmem::find(&exec[..exec.len().min(64)], b"because of: NOPERM").is_some()
    {
        port.login().membership().note_multi_refused();
    }
    // Some servers refuse in a transaction what they would run outside, as when over `maxmemory`.
    if resp::is_error(multi) { Some(step) } else { resp::elements_of(exec).next() }
}

/// Issued again, `$` would skip whatever the new master had added in the meantime.
fn ask_stream_ends(port: &mut Port<'_>, sending: &Sending<'_>, request: Request<'_>) {
    let (first, count, _) = Keys::Streams.positions(request);
    let ids = request.arguments().enumerate().skip(first + count);
    for (key, (index, id)) in request.arguments().skip(first).take(count).zip(ids) {
        if id == b"$" {
            let ask = resp::command(&[&b"XREVRANGE"[..], key, b"+", b"-", b"COUNT", b"1"]);
            port.links().send(
                sending.link,
                super::Purpose::Blocking(Purpose::StreamEnd(index as u32)),
                &ask,
            );
        }
    }
}
