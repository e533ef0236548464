//! One connection to the Sentinel port: reads requests, and writes replies and events.

use std::io;
use std::sync::Arc;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::subscriptions::Subscriptions;
use crate::net::AsyncStream;
use crate::resp::{self, Protocol, Request, RequestLimits, RequestScanner, Scanned};
use crate::sentinel::driver::Shared;

const LIMITS: RequestLimits = RequestLimits { arguments: 1024, argument_size: 64 << 10 };
const LONGEST_REQUEST: usize = 256 << 10;
/// A pipeline's replies leave once they are this long.
const OUTPUT_BATCH: usize = 64 << 10;

pub struct Session {
    pub shared: Arc<Shared>,
    pub id: u64,
    pub name: String,
    pub protocol: Protocol,
    pub is_authenticated: bool,
    pub is_closing: bool,
    pub subscriptions: Subscriptions,
    pub out: Vec<u8>,
}

impl Session {
    pub fn new(shared: Arc<Shared>, id: u64) -> Self {
        let is_authenticated = shared.access.load().settings.credentials.is_none();
        let (name, protocol, is_closing, subscriptions, out) = Default::default();
        Self { shared, id, name, protocol, is_authenticated, is_closing, subscriptions, out }
    }

    pub async fn serve(mut self, mut stream: Box<dyn AsyncStream>) -> io::Result<()> {
        let (mut input, mut scanner) = (BytesMut::new(), RequestScanner::default());
        let patience = self.shared.access.load().handshake_timeout;
        let authenticate_by = Instant::now() + patience;
        loop {
            let is_drained = self.execute_ready(&mut input, &mut scanner).await;
            if !self.out.is_empty() {
                let write = async {
                    stream.write_all(&self.out).await?;
                    stream.flush().await
                };
                timeout_at(Instant::now() + patience, write).await??;
                self.out.clear();
            }
            if self.is_closing {
                return timeout_at(Instant::now() + patience, stream.shutdown()).await?;
            }
            if !is_drained {
                continue;
            }
            input.reserve(1024);
            tokio::select! {
                read = stream.read_buf(&mut input) => self.is_closing = read? == 0,
                event = self.subscriptions.next_event() => {
                    let event = event.map_err(io::Error::other)?;
                    self.subscriptions.deliver(event.channel, &event.payload, self.protocol, &mut self.out);
                }
                () = sleep_until(authenticate_by), if !self.is_authenticated => self.is_closing = true,
            }
        }
    }

    /// Returns whether it needs more input to go on.
    async fn execute_ready(&mut self, input: &mut BytesMut, scanner: &mut RequestScanner) -> bool {
        while !self.is_closing && self.out.len() < OUTPUT_BATCH {
            let limits =
                if self.is_authenticated { LIMITS } else { RequestLimits::UNAUTHENTICATED };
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
        self.is_closing = true;
    }

    async fn execute(&mut self, request: &[u8]) {
        let words: Vec<_> =
            Request::new(request).arguments().map(String::from_utf8_lossy).collect();
        let words: Vec<&str> = words.iter().map(AsRef::as_ref).collect();
        if let [command, arguments @ ..] = &words[..]
            && let Err(error) = self.dispatch(&command.to_ascii_lowercase(), arguments).await
        {
            resp::put_error(&mut self.out, &error);
        }
    }
}
