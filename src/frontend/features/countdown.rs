//! A blocking command's own time-out, which runs on while the command waits in the proxy.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use super::Port;
use crate::command::{Keys, Timeout};
use crate::frontend::context::Queue;
use crate::frontend::failure::Failure;
use crate::resp::Request;

/// A command that is sent this soon keeps its time-out as the client wrote it.
const PROMPT: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deadline {
    Never,
    At(Instant),
    /// It must not be sent again.
    Cancelled,
}

#[derive(Debug)]
pub struct Countdown {
    /// The index of the time-out among the arguments.
    index: usize,
    unit: Duration,
    began: Instant,
    /// `None` if the server will refuse it. Zero is for ever.
    span: Option<Duration>,
    cancellation: Option<Failure>,
}

impl Countdown {
    /// Returns `None` if the request does not block.
    pub fn new(request: Request<'_>, timeout: Timeout, began: Instant) -> Option<Self> {
        let last = request.arguments().len() - 1;
        let (second, millisecond) = (Duration::from_secs(1), Duration::from_millis(1));
        let (index, unit) = match timeout {
            Timeout::FirstSeconds => (1, second),
            Timeout::LastSeconds => (last, second),
            Timeout::LastMilliseconds => (last, millisecond),
            Timeout::BlockOption => (Keys::stream_option(request, "block")? + 1, millisecond),
        };
        let text = request.argument(index).and_then(|text| str::from_utf8(text).ok());
        let amount = text
            .filter(|text| unit == second || text.parse::<u64>().is_ok())
            .and_then(|text| text.parse().ok());
        // No server takes a time-out of centuries.
        let amount = amount.filter(|amount: &f64| *amount * unit.as_secs_f64() < 1e10);
        let span =
            amount.and_then(|amount| Duration::try_from_secs_f64(amount * unit.as_secs_f64()).ok());
        Some(Self { index, unit, began, span, cancellation: None })
    }

    pub fn is_valid(&self) -> bool {
        self.span.is_some()
    }

    pub fn deadline(&self) -> Deadline {
        match self.span {
            _ if self.cancellation.is_some() => Deadline::Cancelled,
            Some(span) if !span.is_zero() => Deadline::At(self.began + span),
            _ => Deadline::Never,
        }
    }

    pub fn is_late(&self, now: Instant) -> bool {
        now > self.began + PROMPT
    }

    /// The request's words, with the time that it has left at `now`.
    pub fn words_at<'a>(&self, request: Request<'a>, now: Instant) -> Vec<Cow<'a, [u8]>> {
        let mut words: Vec<Cow<'_, [u8]>> = request.arguments().map(Cow::from).collect();
        if let Deadline::At(deadline) = self.deadline() {
            // Zero would mean for ever.
            let millis = (deadline - now).as_millis().max(2);
            let text = match self.unit.as_secs() {
                0 => millis.to_string(),
                _ => format!("{}.{:03}", millis / 1000, millis % 1000),
            };
            words[self.index] = text.into_bytes().into();
        }
        words
    }

    /// The request in pieces, with the shortest time-out that every server honours.
    pub fn cut_short<'a>(&self, request: Request<'a>) -> [&'a [u8]; 3] {
        let [before, after] = request.around(self.index);
        let timeout: &[u8] =
            if self.unit.as_secs() == 0 { b"$1\r\n2\r\n" } else { b"$5\r\n0.002\r\n" };
        [before, timeout, after]
    }

    /// Ends the wait with `failure`. Returns false if it is ending already.
    pub fn cancel(&mut self, port: &mut Port<'_>, failure: Failure) -> bool {
        if self.cancellation.is_some() {
            return false;
        }
        self.cancellation = Some(failure);
        port.links().hang_up_blocked();
        port.wake(Queue::Touched);
        true
    }

    /// How a command that has run out of time, or was cancelled, ends.
    pub fn into_failure(self) -> Failure {
        self.cancellation.unwrap_or(Failure::TimedOut)
    }
}
