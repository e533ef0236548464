//! The steps of an open transaction, kept so that they can be played again on another link.

use super::QUEUED;
use crate::backend::Options;
use crate::command::{ClientCommand, Command, Kind};
use crate::frontend::features::client_admin::{self, Summary};
use crate::frontend::features::{Port, scripts};
use crate::resp::{self, Request, parse_integer};

/// What we must do once a step has run.
#[derive(Debug)]
enum Sequel {
    Nothing,
    /// It speaks of the client's connection, so a stand-in was queued and we make the reply.
    AboutClient(ClientCommand, Vec<u8>),
    Select(i64),
    FlushScripts,
    /// A script that was sent in its read-only form.
    ReadOnlyScript,
}

#[derive(Debug)]
struct Step {
    end: usize,
    sequel: Sequel,
    /// An error in reply to it does not make the server abort.
    is_harmless: bool,
    /// The server queued it, so it has an element in the reply to `EXEC`.
    is_queued: bool,
}

#[derive(Debug, Default)]
pub struct Steps {
    steps: Vec<Step>,
    bytes: Vec<u8>,
    changes_link: bool,
    /// The index of the step ahead of which a receipt of ours was queued.
    receipt_at: Option<usize>,
}

impl Steps {
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + self.steps.len() * size_of::<Step>()
    }

    /// Whether running them leaves a link unfit for another client.
    pub fn change_link(&self) -> bool {
        self.changes_link
    }

    pub fn select(&self) -> bool {
        self.steps.iter().any(|step| matches!(step.sequel, Sequel::Select(_)))
    }

    pub fn push(&mut self, request: Request<'_>, command: Command, is_read_only: bool) {
        let (sequel, stand_in) = match command.kind {
            _ if is_read_only => (Sequel::ReadOnlyScript, Some(scripts::read_only_form(request))),
            Kind::Client(subcommand) => (
                Sequel::AboutClient(subcommand, request.bytes().to_vec()),
                Some(resp::command(&["CLIENT", "ID"])),
            ),
            Kind::Select => (
                Sequel::Select(request.argument(1).and_then(parse_integer).unwrap_or_default()),
                None,
            ),
            Kind::ScriptFlush => (Sequel::FlushScripts, None),
            _ => (Sequel::Nothing, None),
        };
        self.changes_link |= matches!(command.kind, Kind::Select | Kind::Foreign | Kind::Stateful);
        self.bytes.extend_from_slice(stand_in.as_deref().unwrap_or(request.bytes()));
        let is_harmless = matches!(command.kind, Kind::Multi | Kind::Watch);
        self.steps.push(Step { end: self.bytes.len(), sequel, is_harmless, is_queued: false });
    }

    /// The requests of the steps from index `first` on.
    pub fn requests_from(&self, first: usize) -> &[u8] {
        &self.bytes[first.checked_sub(1).map_or(0, |before| self.steps[before].end)..]
    }

    pub fn note_receipt(&mut self, index: Option<usize>) {
        self.receipt_at = index;
    }

    /// Takes the server's reply to a step. Returns false if that aborts the transaction.
    pub fn note_reply(&mut self, index: usize, reply: &[u8]) -> bool {
        let step = &mut self.steps[index];
        step.is_queued = reply == QUEUED;
        step.is_queued || step.is_harmless
    }

    /// Does our part of the steps that have run. Returns the reply to `EXEC`, if it has changed.
    pub fn apply(&self, port: &mut Port<'_>, reply: &[u8], summary: Summary) -> Option<Vec<u8>> {
        let has_sequels = self.steps.iter().any(|step| !matches!(step.sequel, Sequel::Nothing));
        if !(has_sequels || self.receipt_at.is_some())
            || !reply.starts_with(b"*")
            || resp::is_null(reply)
        {
            return None;
        }
        let queued = self.steps.iter().filter(|step| step.is_queued);
        let ours = self
            .receipt_at
            .map(|index| self.steps[..index].iter().filter(|step| step.is_queued).count());
        let theirs = resp::elements_of(reply).enumerate().filter(|&(index, _)| Some(index) != ours);
        let results = queued.zip(theirs.map(|(_, result)| result)).map(|(step, result)| {
            step.sequel.apply(port, result, summary).unwrap_or_else(|| result.to_vec())
        });
        Some(resp::array(&results.collect::<Vec<_>>()))
    }
}

impl Sequel {
    fn apply(&self, port: &mut Port<'_>, result: &[u8], summary: Summary) -> Option<Vec<u8>> {
        match self {
            Self::ReadOnlyScript => return scripts::refusal(port, result),
            _ if resp::is_error(result) => {}
            Self::AboutClient(subcommand, request) => {
                let summary = Summary { queued: None, ..summary };
                let reply =
                    client_admin::about_myself(port, Request::new(request), *subcommand, summary);
                return Some(
                    reply.unwrap_or_else(|failure| failure.reply(port.protocol()).into_owned()),
                );
            }
            &Self::Select(database) => {
                let profile =
                    port.profile().with_options(Options { database, ..port.profile().options });
                let membership = port.join(&profile);
                port.links().adopt(membership);
            }
            Self::FlushScripts => port.group().scripts.clear(),
            Self::Nothing => {}
        }
        None
    }
}
