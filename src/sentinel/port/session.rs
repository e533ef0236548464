//! One connection to the Sentinel port: reads requests, and writes replies and events.

use std::borrow::Cow;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::{sleep_until, timeout};

use super::Port;
use super::clients::{Client, Peer};
use super::commands::{self, Connection, Replies};
use crate::net::AsyncStream;
use crate::resp::{self, Request, RequestLimits, RequestScanner, Scanned};
use crate::sentinel::driver::lock;
use crate::sentinel::events::Published;

const LIMITS: RequestLimits = RequestLimits { arguments: 1024, argument_size: 64 << 10 };
const LONGEST_REQUEST: usize = 256 << 10;
/// A pipeline's replies leave once they are this long.
const OUTPUT_BATCH: usize = 64 << 10;

pub struct Session {
    port: Arc<Port>,
    client: Arc<Client>,
    connection: Connection,
    /// `None` without a subscription.
    events: Option<Receiver<Published>>,
    out: Vec<u8>,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.port.clients.remove(&self.client);
    }
}

impl Session {
    pub fn new(port: Arc<Port>, peer: Peer) -> Self {
        let (client, connection) = (port.clients.add(peer), Connection::new(&port));
        Self { port, client, connection, events: None, out: Vec::new() }
    }

    pub async fn serve(mut self, mut stream: Box<dyn AsyncStream>) -> io::Result<()> {
        let (mut input, mut scanner) = (BytesMut::new(), RequestScanner::default());
        let write_timeout = self.port.shared.access.load().handshake_timeout;
        loop {
            let is_drained = self.execute_ready(&mut input, &mut scanner).await;
            if !self.out.is_empty() {
                let write = async {
                    stream.write_all(&self.out).await?;
                    stream.flush().await
                };
                timeout(write_timeout, write).await??;
                let mut stats = lock(&self.port.stats);
                stats.output_bytes.add(self.out.len());
                stats.writes += 1;
                self.out.clear();
            }
            if self.client.is_killed() {
                return timeout(write_timeout, stream.shutdown()).await?;
            }
            if is_drained {
                self.wait(&mut stream, &mut input).await?;
            }
        }
    }

    /// Until there is input, an event, or a reason to close.
    async fn wait(&mut self, stream: &mut dyn AsyncStream, input: &mut BytesMut) -> io::Result<()> {
        let deadline = self.deadline();
        input.reserve(1024);
        tokio::select! {
            read = stream.read_buf(input) => match read? {
                0 => self.close(),
                length => {
                    let mut stats = lock(&self.port.stats);
                    stats.input_bytes.add(length);
                    stats.reads += 1;
                }
            },
            event = next_event(&mut self.events) => {
                // A subscriber that has missed an event must not believe that it has seen them all.
                let event = event.map_err(io::Error::other)?;
                let profile = self.client.profile();
                profile.subscriptions.messages(&event).encode(profile.protocol, &mut self.out);
            }
            () = self.client.killed() => {}
            () = sleep_until(deadline.unwrap_or_else(Instant::now).into()), if deadline.is_some() => {
                self.close();
            }
        }
        Ok(())
    }

    /// When a connection that has not logged in, or is idle, is to be closed.
    fn deadline(&self) -> Option<Instant> {
        let access = self.port.shared.access.load();
        if !self.connection.is_authenticated() {
            return Some(self.connection.began_at + access.handshake_timeout);
        }
        let idle_timeout = access.settings.port.idle_timeout;
        let may_time_out = !idle_timeout.is_zero() && self.events.is_none();
        may_time_out.then(|| self.client.profile().active_at + idle_timeout)
    }

    fn close(&self) {
        self.port.clients.remove(&self.client);
    }

    /// Returns whether it needs more input to go on.
    async fn execute_ready(&mut self, input: &mut BytesMut, scanner: &mut RequestScanner) -> bool {
        while !self.client.is_killed() && self.out.len() < OUTPUT_BATCH {
            let limits = if self.connection.is_authenticated() {
                LIMITS
            } else {
                RequestLimits::UNAUTHENTICATED
            };
            match scanner.scan(input, limits) {
                Ok(Scanned::Incomplete) if input.len() > LONGEST_REQUEST => {
                    self.refuse("too big request")
                }
                Ok(Scanned::Incomplete) => return true,
                Ok(Scanned::Empty(length)) => input.advance(length),
                Ok(Scanned::Request(length)) => self.execute(&input.split_to(length)).await,
                Ok(Scanned::Inline(length, request)) => {
                    input.advance(length);
                    self.execute(&request).await;
                }
                Err(error) => self.refuse(&error.to_string()),
            }
        }
        false
    }

    fn refuse(&mut self, cause: &str) {
        resp::put_error(&mut self.out, &format!("ERR Protocol error: {cause}"));
        self.close();
    }

    async fn execute(&mut self, request: &[u8]) {
        let texts: Vec<_> =
            Request::new(request).arguments().map(String::from_utf8_lossy).collect();
        let words: Vec<&str> = texts.iter().map(AsRef::as_ref).collect();
        if words.is_empty() {
            return;
        }
        let is_skipped = self.connection.replies == Replies::SkipNext;
        if is_skipped {
            self.connection.replies = Replies::On;
        }
        // Changing such a word to fit would change a password or a name without saying so.
        let outcome = if texts.iter().any(|text| matches!(text, Cow::Owned(_))) {
            Err("ERR the Sentinel port takes only UTF-8".to_owned())
        } else {
            commands::execute(&self.port, &self.client, &mut self.connection, &words).await
        };

        let profile = self.client.profile();
        let receiver = self.events.take();
        let subscribe = || receiver.unwrap_or_else(|| self.port.shared.events.subscribe());
        self.events = (!profile.subscriptions.is_empty()).then(subscribe);
        lock(&self.port.stats).errors += u64::from(outcome.is_err());
        match outcome {
            _ if is_skipped || self.connection.replies != Replies::On => {}
            Ok(reply) => reply.encode(profile.protocol, &mut self.out),
            Err(error) => resp::put_error(&mut self.out, &error),
        }
    }
}

async fn next_event(events: &mut Option<Receiver<Published>>) -> Result<Published, RecvError> {
    match events {
        Some(events) => events.recv().await,
        None => std::future::pending().await,
    }
}
