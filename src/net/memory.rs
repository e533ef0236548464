//! Connections in memory, for the data plane's simulation. The proxy holds the near end of each
//! [`Wire`], and the simulation plays the far end and the kernel.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};

use mio::Token;

use super::{Readiness, Transport};

/// How many bytes the proxy can send before the far end takes any.
const WINDOW: usize = 2048;

#[derive(Debug, Default)]
struct State {
    to_proxy: Vec<u8>,
    from_proxy: Vec<u8>,
    token: Option<Token>,
    event: Readiness,
    is_established: bool,
    is_closed_by_peer: bool,
    is_reset: bool,
    is_finished_by_proxy: bool,
    is_dropped_by_proxy: bool,
}

/// The far end.
#[derive(Clone, Debug, Default)]
pub struct Wire(Arc<Mutex<State>>);

/// The proxy's end.
#[derive(Debug)]
pub struct Endpoint(Wire);

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.state().is_dropped_by_proxy = true;
    }
}

impl Endpoint {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state()
    }

    pub(super) fn receive(&self, bytes: &mut Vec<u8>) -> io::Result<usize> {
        let mut state = self.state();
        let length = state.to_proxy.len().min(bytes.capacity() - bytes.len());
        bytes.extend(state.to_proxy.drain(..length));
        match length {
            0 if state.is_reset => Err(ErrorKind::ConnectionReset.into()),
            0 if !state.is_closed_by_peer => Err(ErrorKind::WouldBlock.into()),
            _ => Ok(length),
        }
    }

    pub(super) fn send(&self, bytes: &[u8]) -> io::Result<usize> {
        let mut state = self.state();
        if state.is_reset || state.is_finished_by_proxy {
            return Err(ErrorKind::BrokenPipe.into());
        }
        let length = bytes.len().min(WINDOW - state.from_proxy.len());
        state.from_proxy.extend_from_slice(&bytes[..length]);
        if length == 0 { Err(ErrorKind::WouldBlock.into()) } else { Ok(length) }
    }

    pub(super) fn close_sending_side(&self) {
        self.state().is_finished_by_proxy = true;
    }
}

impl Wire {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn establish(&self) {
        let mut state = self.state();
        (state.is_established, state.event.writable) = (true, true);
    }

    /// The far end sends.
    pub fn deliver(&self, bytes: &[u8]) {
        if !bytes.is_empty() {
            let mut state = self.state();
            state.to_proxy.extend_from_slice(bytes);
            state.event.readable = true;
        }
    }

    /// The far end reads up to `most` bytes.
    pub fn take(&self, most: usize, into: &mut Vec<u8>) {
        let mut state = self.state();
        state.event.writable |= state.from_proxy.len() == WINDOW && most > 0;
        let length = most.min(state.from_proxy.len());
        into.extend(state.from_proxy.drain(..length));
    }

    /// The far end closes.
    pub fn close(&self) {
        let mut state = self.state();
        (state.is_closed_by_peer, state.event.closed) = (true, true);
    }

    pub fn reset(&self) {
        self.close();
        self.state().is_reset = true;
    }

    /// Whether the far end has read all that the proxy will ever send.
    pub fn is_at_end(&self) -> bool {
        let state = self.state();
        (state.is_dropped_by_proxy || state.is_finished_by_proxy) && state.from_proxy.is_empty()
    }

    /// Whether the proxy has let go of it.
    pub fn is_dropped(&self) -> bool {
        self.state().is_dropped_by_proxy
    }

    /// What has happened since the last call, if the proxy asked to be told.
    fn take_event(&self) -> Option<(Token, Readiness)> {
        let mut state = self.state();
        let has_event = !state.is_dropped_by_proxy && state.event != Readiness::default();
        let token = state.token.filter(|_| has_event)?;
        Some((token, std::mem::take(&mut state.event)))
    }
}

pub(super) fn watch(transport: &Transport, token: Option<Token>) -> io::Result<()> {
    let Transport::Memory(wire) = transport else { return Err(ErrorKind::Unsupported.into()) };
    let mut state = wire.state();
    state.token = token;
    state.event = Readiness {
        readable: !state.to_proxy.is_empty(),
        writable: state.is_established,
        closed: state.is_closed_by_peer,
    };
    Ok(())
}

#[derive(Debug, Default)]
struct Wires {
    open: Vec<Wire>,
    /// Those that the proxy has begun, and nobody has accepted yet.
    dialled: Vec<(SocketAddr, Wire)>,
}

#[derive(Clone, Debug, Default)]
pub struct Network(Arc<Mutex<Wires>>);

impl Network {
    pub fn pair(&self) -> (Endpoint, Wire) {
        let wire = Wire::default();
        self.0.lock().unwrap().open.push(wire.clone());
        (Endpoint(wire.clone()), wire)
    }

    pub(super) fn dial(&self, remote: SocketAddr) -> Endpoint {
        let (near, far) = self.pair();
        self.0.lock().unwrap().dialled.push((remote, far));
        near
    }

    pub fn take_dialled(&self) -> Vec<(SocketAddr, Wire)> {
        std::mem::take(&mut self.0.lock().unwrap().dialled)
    }

    pub fn take_events(&self) -> Vec<(Token, Readiness)> {
        let open = &mut self.0.lock().unwrap().open;
        open.retain(|wire| !wire.is_dropped());
        open.iter().filter_map(Wire::take_event).collect()
    }
}
