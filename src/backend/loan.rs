//! The guard through which a client holds a private link.

use std::cell::RefCell;
use std::rc::Rc;

use super::LinkId;

/// State that a client keeps on the server's side of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    Watch,
    Transaction,
    Tracking,
    /// It receives messages or invalidations, and carries none of the client's own requests.
    Feed,
    /// A module's, or a command's that we do not know, which later requests may need.
    Pinned,
}

/// Links whose loans were dropped, for the backend to close.
pub(super) type Dropped = Rc<RefCell<Vec<LinkId>>>;

/// A link goes back to its pool only if its loan is given back clean: with no claim left, and not
/// spoilt. On every other path, a plain drop included, the link is closed.
#[derive(Debug)]
#[must_use]
pub struct Loan {
    link: LinkId,
    claims: u8,
    is_spoilt: bool,
    /// `None` once it has been given back.
    dropped: Option<Dropped>,
}

impl Loan {
    pub(super) fn new(link: LinkId, dropped: &Dropped) -> Self {
        Self { link, claims: 0, is_spoilt: false, dropped: Some(Rc::clone(dropped)) }
    }

    #[inline]
    pub fn link(&self) -> LinkId {
        self.link
    }

    pub fn claim(&mut self, claim: Claim) {
        self.claims |= 1 << claim as u8;
    }

    /// The server is known to have let go of that state.
    pub fn release(&mut self, claim: Claim) {
        self.claims &= !(1 << claim as u8);
    }

    pub fn has(&self, claim: Claim) -> bool {
        self.claims & (1 << claim as u8) != 0
    }

    pub fn is_claimed(&self) -> bool {
        self.claims != 0
    }

    /// The link may hold state that nobody can undo.
    pub fn spoil(&mut self) {
        self.is_spoilt = true;
    }

    /// The link, if it is fit for another client.
    pub(super) fn into_clean_link(mut self) -> Option<LinkId> {
        if self.is_claimed() || self.is_spoilt {
            return None;
        }
        self.dropped = None;
        Some(self.link)
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        if let Some(dropped) = &self.dropped {
            dropped.borrow_mut().push(self.link);
        }
    }
}
