//! Lets the links of many groups share one connection to a voter.
//!
//! A monitor sees a link of its own. A link to a node has its trunk to itself.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, mpsc};

use super::{Group, link, lock};
use crate::net::Address;
use crate::sentinel::monitor::{Destination, Event, LinkEvent, LinkId, LinkKind, Request};

/// Far more than one monitor leaves unanswered, and than a thousand do.
const QUEUED_FOR_NODE: usize = 128;
const QUEUED_FOR_VOTER: usize = 16_384;
/// Just under the least that a monitor waits before it gives a link up.
const STUCK: Duration = Duration::from_millis(450);
/// A voter answers nothing while it writes its vote.
const STUCK_ON_VOTE: Duration = Duration::from_secs(10);

/// The trunks to voters.
#[derive(Default)]
pub struct Trunks(Mutex<HashMap<(Address, LinkKind), Weak<Trunk>>>);

/// One group's link on a trunk.
pub struct Tenant {
    pub group: Arc<Group>,
    id: LinkId,
}

pub struct Trunk {
    pub kind: LinkKind,
    pub to: Destination,
    requests: mpsc::Sender<(Arc<Tenant>, Request)>,
    state: Mutex<State>,
    closing: Notify,
}

#[derive(Default)]
struct State {
    tenants: Vec<Arc<Tenant>>,
    /// Our end and the far one, once it is open.
    ends: Option<(IpAddr, SocketAddr)>,
    /// When what it is waiting for will be overdue.
    stuck_at: Option<Instant>,
    is_closed: bool,
}

/// Dropping it closes the link.
pub struct LinkHandle {
    trunk: Arc<Trunk>,
    tenant: Arc<Tenant>,
}

impl Trunks {
    /// Also returns the event to hand to the monitor, if the trunk is open already.
    pub fn open(
        &self,
        group: &Arc<Group>,
        id: LinkId,
        kind: LinkKind,
        to: Destination,
    ) -> (LinkHandle, Option<LinkEvent>) {
        let tenant = Arc::new(Tenant { group: Arc::clone(group), id });
        if !kind.leads_to_voter() {
            return (Trunk::dial(tenant, kind, to, QUEUED_FOR_NODE), None);
        }
        let (mut trunks, key) = (lock(&self.0), (to.address.clone(), kind));
        if let Some(trunk) = trunks.get(&key).and_then(Weak::upgrade) {
            let mut state = lock(&trunk.state);
            if !state.is_closed {
                state.tenants.push(Arc::clone(&tenant));
                let opened = state.ends.map(|(local, remote)| LinkEvent::Opened { local, remote });
                return (LinkHandle { trunk: Arc::clone(&trunk), tenant }, opened);
            }
        }
        let handle = Trunk::dial(tenant, kind, to, QUEUED_FOR_VOTER);
        trunks.retain(|_, trunk| trunk.strong_count() > 0);
        trunks.insert(key, Arc::downgrade(&handle.trunk));
        (handle, None)
    }
}

impl Tenant {
    pub fn tell(&self, event: LinkEvent) {
        self.group.handle(Event::Link(self.id, event));
    }
}

impl Trunk {
    fn dial(tenant: Arc<Tenant>, kind: LinkKind, to: Destination, queue: usize) -> LinkHandle {
        let (requests, queue) = mpsc::channel(queue);
        let (tenants, stuck_at) = (vec![Arc::clone(&tenant)], Some(Instant::now() + STUCK));
        let state = Mutex::new(State { tenants, stuck_at, ..State::default() });
        let trunk = Arc::new(Self { kind, to, requests, state, closing: Notify::new() });
        tokio::spawn(link::run(Arc::clone(&trunk), Arc::clone(&tenant.group), queue));
        LinkHandle { trunk, tenant }
    }

    pub fn tenants(&self) -> Vec<Arc<Tenant>> {
        lock(&self.state).tenants.clone()
    }

    pub fn on_opened(&self, local: IpAddr, remote: SocketAddr) {
        let tenants = {
            let mut state = lock(&self.state);
            (state.ends, state.stuck_at) = (Some((local, remote)), None);
            state.tenants.clone()
        };
        tenants.iter().for_each(|tenant| tenant.tell(LinkEvent::Opened { local, remote }));
    }

    /// `oldest`: the first request that is still unanswered, and when it was sent.
    pub fn note_waiting(&self, oldest: Option<(&Request, Instant)>) {
        lock(&self.state).stuck_at = oldest.map(|(request, sent_at)| match request {
            Request::Vote { .. } => sent_at + STUCK_ON_VOTE,
            _ => sent_at + STUCK,
        });
    }

    pub async fn closed(&self) {
        self.closing.notified().await;
    }

    /// Returns those that have yet to be told.
    pub fn on_closed(&self) -> Vec<Arc<Tenant>> {
        let mut state = lock(&self.state);
        state.is_closed = true;
        std::mem::take(&mut state.tenants)
    }
}

impl LinkHandle {
    /// Returns whether there was room for it.
    pub fn send(&self, request: Request) -> bool {
        let sent = self.trunk.requests.try_send((Arc::clone(&self.tenant), request));
        // A trunk that has ended tells its tenants so itself.
        !matches!(sent, Err(mpsc::error::TrySendError::Full(_)))
    }
}

impl Drop for LinkHandle {
    /// A monitor that gives up a stuck link wants a new connection, and so would all the others.
    fn drop(&mut self) {
        let mut state = lock(&self.trunk.state);
        state.tenants.retain(|tenant| !Arc::ptr_eq(tenant, &self.tenant));
        if state.tenants.is_empty() || state.stuck_at.is_some_and(|at| at <= Instant::now()) {
            state.is_closed = true;
            self.trunk.closing.notify_one();
        }
    }
}
