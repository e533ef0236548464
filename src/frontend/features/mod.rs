//! The commands that need more than a shared link: those that change a connection, wait, or span
//! the shards of a Cluster.
//!
//! Each feature is a struct with private fields that sees only a [`Port`]. This file is the
//! switchboard: the relay calls its hooks, and each hook finds the feature that is meant.
//!
//! To add a command, give it a `Kind` in `command/known.rs`, and an arm in [`Features::take`]. If
//! it needs a server's reply, submit a call with a [`Purpose`], and take the outcome in
//! [`Features::conclude`].

pub mod access;
mod blocking;
mod client_admin;
mod countdown;
mod handshake;
mod merge;
mod port;
mod rewrite;
mod scatter;
pub mod screen;
pub mod scripts;
mod subscriptions;
mod tracking;
pub mod transaction;
pub mod wait;

use self::blocking::Blocked;
pub use self::client_admin::Inquiry;
use self::client_admin::{Asking, Summary};
pub use self::countdown::Deadline;
use self::handshake::Handshake;
pub use self::port::{Fleet, Port};
use self::rewrite::Rewrite;
use self::scatter::Scatter;
use self::subscriptions::Subscriptions;
use self::tracking::Tracking;
use self::transaction::Transactions;
use self::wait::Wait;
use super::call::Route;
use super::client::{ReplyMode, Slot};
use super::failure::{Failure, Outcome, Stall};
use crate::backend::{Claim, LinkId, Loss, Profile};
use crate::command::{ClientCommand, Command, Kind, Spread};
use crate::resp::{self, Protocol, Request};

/// Which feature a call's outcome is for, and what it means there.
#[derive(Debug)]
pub enum Purpose {
    /// Finds out whether the server needs a password.
    Probe,
    Handshake(Box<Handshake>),
    Transaction(transaction::Purpose),
    Blocking(blocking::Purpose),
    Wait(wait::Purpose),
    Subscription(LinkId),
    Tracking(tracking::Purpose),
    Part(scatter::Part),
    /// Asks whether the client may look at, or act on, other clients.
    Permission,
    Rewrite(Rewrite, Slot),
    Ignored,
}

impl Purpose {
    /// Whether it is part of an open transaction, whose feature sends all that must go ahead.
    pub fn opens_itself(&self) -> bool {
        matches!(self, Self::Transaction(transaction::Purpose::Batch))
    }

    /// Whether it is a command that waits at the server, and has done nothing while it does.
    pub fn is_blocked(&self) -> bool {
        matches!(self, Self::Blocking(blocking::Purpose::Block))
    }
}

/// A request that is being taken.
#[derive(Clone, Copy)]
pub struct Taking<'a> {
    pub request: Request<'a>,
    pub command: Command,
    /// How it would travel as an ordinary request.
    pub route: Route,
    /// The input behind it.
    pub following: &'a [u8],
}

/// What the features made of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Taken {
    /// With so many bytes of what follows it.
    Whole(usize),
    /// It needs no feature after all.
    No,
}

/// A call that is about to be put on a link.
pub struct Sending<'a> {
    pub link: LinkId,
    pub shard: usize,
    pub request: Request<'a>,
    pub route: &'a mut Route,
    pub is_asking: bool,
    pub since: std::time::Instant,
}

/// A client that uses no feature pays for one pointer.
#[derive(Default)]
pub struct Features(Option<Box<Active>>);

#[derive(Default)]
struct Active {
    transactions: Transactions,
    blocked: Option<Blocked>,
    wait: Option<Wait>,
    subscriptions: Option<Box<Subscriptions>>,
    tracking: Option<Box<Tracking>>,
    scatter: Scatter,
    asking: Option<Box<Asking>>,
}

/// Taking requests.
impl Features {
    fn active(&mut self) -> &mut Active {
        self.0.get_or_insert_default()
    }

    /// Whether even plain requests must come through [`Self::take`].
    #[inline]
    pub fn takes_everything(&self) -> bool {
        self.0
            .as_ref()
            .is_some_and(|active| active.transactions.is_open() || active.subscriptions.is_some())
    }

    /// Whether the client's requests must all take its private link.
    #[inline]
    pub fn is_tracking(&self) -> bool {
        self.0.as_ref().is_some_and(|active| active.tracking.is_some())
    }

    #[inline]
    pub fn is_watching(&self) -> bool {
        self.0.as_ref().is_some_and(|active| active.transactions.is_watching())
    }

    #[inline]
    pub fn is_in_transaction(&self) -> bool {
        self.0.as_ref().is_some_and(|active| active.transactions.is_open())
    }

    pub fn take(&mut self, port: &mut Port<'_>, taking: Taking<'_>) -> Result<Taken, Stall> {
        let Taking { request, command, .. } = taking;
        match command.kind {
            Kind::Quit => {
                port.answer(resp::OK);
                port.finish();
            }
            Kind::Http => {
                port.expel("protocol", "it sent an HTTP request, perhaps from a web page")
            }
            Kind::Reset => self.reset(port)?,
            _ if self.is_in_transaction() => return self.active().transactions.queue(port, taking),
            _ if self.is_in_subscribed_mode(port)
                && subscriptions::refuse(port, request, command)? => {}
            _ => {
                screen::check(port, request, command)?;
                return self.take_screened(port, taking);
            }
        }
        Ok(Taken::Whole(0))
    }

    fn take_screened(&mut self, port: &mut Port<'_>, taking: Taking<'_>) -> Result<Taken, Stall> {
        let Taking { request, command, route, .. } = taking;
        match command.kind {
            Kind::Auth => handshake::auth(port, request)?,
            Kind::Hello => handshake::hello(port, request)?,
            Kind::Select => handshake::select(port, request)?,
            Kind::Multi => return self.active().transactions.begin(port, taking),
            Kind::Watch => self.active().transactions.watch(port, taking)?,
            Kind::Unwatch => self.active().transactions.unwatch(port)?,
            Kind::Blocking(timeout) => match Blocked::begin(port, taking, timeout)? {
                Some(blocked) => self.active().blocked = Some(blocked),
                None => return Ok(Taken::No),
            },
            Kind::Wait | Kind::WaitAof => self.active().wait = Some(Wait::begin(port, taking)?),
            Kind::Subscribe(_) | Kind::Unsubscribe(_) | Kind::Monitor => {
                port.require_idle()?;
                let subscriptions =
                    self.active().subscriptions.get_or_insert_with(|| Subscriptions::new(port));
                subscriptions.change(port, request, command.kind);
            }
            Kind::Client(subcommand) => self.take_client_command(port, taking, subcommand)?,
            _ if port.fleet().is_clustered() && command.spread != Spread::One => {
                if !self.active().scatter.begin(port, taking)? {
                    return Ok(Taken::No);
                }
                scripts::remember(port, request, command.kind);
            }
            Kind::ScriptFlush => {
                port.require_idle()?;
                let slot = port.reserve_alone();
                port.submit(
                    Purpose::Rewrite(Rewrite::FlushScripts, slot),
                    route,
                    request.bytes().to_vec(),
                );
            }
            Kind::ListChannels => {
                Rewrite::HideChannels.submit(port, route, request.bytes().to_vec())
            }
            _ => return Ok(Taken::No),
        }
        Ok(Taken::Whole(0))
    }

    fn take_client_command(
        &mut self,
        port: &mut Port<'_>,
        taking: Taking<'_>,
        subcommand: ClientCommand,
    ) -> Result<(), Stall> {
        let Taking { request, route, .. } = taking;
        match subcommand {
            ClientCommand::Reply => client_admin::set_reply_mode(port, request)?,
            ClientCommand::List | ClientCommand::Kill | ClientCommand::Unblock => {
                self.active().asking = Some(Asking::begin(port, request, subcommand)?);
            }
            ClientCommand::NoTouch | ClientCommand::NoEvict => {
                handshake::set_option(port, request, subcommand)?
            }
            ClientCommand::Tracking => {
                Tracking::command(&mut self.active().tracking, port, taking)?
            }
            ClientCommand::TrackingInfo | ClientCommand::GetRedir => {
                port.require_idle()?;
                let id = self.summary().redirect;
                let rewrite = id.map_or(Rewrite::Nothing, |_| Rewrite::RedirectId);
                rewrite.submit(port, route, request.bytes().to_vec());
            }
            _ => {
                let reply = client_admin::about_myself(port, request, subcommand, self.summary())?;
                port.answer(&reply);
            }
        }
        Ok(())
    }

    fn reset(&mut self, port: &mut Port<'_>) -> Result<(), Stall> {
        port.require_idle()?;
        self.0 = None;
        port.links().close_all();
        let reads_replicas = port.profile().reads_replicas;
        let membership = port.join(&Profile { reads_replicas, ..Profile::default() });
        port.links().adopt(membership);
        port.login().log_out();
        port.set_reply_mode(ReplyMode::On);
        port.names().name = Box::default();
        port.answer(b"+RESET\r\n");
        Ok(())
    }
}

/// The life of a call.
impl Features {
    /// Sends whatever must go ahead of a call on a private link. Returns what to send in its place,
    /// if anything.
    pub fn prepare(
        &mut self,
        port: &mut Port<'_>,
        purpose: Option<&Purpose>,
        sending: Sending<'_>,
    ) -> Result<Option<Vec<u8>>, Stall> {
        let Some(active) = &mut self.0 else { return Ok(None) };
        if let Some(tracking) = &mut active.tracking {
            tracking.prepare(port, &sending)?;
        }
        Ok(match (purpose, &mut **active) {
            (Some(Purpose::Transaction(purpose)), active) => {
                return active.transactions.prepare(port, purpose, sending);
            }
            (
                Some(Purpose::Blocking(blocking::Purpose::Block)),
                Active { blocked: Some(blocked), tracking, .. },
            ) => blocked.prepare(port, &sending, tracking.is_some()),
            (Some(Purpose::Wait(_)), Active { wait: Some(wait), .. }) => {
                wait.prepare(port, &sending)?
            }
            (Some(Purpose::Tracking(_)), Active { tracking: Some(tracking), .. }) => {
                Some(tracking.with_redirect(sending.request))
            }
            _ => None,
        })
    }

    /// For a call that waits for its own time-out, whatever `hold` is.
    pub fn deadline(&self, purpose: &Purpose) -> Option<Deadline> {
        let active = self.0.as_ref()?;
        match purpose {
            Purpose::Blocking(_) => active.blocked.as_ref().map(Blocked::deadline),
            Purpose::Wait(_) => active.wait.as_ref().map(Wait::deadline),
            _ => None,
        }
    }

    pub fn conclude(&mut self, port: &mut Port<'_>, purpose: Purpose, outcome: Outcome<'_>) {
        match purpose {
            Purpose::Probe => access::conclude_probe(port, outcome),
            Purpose::Handshake(handshake) => handshake.conclude(port, outcome),
            Purpose::Rewrite(rewrite, slot) => {
                rewrite.conclude(port, slot, outcome, self.summary().redirect)
            }
            Purpose::Ignored => {}
            Purpose::Transaction(purpose) => {
                let summary = self.summary();
                self.active().transactions.conclude(port, purpose, outcome, summary);
            }
            Purpose::Blocking(purpose) => {
                Blocked::conclude(&mut self.active().blocked, port, purpose, outcome)
            }
            Purpose::Wait(purpose) => {
                Wait::conclude(&mut self.active().wait, port, purpose, outcome)
            }
            Purpose::Subscription(link) => {
                self.active()
                    .subscriptions
                    .iter_mut()
                    .for_each(|feeds| feeds.conclude(port, link, &outcome));
            }
            Purpose::Tracking(purpose) => {
                Tracking::conclude(&mut self.active().tracking, port, purpose, outcome)
            }
            Purpose::Part(part) => self.active().scatter.conclude(port, part, outcome),
            Purpose::Permission => Asking::conclude(&mut self.active().asking, port, outcome),
        }
    }

    /// Takes a message from one of the client's links. Returns true if it is in fact the reply to
    /// that link's oldest call.
    pub fn take_push(&mut self, port: &mut Port<'_>, link: LinkId, frame: &[u8]) -> bool {
        let active = self.active();
        match (&mut active.subscriptions, &active.tracking) {
            (Some(subscriptions), _) if subscriptions.has_feed(link) => {
                return subscriptions.take_message(port, link, frame);
            }
            _ if !port.links().has_claim(link, Claim::Feed) => port.push(&[frame]),
            (_, Some(tracking)) => tracking.invalidate(port, frame),
            _ => {}
        }
        false
    }

    /// Whatever the client kept on `link` is gone.
    pub fn lose_link(&mut self, port: &mut Port<'_>, link: LinkId, loss: Loss) {
        let Some(active) = &mut self.0 else { return };
        active.transactions.lose_link(link);
        active
            .subscriptions
            .iter_mut()
            .for_each(|subscriptions| subscriptions.lose_link(port, link, loss));
        active.tracking.iter_mut().for_each(|tracking| tracking.lose_link(port, link));
    }

    #[inline]
    pub fn needs_polling(&self) -> bool {
        self.0
            .as_ref()
            .is_some_and(|active| active.subscriptions.is_some() || active.tracking.is_some())
    }

    /// Restores what the client has lost on the servers.
    pub fn poll(&mut self, port: &mut Port<'_>) {
        let Some(active) = &mut self.0 else { return };
        active.subscriptions.take_if(|subscriptions| !subscriptions.poll(port));
        active.tracking.iter_mut().for_each(|tracking| tracking.poll(port));
    }
}

/// What others ask of a client's features.
impl Features {
    /// Ends a blocked command with `failure`. Returns false if there is none, or it is ending.
    pub fn unblock(&mut self, port: &mut Port<'_>, failure: Failure) -> bool {
        match self.0.as_deref_mut() {
            Some(Active { blocked: Some(blocked), .. }) => {
                blocked.countdown().cancel(port, failure)
            }
            Some(Active { wait: Some(wait), .. }) => wait.countdown().cancel(port, failure),
            _ => false,
        }
    }

    /// The shards have changed, and a new one may owe the client keyspace events.
    pub fn review_subscriptions(&mut self, port: &mut Port<'_>) {
        if let Some(subscriptions) =
            self.0.as_mut().and_then(|active| active.subscriptions.as_mut())
        {
            subscriptions.review(port);
        }
    }

    /// Another client has redirected its invalidations to this one.
    pub fn receive_invalidation(&mut self, port: &mut Port<'_>, message: &[u8]) {
        tracking::receive(port, message, self.is_in_subscribed_mode(port));
    }

    pub fn receive_answer(&mut self, port: &mut Port<'_>, reply: &[u8]) {
        self.active().asking.take().into_iter().for_each(|asking| asking.answer(port, reply));
    }

    /// Applies another client's `CLIENT LIST`, `KILL` or `UNBLOCK` to this one, if it is meant.
    pub fn submit_to(&mut self, port: &mut Port<'_>, inquiry: &Inquiry) {
        let summary = self.summary();
        inquiry.apply(port, summary, |port, failure| self.unblock(port, failure));
    }

    fn is_in_subscribed_mode(&self, port: &Port<'_>) -> bool {
        let subscriptions = self.0.as_ref().and_then(|active| active.subscriptions.as_ref());
        subscriptions.is_some_and(|subscriptions| subscriptions.is_subscribed())
            && port.protocol() == Protocol::Resp2
    }

    /// Whether messages are pushed to the client.
    #[inline]
    pub fn has_subscriptions(&self) -> bool {
        self.0.as_ref().is_some_and(|active| active.subscriptions.is_some())
    }

    /// The bytes of the client's requests that are kept, which count towards its limit.
    #[inline]
    pub fn size(&self) -> usize {
        self.0.as_ref().map_or(0, |active| {
            active.transactions.size()
                + active.subscriptions.as_ref().map_or(0, |subscriptions| subscriptions.size())
                + active.tracking.as_ref().map_or(0, |tracking| tracking.size())
        })
    }

    fn summary(&self) -> Summary {
        let Some(active) = &self.0 else { return Summary::default() };
        let subscriptions = active.subscriptions.as_deref();
        Summary {
            channels: subscriptions.map_or([0; 3], Subscriptions::counts),
            is_monitoring: subscriptions.is_some_and(Subscriptions::is_monitoring),
            is_blocked: active.blocked.is_some() || active.wait.is_some(),
            queued: active.transactions.queued(),
            redirect: active.tracking.as_ref().map(|tracking| tracking.redirect_id()),
        }
    }

    /// Frees the memory of an idle client that keeps no state.
    pub fn shrink(&mut self) {
        self.0.take_if(|active| {
            !active.transactions.is_open()
                && !active.transactions.is_watching()
                && active.subscriptions.is_none()
                && active.tracking.is_none()
        });
    }
}
