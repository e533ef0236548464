//! The links to one node or voter, and whether it answers on them.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::link::Link;
use crate::net::Address;
use crate::report::{Target, Trouble};
use crate::sentinel::hello::Hello;
use crate::sentinel::monitor::context::Context;
use crate::sentinel::monitor::messages::{Destination, LinkId, LinkKind, Request};

/// Probes are pipelined, so that one that is asked for takes a single round trip.
const MOST_UNANSWERED: usize = 8;

#[derive(Debug)]
pub struct Endpoint {
    target: Target,
    destination: Destination,
    /// What the address last resolved to.
    socket: Option<SocketAddr>,
    local: Option<IpAddr>,
    commands: Link,
    subscription: Link,
    announcements: Link,
    /// When that link last opened.
    announcing_since: Instant,
    /// Since when a valid answer is owed.
    silent_since: Option<Instant>,
    down_since: Option<Instant>,
    /// The last link ended before it gave a valid answer.
    is_unreachable: bool,
    /// Since when its host has been saying that nothing listens on the port.
    refusing_since: Option<Instant>,
    /// It has answered or failed at least once.
    was_tried: bool,
    wants_probe: bool,
    wants_hello: bool,
    /// Why it gives no valid answer.
    trouble: Option<Trouble>,
    has_answered: bool,
    /// Grows while replies time out, so that a slow server is still heard in the end.
    extra_wait: Duration,
}

impl Endpoint {
    pub(super) fn new(target: Target, destination: Destination, now: Instant) -> Self {
        let (commands, subscription) = match target {
            Target::Node => (LinkKind::NodeCommands, LinkKind::NodeHellos),
            Target::Voter => (LinkKind::VoterCommands, LinkKind::VoterNews),
        };
        Self {
            target,
            socket: destination.address.literal(),
            destination,
            local: None,
            commands: Link::new(commands),
            subscription: Link::new(subscription),
            announcements: Link::new(LinkKind::NodeAnnouncements),
            announcing_since: now,
            silent_since: Some(now),

            down_since: None,
            is_unreachable: false,
            refusing_since: None,
            was_tried: false,
            wants_probe: false,
            wants_hello: false,
            trouble: None,
            has_answered: false,
            extra_wait: Duration::ZERO,
        }
    }

    pub fn address(&self) -> &Address {
        &self.destination.address
    }

    pub fn destination(&self) -> &Destination {
        &self.destination
    }

    pub fn socket(&self) -> Option<SocketAddr> {
        self.socket
    }

    /// Our end of the link.
    pub fn local(&self) -> Option<IpAddr> {
        self.local
    }

    pub fn trouble(&self) -> Option<&Trouble> {
        self.trouble.as_ref()
    }

    /// By its address, or by what that last resolved to.
    pub fn is_at(&self, host: &str, port: u16) -> bool {
        (self.address().port == port && self.address().host == host)
            || self.socket.is_some_and(|at| at.port() == port && host.parse() == Ok(at.ip()))
    }

    pub fn is_loopback(&self) -> bool {
        self.socket.is_some_and(|socket| socket.ip().is_loopback())
    }

    pub fn is_connected(&self) -> bool {
        self.commands.is_open()
    }

    /// It has answered on the present link, and is not judged down.
    pub fn is_live(&self) -> bool {
        self.has_answered && !self.is_down()
    }

    /// The process that last gave a valid answer is still at the other end.
    pub fn has_answered(&self) -> bool {
        self.has_answered
    }

    /// Live, and worth waiting for.
    pub fn is_prompt(&self, cx: &Context) -> bool {
        self.is_live() && self.silence(cx) <= cx.timing().straggler
    }

    pub fn is_down(&self) -> bool {
        self.down_since.is_some()
    }

    pub fn down_since(&self) -> Option<Instant> {
        self.down_since
    }

    pub fn is_unreachable(&self) -> bool {
        self.is_unreachable
    }

    pub fn refusing_since(&self) -> Option<Instant> {
        self.refusing_since
    }

    pub fn was_tried(&self) -> bool {
        self.was_tried
    }

    pub fn silent_since(&self) -> Option<Instant> {
        self.silent_since
    }

    pub fn silence(&self, cx: &Context) -> Duration {
        self.silent_since.map_or(Duration::ZERO, |since| cx.since(since))
    }

    pub fn awaits_probe(&self) -> bool {
        self.commands.oldest_probe().is_some()
    }

    pub fn unanswered(&self) -> usize {
        self.commands.unanswered()
    }

    pub fn owns(&self, link: LinkId) -> bool {
        self.commands.is(link) || self.subscription.is(link) || self.announcements.is(link)
    }

    /// Returns whether it is the link for commands.
    pub fn on_opened(
        &mut self,
        now: Instant,
        link: LinkId,
        local: IpAddr,
        remote: SocketAddr,
    ) -> bool {
        self.link(link).into_iter().for_each(Link::on_opened);
        // Also for a subscription, which may have missed something.
        self.wants_probe = true;
        if self.announcements.is(link) {
            self.announcing_since = now;
        }
        let is_for_commands = self.commands.is(link);
        if is_for_commands {
            (self.local, self.socket) = (Some(local), Some(remote));
            (self.wants_hello, self.refusing_since) = (true, None);
        }
        is_for_commands
    }

    pub fn on_closed(&mut self, cx: &mut Context, link: LinkId, why: Trouble, is_refused: bool) {
        if self.commands.is(link) {
            self.on_commands_lost(cx, why);
            self.refusing_since = is_refused.then(|| self.refusing_since.unwrap_or(cx.now()));
        } else if let Some(link) = self.link(link) {
            link.close(cx);
        }
    }

    /// When the request was sent that has just been answered.
    pub fn on_reply(&mut self, link: LinkId) -> Option<Instant> {
        self.link(link)?.on_reply()
    }

    pub(super) fn on_valid_answer(&mut self) {
        self.silent_since = self.commands.oldest_probe();
        (self.has_answered, self.was_tried, self.is_unreachable) = (true, true, false);
        (self.trouble, self.extra_wait) = (None, Duration::ZERO);
    }

    pub fn on_invalid_answer(&mut self, cx: &mut Context, trouble: Trouble) {
        self.was_tried = true;
        self.report(cx, trouble);
    }

    pub fn want_probe(&mut self) {
        self.wants_probe = true;
    }

    pub fn want_hello(&mut self) {
        self.wants_hello = true;
    }

    /// Whether a probe should leave now. Asking uses the wish up.
    pub fn take_probe(&mut self, is_round: bool) -> bool {
        let is_due = self.wants_probe || (is_round && !self.awaits_probe());
        let can = is_due && self.is_connected() && self.unanswered() < MOST_UNANSWERED;
        self.wants_probe &= !can;
        can
    }

    pub fn probe(&mut self, cx: &mut Context, request: Request) {
        self.silent_since.get_or_insert(cx.now());
        self.send(cx, request);
    }

    pub fn send(&mut self, cx: &mut Context, request: Request) {
        self.commands.send(cx, request);
    }

    pub fn ping_subscription(&mut self, cx: &mut Context) {
        self.subscription.send(cx, Request::Ping);
    }

    pub fn ask_to_acknowledge(&mut self, cx: &mut Context) {
        self.announcements.send(cx, Request::Acknowledge);
    }

    pub fn announcing_since(&self) -> Instant {
        self.announcing_since
    }

    pub fn is_ready_for_hello(&self) -> bool {
        self.wants_hello
            && match self.target {
                Target::Node => self.announcements.is_open(),
                Target::Voter => self.commands.is_open(),
            }
    }

    pub fn send_hello(&mut self, cx: &mut Context, hello: Hello) {
        self.wants_hello = false;
        let link = match self.target {
            Target::Node => &mut self.announcements,
            Target::Voter => &mut self.commands,
        };
        link.send(cx, Request::Hello(Box::new(hello)));
    }

    pub fn keep_connected(&mut self, cx: &mut Context, redial: Duration) {
        self.commands.keep_open(cx, &self.destination, redial);
    }

    pub fn keep_subscribed(&mut self, cx: &mut Context) {
        if self.has_answered {
            self.subscription.keep_open(cx, &self.destination, cx.timing().round);
        }
    }

    pub fn unsubscribe(&mut self, cx: &mut Context) {
        self.subscription.close(cx);
        self.announcements.close(cx);
    }

    pub fn keep_announcing(&mut self, cx: &mut Context) {
        if self.is_live() {
            self.announcements.keep_open(cx, &self.destination, cx.timing().round);
        }
    }

    pub fn close_stuck_links(&mut self, cx: &mut Context) {
        let timing = cx.timing();
        let limit = timing.link + self.extra_wait;
        let is_stuck = |link: &Link| link.waiting_since().is_some_and(|at| cx.since(at) > limit);
        if is_stuck(&self.commands) {
            if self.is_connected() {
                self.extra_wait = limit.min(timing.down_after);
            }
            self.refusing_since = None;
            self.on_commands_lost(cx, Trouble::silent(self.target));
        } else if is_stuck(&self.subscription) || is_stuck(&self.announcements) {
            self.unsubscribe(cx);
        }
    }

    pub(super) fn close(&mut self, cx: &mut Context) {
        self.has_answered = false;
        for link in [&mut self.commands, &mut self.subscription, &mut self.announcements] {
            link.close(cx);
        }
    }

    pub(super) fn move_to(&mut self, cx: &mut Context, destination: Destination) {
        self.close(cx);
        (self.socket, self.destination) = (destination.address.literal(), destination);
    }

    /// Returns the new verdict, down or not, if it changed.
    pub fn judge(&mut self, cx: &mut Context) -> Option<bool> {
        let down_after = cx.timing().down_after;
        let is_down = self.silent_since.is_some_and(|since| cx.reached(since + down_after));
        (is_down != self.is_down()).then(|| {
            self.down_since = is_down.then_some(cx.now());
            is_down
        })
    }

    pub(super) fn restart_silence(&mut self, now: Instant) {
        self.silent_since = self.silent_since.map(|_| now);
    }

    pub(super) fn give_fresh_start(&mut self, now: Instant) {
        self.restart_silence(now);
        self.down_since = None;
    }

    /// Time in which this process did not run is not the other side's silence.
    pub fn excuse(&mut self, cx: &Context, stall: Duration) {
        // A busy machine must not put off the verdict on one that refuses every connection.
        let is_plain = self.is_down() || (self.is_unreachable && stall < cx.timing().straggler);
        if let Some(since) = self.silent_since.as_mut().filter(|_| !is_plain) {
            *since = (*since + stall).min(cx.now());
        }
    }

    fn link(&mut self, id: LinkId) -> Option<&mut Link> {
        let links = [&mut self.commands, &mut self.subscription, &mut self.announcements];
        links.into_iter().find(|link| link.is(id))
    }

    /// The other links go too: they may have died without a word.
    fn on_commands_lost(&mut self, cx: &mut Context, trouble: Trouble) {
        self.silent_since.get_or_insert(cx.now());
        (self.is_unreachable, self.was_tried) = (!self.has_answered, true);
        // Servers close working links at every change of role, so one that broke is no news.
        if self.is_unreachable {
            self.report(cx, trouble);
        }
        self.close(cx);
    }

    fn report(&mut self, cx: &mut Context, trouble: Trouble) {
        if self.trouble.as_ref() != Some(&trouble) {
            cx.warn(format!("{}: {trouble}", self.address()));
            self.trouble = Some(trouble);
        }
    }
}
