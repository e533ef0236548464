//! Who a client is to the server: its profile, and whether it has been let in.

use crate::backend::{Membership, Profile};
use crate::frontend::failure::Failure;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Access {
    /// It has not logged in, and whether it must is for the server to say.
    Unknown,
    /// The server said no: this is the reply to its next request.
    Denied(Box<Failure>),
    Granted,
}

#[derive(Debug)]
pub struct Login {
    membership: Membership,
    /// What it becomes if the command in flight succeeds.
    candidate: Option<Membership>,
    access: Access,
    /// Protected mode applies to it, and the server has yet to be found to need a password.
    is_unvetted: bool,
    reads_replicas: bool,
}

impl Login {
    pub fn new(membership: Membership, is_unvetted: bool) -> Self {
        let reads_replicas = membership.profile().reads_replicas;
        Self { membership, candidate: None, access: Access::Unknown, is_unvetted, reads_replicas }
    }

    #[inline]
    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    #[inline]
    pub fn profile(&self) -> &Profile {
        self.membership.profile()
    }

    #[inline]
    pub fn reads_replicas(&self) -> bool {
        self.reads_replicas
    }

    #[inline]
    pub fn is_granted(&self) -> bool {
        matches!(self.access, Access::Granted)
    }

    pub fn is_denied(&self) -> bool {
        matches!(self.access, Access::Denied(_))
    }

    pub fn is_unvetted(&self) -> bool {
        self.is_unvetted
    }

    /// The server needs a password, so protected mode has nothing against the client.
    pub fn note_vetted(&mut self) {
        self.is_unvetted = false;
    }

    pub fn grant(&mut self) {
        debug_assert!(!self.is_unvetted);
        self.access = Access::Granted;
    }

    pub fn deny(&mut self, failure: Failure) {
        self.access = Access::Denied(Box::new(failure));
    }

    /// A denial answers one request. For the next, the server is asked again.
    pub fn take_denial(&mut self) -> Option<Failure> {
        match std::mem::replace(&mut self.access, Access::Unknown) {
            Access::Denied(failure) => Some(*failure),
            access => {
                self.access = access;
                None
            }
        }
    }

    pub fn log_out(&mut self) {
        self.access = Access::Unknown;
    }

    pub fn candidate(&self) -> Option<&Membership> {
        self.candidate.as_ref()
    }

    pub fn propose(&mut self, candidate: Membership) {
        debug_assert!(self.candidate.is_none());
        self.candidate = Some(candidate);
    }

    pub fn take_candidate(&mut self) -> Option<Membership> {
        self.candidate.take()
    }

    /// Returns the membership that it had.
    pub fn change(&mut self, membership: Membership) -> Membership {
        debug_assert_eq!(membership.profile().reads_replicas, self.reads_replicas);
        std::mem::replace(&mut self.membership, membership)
    }
}
