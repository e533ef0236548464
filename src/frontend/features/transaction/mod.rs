//! `MULTI` and `WATCH`: what a client has queued, and what it watches.

mod open;
mod steps;
mod watch;
pub mod whole;

use self::open::Open;
use self::watch::Watch;
use super::client_admin::Summary;
use super::{Port, Sending, Taken, Taking};
use crate::backend::{Claim, LinkId};
use crate::command::{Command, Kind};
use crate::frontend::call::{Lane, Route, Target, slot_of};
use crate::frontend::client::Slot;
use crate::frontend::failure::{self, Failure, Outcome, Stall};
use crate::resp::{self, QUEUED, Request, RequestLimits, RequestScanner, Scanned};

const ABORTED: Failure =
    Failure::text(b"-EXECABORT Transaction discarded because of previous errors.\r\n");

#[derive(Debug)]
pub enum Purpose {
    Watch(Slot),
    /// A whole transaction of so many commands, on the link that watches.
    Whole(Slot, u32),
    /// The client's own `MULTI`.
    Begin(Slot),
    /// Ours, on another link.
    Reopen,
    Batch,
    /// Our `DISCARD` or `UNWATCH`.
    CleanUp,
}

/// A link that is being made clean, and what the client is told once it is.
#[derive(Debug)]
struct CleanUp {
    link: LinkId,
    slot: Slot,
    failure: Option<Failure>,
}

#[derive(Debug, Default)]
pub(super) struct Transactions {
    watch: Watch,
    open: Option<Box<Open>>,
    clean_up: Option<CleanUp>,
}

/// The request at the start of `input`, if it is all there and in order.
#[inline]
fn step_at<'a>(port: &Port<'_>, input: &'a [u8]) -> Option<(Request<'a>, Command)> {
    let limits = port.fleet().limits();
    let limits =
        RequestLimits { arguments: limits.max_arguments, argument_size: limits.max_value_size };
    let Ok(Scanned::Request(length)) = RequestScanner::default().scan(input, limits) else {
        return None;
    };
    let request = Request::new(&input[..length]);
    Some((request, port.catalog().classify(request)))
}

fn submit(port: &mut Port<'_>, purpose: Purpose, route: Route, request: &[u8]) {
    port.submit(
        super::Purpose::Transaction(purpose),
        Route { lane: Lane::Private, ..route },
        request.to_vec(),
    );
}

impl Transactions {
    #[inline]
    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    #[inline]
    pub fn is_watching(&self) -> bool {
        self.watch != Watch::Nothing
    }

    pub fn size(&self) -> usize {
        self.queued().map_or(0, |(_, size)| size)
    }

    /// How many steps are queued, and their size.
    pub fn queued(&self) -> Option<(usize, usize)> {
        self.open.as_ref().map(|open| (open.steps().len(), open.steps().size()))
    }

    pub fn watch(&mut self, port: &mut Port<'_>, taking: Taking<'_>) -> Result<(), Stall> {
        port.require_idle()?;
        let first = self.watch.target().unwrap_or(taking.route.target);
        let mut keys = port.catalog().keys(taking.command, taking.request);
        if port.fleet().is_clustered() && keys.any(|key| Target::Slot(slot_of(key)) != first) {
            return Err(failure::CROSS_SLOT.into());
        }
        let slot = port.reserve_alone();
        submit(port, Purpose::Watch(slot), taking.route, taking.request.bytes());
        Ok(())
    }

    pub fn unwatch(&mut self, port: &mut Port<'_>) -> Result<(), Stall> {
        port.require_idle()?;
        let link = self.watch.link();
        self.clean_up(port, link, "UNWATCH", None);
        Ok(())
    }

    pub fn begin(&mut self, port: &mut Port<'_>, taking: Taking<'_>) -> Result<Taken, Stall> {
        port.require_idle()?;
        let Taking { request, route, following, .. } = taking;
        let target = self.watch.target().unwrap_or(Target::Any);
        if let Some((length, route)) = whole::find(port, Route { target, ..route }, following) {
            let (slot, requests) =
                (port.reserve_alone(), [request.bytes(), &following[..length]].concat());
            whole::note_steps(port, &requests);
            submit(port, Purpose::Whole(slot, route.shape.frames), route, &requests);
            return Ok(Taken::Whole(length));
        }
        self.open = Some(Box::new(Open::new(target)));
        if port.fleet().is_clustered() {
            // Only its first key will say where it runs.
            port.answer(resp::OK);
        } else {
            let slot = port.reserve_alone();
            submit(port, Purpose::Begin(slot), route, request.bytes());
        }
        Ok(Taken::Whole(0))
    }

    /// Takes a request inside a transaction.
    pub fn queue(&mut self, port: &mut Port<'_>, taking: Taking<'_>) -> Result<Taken, Stall> {
        port.require_idle()?;
        let Some(open) = &mut self.open else { return Ok(Taken::No) };
        let failure = match (taking.command.kind, open.abort()) {
            (Kind::Discard, _) => None,
            (Kind::Exec, Some(abort)) => Some(abort.clone()),
            _ => return open.queue(port, taking).map(Taken::Whole),
        };
        let link = open.resting_link();
        if link.is_none() {
            open.link().into_iter().for_each(|link| port.links().close(link));
        }
        self.open = None;
        match link {
            Some(_) => self.clean_up(port, link, "DISCARD", failure),
            None => self.clean_up(port, self.watch.link(), "UNWATCH", failure),
        }
        Ok(Taken::Whole(0))
    }

    /// Answers the request that is being taken once `command` has made `link` clean.
    fn clean_up(
        &mut self,
        port: &mut Port<'_>,
        link: Option<LinkId>,
        command: &str,
        failure: Option<Failure>,
    ) {
        if self.watch.link() != link {
            self.watch.abandon(port);
        }
        self.watch = Watch::Nothing;
        let slot = port.reserve_alone();
        match link.filter(|&link| port.links().get(link).is_some()) {
            Some(link) => {
                port.links().send(
                    link,
                    super::Purpose::Transaction(Purpose::CleanUp),
                    &resp::command(&[command]),
                );
                self.clean_up = Some(CleanUp { link, slot, failure });
            }
            None => port.conclude(slot, failure.map_or(Outcome::Reply(resp::OK), Outcome::Failure)),
        }
    }

    pub fn prepare(
        &mut self,
        port: &mut Port<'_>,
        purpose: &Purpose,
        sending: Sending<'_>,
    ) -> Result<Option<Vec<u8>>, Stall> {
        let (link, is_watched) = (sending.link, self.watch.holds_on(sending.link));
        let is_watching = self.is_watching();
        match (purpose, &mut self.open) {
            (Purpose::Watch(_), _) => self.watch.extend(port, link, sending.route.target),
            // One that was refused has used up its watch.
            (Purpose::Whole(..), _)
                if !is_watched || (is_watching && sending.route.history.setbacks > 0) =>
            {
                return Err(Failure::WatchBroken.into());
            }
            (Purpose::Begin(_), Some(open)) => {
                open.link()
                    .filter(|&stale| stale != link)
                    .into_iter()
                    .for_each(|stale| port.links().close(stale));
                port.links().try_receipts(link);
                open.open_on(port, link);
            }
            (Purpose::Batch, Some(open)) => {
                return open.prepare(port, sending, is_watched).map(Some);
            }
            _ => {}
        }
        Ok(None)
    }

    pub fn conclude(
        &mut self,
        port: &mut Port<'_>,
        purpose: Purpose,
        outcome: Outcome<'_>,
        summary: Summary,
    ) {
        match (purpose, outcome) {
            (Purpose::Watch(slot), Outcome::Reply(reply)) => port.complete(slot, reply),
            // An EXEC behind it in a pipeline must not run unguarded.
            (Purpose::Watch(slot), Outcome::Failure(failure)) => {
                self.watch.abandon(port);
                self.watch = Watch::Broken;
                port.fail(slot, &failure);
            }
            (Purpose::Whole(slot, _), Outcome::Reply(replies)) => {
                // If MULTI was refused, so was EXEC, and the keys are still watched.
                if !resp::is_error(replies) {
                    self.watch.end(port);
                }
                port.complete(slot, replies);
            }
            (Purpose::Whole(slot, frames), Outcome::Failure(failure)) => {
                self.watch.abandon(port);
                whole::fail(port, slot, frames, failure);
            }
            (Purpose::Begin(slot), Outcome::Reply(reply)) => {
                self.open.take_if(|open| !open.note_opened(port, reply));
                port.complete(slot, reply);
            }
            // Were MULTI to fail, the steps behind it would run one by one.
            (Purpose::Begin(slot), Outcome::Failure(failure)) => {
                self.open.iter_mut().for_each(|open| open.go_offline(failure.clone()));
                port.complete(slot, resp::OK);
            }
            (Purpose::Reopen, Outcome::Reply(reply)) => {
                if let Some(open) = &mut self.open
                    && !open.note_opened(port, reply)
                {
                    open.go_offline(Failure::from_server(reply));
                }
            }
            (Purpose::Reopen, Outcome::Failure(_)) => {}
            (Purpose::Batch, Outcome::Reply(replies)) => {
                self.conclude_batch(port, replies, summary)
            }
            (Purpose::Batch, Outcome::Failure(failure)) => self.fail_batch(port, failure),
            (Purpose::CleanUp, outcome) => self.conclude_clean_up(port, &outcome),
        }
    }

    fn conclude_batch(&mut self, port: &mut Port<'_>, replies: &[u8], summary: Summary) {
        let Some((batch, steps, exec)) =
            self.open.as_mut().and_then(|open| open.note_replies(replies))
        else {
            return;
        };
        let Some(open) = self.open.take_if(|_| batch.exec.is_some()) else {
            return port.complete(batch.slot, steps);
        };
        open.link().into_iter().for_each(|link| port.links().release(link, Claim::Transaction));
        self.watch.end(port);
        let changed = open.steps().apply(port, exec, summary);
        port.complete(batch.slot, &[steps, changed.as_deref().unwrap_or(exec)].concat());
    }

    fn fail_batch(&mut self, port: &mut Port<'_>, failure: Failure) {
        let may_have_run = matches!(failure, Failure::InDoubt(_) | Failure::Garbled);
        let Some(open) = self.open.take_if(|open| open.fail_batch(port, failure)) else { return };
        open.link().into_iter().for_each(|link| port.links().close(link));
        self.watch.abandon(port);
        if may_have_run && open.steps().select() {
            // Nobody can say which database it is in now.
            port.finish();
        }
    }

    fn conclude_clean_up(&mut self, port: &mut Port<'_>, outcome: &Outcome<'_>) {
        let Some(CleanUp { link, slot, failure }) = self.clean_up.take() else { return };
        if matches!(outcome, Outcome::Reply(resp::OK)) {
            port.links().release(link, Claim::Transaction);
            port.links().release(link, Claim::Watch);
        } else {
            port.links().close(link);
        }
        port.conclude(slot, failure.map_or(Outcome::Reply(resp::OK), Outcome::Failure));
    }

    pub fn lose_link(&mut self, link: LinkId) {
        if self.watch.link() == Some(link) {
            self.watch = Watch::Broken;
        }
        self.open.iter_mut().for_each(|open| open.lose_link(link));
    }
}
