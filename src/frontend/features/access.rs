//! Whether a client that has not logged in may do anything.
//!
//! A pooled connection stays logged in after a password is set, so it proves nothing about a new
//! client. The server is asked afresh for each, on a link that has just been reset: with the
//! client's first request if that is plain, and otherwise with a `PING`.

use super::handshake::Hello;
use super::{Port, Purpose};
use crate::command::Kind;
use crate::frontend::call::{Lane, Route};
use crate::frontend::failure::{Failure, Hold, Outcome, Stall};
use crate::resp::{self, Request};

const PROTECTED: &str = "DENIED The proxy is running in protected mode, and its server needs no \
    password, so it accepts connections only from the loopback interface. Set a password on the \
    server, or, if this network is trusted, set 'protected-mode = false' in the proxy's configuration.";

const HELLO_NEEDS_LOGIN: &str = "NOAUTH HELLO must be called with the client already authenticated, \
    otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the client and select \
    the RESP protocol version at the same time";

/// Lets a request by if the client has access, or needs none for it.
pub fn check(port: &mut Port<'_>, request: Request<'_>, kind: Kind) -> Result<(), Stall> {
    let needs_none = match kind {
        Kind::Auth | Kind::Quit | Kind::Reset | Kind::Http => true,
        Kind::Hello => Hello::parse(request).map_or(true, |hello| hello.logs_in()),
        _ => false,
    };
    let outcome = match needs_none && !port.login().is_unvetted() {
        _ if port.catalog().is_blank() => {
            Err(port.fleet().hold(Hold::NoMaster, port.fleet().arrival()))
        }
        true => Ok(()),
        false => require(port),
    };
    match outcome {
        // The requests behind these count on them, and must not run without.
        Err(Stall::Fail(failure))
            if failure.is_unavailable()
                && ["multi", "watch", "select", "auth", "hello"]
                    .iter()
                    .any(|name| request.has(0, name)) =>
        {
            port.finish();
            Err(failure.into())
        }
        Err(Stall::Fail(Failure::Error(reply)))
            if kind == Kind::Hello && reply.starts_with(b"-NOAUTH") =>
        {
            Err(Failure::error(HELLO_NEEDS_LOGIN).into())
        }
        outcome => outcome,
    }
}

pub fn require(port: &mut Port<'_>) -> Result<(), Stall> {
    if port.login().is_granted() {
        return Ok(());
    }
    if let Some(denial) = port.login().take_denial() {
        return Err(denial.into());
    }
    port.require_idle()?;
    port.submit(Purpose::Probe, Route::internal(Lane::Newcomer), resp::command(&["PING"]));
    Err(Stall::Busy)
}

pub(super) fn conclude_probe(port: &mut Port<'_>, outcome: Outcome<'_>) {
    let reply = match outcome {
        Outcome::Reply(reply) => reply,
        Outcome::Failure(failure) => return port.login().deny(failure),
    };
    // The server asks for a password before it looks at rights, its disk or a running script.
    let needs_password = reply.starts_with(b"-NOAUTH");
    port.set_open(!needs_password);
    match (needs_password, port.login().is_unvetted()) {
        // Its first request may be its login, which is now free to go ahead.
        (true, true) => port.login().note_vetted(),
        (true, false) => port.login().deny(Failure::from_server(reply)),
        (false, true) => {
            port.answer(&resp::error(PROTECTED));
            port.expel("protected-mode", "it is not on loopback, and the server needs no password");
        }
        (false, false) => port.login().grant(),
    }
}

/// A client's own request has been answered on a link that had just been reset.
pub fn note_first_reply(port: &mut Port<'_>, reply: &[u8]) {
    if !resp::is_error(reply) {
        port.login().grant();
    } else if reply.starts_with(b"-NOAUTH") {
        port.set_open(false);
    }
}
