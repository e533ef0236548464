//! Takes replies off a link: matches each to the oldest request, and deals with those that are ours.

use std::cell::Cell;

use tracing::{error, warn};

use super::fence::{Fence, FenceKind};
use super::framer::{Due, Framed, Reply};
use super::ledger::{Internal, Owner, Shape};
use super::{Fault, Link};
use crate::backend::pool::Right;
use crate::backend::receipts::Receipt;
use crate::config::GroupSettings;
use crate::net::Buffer;
use crate::resp;

/// What is at the start of a link's input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// The reply to the oldest request, which must be popped.
    Reply(Reply),
    /// The start of that reply, of which so many bytes can be passed on.
    Partial(usize),
    /// A message of this length.
    Push(usize),
    /// So many bytes that were for us.
    Internal(usize),
    /// A `WAIT` has ended, and the withheld replies must be released.
    Acknowledgement { length: usize, is_confirmed: bool },
    /// Nothing more can be taken now.
    Nothing,
}

pub struct Inbound<'a, T> {
    link: &'a mut Link<T>,
    settings: &'a GroupSettings,
}

impl<'a, T> Inbound<'a, T> {
    #[inline]
    pub(in crate::backend) fn new(link: &'a mut Link<T>, settings: &'a GroupSettings) -> Self {
        Self { link, settings }
    }

    /// Whether [`Self::plain_run`] and [`Self::pop_run`] may be used without [`Self::next`].
    #[inline]
    pub fn is_between_replies(&self) -> bool {
        let link = &*self.link;
        link.framer.is_between_replies() && link.fault.is_none() && link.deposed_at.is_none()
    }

    /// The oldest requests, for as long as each one's reply is simply the next frame.
    #[inline]
    pub fn plain_run(&self) -> impl Iterator<Item = &T> {
        self.link.ledger.plain_run()
    }

    #[inline]
    pub fn pop_run(&mut self, count: u32, take: impl FnMut(T)) {
        self.link.ledger.pop_run(count, take);
    }

    #[inline]
    pub fn head(&self) -> Option<&T> {
        self.link.head()
    }

    pub fn head_request(&self) -> &[u8] {
        self.link.ledger.head_request()
    }

    /// The last receipt that went before the oldest request.
    pub fn receipt(&self) -> Option<Receipt> {
        self.link.receipt
    }

    /// Forgets the oldest request, which has been answered.
    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        if !self.link.ledger.is_head_sent() {
            // Answered before it was whole: a protocol error, after which nothing is in step.
            self.link.condemn(Fault::Broken("the server refused a request half-way".into()));
        }
        if let Owner::Tag(tag) = self.link.ledger.pop()? { Some(tag) } else { None }
    }

    /// The first `length` bytes of a [`Next::Partial`] will not be offered again.
    pub fn pass_on(&mut self, length: usize) {
        self.link.framer.pass_on(length);
    }

    pub fn is_streaming(&self) -> bool {
        self.link.framer.is_streaming()
    }

    /// Keeps a write's reply back until the replicas have confirmed it.
    #[inline]
    pub fn withhold(&mut self, tag: T, reply: Buffer) {
        self.link.acknowledgements.withhold(tag, reply);
    }

    /// For a write that had to block, which leaves its link's offset behind: the first of `markers`
    /// to succeed moves it, and then the replicas are asked.
    pub fn acknowledge_after(&mut self, markers: Vec<Vec<u8>>) {
        self.link.acknowledgements.send_wait_after(markers, &mut self.link.ledger);
    }

    pub fn release(&mut self, into: &mut Vec<(T, Buffer)>) {
        self.link.acknowledgements.release(into);
    }

    /// The server has lost its scripts.
    pub fn forget_scripts(&mut self) {
        self.link.scripts.clear();
    }

    pub fn fail(&mut self, reason: &str) {
        self.link.condemn(Fault::Broken(reason.into()));
    }

    pub fn next(&mut self, input: &[u8]) -> Next {
        if input.is_empty() || self.link.fault.is_some() {
            return Next::Nothing;
        }
        let framed = match self.link.framer.next(input, self.due()) {
            Ok(Framed::FenceMissing) => self.settle_missing_fence(input),
            Ok(framed) => framed,
            Err(error) => {
                self.fail(&format!("not RESP: {error}"));
                return Next::Nothing;
            }
        };
        match (framed, self.link.ledger.head().map(|entry| &entry.owner)) {
            (Framed::Push(length), _) => Next::Push(length),
            (Framed::Reply(reply), Some(Owner::Tag(_))) => Next::Reply(reply),
            (Framed::Partial(length), Some(Owner::Tag(_))) => Next::Partial(length),
            (Framed::Reply(reply), Some(&Owner::Internal(internal))) => {
                self.pop();
                self.take_internal(internal, &input[..reply.length])
            }
            (Framed::Partial(length @ 1..), Some(Owner::Internal(Internal::Ignored))) => {
                self.pass_on(length);
                Next::Internal(length)
            }
            (Framed::Reply(reply), None) => {
                self.link.condemn(Fault::Rejected(input[..reply.length].to_vec()));
                Next::Nothing
            }
            _ => Next::Nothing,
        }
    }

    fn due(&self) -> Due {
        let shape = self.link.ledger.head().map_or(Shape::PLAIN, |entry| entry.shape);
        let second = self.link.ledger.entries().nth(1).filter(|_| shape.is_fenced);
        let fence = second.and_then(|entry| match entry.owner {
            Owner::Internal(Internal::Fence(fence)) => Some(fence),
            _ => None,
        });
        debug_assert_eq!(fence.is_some(), shape.is_fenced);
        Due {
            frames: shape.frames,
            fence,
            is_feed: self.link.is_feed(),
            is_lent: self.link.borrower().is_some(),
        }
    }

    /// Was the `ECHO` refused, or is the token still to come? A backstop goes
    /// behind everything. If it arrives first, and after just as many frames as are due, the server
    /// did refuse.
    #[cold]
    fn settle_missing_fence(&mut self, input: &[u8]) -> Framed {
        let Link { backstop, fences, ledger, framer, .. } = self.link;
        let backstop: Fence = *backstop.get_or_insert_with(|| {
            let fence = fences.next(FenceKind::UnknownCommand);
            ledger.push_internal(Internal::Fence(fence), |out| fence.encode(out));
            fence
        });
        let Some(end) = backstop.find(input, 0) else { return Framed::Partial(0) };
        let between = ledger.entries().take_while(
            |entry| !matches!(entry.owner, Owner::Internal(Internal::Fence(fence)) if fence == backstop),
        );
        let due: u64 = between.map(|entry| u64::from(entry.shape.frames)).sum();
        if framer.count_frames(&input[..end]) == Some(due) {
            return framer.accept();
        }
        self.fail("the server's replies do not match the requests");
        Framed::Partial(0)
    }

    fn take_internal(&mut self, internal: Internal, reply: &[u8]) -> Next {
        let (link, master) = (&mut *self.link, &self.settings.name);
        let right = match reply {
            _ if !resp::is_error(reply) => Right::Granted,
            _ if reply.starts_with(b"-NOPERM") || reply.starts_with(b"-ERR") => Right::Denied,
            // The server's state refuses it, as BUSY or LOADING do.
            _ => Right::Untested,
        };
        let has_failed = right != Right::Granted;
        let is_own = link.ledger.answered() > link.foreign_replies;
        let learn = |known: &Cell<Right>| known.set(if is_own { right } else { known.get() });
        match internal {
            Internal::Reset if reply.starts_with(b"-NOAUTH") => {}
            Internal::Required | Internal::Reset if has_failed => {
                link.condemn(Fault::Rejected(reply.to_vec()));
            }
            Internal::Required | Internal::Reset | Internal::Ignored | Internal::Liveness => {}
            Internal::Fence(fence) if fence.kind == FenceKind::UnknownCommand => {
                link.backstop.take_if(|backstop| *backstop == fence);
            }
            Internal::Fence(_) | Internal::EchoTrial => learn(&link.rights.echo),
            Internal::Receipt(receipt) => {
                link.receipt = (!has_failed).then_some(receipt);
                learn(&link.rights.receipts);
            }
            Internal::Trailer => {
                link.trailer = None;
                // Any other error may only mean that the server is too old for `SPUBLISH`.
                if reply.starts_with(b"-NOPERM") {
                    learn(&link.rights.receipts);
                }
            }
            Internal::OffsetMarker => {
                if has_failed && link.acknowledgements.send_next_marker(&mut link.ledger) {
                    return Next::Internal(reply.len());
                } else if has_failed {
                    let error = resp::line_of(reply);
                    warn!(master, %error, "cannot make sure that the replicas have a blocking pop");
                }
                link.acknowledgements.send_wait(&mut link.ledger, self.settings);
            }
            Internal::Acknowledgement => {
                if reply.starts_with(b"-NOPERM") {
                    let error = resp::line_of(reply);
                    error!(master, %error, "'ack-replicas' needs clients' users to be allowed WAIT");
                }
                link.acknowledgements.note_wait_answered();
                let needed = self.settings.ack_replicas as i64;
                let is_confirmed = resp::integer_of(reply).is_some_and(|count| count >= needed);
                return Next::Acknowledgement { length: reply.len(), is_confirmed };
            }
        }
        Next::Internal(reply.len())
    }
}
