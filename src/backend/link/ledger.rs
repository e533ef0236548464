//! The requests on one link that await replies, oldest first. It has no socket.

use std::collections::VecDeque;

use super::fence::Fence;
use crate::backend::receipts::Receipt;
use crate::net::Buffer;

/// What to expect in reply to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// More than one if the request is several commands that travel as one.
    pub frames: u32,
    /// The server may not send exactly that many, so a [`Fence`] follows the request.
    pub is_fenced: bool,
    /// The reply may never come.
    pub blocks: bool,
}

impl Shape {
    pub const PLAIN: Self = Self { frames: 1, is_fenced: false, blocks: false };
}

/// A command of our own, by what its reply means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Internal {
    /// The link is unfit if it fails.
    Required,
    /// `RESET`. Redis 6.2 refuses it on a link that is logged out already.
    Reset,
    Ignored,
    /// Any reply shows that the server is answering.
    Liveness,
    /// Finds out whether the user may `ECHO`.
    EchoTrial,
    Fence(Fence),
    Receipt(Receipt),
    Trailer,
    /// Moves the link's replication offset, ahead of a `WAIT`.
    OffsetMarker,
    /// The `WAIT` of the writes whose replies are withheld.
    Acknowledgement,
}

#[derive(Debug)]
pub enum Owner<T> {
    Tag(T),
    Internal(Internal),
}

#[derive(Debug)]
pub struct Entry<T> {
    pub owner: Owner<T>,
    pub shape: Shape,
    length: usize,
}

/// A request that will get no reply on its link.
#[derive(Debug)]
pub struct Unanswered<T> {
    pub tag: T,
    pub request: Vec<u8>,
    /// If not, the server cannot have run it.
    pub was_sent: bool,
    /// The start of its reply had arrived.
    pub has_run: bool,
    /// The last receipt that went before it.
    pub receipt: Option<Receipt>,
}

#[derive(Debug)]
pub struct Ledger<T> {
    entries: VecDeque<Entry<T>>,
    /// The bytes of every entry, sent or not, kept in case they must go elsewhere.
    bytes: Buffer,
    sent: usize,
    answered: u64,
}

impl<T> Default for Ledger<T> {
    fn default() -> Self {
        Self { entries: VecDeque::new(), bytes: Buffer::default(), sent: 0, answered: 0 }
    }
}

impl<T> Ledger<T> {
    #[inline]
    pub fn push(&mut self, owner: Owner<T>, shape: Shape, request: &[u8]) {
        self.announce(owner, shape, request.len());
        self.append(request);
    }

    /// Notes a request whose bytes [`Self::append`] is about to add.
    #[inline]
    pub fn announce(&mut self, owner: Owner<T>, shape: Shape, length: usize) {
        debug_assert!(length > 0 && shape.frames > 0);
        self.entries.push_back(Entry { owner, shape, length });
    }

    #[inline]
    pub fn append(&mut self, requests: &[u8]) {
        self.bytes.extend(requests);
    }

    /// Adds a command of our own, which `encode` writes in place.
    #[inline]
    pub fn push_internal(&mut self, internal: Internal, encode: impl FnOnce(&mut Vec<u8>)) {
        let out = self.bytes.back(128);
        let before = out.len();
        encode(out);
        let length = out.len() - before;
        self.announce(Owner::Internal(internal), Shape::PLAIN, length);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// How many entries have been answered so far.
    #[inline]
    pub fn answered(&self) -> u64 {
        self.answered
    }

    #[inline]
    pub fn unsent(&self) -> &[u8] {
        &self.bytes[self.sent..]
    }

    #[inline]
    pub fn note_sent(&mut self, length: usize) {
        self.sent += length;
        debug_assert!(self.sent <= self.bytes.len());
    }

    /// The entry that the next reply answers. A server cannot answer what it was not sent.
    #[inline]
    pub fn head(&self) -> Option<&Entry<T>> {
        self.entries.front().filter(|_| self.sent > 0)
    }

    #[inline]
    pub fn is_head_sent(&self) -> bool {
        self.entries.front().is_some_and(|entry| entry.length <= self.sent)
    }

    pub fn head_request(&self) -> &[u8] {
        &self.bytes[..self.entries.front().map_or(0, |entry| entry.length)]
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry<T>> {
        self.entries.iter()
    }

    pub fn tags(&self) -> impl Iterator<Item = &T> {
        self.entries.iter().filter_map(|entry| match &entry.owner {
            Owner::Tag(tag) => Some(tag),
            Owner::Internal(_) => None,
        })
    }

    /// Forgets the entry that was just answered.
    #[inline]
    pub fn pop(&mut self) -> Option<Owner<T>> {
        let Entry { owner, length, .. } = self.entries.pop_front()?;
        self.sent = self.sent.saturating_sub(length);
        self.bytes.consume(length);
        self.answered += 1;
        debug_assert_eq!(self.entries.is_empty(), self.bytes.is_empty());
        Some(owner)
    }

    /// The oldest requests, for as long as each was sent whole and is due one plain frame.
    #[inline]
    pub fn plain_run(&self) -> impl Iterator<Item = &T> {
        let mut sent = self.sent;
        self.entries.iter().map_while(move |entry| {
            sent = sent.checked_sub(entry.length)?;
            let Owner::Tag(tag) = &entry.owner else { return None };
            (entry.shape == Shape::PLAIN).then_some(tag)
        })
    }

    /// Forgets the first `count` of [`Self::plain_run`], which were just answered.
    #[inline]
    pub fn pop_run(&mut self, count: u32, mut take: impl FnMut(T)) {
        let mut length = 0;
        for _ in 0..count {
            if let Some(Entry { owner: Owner::Tag(tag), length: more, .. }) =
                self.entries.pop_front()
            {
                length += more;
                take(tag);
            }
        }
        self.sent -= length;
        self.bytes.consume(length);
        self.answered += u64::from(count);
        debug_assert_eq!(self.entries.is_empty(), self.bytes.is_empty());
    }

    /// Takes out the requests that `is_wanted` picks. Their replies, if any come, are dropped.
    /// `receipt` is the last that was answered.
    pub fn withdraw(
        &mut self,
        mut receipt: Option<Receipt>,
        mut is_wanted: impl FnMut(&T) -> bool,
    ) -> Vec<Unanswered<T>> {
        let (mut withdrawn, mut end) = (Vec::new(), 0);
        for entry in &mut self.entries {
            let start = end;
            end += entry.length;
            match &entry.owner {
                Owner::Internal(Internal::Receipt(later)) => receipt = Some(*later),
                Owner::Tag(tag) if is_wanted(tag) => {
                    let ignored = Owner::Internal(Internal::Ignored);
                    let Owner::Tag(tag) = std::mem::replace(&mut entry.owner, ignored) else {
                        continue;
                    };
                    // Of several commands, the first may have run without the last.
                    let was_sent = self.sent > if entry.shape.frames > 1 { start } else { end - 1 };
                    let request = self.bytes[start..end].to_vec();
                    withdrawn.push(Unanswered { tag, request, was_sent, has_run: false, receipt });
                }
                _ => {}
            }
        }
        withdrawn
    }

    /// Frees the memory of an empty ledger, if it has more than `kept` bytes.
    #[inline]
    pub fn shrink(&mut self, kept: usize) {
        if self.is_empty() && self.bytes.capacity() > kept {
            self.bytes = Buffer::default();
        }
    }
}
