//! The private links that a client has borrowed. Each goes back as soon as it holds nothing of the
//! client's.

use super::Ticket;
use crate::backend::{Backend, Claim, Link, LinkId, Loan, NodeId, PoolId};

#[derive(Debug, Default)]
pub struct Loans(Vec<Loan>);

impl Loans {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, loan: Loan) -> LinkId {
        let link = loan.link();
        self.0.push(loan);
        link
    }

    pub fn get(&self, link: LinkId) -> Option<&Loan> {
        self.0.iter().find(|loan| loan.link() == link)
    }

    pub fn get_mut(&mut self, link: LinkId) -> Option<&mut Loan> {
        self.0.iter_mut().find(|loan| loan.link() == link)
    }

    pub fn remove(&mut self, link: LinkId) -> Option<Loan> {
        let index = self.0.iter().position(|loan| loan.link() == link)?;
        Some(self.0.swap_remove(index))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Loan> {
        self.0.iter()
    }

    #[inline]
    pub fn has_claim(&self, claim: Claim) -> bool {
        self.0.iter().any(|loan| loan.has(claim))
    }

    /// The link to `node` that carries the client's own requests under `pool`.
    pub fn find(&self, backend: &Backend<Ticket>, pool: PoolId, node: NodeId) -> Option<LinkId> {
        let candidates = self.0.iter().filter(|loan| !loan.has(Claim::Feed)).map(Loan::link);
        candidates.into_iter().find(|&id| {
            backend.link(id).is_some_and(|link| {
                (link.pool(), link.node()) == (pool, node) && link.is_reusable()
            })
        })
    }

    pub fn return_unused(&mut self, backend: &mut Backend<Ticket>) {
        let is_done = |link: &Link<Ticket>| link.is_quiet() || link.owes_only_trailer();
        let mut index = 0;
        while let Some(loan) = self.0.get(index) {
            if !loan.is_claimed() && backend.link(loan.link()).is_none_or(is_done) {
                backend.links().give_back(self.0.swap_remove(index));
            } else {
                index += 1;
            }
        }
    }
}
