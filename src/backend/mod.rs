//! One worker's connections to one group's nodes.
//!
//! A connection is a [`Link`]. It knows nothing of clients: each request comes with a tag `T`,
//! which is handed back exactly once, with the reply or with the news that none will come.
//!
//! - `links` owns the links, and takes each from connecting to closing.
//! - `relief` replaces a shared link on which one request holds up the rest.
//! - `receipts` proves which writes a new master lacks.

mod arena;
mod link;
mod links;
mod loan;
mod pool;
mod profile;
mod receipts;
mod relief;
mod topology;

use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::Token;

pub use self::arena::{Arena, Id, TOKEN_BITS};
pub use self::link::{Digest, Inbound, Link, Next, Outbound, Reply, Shape, Unanswered};
use self::links::Links;
pub use self::links::{Closed, Event, Unavailable};
pub use self::loan::{Claim, Loan};
pub use self::pool::{Membership, PoolId, Sharing};
pub use self::profile::{Credentials, Duty, Options, Profile};
use self::receipts::Receipts;
pub use self::receipts::{Proof, RECEIPT_CHANNEL, Receipt, Trailer};
use self::relief::Relief;
pub use self::topology::{Fate, Loss, NodeId, Topology};
use crate::config::{GroupKind, GroupSettings, Limits};
use crate::net::{Poller, Readiness};
use crate::routing::{HintKind, Routes};

/// Between two requests that the control plane look at a node whose fate is unknown.
const HINT_PERIOD: Duration = Duration::from_millis(5);

#[derive(Debug)]
pub enum LinkKey {}
pub type LinkId = Id<LinkKey>;

#[derive(Debug)]
pub enum ClientKey {}
/// Whom a link is lent to. The backend only hands it back.
pub type ClientId = Id<ClientKey>;

/// What a poller's token names. The bits above [`Tokens::BITS`] say whose it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Client(usize),
    Link(usize),
    Witness(usize),
    Listener(usize),
}

/// The poller's tokens that belong to one group.
#[derive(Clone, Copy, Debug)]
pub struct Tokens(usize);

impl Tokens {
    pub const BITS: u32 = TOKEN_BITS + 2;

    pub fn of_group(number: usize) -> Self {
        Self(number << Self::BITS)
    }

    pub fn of(self, source: Source) -> Token {
        let (kind, id) = match source {
            Source::Client(id) => (0, id),
            Source::Link(id) => (1, id),
            Source::Witness(id) => (2, id),
            Source::Listener(id) => (3, id),
        };
        Token(self.0 | kind << TOKEN_BITS | id)
    }

    #[inline]
    pub fn source(token: Token) -> Source {
        let id = token.0 & ((1 << TOKEN_BITS) - 1);
        match token.0 >> TOKEN_BITS & 3 {
            0 => Source::Client(id),
            1 => Source::Link(id),
            2 => Source::Witness(id),
            _ => Source::Listener(id),
        }
    }

    fn witness(self, id: usize) -> Token {
        self.of(Source::Witness(id))
    }
}

/// What the backend's parts all read.
#[derive(Debug)]
struct Environment {
    settings: Arc<GroupSettings>,
    limits: Limits,
    poller: Poller,
    tokens: Tokens,
    /// When this turn of the loop began.
    now: Instant,
}

impl Environment {
    #[inline]
    fn is_clustered(&self) -> bool {
        matches!(self.settings.kind, GroupKind::Cluster)
    }
}

pub struct Backend<T> {
    links: Links<T>,
    relief: Relief,
    receipts: Receipts,
    hinted_at: Instant,
}

impl<T> Backend<T> {
    pub fn new(
        settings: Arc<GroupSettings>,
        limits: Limits,
        routes: Routes,
        (poller, tokens): (Poller, Tokens),
        now: Instant,
    ) -> Self {
        let environment = Environment { settings, limits, poller, tokens, now };
        let links = Links::new(environment, Topology::new(routes));
        Self { links, relief: Relief::default(), receipts: Receipts::new(now), hinted_at: now }
    }

    #[inline]
    pub fn now(&self) -> Instant {
        self.links.environment().now
    }

    #[inline]
    pub fn settings(&self) -> &GroupSettings {
        &self.links.environment().settings
    }

    #[inline]
    pub fn limits(&self) -> &Limits {
        &self.links.environment().limits
    }

    #[inline]
    pub fn is_clustered(&self) -> bool {
        self.links.environment().is_clustered()
    }

    #[inline]
    pub fn topology(&self) -> &Topology {
        self.links.topology()
    }

    #[inline]
    pub fn link(&self, id: LinkId) -> Option<&Link<T>> {
        self.links.get(id)
    }

    #[inline]
    pub fn links(&mut self) -> &mut Links<T> {
        &mut self.links
    }

    /// Whether another turn is needed, even if nothing happens.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.links.has_work()
    }

    /// Whether [`Self::tick`] must not wait for the next event.
    #[inline]
    pub fn needs_timer(&self) -> bool {
        self.links.needs_timer() || self.relief.is_at_work()
    }

    /// `id` must have been handed out, or found open, in this turn.
    #[inline]
    pub fn outbound(&mut self, id: LinkId) -> Outbound<'_, T> {
        let (link, settings) = self.links.for_sending(id);
        Outbound::new(link, &mut self.receipts, settings)
    }

    /// What became of the node of a link that closed. While that is unknown, the control plane is
    /// asked to look.
    pub fn fate(&mut self, loss: &Loss) -> Fate {
        let (topology, now) = (self.links.topology(), self.now());
        let fate = topology.fate(loss, now);
        if fate == Fate::Unknown
            && now >= self.hinted_at + HINT_PERIOD
            && topology.knows(loss.node())
        {
            self.hinted_at = now;
            topology.hint(loss.node(), HintKind::Connected);
        }
        fate
    }

    /// For a request that `link` has answered, as if the link had closed instead.
    pub fn loss_of(&self, link: &Link<T>) -> Loss {
        self.topology().loss(link.node(), self.now())
    }

    pub fn prove(&self, receipt: Receipt, loss: &Loss) -> Proof {
        self.receipts.prove(receipt, loss, self.topology(), self.now())
    }

    /// Whether it is too early to say that a [`Trailer`] has not been heard.
    pub fn may_yet_hear_trailers(&self) -> bool {
        self.receipts.is_catching_up(self.topology(), self.now())
    }

    /// A write is in doubt, and may need a proof soon.
    pub fn note_doubt(&mut self) {
        self.receipts.note_upset(self.now());
    }

    pub fn handle_witness(&mut self, token: usize, readiness: Readiness) {
        self.receipts.note(token, readiness);
        self.poll_witnesses();
    }

    /// Takes up the latest routing table.
    pub fn refresh(&mut self) {
        let began = self.topology().generation_began();
        self.links.refresh();
        if self.topology().generation_began() != began {
            self.note_doubt();
            self.poll_witnesses();
        }
    }

    /// Every few milliseconds, while anything happens.
    pub fn tick(&mut self) {
        self.links.check_watched();
        self.relief.review(&mut self.links);
        self.poll_witnesses();
    }

    fn poll_witnesses(&mut self) {
        let environment = self.links.environment();
        if environment.is_clustered() {
            return;
        }
        let Environment { poller, tokens, settings, now, .. } = environment;
        self.receipts.follow(self.links.topology(), self.links.is_in_use(), *now);
        if self.receipts.poll(poller, *tokens, settings, *now) {
            self.links.announce_news();
        }
    }
}
