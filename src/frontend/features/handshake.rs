//! `AUTH`, `HELLO`, `SELECT` and the like: commands that move a client to another profile.
//!
//! None of them changes a shared link. Each runs where it changes nothing, and if the server
//! accepts it, the client joins the pool for its new profile.

use super::client_admin::check_name;
use super::{Port, Purpose};
use crate::backend::{Credentials, Options, Profile, Shape};
use crate::command::ClientCommand;
use crate::frontend::call::{Lane, Route};
use crate::frontend::client::Slot;
use crate::frontend::failure::{self, Failure, Outcome, Stall};
use crate::resp::{self, Protocol, Request, RequestLimits, parse_integer};

const WRONG_PASSWORD: Failure =
    Failure::text(b"-WRONGPASS invalid username-password pair or user is disabled.\r\n");

/// The command in flight.
#[derive(Debug)]
pub struct Handshake {
    slot: Slot,
    name: Option<Box<[u8]>>,
    logs_in: bool,
}

#[derive(Debug, Default)]
pub struct Hello {
    protocol: Option<Protocol>,
    credentials: Option<Credentials>,
    name: Option<Box<[u8]>>,
}

impl Hello {
    pub fn parse(request: Request<'_>) -> Result<Self, Failure> {
        let mut words = request.arguments().skip(1);
        let protocol = match words.next().map(parse_integer) {
            None => None,
            Some(Some(2)) => Some(Protocol::Resp2),
            Some(Some(3)) => Some(Protocol::Resp3),
            Some(Some(_)) => return Err(Failure::error("NOPROTO unsupported protocol version")),
            Some(None) => {
                return Err(Failure::error(
                    "ERR Protocol version is not an integer or out of range",
                ));
            }
        };
        let mut hello = Self { protocol, ..Self::default() };
        while let Some(option) = words.next() {
            if option.eq_ignore_ascii_case(b"auth")
                && let (Some(user), Some(password)) = (words.next(), words.next())
            {
                hello.credentials =
                    Some(Credentials { user: user.into(), password: password.into() });
            } else if option.eq_ignore_ascii_case(b"setname")
                && let Some(name) = words.next()
            {
                hello.name = Some(check_name(name)?);
            } else {
                let option = failure::quoted(option);
                return Err(Failure::error(&format!(
                    "ERR Syntax error in HELLO option '{option}'"
                )));
            }
        }
        Ok(hello)
    }

    pub fn logs_in(&self) -> bool {
        self.credentials.is_some()
    }
}

pub fn auth(port: &mut Port<'_>, request: Request<'_>) -> Result<(), Stall> {
    let (user, password) = match [1, 2, 3].map(|index| request.argument(index)) {
        [Some(password), None, _] => (b"default".as_slice(), password),
        [Some(user), Some(password), None] => (user, password),
        _ => return Err(failure::SYNTAX.into()),
    };
    let profile =
        port.profile().logged_in(Credentials { user: user.into(), password: password.into() });
    log_in(port, &profile, None, request.bytes().to_vec())
}

pub fn hello(port: &mut Port<'_>, request: Request<'_>) -> Result<(), Stall> {
    let Hello { protocol, credentials, name } = Hello::parse(request)?;
    let protocol = protocol.unwrap_or(port.protocol());
    let profile = Profile { protocol, ..port.profile().clone() };
    let version = protocol.pick(b"2", b"3").as_slice();
    let Some(credentials) = credentials else {
        return propose(port, &profile, name, resp::command(&[&b"HELLO"[..], version]), false);
    };
    let hello =
        resp::command(&[&b"HELLO"[..], version, b"AUTH", &credentials.user, &credentials.password]);
    log_in(port, &profile.logged_in(credentials), name, hello)
}

fn log_in(
    port: &mut Port<'_>,
    profile: &Profile,
    name: Option<Box<[u8]>>,
    request: Vec<u8>,
) -> Result<(), Stall> {
    // A server hangs up on more than this before a login.
    let longest = RequestLimits::UNAUTHENTICATED.argument_size;
    if Request::new(&request).arguments().any(|word| word.len() > longest) {
        return Err(WRONG_PASSWORD.into());
    }
    propose(port, profile, name, request, true)
}

pub fn select(port: &mut Port<'_>, request: Request<'_>) -> Result<(), Stall> {
    let options = port.profile().options;
    // What is no number selects nothing, and gets the server's own error.
    let database = request.argument(1).and_then(parse_integer).unwrap_or(options.database);
    let profile = port.profile().with_options(Options { database, ..options });
    propose(port, &profile, None, request.bytes().to_vec(), false)
}

pub fn set_option(
    port: &mut Port<'_>,
    request: Request<'_>,
    option: ClientCommand,
) -> Result<(), Stall> {
    let (is_on, mut options) = (request.has(2, "on"), port.profile().options);
    if !is_on && !request.has(2, "off") {
        return Err(failure::SYNTAX.into());
    }
    *(if option == ClientCommand::NoTouch {
        &mut options.no_touch
    } else {
        &mut options.no_evict
    }) = is_on;
    let profile = port.profile().with_options(options);
    propose(port, &profile, None, request.bytes().to_vec(), false)
}

/// Runs `request` under `profile`, which it would lead to, and keeps that if it succeeds.
fn propose(
    port: &mut Port<'_>,
    profile: &Profile,
    name: Option<Box<[u8]>>,
    request: Vec<u8>,
    logs_in: bool,
) -> Result<(), Stall> {
    port.require_idle()?;
    let candidate = port.join(profile);
    // Some servers send nothing for a failed login behind other replies. So one that may well fail
    // has a link to itself, and one that worked a moment ago shares that user's link, with a fence.
    let route = match (logs_in, candidate.has_logged_in()) {
        (true, false) => Route::internal(Lane::Login),
        _ => Route {
            shape: Shape { is_fenced: logs_in, ..Shape::PLAIN },
            ..Route::internal(Lane::Candidate)
        },
    };
    port.login().propose(candidate);
    let handshake = Handshake { slot: port.reserve_alone(), name, logs_in };
    port.submit(Purpose::Handshake(Box::new(handshake)), route, request);
    Ok(())
}

impl Handshake {
    pub fn conclude(self, port: &mut Port<'_>, outcome: Outcome<'_>) {
        let candidate = port.login().take_candidate();
        let is_accepted = matches!(outcome, Outcome::Reply(reply) if !resp::is_error(reply));
        candidate
            .iter()
            .filter(|_| self.logs_in)
            .for_each(|candidate| candidate.note_login(is_accepted));
        if let Some(candidate) = candidate.filter(|_| is_accepted) {
            port.links().adopt(candidate);
            port.login().grant();
            if let Some(name) = self.name {
                port.names().name = name;
            }
        }
        match outcome {
            // The requests behind it must not run as another user, or in another database.
            Outcome::Failure(failure) if failure.is_unavailable() => {
                port.fail(self.slot, &failure);
                port.finish();
            }
            Outcome::Failure(Failure::Garbled) => port.fail(self.slot, &WRONG_PASSWORD),
            Outcome::Reply(reply @ [b'*' | b'%', ..]) => {
                let hello = resp::with_field(reply, "id", &resp::integer(port.identity().id));
                port.complete(
                    self.slot,
                    &resp::with_field(&hello, "mode", &resp::bulk("standalone")),
                );
            }
            outcome => port.conclude(self.slot, outcome),
        }
    }
}
