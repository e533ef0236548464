//! A transaction that arrives in pieces.
//!
//! The server must judge each step as it comes, so the transaction is open on a private link. All
//! the steps that have arrived go as one batch, and one batch is in flight at a time. Nothing runs
//! before `EXEC`, so a batch that finds itself on another link simply takes the earlier steps along.

use foldhash::HashSet;

use super::steps::Steps;
use super::{ABORTED, Purpose, QUEUED, step_at, whole};
use crate::backend::{Claim, Digest, LinkId};
use crate::command::{ClientCommand, Command, Effect, Kind, Spread};
use crate::frontend::call::{KeyCount, LARGE_REQUEST, Lane, Route, Script, Target, slot_of};
use crate::frontend::client::{ReplyMode, Slot};
use crate::frontend::context::Queue;
use crate::frontend::failure::{self, Failure, Hold, Limit, Stall};
use crate::frontend::features::{self, Port, Sending, Taking, screen, scripts};
use crate::resp::{self, Request};

/// So many links that are lost before they have the batch mean that the next would be too.
const MOST_OPENINGS: u8 = 8;

/// Where the server's side of the transaction is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    Nowhere,
    /// `MULTI` is in flight. Were it refused, steps sent behind it would run one by one.
    Opening(LinkId),
    /// The server has had the first `steps`.
    Open {
        link: LinkId,
        steps: usize,
    },
    /// A batch that starts with step `first` is in flight, or has been refused.
    Unsure {
        link: LinkId,
        first: usize,
    },
}

/// The requests whose replies the client is waiting for.
#[derive(Debug)]
pub struct Batch {
    pub slot: Slot,
    /// The index of its first step.
    first: usize,
    /// The `EXEC` that ends it.
    pub exec: Option<Vec<u8>>,
}

#[derive(Debug)]
pub struct Open {
    steps: Steps,
    /// What all the steps amount to.
    route: Route,
    place: Place,
    batch: Option<Batch>,
    /// The reply to `EXEC`, once that must not be sent.
    abort: Option<Failure>,
    /// No server is asked any more.
    is_offline: bool,
    /// The scripts that have been loaded for its steps.
    scripts: HashSet<Digest>,
    /// How often it has been opened since a batch was last answered.
    openings: u8,
}

impl Open {
    pub fn new(target: Target) -> Self {
        let route = Route { target, is_replicated: true, ..Route::internal(Lane::Private) };
        Self {
            steps: Steps::default(),
            route,
            place: Place::Nowhere,
            batch: None,
            abort: None,
            is_offline: false,
            scripts: HashSet::default(),
            openings: 0,
        }
    }

    pub fn steps(&self) -> &Steps {
        &self.steps
    }

    pub fn abort(&self) -> Option<&Failure> {
        self.abort.as_ref()
    }

    pub fn link(&self) -> Option<LinkId> {
        match self.place {
            Place::Nowhere => None,
            Place::Opening(link) | Place::Open { link, .. } | Place::Unsure { link, .. } => {
                Some(link)
            }
        }
    }

    pub fn lose_link(&mut self, link: LinkId) {
        if self.link() == Some(link) {
            self.place = Place::Nowhere;
        }
    }

    /// From here on steps are answered without a server, and `EXEC` with `failure`.
    pub fn go_offline(&mut self, failure: Failure) {
        self.abort.get_or_insert(failure);
        self.is_offline = true;
    }

    /// Takes a step, with those that follow it. Returns the length of the latter.
    pub fn queue(&mut self, port: &mut Port<'_>, taking: Taking<'_>) -> Result<usize, Stall> {
        let first = self.steps.len();
        let (mut next, mut taken, mut exec) = ((taking.request, taking.command), 0, None);
        loop {
            let (request, command) = next;
            if command.kind == Kind::Exec {
                exec = Some(request.bytes().to_vec());
                break;
            }
            self.add(port, request, command).inspect_err(|failure| {
                port.counters().write_rejected(failure);
                self.abort.get_or_insert(ABORTED);
            })?;
            let has_room = taken < LARGE_REQUEST && port.reply_mode() == ReplyMode::On;
            let following = step_at(port, &taking.following[taken..]).filter(|_| has_room);
            match following.filter(|&(request, command)| self.may_follow(port, request, command)) {
                Some(step) => (next, taken) = (step, taken + step.0.bytes().len()),
                None => break,
            }
            port.counters().commands(next.1.id, std::time::Duration::ZERO, 1);
        }
        let batch = self.batch.insert(Batch { slot: port.reserve_alone(), first, exec });
        if self.is_offline {
            debug_assert!(batch.exec.is_none());
            self.answer_offline(port);
            return Ok(taken);
        }
        // Queuing runs nothing; it is EXEC that the gate holds and that is in doubt.
        let queuing = Route { target: self.route.target, ..Route::internal(Lane::Private) };
        let route = if batch.exec.is_some() { self.route } else { queuing };
        port.submit(
            features::Purpose::Transaction(Purpose::Batch),
            route,
            resp::command(&["EXEC"]),
        );
        Ok(taken)
    }

    fn may_follow(&self, port: &Port<'_>, request: Request<'_>, command: Command) -> bool {
        match command.kind {
            Kind::Exec => self.abort.is_none(),
            Kind::Discard | Kind::Reset | Kind::Quit | Kind::Http => false,
            _ => self.check(port, request, command).is_ok(),
        }
    }

    /// Returns whether the step is a script that must take its read-only form.
    fn check(
        &self,
        port: &Port<'_>,
        request: Request<'_>,
        command: Command,
    ) -> Result<bool, Failure> {
        use ClientCommand::{GetName, Id, Info, SetInfo, SetName};
        screen::check(port, request, command)?;
        let changes_connection = match command.kind {
            Kind::Client(subcommand) => {
                !matches!(subcommand, GetName | Id | Info | SetInfo | SetName)
            }
            Kind::Auth
            | Kind::Hello
            | Kind::Monitor
            | Kind::Subscribe(_)
            | Kind::Unsubscribe(_) => true,
            _ => false,
        };
        if changes_connection {
            let name = port.catalog().name(command.id);
            return Err(Failure::error(&format!(
                "ERR '{name}' cannot be used inside MULTI through the proxy"
            )));
        }
        let slot = port.catalog().keys(command, request).next().map(slot_of);
        let target =
            slot.filter(|_| port.fleet().is_clustered()).map_or(self.route.target, Target::Slot);
        match command.effect.may_write() && port.fleet().refuses_writes(target) {
            true if command.effect == Effect::Script && port.catalog().has("eval_ro") => Ok(true),
            true => Err(port.fleet().write_refusal()),
            false => Ok(false),
        }
    }

    fn add(
        &mut self,
        port: &mut Port<'_>,
        request: Request<'_>,
        command: Command,
    ) -> Result<(), Failure> {
        let is_read_only = self.check(port, request, command)?;
        if port.fleet().is_clustered() {
            self.aim(port, request, command);
        }
        let effect = if is_read_only { Effect::Read } else { command.effect };
        self.route.include(&Route { effect, ..Route::of(command, Lane::Private) });
        self.steps.push(request, command, is_read_only);
        scripts::remember(port, request, command.kind);
        // Nothing can go ahead of a step on its own link, so its script is loaded over another.
        let digest =
            scripts::digest_called(request).filter(|digest| !self.scripts.contains(digest));
        let body = digest.and_then(|digest| port.group().scripts.get(&digest));
        self.scripts.extend(digest.filter(|_| body.is_some()));
        if let Some(body) = body.filter(|_| self.place != Place::Nowhere && !self.is_offline) {
            let mut route = Route { target: self.route.target, ..Route::internal(Lane::Shared) };
            route.shape.is_fenced = true;
            port.submit(
                features::Purpose::Ignored,
                route,
                resp::command(&[b"SCRIPT".as_slice(), b"LOAD", &body]),
            );
        }
        Ok(())
    }

    /// Holds the transaction to one slot.
    fn aim(&mut self, port: &Port<'_>, request: Request<'_>, command: Command) {
        let mut strays =
            matches!(command.spread, Spread::Everywhere(_) | Spread::EveryNode | Spread::Scan);
        for slot in port.catalog().keys(command, request).map(slot_of) {
            if self.route.target == Target::Any {
                (self.route.target, self.route.keys) = (Target::Slot(slot), KeyCount::Unlisted);
            }
            strays |= self.route.target != Target::Slot(slot);
        }
        if strays {
            self.go_offline(failure::CROSS_SLOT);
        }
    }

    /// The client's own `MULTI`, or one of ours, is about to be sent on `link`.
    pub fn open_on(&mut self, port: &mut Port<'_>, link: LinkId) {
        self.place = Place::Opening(link);
        port.links().claim(link, Claim::Transaction);
    }

    /// Takes the reply to `MULTI`. Returns whether the transaction is open.
    pub fn note_opened(&mut self, port: &mut Port<'_>, reply: &[u8]) -> bool {
        let Place::Opening(link) = self.place else { return !resp::is_error(reply) };
        if resp::is_error(reply) {
            port.links().release(link, Claim::Transaction);
        }
        self.place =
            if resp::is_error(reply) { Place::Nowhere } else { Place::Open { link, steps: 0 } };
        !resp::is_error(reply)
    }

    /// What to send for the batch on its link. `is_watched` if an `EXEC` there would be sound.
    pub fn prepare(
        &mut self,
        port: &mut Port<'_>,
        sending: Sending<'_>,
        is_watched: bool,
    ) -> Result<Vec<u8>, Stall> {
        let link = sending.link;
        let first = match self.place {
            _ if self.is_offline => return Err(self.abort.clone().unwrap_or(ABORTED).into()),
            Place::Open { link: open, steps } if open == link => steps,
            Place::Opening(_) => return Err(Stall::Busy),
            Place::Open { link: stale, .. } | Place::Unsure { link: stale, .. } => {
                self.place = Place::Nowhere;
                port.links().close(stale);
                port.wake(Queue::Unfinished);
                return Err(Stall::Busy);
            }
            Place::Nowhere
                if self.openings > MOST_OPENINGS.saturating_add(sending.route.history.setbacks) =>
            {
                return Err(Failure::NotRun(Hold::Refused, Limit::Time).into());
            }
            Place::Nowhere => {
                self.openings = self.openings.saturating_add(1);
                if self.route.script != Script::None {
                    port.links().load_scripts(link, self.steps.requests_from(0));
                }
                port.links().try_receipts(link);
                if sending.is_asking {
                    port.links().send_ignored(link, &resp::command(&["ASKING"]));
                }
                self.open_on(port, link);
                port.links().send(
                    link,
                    features::Purpose::Transaction(Purpose::Reopen),
                    &resp::command(&["MULTI"]),
                );
                return Err(Stall::Busy);
            }
        };
        let exec = self.batch.as_ref().and_then(|batch| batch.exec.as_deref());
        if exec.is_some() && !is_watched {
            return Err(Failure::WatchBroken.into());
        }
        if exec.is_some() && self.steps.change_link() {
            port.links().spoil(link);
        }
        let needs_receipt =
            exec.is_some() && self.route.is_replicated && self.route.effect != Effect::Read;
        self.steps
            .note_receipt((needs_receipt && port.links().queue_receipt(link)).then_some(first));
        self.place = Place::Unsure { link, first };
        sending.route.shape.frames = (self.steps.len() - first) as u32 + u32::from(exec.is_some());
        Ok([self.steps.requests_from(first), exec.unwrap_or_default()].concat())
    }

    /// Takes the server's replies. Returns the batch, the replies to its steps, and that to its `EXEC`.
    pub fn note_replies<'a>(&mut self, replies: &'a [u8]) -> Option<(Batch, &'a [u8], &'a [u8])> {
        let batch = self.batch.take()?;
        let Place::Unsure { link, first } = self.place else {
            debug_assert!(false, "replies come only from the link that has the batch");
            return Some((batch, &[], replies));
        };
        (self.place, self.openings) = (Place::Open { link, steps: self.steps.len() }, 0);
        let (mut start, mut end) = (0, 0);
        for (index, reply) in (first..self.steps.len()).zip(resp::frames_of(replies)) {
            if !self.steps.note_reply(index, reply) {
                // The server would abort too, but must not be given the chance to forget.
                self.abort.get_or_insert(ABORTED);
            }
            end += reply.len();
            if index < batch.first {
                start = end;
            }
        }
        Some((batch, &replies[start..end], &replies[end..]))
    }

    /// Answers the batch without a server. Returns true if it had an `EXEC`, which got `failure`.
    pub fn fail_batch(&mut self, port: &mut Port<'_>, failure: Failure) -> bool {
        let Some(batch) = self.batch.take_if(|batch| batch.exec.is_some()) else {
            self.go_offline(failure);
            self.answer_offline(port);
            return false;
        };
        let queued = QUEUED.repeat(self.steps.len() - batch.first);
        port.fail_after(batch.slot, &queued, &whole::at_exec(failure, port.protocol()));
        true
    }

    fn answer_offline(&mut self, port: &mut Port<'_>) {
        if let Some(batch) = self.batch.take() {
            port.complete(batch.slot, &QUEUED.repeat(self.steps.len() - batch.first));
        }
    }

    /// The link on which the transaction is open and at rest.
    pub fn resting_link(&self) -> Option<LinkId> {
        if let Place::Open { link, .. } = self.place { Some(link) } else { None }
    }
}
