//! One connection that is kept open, and the requests that wait on it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::sentinel::monitor::context::Context;
use crate::sentinel::monitor::messages::{Destination, Effect, LinkId, LinkKind, Request};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Closed,
    Opening(LinkId),
    Open(LinkId),
}

#[derive(Clone, Copy, Debug)]
struct Pending {
    sent_at: Instant,
    is_probe: bool,
}

#[derive(Debug)]
pub struct Link {
    kind: LinkKind,
    state: State,
    dialled_at: Option<Instant>,
    pending: VecDeque<Pending>,
}

impl Link {
    pub fn new(kind: LinkKind) -> Self {
        Self { kind, state: State::Closed, dialled_at: None, pending: VecDeque::new() }
    }

    pub fn is(&self, link: LinkId) -> bool {
        matches!(self.state, State::Opening(id) | State::Open(id) if id.0 == link.0)
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Open(_))
    }

    /// Dials, at most once per `interval`. A link that had lasted longer is replaced at once.
    pub fn keep_open(&mut self, cx: &mut Context, to: &Destination, interval: Duration) {
        if matches!(self.state, State::Closed)
            && self.dialled_at.is_none_or(|last| cx.reached(last + interval))
        {
            let link = cx.new_link();
            (self.state, self.dialled_at) = (State::Opening(link), Some(cx.now()));
            cx.emit(Effect::Open { link, to: to.clone(), kind: self.kind });
        }
    }

    pub fn on_opened(&mut self) {
        if let State::Opening(link) = self.state {
            self.state = State::Open(link);
        }
    }

    pub fn close(&mut self, cx: &mut Context) {
        if let State::Opening(link) | State::Open(link) = self.state {
            cx.emit(Effect::Close { link });
        }
        self.state = State::Closed;
        self.pending.clear();
    }

    /// Does nothing unless the link is open: every rule repeats what has had no effect.
    pub fn send(&mut self, cx: &mut Context, request: Request) {
        let State::Open(link) = self.state else { return };
        if !matches!(self.kind, LinkKind::NodeAnnouncements) {
            let is_probe = matches!(request, Request::Info | Request::Report(_));
            self.pending.push_back(Pending { sent_at: cx.now(), is_probe });
        }
        cx.emit(Effect::Send { link, request });
    }

    /// When the request was sent that has just been answered.
    pub fn on_reply(&mut self) -> Option<Instant> {
        self.pending.pop_front().map(|request| request.sent_at)
    }

    pub fn unanswered(&self) -> usize {
        self.pending.len()
    }

    pub fn oldest_probe(&self) -> Option<Instant> {
        self.pending.iter().find(|request| request.is_probe).map(|request| request.sent_at)
    }

    /// Since when the link has been waiting to open, or for a reply.
    pub fn waiting_since(&self) -> Option<Instant> {
        match self.state {
            State::Closed => None,
            State::Opening(_) => self.dialled_at,
            State::Open(_) => self.pending.front().map(|request| request.sent_at),
        }
    }
}
