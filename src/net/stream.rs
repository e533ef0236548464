//! A non-blocking socket, plain or under TLS, driven by edge-triggered readiness.

use std::io::{self, BufRead, ErrorKind, Write};
use std::sync::Arc;

use super::{Buffer, Dialer, Readiness, ServerTls, Transport};

const SMALLEST_READ: usize = 16 << 10;
/// One socket's share of a turn of the loop.
const READ_BUDGET: usize = 512 << 10;

#[derive(Debug)]
pub struct Stream {
    transport: Transport,
    tls: Option<Box<rustls::Connection>>,
    readable: bool,
    writable: bool,
    /// The peer has closed its side, though bytes may still wait to be read.
    hung_up: bool,
    end: Option<io::Error>,
}

impl Stream {
    pub fn incoming(transport: Transport, tls: Option<&ServerTls>) -> io::Result<Self> {
        let session = tls.map(|config| rustls::ServerConnection::new(Arc::clone(config)));
        Ok(Self::new(transport, session.transpose().map_err(io::Error::other)?.map(Into::into)))
    }

    pub(super) fn outgoing(transport: Transport, dialer: &Dialer, host: &str) -> io::Result<Self> {
        let session = match &dialer.tls {
            Some(tls) => Some(
                rustls::ClientConnection::new(Arc::clone(&tls.config), tls.name_for(host)?)
                    .map_err(io::Error::other)?
                    .into(),
            ),
            None => None,
        };
        Ok(Self { writable: false, ..Self::new(transport, session) })
    }

    fn new(transport: Transport, tls: Option<rustls::Connection>) -> Self {
        let tls = tls.map(Box::new);
        Self { transport, tls, readable: false, writable: true, hung_up: false, end: None }
    }

    #[inline]
    pub fn note(&mut self, event: Readiness) {
        self.hung_up |= event.closed;
        self.readable |= event.closed || event.readable;
        self.writable |= event.closed || event.writable;
    }

    /// Has the next read look, though no event said that there is anything.
    pub fn assume_readable(&mut self) {
        self.readable = true;
    }

    pub fn transport(&self) -> &Transport {
        &self.transport
    }

    /// For an outgoing stream on which nothing was written yet: whether it can carry requests.
    pub fn is_established(&self) -> bool {
        self.writable && !self.hung_up && !self.is_handshaking()
    }

    #[inline]
    pub fn is_readable(&self) -> bool {
        self.readable && self.end.is_none()
    }

    pub fn has_hung_up(&self) -> bool {
        self.hung_up
    }

    /// Why nothing more will be read. An orderly close is [`ErrorKind::UnexpectedEof`].
    #[inline]
    pub fn end(&self) -> Option<&io::Error> {
        self.end.as_ref()
    }

    pub fn is_encrypted(&self) -> bool {
        self.tls.is_some()
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    /// Whether TLS holds records that a [`Self::write`], even an empty one, would send.
    #[inline]
    pub fn has_unsent_records(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.wants_write())
    }

    /// Appends what has arrived, and returns its length.
    #[inline]
    pub fn read(&mut self, into: &mut Buffer) -> usize {
        let before = into.len();
        while self.is_readable() && into.len() - before < READ_BUDGET {
            let outcome = if self.tls.is_some() { self.read_tls(into) } else { self.recv(into) };
            match outcome {
                Ok(0) => self.end = Some(io::Error::new(ErrorKind::UnexpectedEof, "closed")),
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.readable = false,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => self.end = Some(error),
            }
        }
        into.len() - before
    }

    #[inline]
    fn recv(&mut self, into: &mut Buffer) -> io::Result<usize> {
        let bytes = into.back(SMALLEST_READ);
        let room = bytes.capacity() - bytes.len();
        let length = self.transport.receive(bytes)?;
        // A short read emptied the socket, which saves the call that would say so.
        self.readable = length == room || self.hung_up;
        Ok(length)
    }

    fn read_tls(&mut self, into: &mut Buffer) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return Ok(0) };
        let length = tls.read_tls(&mut self.transport)?;
        if let Err(error) = tls.process_new_packets() {
            // The alert tells the peer what was wrong.
            let _ = tls.write_tls(&mut self.transport);
            return Err(io::Error::new(ErrorKind::InvalidData, error));
        }
        let mut reader = tls.reader();
        while let Ok(text @ [_, ..]) = reader.fill_buf() {
            into.extend(text);
            let taken = text.len();
            reader.consume(taken);
        }
        Ok(length)
    }

    /// Sends as much of `bytes` as the socket takes, and returns how much that was.
    #[inline]
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.tls.is_some() {
            return self.write_tls(bytes);
        }
        if !self.writable || bytes.is_empty() {
            return Ok(0);
        }
        let length = match self.transport.write(bytes) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            outcome => outcome?,
        };
        self.writable = length == bytes.len();
        Ok(length)
    }

    fn write_tls(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return Ok(0) };
        let mut taken = 0;
        while self.writable {
            if tls.wants_write() {
                match tls.write_tls(&mut self.transport) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => self.writable = false,
                    outcome => drop(outcome?),
                }
            } else if taken < bytes.len() && !tls.is_handshaking() {
                taken += tls.writer().write(&bytes[taken..])?;
            } else {
                break;
            }
        }
        Ok(taken)
    }

    /// Tells the peer that nothing more will be sent.
    pub fn finish(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
            let _ = tls.write_tls(&mut self.transport);
        }
        self.transport.close_sending_side();
    }
}
