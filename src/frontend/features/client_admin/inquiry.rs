//! `CLIENT LIST`, `KILL` and `UNBLOCK`, which speak of the proxy's clients on every worker.
//!
//! The server is first asked the same about a client that cannot exist, so that its ACL decides.

use std::sync::{Arc, Mutex, PoisonError};

use super::describe::{Summary, describe};
use super::question::{Action, Question};
use crate::command::ClientCommand;
use crate::frontend::call::{Lane, Route};
use crate::frontend::client::{Phase, Slot};
use crate::frontend::failure::{Failure, Outcome, Stall};
use crate::frontend::features::{Port, Purpose};
use crate::frontend::worker::{Group, Notice};
use crate::resp::{self, Request};

/// A client that waits for the server's permission, and then for the workers' answer.
#[derive(Debug)]
pub struct Asking {
    slot: Slot,
    /// `None` once it is on its way round.
    question: Option<Question>,
}

impl Asking {
    pub fn begin(
        port: &mut Port<'_>,
        request: Request<'_>,
        subcommand: ClientCommand,
    ) -> Result<Box<Self>, Stall> {
        port.require_idle()?;
        let question = Question::parse(request, subcommand)?;
        port.submit(Purpose::Permission, Route::internal(Lane::Shared), question.rehearsal());
        Ok(Box::new(Self { slot: port.reserve_alone(), question: Some(question) }))
    }

    pub fn conclude(this: &mut Option<Box<Self>>, port: &mut Port<'_>, outcome: Outcome<'_>) {
        let is_allowed = matches!(outcome, Outcome::Reply(reply) if !resp::is_error(reply));
        if let Some(question) =
            this.as_mut().and_then(|asking| asking.question.take()).filter(|_| is_allowed)
        {
            let (group, asker, protocol) =
                (Arc::clone(port.group()), port.identity().id, port.protocol());
            port.group().circulate(Inquiry {
                question,
                group,
                asker,
                protocol,
                found: Mutex::default(),
            });
        } else if let Some(asking) = this.take() {
            port.conclude(asking.slot, outcome);
        }
    }

    pub fn answer(self, port: &mut Port<'_>, reply: &[u8]) {
        port.complete(self.slot, reply);
    }
}

/// A question on its way round the workers. The last to drop it sends the asker its answer.
#[derive(Debug)]
pub struct Inquiry {
    question: Question,
    group: Arc<Group>,
    asker: u64,
    protocol: resp::Protocol,
    /// Each client that it applied to, with its line if it is listed.
    found: Mutex<Vec<(u64, String)>>,
}

impl Inquiry {
    pub fn group(&self) -> &Arc<Group> {
        &self.group
    }

    /// Applies it to one client, if that is meant.
    pub(in crate::frontend::features) fn apply(
        &self,
        port: &mut Port<'_>,
        summary: Summary,
        unblock: impl FnOnce(&mut Port<'_>, Failure) -> bool,
    ) {
        const UNBLOCKED: Failure =
            Failure::text(b"-UNBLOCKED client unblocked via CLIENT UNBLOCK\r\n");
        let id = port.identity().id;
        if port.connection().phase() == Phase::Closing
            || !self.question.applies_to(port, summary, id == self.asker)
        {
            return;
        }
        let mut line = String::new();
        match self.question.action() {
            Action::List => line = describe(port, summary),
            Action::Kill | Action::KillOne if id == self.asker => port.finish(),
            Action::Kill | Action::KillOne => port.disconnect(),
            Action::Unblock { with_error } => {
                if !unblock(port, if with_error { UNBLOCKED } else { Failure::TimedOut }) {
                    return;
                }
            }
        }
        self.found.lock().unwrap_or_else(PoisonError::into_inner).push((id, line));
    }
}

impl Drop for Inquiry {
    fn drop(&mut self) {
        let found = self.found.get_mut().unwrap_or_else(PoisonError::into_inner);
        found.sort_unstable();
        let mut reply = Vec::new();
        match self.question.action() {
            Action::List => {
                let lines: String = found.iter().map(|(_, line)| line.as_str()).collect();
                self.protocol.put_text(&mut reply, lines.as_bytes());
            }
            Action::KillOne if found.is_empty() => {
                resp::put_error(&mut reply, "ERR No such client")
            }
            Action::KillOne => reply.extend_from_slice(resp::OK),
            Action::Kill | Action::Unblock { .. } => resp::put_integer(&mut reply, found.len()),
        }
        self.group.notify(self.asker, Notice::Answer(reply));
    }
}
