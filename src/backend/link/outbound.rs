//! Puts requests on a link. Everything queued in one turn leaves in one write.

use super::fence::FenceKind;
use super::ledger::{Internal, Owner};
use super::{Link, Shape, Usage};
use crate::backend::pool::Right;
use crate::backend::receipts::Receipts;
use crate::config::GroupSettings;
use crate::resp;

/// A script's SHA-1, in lower-case hex.
pub type Digest = [u8; 40];

const MOST_SCRIPTS: usize = 4096;

pub struct Outbound<'a, T> {
    link: &'a mut Link<T>,
    receipts: &'a mut Receipts,
    settings: &'a GroupSettings,
}

impl<'a, T> Outbound<'a, T> {
    #[inline]
    pub(in crate::backend) fn new(
        link: &'a mut Link<T>,
        receipts: &'a mut Receipts,
        settings: &'a GroupSettings,
    ) -> Self {
        debug_assert!(link.is_ready());
        debug_assert!(matches!(link.usage, Usage::Shared(_) | Usage::Lent { .. }));
        Self { link, receipts, settings }
    }

    #[inline]
    pub fn send(&mut self, tag: T, request: &[u8], shape: Shape) {
        if shape.is_fenced {
            return self.send_fenced(Owner::Tag(tag), request, shape);
        }
        self.link.ledger.push(Owner::Tag(tag), shape, request);
    }

    fn send_fenced(&mut self, owner: Owner<T>, request: &[u8], shape: Shape) {
        let Link { ledger, fences, rights, .. } = self.link;
        ledger.push(owner, shape, request);
        let kind = match rights.echo.get() {
            Right::Granted => FenceKind::Echo,
            Right::Untested | Right::Denied => FenceKind::UnknownCommand,
        };
        let fence = fences.next(kind);
        ledger.push_internal(Internal::Fence(fence), |out| fence.encode(out));
        if rights.echo.get() == Right::Untested {
            ledger.push_internal(Internal::EchoTrial, |out| resp::put_command(out, &["ECHO", ""]));
        }
    }

    /// Notes a plain request whose bytes [`Self::append`] is about to add, with those of others.
    #[inline]
    pub fn announce(&mut self, tag: T, length: usize) {
        self.link.ledger.announce(Owner::Tag(tag), Shape::PLAIN, length);
    }

    #[inline]
    pub fn append(&mut self, requests: &[u8]) {
        self.link.ledger.append(requests);
    }

    /// Sends a command of our own, whatever comes of it.
    pub fn send_ignored(&mut self, command: &[u8]) {
        self.link.send_internal(Internal::Ignored, command);
    }

    /// Logs the link out, so that the server judges this batch as it would a new connection's.
    pub fn reset_once(&mut self) {
        if !std::mem::replace(&mut self.link.batch.has_reset, true) {
            self.link.send_internal(Internal::Reset, b"*1\r\n$5\r\nRESET\r\n");
        }
    }

    /// Finds out whether the user may publish receipts, unless that is known.
    pub fn try_receipts(&mut self) {
        if self.link.rights.receipts.get() == Right::Untested {
            self.issue_receipt();
        }
    }

    /// Makes a receipt a step of the transaction that is open, where a refusal would abort that.
    /// Returns whether it did.
    pub fn queue_receipt(&mut self) -> bool {
        self.link.batch.has_receipt = false;
        self.link.rights.receipts.get() == Right::Granted && self.issue_receipt()
    }

    /// Goes before a write. One receipt serves the whole batch. Returns whether it sent one.
    #[inline]
    pub fn issue_receipt(&mut self) -> bool {
        if !std::mem::replace(&mut self.link.batch.has_receipt, true)
            && self.link.rights.receipts.get() != Right::Denied
            && let Some(receipt) = self.receipts.issue()
        {
            let encode = |out: &mut Vec<u8>| self.receipts.encode(receipt, out);
            self.link.ledger.push_internal(Internal::Receipt(receipt), encode);
            return true;
        }
        false
    }

    /// Goes behind a write that blocks.
    pub fn issue_trailer(&mut self) {
        let Link { ledger, rights, trailer, .. } = self.link;
        debug_assert!(trailer.is_none(), "one write at a time blocks on a link");
        let is_allowed = rights.receipts.get() != Right::Denied;
        *trailer = is_allowed.then(|| self.receipts.issue_trailer()).flatten();
        if let Some(trailer) = trailer {
            ledger
                .push_internal(Internal::Trailer, |out| self.receipts.encode_trailer(trailer, out));
        }
    }

    /// Asks that the replicas confirm the write just sent.
    #[inline]
    pub fn require_acknowledgement(&mut self) {
        let Link { acknowledgements, ledger, usage, .. } = self.link;
        acknowledgements.note_write();
        // On a private link it follows at once, before a MULTI can come between.
        if !matches!(usage, Usage::Shared(_)) {
            acknowledgements.send_wait(ledger, self.settings);
        }
    }

    /// `flushes` counts the `SCRIPT FLUSH` commands that have passed, on any link.
    pub fn has_script(&mut self, digest: &Digest, flushes: u64) -> bool {
        if std::mem::replace(&mut self.link.script_flushes, flushes) != flushes {
            self.link.scripts.clear();
        }
        self.link.scripts.contains(digest)
    }

    pub fn load_script(&mut self, digest: Digest, body: &[u8]) {
        if self.link.scripts.len() >= MOST_SCRIPTS {
            self.link.scripts.clear();
        }
        self.link.scripts.insert(digest);
        let load = resp::command(&[b"SCRIPT".as_slice(), b"LOAD", body]);
        self.send_fenced(
            Owner::Internal(Internal::Ignored),
            &load,
            Shape { is_fenced: true, ..Shape::PLAIN },
        );
    }
}
