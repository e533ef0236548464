//! Addresses, sockets and TLS, for both planes.

mod address;
mod buffer;
mod control;
mod dialer;
mod incoming;
mod listener;
#[cfg(test)]
pub mod memory;
mod stream;
pub mod tls;
mod transport;

pub use address::{Address, ListenAddress};
pub use buffer::{Buffer, BufferPool};
pub use control::{ControlConnection, ControlError, Credentials, Secret};
pub use dialer::{AsyncStream, ClientTls, Dialer};
pub use incoming::{ACCEPT_BACK_OFF, Accepted, Incoming, canonical};
pub use listener::{Listener, ServerTls};
pub use stream::Stream;
pub use transport::{Poller, Readiness, Transport, tune};
