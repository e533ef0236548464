//! A client's requests in flight, and the rules that keep them in order.
//!
//! Requests on one link run in order. So a client takes another kind of link, or a newer route,
//! only with nothing in flight.

use crate::frontend::call::{Lane, Path, Route};

/// The window aims at this many bytes of replies in flight, and allows as many of requests.
const WINDOW_BYTES: usize = 16 << 20;
const WINDOW: std::ops::RangeInclusive<u32> = 16..=4096;
const FIRST_WINDOW: u32 = 128;

#[derive(Debug)]
pub struct Flight {
    count: u32,
    lane: Lane,
    path: Path,
    window: u32,
    /// Of the requests sent since none was in flight.
    request_bytes: usize,
    replies: u32,
    reply_bytes: usize,
}

impl Default for Flight {
    fn default() -> Self {
        let (lane, window) = (Lane::Shared, FIRST_WINDOW);
        Self {
            count: 0,
            lane,
            path: Path::default(),
            window,
            request_bytes: 0,
            replies: 0,
            reply_bytes: 0,
        }
    }
}

impl Flight {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    #[inline]
    pub fn lane(&self) -> Option<Lane> {
        (self.count > 0).then_some(self.lane)
    }

    /// Whether a request, if sent now, would follow those before it on their links.
    #[inline]
    pub fn admits(&self, route: &Route, path: Path) -> bool {
        self.count == 0 || (self.lane == route.lane && self.path == path)
    }

    #[inline]
    pub fn add(&mut self, lane: Lane, length: usize, path: Path) {
        if self.count == 0 {
            let lane = if lane == Lane::Bound { Lane::Private } else { lane };
            (self.lane, self.path, self.request_bytes) = (lane, path, 0);
        }
        debug_assert!(lane == Lane::Bound || lane == self.lane);
        self.count += 1;
        self.request_bytes += length;
    }

    #[inline]
    pub fn remove(&mut self) {
        self.count -= 1;
    }

    #[inline]
    pub fn note_replies(&mut self, count: u32, length: usize) {
        self.replies = self.replies.saturating_add(count);
        self.reply_bytes = self.reply_bytes.saturating_add(length);
    }

    /// Whether another request may be taken. Replies on a shared link must be read whether or not
    /// their client is ready for them, so the window shrinks as they grow.
    #[inline]
    pub fn has_room(&mut self) -> bool {
        (self.count < self.window || self.resize_window())
            && (self.request_bytes < WINDOW_BYTES || self.count == 0)
    }

    #[cold]
    fn resize_window(&mut self) -> bool {
        if self.replies >= *WINDOW.start() {
            let typical = (self.reply_bytes / self.replies as usize).max(1);
            let fitting = (WINDOW_BYTES / typical) as u32;
            self.window = fitting.min(self.window * 2).clamp(*WINDOW.start(), *WINDOW.end());
            (self.replies, self.reply_bytes) = (0, 0);
        }
        self.count < self.window
    }
}
