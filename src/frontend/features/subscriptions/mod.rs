//! Subscriptions and `MONITOR`, as the client sees them.
//!
//! The proxy keeps what the client wants, and writes the confirmations itself. `feeds` makes the
//! servers agree, now and after every failover.

mod feeds;
mod topics;

use memchr::memmem;

use self::feeds::{Feeds, Heard};
use self::topics::{Topic, Wanted};
use super::Port;
use crate::backend::{LinkId, Loss, Profile, RECEIPT_CHANNEL};
use crate::command::{Command, Kind};
use crate::frontend::client::Slot;
use crate::frontend::context::Queue;
use crate::frontend::failure::{Failure, Outcome, Stall};
use crate::resp::{self, Protocol, Request};

/// A command that is answered once the servers agree with it.
#[derive(Debug)]
struct Change {
    slot: Slot,
    topics: Vec<Topic>,
    adds: bool,
    reply: Result<Vec<u8>, Failure>,
    since: std::time::Instant,
}

#[derive(Debug)]
pub struct Subscriptions {
    wanted: Wanted,
    feeds: Feeds,
    change: Option<Change>,
}

/// Feeds always speak RESP3, in which a message cannot be mistaken for a reply.
pub fn feed_profile(port: &Port<'_>) -> Profile {
    Profile { protocol: Protocol::Resp3, ..port.profile().bare() }
}

/// A RESP2 connection that has subscribed can do little else. Returns whether it has been answered.
pub fn refuse(
    port: &mut Port<'_>,
    request: Request<'_>,
    command: Command,
) -> Result<bool, Failure> {
    let (count, is_ping) = (request.arguments().len(), request.has(0, "ping"));
    // What is unknown or malformed gets the server's error, as it would in any mode.
    if matches!(command.kind, Kind::Subscribe(_) | Kind::Unsubscribe(_))
        || !command.is_known()
        || !command.accepts(count)
        || (is_ping && count > 2)
    {
        return Ok(false);
    }
    if is_ping {
        port.answer(&resp::command(&[&b"pong"[..], request.argument(1).unwrap_or_default()]));
        return Ok(true);
    }
    let prefixes = if port.catalog().has("ssubscribe") { "(P|S)" } else { "(P)" };
    Err(Failure::error(&format!(
        "ERR Can't execute '{}': only {prefixes}SUBSCRIBE / {prefixes}UNSUBSCRIBE / PING / QUIT / RESET \
         are allowed in this context",
        port.catalog().name(command.id)
    )))
}

impl Subscriptions {
    pub fn new(port: &mut Port<'_>) -> Box<Self> {
        let feeds = Feeds::new(port.join(&feed_profile(port)));
        Box::new(Self { wanted: Wanted::default(), feeds, change: None })
    }

    pub fn size(&self) -> usize {
        self.wanted.size()
    }

    pub fn counts(&self) -> [usize; 3] {
        self.wanted.counts()
    }

    pub fn is_subscribed(&self) -> bool {
        self.counts() != [0; 3]
    }

    pub fn is_monitoring(&self) -> bool {
        self.wanted.topics().contains(&Topic::Monitor)
    }

    pub fn has_feed(&self, link: LinkId) -> bool {
        self.feeds.has(link)
    }

    pub fn change(&mut self, port: &mut Port<'_>, request: Request<'_>, kind: Kind) {
        let (channel, adds) = match kind {
            Kind::Subscribe(channel) => (channel, true),
            Kind::Unsubscribe(channel) => (channel, false),
            _ if self.want(&Topic::Monitor, true) => {
                return self.begin_change(port, vec![Topic::Monitor], true, resp::OK.to_vec());
            }
            // Redis does not answer a second MONITOR.
            _ => return port.answer(b""),
        };
        let mut names: Vec<Box<[u8]>> = request.arguments().skip(1).map(Box::from).collect();
        if names.is_empty() {
            names.extend(self.wanted.names(channel).cloned());
        }
        let (mut topics, mut reply) = (Vec::new(), Vec::new());
        if names.is_empty() {
            self.wanted.confirm(&mut reply, port.protocol(), (channel, adds), None);
        }
        for name in names {
            let topic = Topic::Named(channel, name.clone());
            topics.extend(self.want(&topic, adds).then_some(topic));
            self.wanted.confirm(&mut reply, port.protocol(), (channel, adds), Some(&name));
        }
        self.begin_change(port, topics, adds, reply);
    }

    fn want(&mut self, topic: &Topic, is_wanted: bool) -> bool {
        let has_changed = self.wanted.set(topic, is_wanted);
        self.feeds.unsettle(has_changed.then(|| topic.clone()));
        has_changed
    }

    fn begin_change(
        &mut self,
        port: &mut Port<'_>,
        topics: Vec<Topic>,
        adds: bool,
        reply: Vec<u8>,
    ) {
        let since = port.fleet().arrival();
        self.change =
            Some(Change { slot: port.reserve_alone(), topics, adds, reply: Ok(reply), since });
    }

    /// Takes the next step towards the feeds carrying just what the client wants. Returns false once
    /// it wants nothing, and they carry nothing.
    pub fn poll(&mut self, port: &mut Port<'_>) -> bool {
        if self.feeds.is_busy() {
            return true;
        }
        let since = self.change.as_ref().map_or(port.now(), |change| change.since);
        if let Err(stall) = self.feeds.settle(port, self.wanted.topics(), since) {
            if let Stall::Fail(failure) = stall {
                self.roll_back(failure);
            }
            port.wake(Queue::Waiting);
        }
        if let Some(change) = self.change.take_if(|change| self.feeds.have_settled(&change.topics))
        {
            match change.reply {
                Ok(reply) => {
                    // Confirmations are messages, which `CLIENT REPLY` does not mute.
                    if reply != resp::OK {
                        port.unmute(&change.slot);
                    }
                    port.complete(change.slot, &reply);
                }
                Err(failure) => port.fail(change.slot, &failure),
            }
            port.wake(Queue::Unfinished);
        }
        let is_over =
            self.wanted.topics().is_empty() && self.change.is_none() && self.feeds.are_settled();
        if is_over {
            self.feeds.end(port);
        }
        !is_over
    }

    /// Fails the command that is subscribing. Returns false if there is none.
    fn roll_back(&mut self, failure: Failure) -> bool {
        let Some(mut change) = self.change.take_if(|change| change.adds) else { return false };
        change.topics.iter().for_each(|topic| _ = self.want(topic, false));
        (change.adds, change.reply) = (false, Err(failure));
        self.change = Some(change);
        true
    }

    /// Returns true if `frame` is the reply to the oldest command on the feed.
    pub fn take_message(&mut self, port: &mut Port<'_>, link: LinkId, frame: &[u8]) -> bool {
        match self.feeds.hear(link, frame) {
            Heard::Message if is_receipt(frame) => {}
            Heard::Message => {
                // The two protocols' messages differ only in their first byte.
                let marker =
                    if frame[0] == b'>' { port.protocol().pick(b"*", b">") } else { &frame[..1] };
                port.push(&[marker, &frame[1..]]);
            }
            Heard::Reply => return true,
            Heard::Confirmation => port.wake(Queue::Touched),
        }
        false
    }

    pub fn conclude(&mut self, port: &mut Port<'_>, link: LinkId, outcome: &Outcome<'_>) {
        let Outcome::Reply(reply) = outcome else { return self.feeds.note_unanswered() };
        if let Err(error) = self.feeds.conclude(port, link, reply) {
            if !self.roll_back(Failure::from_server(error)) {
                port.expel(
                    "subscription",
                    &format!("its subscriptions cannot be kept: {}", resp::line_of(error)),
                );
            }
        } else if let Some(change) = self.change.as_ref().filter(|change| change.adds) {
            port.hold_messages(&change.slot);
        }
    }

    pub fn lose_link(&mut self, port: &mut Port<'_>, link: LinkId, loss: Loss) {
        self.feeds.lose(port, link, loss);
    }

    pub fn review(&mut self, port: &mut Port<'_>) {
        self.feeds.unsettle(self.wanted.topics().iter().cloned());
        port.wake(Queue::Touched);
    }
}

/// Whether a pattern or `MONITOR` has caught one of the proxies' own receipts.
fn is_receipt(frame: &[u8]) -> bool {
    if frame[0] == b'+' {
        let command = frame.splitn(2, |&byte| byte == b']').nth(1).unwrap_or_default();
        let quoted = [b"PUBLISH\" \"", RECEIPT_CHANNEL.as_bytes()].concat();
        return memmem::find(command, &quoted).is_some_and(|at| at <= 3);
    }
    let channel = frame.starts_with(b">4").then(|| resp::elements_of(frame).nth(2)).flatten();
    channel
        .and_then(resp::string_of)
        .is_some_and(|name| name.starts_with(RECEIPT_CHANNEL.as_bytes()))
}
