//! What a `CLIENT LIST`, `KILL` or `UNBLOCK` asks for, and of whom.

use std::time::Duration;

use super::describe::{Summary, local_address};
use crate::command::ClientCommand;
use crate::frontend::failure::{self, Failure};
use crate::frontend::features::Port;
use crate::resp::{self, Request, parse_integer};

const NOBODY: &[u8] = b"9223372036854775807";

#[derive(Debug)]
enum Filter {
    Ids(Vec<i64>),
    /// Whether it is subscribed. `None` asks for masters or replicas, which no client is.
    Type(Option<bool>),
    User(Box<[u8]>),
    Name(Box<[u8]>),
    Address(String),
    LocalAddress(String),
    OlderThan(Duration),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    List,
    Kill,
    /// `CLIENT KILL address`, which answers differently.
    KillOne,
    Unblock {
        with_error: bool,
    },
}

#[derive(Debug)]
pub struct Question {
    action: Action,
    filters: Vec<Filter>,
    spares_asker: bool,
}

impl Question {
    pub fn parse(request: Request<'_>, subcommand: ClientCommand) -> Result<Self, Failure> {
        let words: Vec<&[u8]> = request.arguments().skip(2).collect();
        let only = |action: Action, filter: Filter| Self {
            action,
            filters: vec![filter],
            spares_asker: false,
        };
        match (subcommand, &words[..]) {
            (ClientCommand::Kill, [address]) => {
                Ok(only(Action::KillOne, Filter::Address(failure::quoted(address))))
            }
            (ClientCommand::Kill, options) => Self::with_options(Action::Kill, options),
            (ClientCommand::List, options) => Self::with_options(Action::List, options),
            (_, [id] | [id, _]) => {
                let with_error = request.has(3, "error");
                if words.len() == 2 && !with_error && !request.has(3, "timeout") {
                    return Err(Failure::error(
                        "ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR",
                    ));
                }
                let id = parse_integer(id).ok_or(failure::NOT_AN_INTEGER)?;
                Ok(only(Action::Unblock { with_error }, Filter::Ids(vec![id])))
            }
            _ => Err(failure::SYNTAX),
        }
    }

    fn with_options(action: Action, mut words: &[&[u8]]) -> Result<Self, Failure> {
        let mut question =
            Self { action, filters: Vec::new(), spares_asker: action == Action::Kill };
        while let [option, value, rest @ ..] = words {
            let text = failure::quoted(value);
            let mut taken = 2;
            question.filters.extend(
                match (&option.to_ascii_lowercase()[..], &text.to_ascii_lowercase()[..]) {
                    (b"id", _) => {
                        let more = rest.iter().map_while(|word| parse_integer(word));
                        let ids: Vec<i64> =
                            std::iter::once(parse_id(value, action)?).chain(more).collect();
                        taken = 1 + ids.len();
                        Some(Filter::Ids(ids))
                    }
                    (b"type", "normal") => Some(Filter::Type(Some(false))),
                    (b"type", "pubsub") => Some(Filter::Type(Some(true))),
                    (b"type", "master" | "primary" | "slave" | "replica") => {
                        Some(Filter::Type(None))
                    }
                    (b"type", _) => {
                        return Err(Failure::error(&format!("ERR Unknown client type '{text}'")));
                    }
                    (b"user", _) => Some(Filter::User((*value).into())),
                    (b"name", _) => Some(Filter::Name((*value).into())),
                    (b"addr", _) => Some(Filter::Address(text)),
                    (b"laddr", _) => Some(Filter::LocalAddress(text)),
                    (b"maxage", _) => {
                        let seconds = text.parse().map_err(|_| failure::NOT_AN_INTEGER)?;
                        Some(Filter::OlderThan(Duration::from_secs(seconds)))
                    }
                    (b"skipme", choice @ ("yes" | "no")) => {
                        question.spares_asker = choice == "yes";
                        None
                    }
                    _ => return Err(failure::SYNTAX),
                },
            );
            words = &words[taken..];
        }
        if words.is_empty() { Ok(question) } else { Err(failure::SYNTAX) }
    }

    pub fn action(&self) -> Action {
        self.action
    }

    pub fn applies_to(&self, port: &Port<'_>, summary: Summary, is_asker: bool) -> bool {
        let identity = port.identity();
        let matches = |filter: &Filter| match filter {
            Filter::Ids(ids) => ids.contains(&identity.id.cast_signed()),
            Filter::Type(is_subscribed) => *is_subscribed == Some(summary.is_subscribed()),
            Filter::User(user) => **user == *port.profile().user(),
            Filter::Name(name) => *name == identity.names.name,
            Filter::Address(address) => *address == identity.peer.to_string(),
            Filter::LocalAddress(address) => *address == local_address(port),
            Filter::OlderThan(age) => port.now().duration_since(identity.connected) >= *age,
        };
        !(is_asker && self.spares_asker) && self.filters.iter().all(matches)
    }

    /// The same command, about nobody.
    pub fn rehearsal(&self) -> Vec<u8> {
        let mut words: Vec<&[u8]> = match self.action {
            Action::List => vec![b"CLIENT", b"LIST", b"ID", NOBODY],
            Action::Kill | Action::KillOne => vec![b"CLIENT", b"KILL", b"ID", NOBODY],
            Action::Unblock { .. } => vec![b"CLIENT", b"UNBLOCK", NOBODY],
        };
        // The server knows which users exist.
        if let Some(Filter::User(user)) =
            self.filters.iter().find(|filter| matches!(filter, Filter::User(_)))
            && self.action == Action::Kill
        {
            words.extend([b"USER", &user[..user.len().min(1024)]]);
        }
        resp::command(&words)
    }
}

fn parse_id(word: &[u8], action: Action) -> Result<i64, Failure> {
    match (parse_integer(word), action) {
        (Some(id), Action::List) | (Some(id @ 1..), _) => Ok(id),
        (_, Action::List) => Err(Failure::error("ERR Invalid client ID")),
        _ => Err(Failure::error("ERR client-id should be greater than 0")),
    }
}
