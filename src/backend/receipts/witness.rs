//! A connection to one replica that listens for receipts.
//!
//! It is read at each tick rather than at each message, so a receipt wakes nobody.

use std::time::{Duration, Instant};

use mio::Token;

use super::testimony::{Position, Testimony};
use super::trailer::Trailers;
use super::{Channel, Message, Receipt};
use crate::config::GroupSettings;
use crate::net::{Buffer, Poller, Readiness, Stream};
use crate::resp::{self, Progress, ReplyScanner};
use crate::routing::Node;

const TIMEOUT: Duration = Duration::from_secs(5);
/// No `INFO replication` and no receipt comes near it.
const LARGEST_FRAME: usize = 1 << 20;

/// Why a witness lost its connection.
#[derive(Debug)]
pub enum Setback {
    Broken,
    /// The server refused the subscription, with this error.
    Refused(String),
}

/// What a witness needs to know at each step.
pub struct Brief<'a> {
    pub poller: &'a Poller,
    pub settings: &'a GroupSettings,
    pub channel: &'a Channel,
    pub trailers: &'a Trailers,
    pub next_receipt: Receipt,
    /// The replica's position is wanted from this moment or later.
    pub fresh_from: Instant,
    /// A write's fate hangs on it, so its replies wake the worker.
    pub is_urgent: bool,
    pub now: Instant,
}

#[derive(Debug)]
struct Connection {
    stream: Stream,
    input: Buffer,
    output: Buffer,
    /// Replies to `AUTH` and `HELLO` that are still to come.
    greetings: usize,
    is_subscribed: bool,
    is_watched: bool,
    asked_at: Instant,
    awaits_info: bool,
}

#[derive(Debug)]
pub struct Witness {
    node: Node,
    connection: Option<Connection>,
    connected_at: Option<Instant>,
    testimony: Testimony,
}

impl Witness {
    pub fn new(node: Node) -> Self {
        Self { node, connection: None, connected_at: None, testimony: Testimony::default() }
    }

    pub fn node(&self) -> &Node {
        &self.node
    }

    pub fn testimony(&self) -> &Testimony {
        &self.testimony
    }

    pub fn note(&mut self, readiness: Readiness) {
        self.connection.iter_mut().for_each(|connection| connection.stream.note(readiness));
    }

    /// Connects, if it is not connected and has not tried within `pause`.
    pub fn connect(&mut self, brief: &Brief<'_>, token: Token, pause: Duration) {
        if self.connection.is_some() || self.connected_at.is_some_and(|at| brief.now < at + pause) {
            return;
        }
        self.connected_at = Some(brief.now);
        let (dialer, Node { address, socket }) = (&brief.settings.dialer, &self.node);
        let Ok(stream) = brief.poller.connect(dialer, &address.host, *socket, token) else {
            return;
        };
        let mut output = Buffer::default();
        let out = output.back(256);
        if let Some(credentials) = &brief.settings.credentials {
            resp::put_command(out, &credentials.auth_command());
        }
        resp::put_command(out, &["HELLO", "3"]);
        brief.channel.put_subscribe(out);
        let greetings = 1 + usize::from(brief.settings.credentials.is_some());
        let mut connection = Connection {
            stream,
            input: Buffer::default(),
            output,
            greetings,
            is_subscribed: false,
            is_watched: true,
            asked_at: brief.now,
            awaits_info: false,
        };
        connection.ask(brief.now);
        self.connection = Some(connection);
    }

    /// Takes in what has arrived, and asks for the replica's position if that is due.
    pub fn poll(&mut self, brief: &Brief<'_>, token: Token) -> Result<(), Setback> {
        let Some(connection) = &mut self.connection else { return Ok(()) };
        let outcome = connection.read(&mut self.testimony, brief).and_then(|()| {
            if !connection.awaits_info && connection.asked_at < brief.fresh_from {
                connection.ask(brief.now);
            }
            connection.flush()?;
            connection.set_watched(
                brief.is_urgent || !self.testimony.is_listening(),
                brief.poller,
                token,
            )
        });
        if outcome.is_err() {
            self.connection = None;
            self.testimony.note_disconnection();
        }
        outcome
    }
}

impl Connection {
    fn ask(&mut self, now: Instant) {
        resp::put_command(self.output.back(64), &["INFO", "replication"]);
        (self.asked_at, self.awaits_info) = (now, true);
    }

    fn flush(&mut self) -> Result<(), Setback> {
        let length = self.stream.write(&self.output).map_err(|_| Setback::Broken)?;
        self.output.consume(length);
        Ok(())
    }

    fn set_watched(
        &mut self,
        is_wanted: bool,
        poller: &Poller,
        token: Token,
    ) -> Result<(), Setback> {
        match (std::mem::replace(&mut self.is_watched, is_wanted), is_wanted) {
            (false, true) => poller.watch(&self.stream, token),
            (true, false) => poller.unwatch(&self.stream),
            _ => Ok(()),
        }
        .map_err(|_| Setback::Broken)
    }

    fn read(&mut self, testimony: &mut Testimony, brief: &Brief<'_>) -> Result<(), Setback> {
        if !self.is_watched {
            self.stream.assume_readable();
        }
        let mut input = std::mem::take(&mut self.input);
        while self.stream.read(&mut input) > 0 {
            while let Progress::Complete(length) =
                ReplyScanner::default().scan(&input).map_err(|_| Setback::Broken)?
            {
                self.take(&input[..length], testimony, brief)?;
                input.consume(length);
            }
            if input.len() > LARGEST_FRAME {
                return Err(Setback::Broken);
            }
        }
        self.input = input;
        let is_late = self.awaits_info && brief.now > self.asked_at + TIMEOUT;
        if is_late || self.stream.end().is_some() { Err(Setback::Broken) } else { Ok(()) }
    }

    fn take(
        &mut self,
        frame: &[u8],
        testimony: &mut Testimony,
        brief: &Brief<'_>,
    ) -> Result<(), Setback> {
        if self.greetings > 0 {
            self.greetings -= 1;
            // A password for a server that needs none does no harm.
            let is_fatal = self.greetings == 0 && resp::is_error(frame);
            return if is_fatal { Err(Setback::Broken) } else { Ok(()) };
        }
        match frame[0] {
            b'>' if !self.is_subscribed => self.is_subscribed = true,
            // Anything else would be the end of the subscription.
            b'>' => match Message::parse(frame).ok_or(Setback::Broken)? {
                Message::Receipt(receipt) => testimony.hear(receipt),
                Message::Trailer(number) => brief.trailers.hear(number, brief.now),
            },
            _ if frame.starts_with(b"-NOPERM") || frame.starts_with(b"-ERR") => {
                return Err(Setback::Refused(resp::line_of(frame).into()));
            }
            _ => {
                let info = resp::string_of(frame).filter(|_| self.is_subscribed);
                let position = info.and_then(Position::parse).ok_or(Setback::Broken)?;
                testimony.observe(position, self.asked_at, brief.next_receipt);
                self.awaits_info = false;
            }
        }
        Ok(())
    }
}
