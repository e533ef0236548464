//! What one client connection remembers. An idle client owns no buffers.
//!
//! Each part keeps its own rules, behind private fields. The relay works with the parts. A feature
//! never sees them, only a port.

mod arrivals;
mod connection;
mod habits;
mod identity;
mod loans;
mod login;
mod pipeline;
mod written;

pub use self::connection::{Connection, Departure, GIVING_UP, Phase};
pub use self::habits::{Habits, MEMORY};
pub use self::identity::{Identity, Names, Peer};
pub use self::loans::Loans;
pub use self::login::Login;
pub use self::pipeline::{Lost, Pipeline, ReplyMode, Returned, Slot, Ticket, Unsent};
pub use self::written::Written;
use super::context::{Context, Queue, Queued};
use super::features::{Features, Port};
use crate::backend::{ClientId, LinkId};
use crate::command::CommandId;
use crate::net::Stream;

pub struct Client {
    pub core: Core,
    pub features: Features,
}

/// What every client has, whatever commands it uses.
pub struct Core {
    pub id: ClientId,
    pub connection: Connection,
    pub pipeline: Pipeline,
    pub login: Login,
    pub loans: Loans,
    pub written: Written,
    pub habits: Habits,
    pub queued: Queued,
    /// The request that is being taken, or else the last one.
    pub command: CommandId,
    /// Links that are not read until it catches up.
    pub paused_links: Vec<LinkId>,
    pub identity: Box<Identity>,
}

impl Client {
    pub fn new(id: ClientId, stream: Stream, login: Login, identity: Identity) -> Self {
        let core = Core {
            id,
            connection: Connection::new(stream, identity.connected),
            pipeline: Pipeline::new(id),
            login,
            loans: Loans::default(),
            written: Written::default(),
            habits: Habits::default(),
            queued: Queued::default(),
            command: CommandId::default(),
            paused_links: Vec::new(),
            identity: Box::new(identity),
        };
        Self { core, features: Features::default() }
    }

    #[inline]
    pub fn split<'a>(&'a mut self, cx: &'a mut Context) -> (&'a mut Features, Port<'a>) {
        (&mut self.features, Port::new(&mut self.core, cx))
    }

    /// Whether it has anything to do beyond sending its output.
    #[inline]
    pub fn has_work(&self) -> bool {
        let (core, stream) = (&self.core, self.core.connection.stream());
        !core.connection.input().is_empty()
            || !core.pipeline.is_calm()
            || !core.loans.is_empty()
            || stream.is_readable()
            || stream.has_hung_up()
            || self.features.needs_polling()
    }
}

impl Core {
    #[inline]
    pub fn port<'a>(&'a mut self, cx: &'a mut Context) -> Port<'a> {
        Port::new(self, cx)
    }

    #[inline]
    pub fn enqueue(&mut self, queue: Queue, cx: &mut Context) {
        cx.queues.add(queue, self.id, &mut self.queued);
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        self.connection.phase() == Phase::Closing
    }

    #[inline]
    pub fn has_unsent_output(&self) -> bool {
        !self.pipeline.output().is_empty() || self.connection.stream().has_unsent_records()
    }
}
