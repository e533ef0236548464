//! Reads a client, and takes its requests for as long as they can be sent.
//!
//! A request that has to wait stays where it is, in the client's input.

use std::io::ErrorKind;

use super::{departure, dispatch, output, retry};
use crate::frontend::client::{Client, Phase};
use crate::frontend::context::{Context, Queue};
use crate::frontend::failure::{Failure, Stall};
use crate::frontend::features::access;
use crate::resp::{self, ProtocolError, RequestLimits, Scanned};

/// Behind a request that waits for the client's own replies, read no further than this.
const READ_AHEAD: usize = 256 << 10;

/// Does all that can be done for a client now.
#[inline]
pub fn serve(client: &mut Client, cx: &mut Context) {
    if !client.core.is_closing() {
        Intake { client, cx }.serve();
    }
}

/// Every second or two, for every client.
pub fn check_idle(client: &mut Client, cx: &mut Context) {
    let deadline = client.core.identity.connected + cx.backend.limits().handshake_timeout;
    if client.core.connection.stream().is_handshaking() && cx.now() >= deadline {
        client.core.port(cx).expel("handshake", "its TLS handshake timed out");
    }
    if client.core.pipeline.is_idle() {
        client.core.pipeline.shrink();
        client.features.shrink();
    }
}

#[inline]
pub(super) fn request_limits(client: &Client, cx: &Context) -> RequestLimits {
    let limits = cx.backend.limits();
    let allowed =
        RequestLimits { arguments: limits.max_arguments, argument_size: limits.max_value_size };
    if client.core.login.is_granted() { allowed } else { RequestLimits::UNAUTHENTICATED }
}

struct Intake<'a> {
    client: &'a mut Client,
    cx: &'a mut Context,
}

impl Intake<'_> {
    #[inline]
    fn serve(&mut self) {
        self.read();
        if self.client.core.connection.stream().has_hung_up() {
            departure::notice(self.client, self.cx);
        }
        let outcome = self.take_requests();
        let core = &mut self.client.core;
        match outcome {
            Ok(()) | Err(Stall::Busy | Stall::Fail(_)) => {
                core.connection.note_unheld(outcome.is_err())
            }
            Err(stall) => self.wait(&stall),
        }
        let connection = &self.client.core.connection;
        if !connection.is_stalled() && (connection.stream().end().is_some() || self.cx.is_draining)
        {
            self.finish_if_done();
        }
        if self.client.has_work() {
            self.tidy_up();
        }
    }

    #[cold]
    fn wait(&mut self, stall: &Stall) {
        let core = &mut self.client.core;
        if matches!(stall, Stall::Hold(_)) {
            core.connection.note_held(
                core.pipeline.backlog().bytes(),
                &self.cx.group.held,
                self.cx.now(),
            );
        } else {
            core.connection.note_delayed();
        }
        core.enqueue(Queue::Waiting, self.cx);
    }

    fn tidy_up(&mut self) {
        let (features, mut port) = self.client.split(self.cx);
        features.poll(&mut port);
        self.client.core.loans.return_unused(&mut self.cx.backend);
        if self.client.core.connection.stream().has_hung_up() {
            departure::notice(self.client, self.cx);
        }
        if self.client.core.connection.stream().is_readable() && self.wants_input() {
            self.client.core.enqueue(Queue::Unfinished, self.cx);
        }
    }

    #[inline]
    fn wants_input(&self) -> bool {
        let (core, connection) = (&self.client.core, &self.client.core.connection);
        if connection.phase() != Phase::Open {
            return false;
        }
        if !connection.is_stalled() || connection.input().len() < READ_AHEAD {
            return true;
        }
        // One that writes everything before it reads anything must be heard out.
        core.login.is_granted() && (connection.is_held() || output::is_behind(core, self.cx))
    }

    #[inline]
    fn read(&mut self) {
        if !self.client.core.connection.stream().is_readable() || !self.wants_input() {
            return;
        }
        let (connection, now) = (&mut self.client.core.connection, self.cx.now());
        let length = connection.read(&mut self.cx.input_buffers, now);
        self.cx.counters.received(length);
        let (size, has_records) =
            (connection.input().len(), connection.stream().has_unsent_records());
        if size > READ_AHEAD || has_records {
            self.client.core.enqueue(Queue::Touched, self.cx);
        }
        if size + self.client.features.size() > self.cx.backend.limits().client_input_buffer {
            self.refuse_size();
        }
    }

    #[cold]
    fn refuse_size(&mut self) {
        let mut port = self.client.core.port(self.cx);
        port.push(&[b"-ERR The request is larger than the proxy's 'client-input-buffer'\r\n"]);
        port.expel("input-limit", "its requests are over 'client-input-buffer'");
    }

    fn finish_if_done(&mut self) {
        let connection = &self.client.core.connection;
        let is_midway = !connection.input().is_empty() || self.client.features.is_in_transaction();
        match connection.stream().end() {
            Some(error) if error.kind() == ErrorKind::InvalidData => {
                let reason = format!("TLS failed: {error}");
                self.client.core.port(self.cx).expel("handshake", &reason);
            }
            None if is_midway => {}
            _ => self.client.core.port(self.cx).finish(),
        }
    }

    #[inline]
    fn take_requests(&mut self) -> Result<(), Stall> {
        let mut input = self.client.core.connection.take_input();
        let mut taken = 0;
        let outcome = loop {
            match self.take_request(&input[taken..]) {
                Ok(0) => break Ok(()),
                Ok(length) => {
                    taken += length;
                    self.client.core.connection.note_taken(length);
                }
                Err(stall) => break Err(stall),
            }
        };
        input.consume(taken);
        self.client.core.connection.put_input(input, &mut self.cx.input_buffers);
        outcome
    }

    /// Takes the first request of `input`, and perhaps some that follow. Returns their length, or
    /// zero if the first is not all there.
    #[inline]
    fn take_request(&mut self, input: &[u8]) -> Result<usize, Stall> {
        if !self.client.core.pipeline.is_calm() {
            retry::send_backlog(self.client, self.cx)?;
        }
        if input.is_empty() || self.client.core.connection.phase() != Phase::Open {
            return Ok(0);
        }
        let limits = request_limits(self.client, self.cx);
        let (length, outcome) = match self.client.core.connection.scan(input, limits) {
            Ok(Scanned::Request(length)) => (length, self.take(input, length)),
            Ok(Scanned::Inline(length, request)) => (length, self.take(&request, request.len())),
            Ok(Scanned::Empty(length)) => return Ok(length),
            Ok(Scanned::Incomplete) => return Ok(0),
            Err(error) => return self.refuse_input(error).map(|()| input.len()),
        };
        match outcome {
            Ok(following) => Ok(length + following),
            Err(Stall::Fail(failure)) => {
                self.fail(&failure);
                Ok(length)
            }
            Err(stall) => {
                self.client.core.connection.keep_request(length);
                self.send_submitted().and(Err(stall))
            }
        }
    }

    /// A request that stalls may have had a call sent ahead, to find out whether it can go on.
    fn send_submitted(&mut self) -> Result<(), Stall> {
        if self.client.core.pipeline.is_calm() {
            return Ok(());
        }
        retry::send_backlog(self.client, self.cx)
    }

    #[inline]
    fn take(&mut self, input: &[u8], length: usize) -> Result<usize, Stall> {
        self.await_turn()?;
        dispatch::dispatch(self.client, self.cx, input, length)
    }

    #[inline]
    fn await_turn(&mut self) -> Result<(), Stall> {
        let core = &mut self.client.core;
        if core.pipeline.takes_requests() && !output::is_behind(core, self.cx) {
            Ok(())
        } else {
            Err(Stall::Busy)
        }
    }

    fn fail(&mut self, failure: &Failure) {
        if self.cx.catalog.get(self.client.core.command).effect.may_write() {
            self.cx.counters.write_rejected(failure);
        }
        let mut port = self.client.core.port(self.cx);
        let slot = port.reserve();
        port.fail(slot, failure);
    }

    #[cold]
    fn refuse_input(&mut self, error: ProtocolError) -> Result<(), Stall> {
        use ProtocolError::{UnauthenticatedCount, UnauthenticatedLength};
        // The limits may yet be lifted: by a login in flight, or by there being no password.
        self.await_turn()?;
        let is_too_big = matches!(error, UnauthenticatedCount | UnauthenticatedLength);
        match if is_too_big { access::require(&mut self.client.core.port(self.cx)) } else { Ok(()) }
        {
            Err(Stall::Fail(failure))
                if !failure.reply(resp::Protocol::Resp2).starts_with(b"-NOAUTH") =>
            {
                self.fail(&failure);
            }
            Ok(()) | Err(Stall::Fail(_)) => {
                self.cx.counters.error("protocol");
                self.fail(&Failure::error(&format!("ERR Protocol error: {error}")));
            }
            Err(stall) => return self.send_submitted().and(Err(stall)),
        }
        self.client.core.port(self.cx).finish();
        Ok(())
    }
}
