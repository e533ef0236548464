//! One connection to a node or a voter.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tracing::warn;

use super::Group;
use super::trunk::{Tenant, Trunk};
use super::wire::{self, Dialect};
use crate::config::GroupKind;
use crate::net::{ControlConnection, ControlError, Credentials};
use crate::report::{Target, Trouble};
use crate::resp::{self, Frame};
use crate::sentinel::hello::{HELLO_CHANNEL, Hello};
use crate::sentinel::monitor::{Event, LinkEvent, LinkKind, Reply, Request};

/// How often an open link checks that its host name has not moved.
const NAME_CHECK: Duration = Duration::from_secs(2);
/// How often the whole of `INFO` is read, and a voter is asked which groups it does know.
const REFRESH: Duration = Duration::from_secs(10);

/// What the next frames answer.
enum Expected {
    /// A command of the link's own, such as `AUTH`. If it failed, later replies will say so.
    Greeting,
    /// The link's own `SENTINEL MASTERS`. The replies that it will explain wait for it.
    Names,
    Reply(Sent),
}

struct Sent {
    tenant: Arc<Tenant>,
    request: Request,
    at: Instant,
    is_abridged: bool,
    frames: Vec<Frame>,
}

struct Link {
    trunk: Arc<Trunk>,
    /// The group that dialled. On a link to a voter, only its process-wide settings are used.
    group: Arc<Group>,
    output: Vec<u8>,
    expected: VecDeque<Expected>,
    offered: Option<Credentials>,
    /// Why our login was refused. Later commands only get `NOAUTH`.
    login_failure: Option<Trouble>,
    has_complained: bool,
    /// Until then, some sections of `INFO` are enough.
    abridge_until: Option<Instant>,
    /// The groups of a voter that does not know one of ours, and when it told them.
    other_names: Option<(Instant, Vec<String>)>,
    /// Replies that wait for those names.
    held_replies: Option<Vec<(Arc<Tenant>, Reply)>>,
}

type Requests = mpsc::Receiver<(Arc<Tenant>, Request)>;

pub async fn run(trunk: Arc<Trunk>, group: Arc<Group>, requests: Requests) {
    let mut link = Link {
        trunk: Arc::clone(&trunk),
        group,
        output: Vec::new(),
        expected: VecDeque::new(),
        offered: None,
        login_failure: None,
        has_complained: false,
        abridge_until: None,
        other_names: None,
        held_replies: None,
    };
    let error = tokio::select! {
        // Nothing that is still unsent may leave once the link is given up.
        biased;
        () = trunk.closed() => io::Error::from(io::ErrorKind::TimedOut).into(),
        Err(error) = link.serve(requests) => error,
    };
    let is_refused = matches!(
        &error,
        ControlError::Io(error) if error.kind() == io::ErrorKind::ConnectionRefused
    );
    let trouble = link.login_failure.take();
    let trouble = trouble.unwrap_or_else(|| Trouble::of_link(link.target(), &error));
    for tenant in trunk.on_closed() {
        tenant.tell(LinkEvent::Closed { trouble: trouble.clone(), is_refused });
    }
}

impl Link {
    async fn connect(&self) -> Result<ControlConnection, ControlError> {
        let dialer = match self.target() {
            Target::Voter => self.group.shared.access.load().settings.dialer.clone(),
            Target::Node => self.group.settings.load().dialer.clone(),
        };
        let sockets = self.group.shared.resolver.resolve(&self.trunk.to.address).await?;
        if sockets.len() > 1 && self.trunk.kind == LinkKind::NodeCommands {
            for tenant in self.trunk.tenants() {
                tenant.tell(LinkEvent::Resolved(sockets.clone()));
            }
        }
        let connection =
            ControlConnection::open_any(&dialer, self.trunk.to.host_for_tls(), sockets).await?;
        // Redialling a closed port on this host can end with the kernel picking that very port.
        if connection.local == connection.remote {
            return Err(io::Error::from(io::ErrorKind::ConnectionRefused).into());
        }
        Ok(connection)
    }

    async fn serve(&mut self, mut requests: Requests) -> Result<Infallible, ControlError> {
        let mut connection = self.connect().await?;
        self.greet();
        let (local, remote) = (connection.local.ip(), connection.remote);
        self.trunk.on_opened(local, remote);
        let has_name = self.trunk.to.address.literal().is_none();
        let mut name_check = tokio::time::interval(NAME_CHECK);
        name_check.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            self.trunk.note_waiting(self.expected.iter().find_map(|expected| match expected {
                Expected::Reply(sent) => Some((&sent.request, sent.at)),
                _ => None,
            }));
            if !self.output.is_empty() {
                if let Err(error) = connection.send(&self.output).await {
                    // A server that refuses us says why before it closes, as a TLS alert does.
                    loop {
                        match connection.receive().await {
                            Ok(frame) => self.take(frame),
                            Err(ControlError::Closed) => return Err(error),
                            Err(cause) => return Err(cause),
                        }
                    }
                }
                self.output.clear();
            }
            tokio::select! {
                frame = connection.receive() => self.take(frame?),
                Some((tenant, request)) = requests.recv() => {
                    self.queue(tenant, request);
                    while let Ok((tenant, request)) = requests.try_recv() {
                        self.queue(tenant, request);
                    }
                }
                _ = name_check.tick(), if has_name => {
                    if self.group.shared.resolver.has_moved(&self.trunk.to.address, remote) {
                        return Err(io::Error::other("its name has moved").into());
                    }
                }
            }
        }
    }

    fn target(&self) -> Target {
        if self.trunk.kind.leads_to_voter() { Target::Voter } else { Target::Node }
    }

    fn is_subscription(&self) -> bool {
        matches!(self.trunk.kind, LinkKind::NodeHellos | LinkKind::VoterNews)
    }

    fn greet(&mut self) {
        self.authenticate();
        let purpose = if self.is_subscription() { "pubsub" } else { "cmd" };
        let name = format!("sentinel-{}-{purpose}", &self.group.shared.id.as_str()[..8]);
        self.put_greeting(&["CLIENT", "SETNAME", &name]);
        let channels: &[&str] = match self.trunk.kind {
            LinkKind::NodeHellos => &[HELLO_CHANNEL],
            LinkKind::VoterNews => &wire::NEWS_CHANNELS,
            _ => &[],
        };
        channels.iter().for_each(|channel| self.put_greeting(&["SUBSCRIBE", channel]));
    }

    /// Offers the present credentials, unless the server has them already.
    fn authenticate(&mut self) {
        let (access, settings) = (self.group.shared.access.load(), self.group.settings.load());
        let wanted = match self.target() {
            Target::Voter => &access.settings.credentials,
            Target::Node => &settings.credentials,
        };
        if *wanted != self.offered {
            self.offered.clone_from(wanted);
            if let Some(credentials) = wanted {
                self.put_greeting(&credentials.auth_command());
            }
        }
    }

    fn put(&mut self, command: &[&str]) {
        let settings = self.group.settings.load();
        let mut command = command.to_vec();
        if let (Target::Node, GroupKind::Master(master)) = (self.target(), &settings.kind) {
            command[0] = master.renamed_commands.name_of(command[0]);
        }
        resp::put_command(&mut self.output, &command);
    }

    fn expect(&mut self, expected: Expected) {
        if self.trunk.kind != LinkKind::NodeAnnouncements {
            self.expected.push_back(expected);
        }
    }

    fn put_greeting(&mut self, command: &[&str]) {
        self.put(command);
        self.expect(Expected::Greeting);
    }

    fn queue(&mut self, tenant: Arc<Tenant>, request: Request) {
        if !self.is_subscription() {
            self.authenticate();
        }
        let (group, at) = (&tenant.group, Instant::now());
        let is_abridged = self.abridge_until.is_some_and(|until| at < until);
        let dialect =
            Dialect { group: &group.name, id: group.shared.id, abridges_info: is_abridged };
        wire::encode(&request, &dialect, |command| self.put(command));
        self.expect(Expected::Reply(Sent { tenant, request, at, is_abridged, frames: Vec::new() }));
    }

    fn take(&mut self, frame: Frame) {
        if let Some(error) = wire::error(&frame) {
            self.note_error(error);
        }
        if self.is_subscription()
            && let Some((channel, payload)) = wire::message(&frame)
        {
            return self.take_message(channel, payload);
        }
        match self.expected.pop_front() {
            Some(Expected::Reply(mut sent)) => {
                sent.frames.push(frame);
                if sent.frames.len() < wire::reply_count(&sent.request) {
                    return self.expected.push_front(Expected::Reply(sent));
                }
                self.take_reply(sent);
            }
            Some(Expected::Names) => {
                self.other_names = Some((Instant::now(), wire::names(&frame)));
                for (tenant, reply) in self.held_replies.take().unwrap_or_default() {
                    self.deliver(tenant, reply);
                }
            }
            Some(Expected::Greeting) | None => {}
        }
    }

    fn note_error(&mut self, error: &str) {
        if error.starts_with("NOAUTH") {
            self.offered = None;
        }
        if error.starts_with("WRONGPASS") || error.starts_with("DENIED") {
            self.login_failure = Trouble::of_reply(self.target(), error);
        }
        let is_about_hellos =
            matches!(self.trunk.kind, LinkKind::NodeHellos | LinkKind::NodeAnnouncements);
        if is_about_hellos && error.contains("channel") && !self.has_complained {
            self.has_complained = true;
            warn!(master = self.group.name, "{} refuses hellos: {error}", self.trunk.to.address);
        }
    }

    fn take_reply(&mut self, Sent { tenant, request, is_abridged, frames, .. }: Sent) {
        let mut reply = wire::decode(&request, &frames);
        match (&mut reply, &frames[0]) {
            (Reply::Info(Ok(info)), Frame::BulkString(text)) if !is_abridged => {
                // A copy, since a slice would keep the whole read buffer alive.
                info.text = Some(text.to_vec().into());
                self.abridge_until = (info.major_version >= 7).then(|| Instant::now() + REFRESH);
                self.login_failure = None;
            }
            (Reply::Report(Ok(_)), _) => self.login_failure = None,
            (Reply::Info(Err(trouble)) | Reply::Report(Err(trouble)), Frame::Error(error)) => {
                let is_for_login = error.starts_with("NOAUTH") || error.starts_with("NOPERM");
                if let Some(failure) = self.login_failure.as_ref().filter(|_| is_for_login) {
                    trouble.clone_from(failure);
                } else if error.starts_with("ERR No such master") {
                    *trouble = Trouble::unknown_name(&[]);
                    self.ask_for_names();
                }
            }
            // A subscription that never took is left unanswered, so that it is tried again.
            (_, first) if self.is_subscription() && !matches!(first, Frame::Array(_)) => return,
            _ => {}
        }
        self.deliver(tenant, reply);
    }

    fn ask_for_names(&mut self) {
        let is_stale = self.other_names.as_ref().is_none_or(|(at, _)| at.elapsed() > REFRESH);
        if is_stale && self.held_replies.is_none() {
            self.put(&["SENTINEL", "masters"]);
            self.expect(Expected::Names);
            self.held_replies = Some(Vec::new());
        }
    }

    fn deliver(&mut self, tenant: Arc<Tenant>, mut reply: Reply) {
        if let Some(held) = &mut self.held_replies {
            return held.push((tenant, reply));
        }
        if let (Reply::Report(Err(trouble)), Some((_, names))) = (&mut reply, &self.other_names)
            && *trouble == Trouble::unknown_name(&[])
            && !names.contains(&tenant.group.name)
        {
            *trouble = Trouble::unknown_name(names);
        }
        tenant.tell(LinkEvent::Replied(reply));
    }

    fn take_message(&self, channel: &[u8], payload: &[u8]) {
        for tenant in self.trunk.tenants() {
            if self.trunk.kind == LinkKind::NodeHellos {
                Hello::parse(payload)
                    .into_iter()
                    .for_each(|hello| tenant.group.handle(Event::Hello(hello)));
            } else if let Some(news) = wire::news(channel, payload, &tenant.group.name) {
                tenant.tell(LinkEvent::News(news));
            }
        }
    }
}
