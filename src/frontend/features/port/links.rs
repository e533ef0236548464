//! A client's private links, for the features that keep state on a server.

use std::time::Instant;

use super::Fleet;
use crate::backend::{
    Claim, Fate, Link, LinkId, Loan, Loss, Membership, NodeId, Outbound, PoolId, Shape, Unavailable,
};
use crate::frontend::call::{Lane, Path, ReplyOwner, Route};
use crate::frontend::client::{Core, Ticket};
use crate::frontend::context::Context;
use crate::frontend::failure::{Failure, Hold, Stall};
use crate::frontend::features::Purpose;
use crate::frontend::features::scripts;
use crate::resp::Request;

pub struct LinkPort<'a> {
    core: &'a mut Core,
    cx: &'a mut Context,
}

impl<'a> LinkPort<'a> {
    pub(super) fn new(core: &'a mut Core, cx: &'a mut Context) -> Self {
        Self { core, cx }
    }

    /// The link to `node` that carries the client's own requests under `pool`.
    pub fn private(&mut self, pool: PoolId, node: NodeId, since: Instant) -> Result<LinkId, Stall> {
        let mut found = self.core.loans.find(&self.cx.backend, pool, node);
        if found.and_then(|link| self.get(link)).is_some_and(Link::owes_only_trailer) {
            self.core.loans.return_unused(&mut self.cx.backend);
            found = self.core.loans.find(&self.cx.backend, pool, node);
        }
        match found {
            Some(link) => Ok(link),
            None => self.borrow(pool, node, false, since).map(|loan| self.core.loans.add(loan)),
        }
    }

    /// A link that only receives messages.
    pub fn feed(&mut self, pool: PoolId, node: NodeId, since: Instant) -> Result<LinkId, Stall> {
        let mut loan = self.borrow(pool, node, true, since)?;
        loan.claim(Claim::Feed);
        Ok(self.core.loans.add(loan))
    }

    fn borrow(
        &mut self,
        pool: PoolId,
        node: NodeId,
        is_feed: bool,
        since: Instant,
    ) -> Result<Loan, Stall> {
        let loan = self.cx.backend.links().borrow((pool, node), self.core.id, is_feed, since);
        loan.map_err(|unavailable| self.without_link(unavailable, since))
    }

    #[cold]
    pub fn without_link(&mut self, unavailable: Unavailable, since: Instant) -> Stall {
        match unavailable {
            Unavailable::NotYet => {
                Fleet::new(self.core, &self.cx.backend).hold(Hold::Connecting, since)
            }
            Unavailable::Overdue => Stall::Soon,
            Unavailable::Rejected(rejection) => {
                // Its password has changed or its user is gone. It must connect and log in again.
                if rejection.is_final() && self.core.login.candidate().is_none() {
                    self.core.port(self.cx).finish();
                }
                Failure::from_server(&rejection.error).into()
            }
        }
    }

    /// One of the client's links, unless it has closed.
    pub fn get(&self, link: LinkId) -> Option<&Link<Ticket>> {
        self.cx.backend.link(self.core.loans.get(link)?.link())
    }

    pub fn has_claim(&self, link: LinkId, claim: Claim) -> bool {
        self.core.loans.get(link).is_some_and(|loan| loan.has(claim))
    }

    /// The link holds state of the client's, and stays with it.
    pub fn claim(&mut self, link: LinkId, claim: Claim) {
        self.core.loans.get_mut(link).into_iter().for_each(|loan| loan.claim(claim));
    }

    /// The server has let go of that state.
    pub fn release(&mut self, link: LinkId, claim: Claim) {
        self.core.loans.get_mut(link).into_iter().for_each(|loan| loan.release(claim));
    }

    /// The link may hold state that nobody can undo, so no other client may have it.
    pub fn spoil(&mut self, link: LinkId) {
        self.core.loans.get_mut(link).into_iter().for_each(Loan::spoil);
    }

    /// Every feature is told when the link has closed, and its unanswered calls come back.
    pub fn close(&mut self, link: LinkId) {
        if let Some(mut loan) = self.core.loans.remove(link) {
            loan.spoil();
            self.cx.backend.links().give_back(loan);
        }
    }

    pub fn close_all(&mut self) {
        self.core.loans.return_unused(&mut self.cx.backend);
        let links: Vec<LinkId> = self.core.loans.iter().map(Loan::link).collect();
        links.into_iter().for_each(|link| self.close(link));
    }

    /// Ends whatever is blocked on the client's links. Closing only our half lets a reply that is
    /// already on its way arrive, so no element is popped and then lost.
    pub fn hang_up_blocked(&mut self) {
        for loan in self.core.loans.iter().filter(|loan| !loan.has(Claim::Feed)) {
            if self.cx.backend.link(loan.link()).is_some_and(Link::is_blocked) {
                self.cx.backend.links().hang_up(loan);
            }
        }
    }

    /// Sends a command of our own on one of the client's links. If the link closes first, the
    /// purpose gets a failure: the command is never sent again.
    pub fn send(&mut self, link: LinkId, purpose: Purpose, request: &[u8]) {
        debug_assert!(self.get(link).is_some());
        let call =
            self.core.pipeline.call(ReplyOwner::Feature(purpose), Route::internal(Lane::Bound));
        let ticket = self.core.pipeline.issue_ticket(
            call,
            request.len(),
            Path::new(self.cx.backend.topology().version(), None),
        );
        self.outbound(link).send(ticket, request, Shape::PLAIN);
    }

    /// The same, whatever comes of it.
    pub fn send_ignored(&mut self, link: LinkId, request: &[u8]) {
        self.outbound(link).send_ignored(request);
    }

    /// Loads the scripts that `requests` call by digest, unless the link has done so before. Waiting
    /// for `NOSCRIPT` would let the requests behind one in a pipeline run first.
    ///
    /// Returns whether the last of them is known.
    pub fn load_scripts(&mut self, link: LinkId, requests: &[u8]) -> bool {
        let (mut outbound, mut is_known) = (self.cx.backend.outbound(link), false);
        for digest in Request::each(requests).filter_map(scripts::digest_called) {
            is_known = outbound.has_script(&digest, self.cx.group.scripts.flushes());
            if !is_known && let Some(body) = self.cx.group.scripts.get(&digest) {
                outbound.load_script(digest, &body);
                is_known = true;
            }
        }
        is_known
    }

    pub fn try_receipts(&mut self, link: LinkId) {
        self.outbound(link).try_receipts();
    }

    /// Returns whether a receipt has been made a step of the transaction that is open on `link`.
    pub fn queue_receipt(&mut self, link: LinkId) -> bool {
        self.outbound(link).queue_receipt()
    }

    fn outbound(&mut self, link: LinkId) -> Outbound<'_, Ticket> {
        self.cx.backend.outbound(link)
    }

    pub fn fate(&mut self, loss: &Loss) -> Fate {
        self.cx.backend.fate(loss)
    }

    /// Gives the client a new profile, and with it the links that hold its state.
    pub fn adopt(&mut self, membership: Membership) {
        let pool = membership.pool();
        self.core.loans.return_unused(&mut self.cx.backend);
        let old = self.core.login.change(membership).pool();
        for loan in
            self.core.loans.iter().filter(|loan| loan.is_claimed() && !loan.has(Claim::Feed))
        {
            if old != pool {
                self.cx.backend.links().move_to_pool(loan, pool);
            }
        }
    }
}
