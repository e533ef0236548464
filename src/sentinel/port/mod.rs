//! The Sentinel port, for other voters, for Sentinel-aware clients and for the tools that manage a
//! Sentinel. Replies and error texts are stock's, since those tools compare them.

mod clients;
mod commands;
mod denials;
mod editor;
mod reply;
mod session;
mod stats;
mod subscriptions;
mod timers;

use std::future::poll_fn;
use std::io;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncWriteExt;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tracing::{debug, warn};

use self::clients::{Clients, Peer};
pub use self::commands::REDIS_VERSION;
use self::denials::Denials;
pub use self::editor::Editor;
use self::session::Session;
use self::stats::Stats;
use self::timers::Timers;
use super::driver::{Shared, lock};
use crate::net::{ACCEPT_BACK_OFF, Accepted, AsyncStream, Incoming, ListenAddress, Listener};
use crate::resp;

/// Finds connections that a voter gave up during a cut.
const KEEPALIVE: Duration = Duration::from_secs(60);

const DENIED: &str = "DENIED This Sentinel port is in protected mode: it has no password, so it \
    serves only this host. Give every voter the same password, or turn `protected-mode` off.";

/// What only the owner of the process can do for the port.
#[derive(Debug)]
pub enum PortRequest {
    /// The `sentinel.conf` in memory has changed. Answered once the change is in force.
    Apply(oneshot::Sender<()>),
    Shutdown,
}

/// What all connections share.
pub struct Port {
    shared: Arc<Shared>,
    config_path: PathBuf,
    /// `None` under a `proxy.toml`, which the port may not change.
    editor: Option<Editor>,
    requests: mpsc::Sender<PortRequest>,
    clients: Clients,
    stats: Mutex<Stats>,
    denials: Mutex<Denials>,
    timers: Mutex<Timers>,
}

impl Port {
    pub fn new(
        shared: Arc<Shared>,
        config_path: PathBuf,
        editor: Option<Editor>,
        requests: mpsc::Sender<PortRequest>,
    ) -> Self {
        let (clients, stats, denials, timers) = Default::default();
        Self { shared, config_path, editor, requests, clients, stats, denials, timers }
    }
}

/// Dropping the future closes the port and all its connections.
pub fn serve(
    listeners: &[Arc<Listener>],
    port: Port,
) -> io::Result<impl Future<Output = ()> + use<>> {
    let open = |listener: &Arc<Listener>| Ok((listener.address.clone(), Incoming::on(listener)?));
    Ok(keep_accepting(listeners.iter().map(open).collect::<io::Result<_>>()?, Arc::new(port)))
}

async fn keep_accepting(listeners: Vec<(ListenAddress, Incoming)>, port: Arc<Port>) {
    let mut sessions = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = sessions.join_next() => {}
            (address, accepted) = accept_any(&listeners) => match accepted {
                Ok(client) => {
                    let welcome = welcome(Arc::clone(&port), address.clone(), client, sessions.len());
                    sessions.spawn(async move {
                        if let Err(error) = welcome.await {
                            debug!("a connection to the Sentinel port ended: {error}");
                        }
                    });
                }
                Err(error) => {
                    warn!("cannot accept on the Sentinel port: {error}");
                    sleep(ACCEPT_BACK_OFF).await;
                }
            },
        }
    }
}

async fn accept_any(
    listeners: &[(ListenAddress, Incoming)],
) -> (&ListenAddress, io::Result<Accepted>) {
    let mut accepting: Vec<_> = listeners
        .iter()
        .map(|(address, incoming)| (address, Box::pin(incoming.accept())))
        .collect();
    // So that a crowd at one address cannot starve another.
    fastrand::shuffle(&mut accepting);
    poll_fn(|context| {
        let mut polled = accepting.iter_mut().map(|(address, accept)| {
            pin!(accept).poll(context).map(|accepted| (*address, accepted))
        });
        polled.find(Poll::is_ready).unwrap_or(Poll::Pending)
    })
    .await
}

async fn welcome(
    port: Arc<Port>,
    address: ListenAddress,
    client: Accepted,
    others: usize,
) -> io::Result<()> {
    let (access, is_remote) = (port.shared.access.load_full(), client.is_remote());
    let (peer, settings) = (Peer::of(&client, &address), &access.settings.port);
    let mut stream = into_stream(client)?;
    let listen = access.settings.listeners().find(|listen| listen.address == address);
    if let Some(tls) = listen.and_then(|listen| listen.tls.clone()) {
        let handshake = TlsAcceptor::from(tls).accept(stream);
        stream = Box::new(timeout(access.handshake_timeout, handshake).await??);
    }
    let refusal = if is_remote && access.protected_mode && settings.users.is_open() {
        warn!("protected mode refused another host on the Sentinel port, which has no password");
        DENIED
    } else if others < settings.max_clients {
        return Session::new(port, peer).serve(stream).await;
    } else {
        let limit = settings.max_clients;
        warn!(limit, "the Sentinel port is full, and refuses clients and voters");
        "ERR max number of clients reached"
    };
    lock(&port.stats).rejected_connections += 1;
    stream.write_all(&resp::error(refusal)).await?;
    timeout(access.handshake_timeout, stream.shutdown()).await?
}

fn into_stream(client: Accepted) -> io::Result<Box<dyn AsyncStream>> {
    match client {
        Accepted::Tcp(stream, _) => {
            stream.set_nodelay(true)?;
            SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
            Ok(Box::new(stream))
        }
        Accepted::Unix(stream) => Ok(Box::new(stream)),
    }
}
