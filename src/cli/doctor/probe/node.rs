//! The facts about one data node.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use tokio::time::{sleep_until, timeout_at};

use super::config_file;
use super::rights::{self, Duty, Rights};
use super::servers::Identified;
use super::session::{Access, Fields, Session, Unusable, elements, text};
use crate::cluster::View;
use crate::net::Address;
use crate::report::{Target, Trouble};
use crate::resp::{Frame, Info};
use crate::sentinel::{HELLO_CHANNEL, Hello};

const MOST_HELLOS: usize = 1_000;

/// What a node would have after a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Persistence {
    Nothing,
    /// It keeps no append-only file, and does not let us read `save`.
    Unknown,
    Snapshots,
    AppendOnly,
}

/// From `CONFIG GET`, which a monitoring user need not have.
pub struct Settings {
    pub wants_password: bool,
    pub has_master_password: bool,
    /// Set on a Cluster node.
    pub node_timeout: Option<Duration>,
}

pub struct Node {
    pub socket: SocketAddr,
    pub our_ip: IpAddr,
    pub info: Info,
    /// Why it cannot serve, although it answers.
    pub ailment: Option<Trouble>,
    pub rights: Rights,
    pub settings: Option<Settings>,
    pub persistence: Persistence,
    /// Why `CONFIG REWRITE` would fail.
    pub rewrite_obstacle: Option<Trouble>,
    pub takes_writes_as_replica: bool,
    pub backlog_bytes: Option<u64>,
    /// How fast its replication stream grew while we watched.
    pub bytes_per_second: u64,
    /// Set on a Cluster node.
    pub view: Option<View>,
}

impl Identified for Node {
    fn id(&self) -> &str {
        &self.info.run_id
    }
}

impl Node {
    pub fn upstream(&self) -> Option<Address> {
        self.info.upstream.as_ref().map(|upstream| Address::new(&upstream.host, upstream.port))
    }

    /// The other nodes that it names.
    pub(super) fn neighbours(&self) -> Vec<Address> {
        if let Some(view) = &self.view {
            let endpoints = view.nodes().iter().filter_map(|line| line.endpoint.as_ref());
            return endpoints.map(|endpoint| endpoint.address.clone()).collect();
        }
        let replicas = self.info.replicas.iter();
        let replicas = replicas.map(|replica| Address::new(&replica.host, replica.port));
        // A fenced node follows port 0.
        replicas.chain(self.upstream().filter(|master| master.port != 0)).collect()
    }
}

pub async fn probe(mut session: Session, duty: Duty) -> Result<Node, Unusable> {
    let report = text(&session.require(&["INFO"]).await?);
    let (fields, info) = (Fields::of_info(&report), Info::parse(report.as_bytes()));
    let mistake = match (fields.mode(), duty) {
        (Some("sentinel"), _) => Some(Trouble::sentinel_in_nodes()),
        (Some("cluster"), Duty::FollowCluster) => None,
        (Some("cluster"), _) => Some(Trouble::cluster_node()),
        (_, Duty::FollowCluster) => Some(Trouble::not_a_cluster()),
        _ => None,
    };
    if let Some(trouble) = mistake {
        return Err(Unusable::Mistaken(trouble));
    }
    let view = if duty == Duty::FollowCluster { Some(view(&mut session).await?) } else { None };
    let ailment = match session.call(&["PING"]).await? {
        Frame::Error(error) if !error.starts_with("NOPERM") => {
            Trouble::of_reply(Target::Node, &error)
        }
        _ => None,
    };
    let save = setting(&mut session, "save").await?;
    let persistence = match save.as_deref() {
        _ if fields.get("aof_enabled") == Some("1") => Persistence::AppendOnly,
        None => Persistence::Unknown,
        Some("") => Persistence::Nothing,
        Some(_) => Persistence::Snapshots,
    };
    let settings = if save.is_some() { Some(settings(&mut session).await?) } else { None };
    Ok(Node {
        socket: session.remote(),
        our_ip: session.local_ip(),
        info,
        ailment,
        settings,
        persistence,
        rewrite_obstacle: config_file::obstacle(&mut session, &fields).await?,
        takes_writes_as_replica: fields.get("slave_read_only") == Some("0"),
        backlog_bytes: fields.number("repl_backlog_size"),
        bytes_per_second: 0,
        view,
        rights: rights::probe(session, duty).await?,
    })
}

async fn view(session: &mut Session) -> Result<View, Unusable> {
    let nodes = text(&session.require(&["CLUSTER", "NODES"]).await?);
    View::parse(nodes.as_bytes(), session.remote().ip()).map_err(|error| {
        let cause = format!("its CLUSTER NODES is unusable: {error}");
        Unusable::Refusing(Trouble::new(cause, "check that it is a Redis or Valkey server"))
    })
}

async fn settings(session: &mut Session) -> Result<Settings, Unusable> {
    let is_set = |value: Option<String>| value.is_some_and(|value| !value.is_empty());
    let node_timeout = setting(session, "cluster-node-timeout").await?;
    Ok(Settings {
        wants_password: is_set(setting(session, "requirepass").await?),
        has_master_password: is_set(setting(session, "masterauth").await?),
        node_timeout: node_timeout.and_then(|text| text.parse().ok()).map(Duration::from_millis),
    })
}

async fn setting(session: &mut Session, name: &str) -> Result<Option<String>, Unusable> {
    Ok(elements(&session.call(&["CONFIG", "GET", name]).await?).get(1).map(text))
}

pub struct Watched {
    pub bytes_per_second: u64,
    /// Each hello's group name and voter.
    pub hellos: BTreeSet<(String, Address)>,
}

pub async fn watch(
    access: &Access,
    host: &str,
    socket: SocketAddr,
    for_hellos: bool,
    window: Duration,
) -> Result<Watched, Unusable> {
    let mut session = access.open(host, socket).await?;
    let (first_offset, began) = (offset(&mut session).await?, Instant::now());
    let mut hellos = BTreeSet::new();
    if for_hellos {
        let mut listener = access.open(host, socket).await?;
        listener.call(&["SUBSCRIBE", HELLO_CHANNEL]).await?;
        let end = (Instant::now() + window).into();
        while hellos.len() < MOST_HELLOS
            && let Ok(Some(message)) = timeout_at(end, listener.receive()).await
        {
            let payload = elements(&message).get(2).map(text).unwrap_or_default();
            let hello = Hello::parse(payload.as_bytes());
            hellos.extend(hello.map(|hello| (hello.master_name, hello.address)));
        }
    }
    sleep_until((began + window).into()).await;
    let written = offset(&mut session).await?.saturating_sub(first_offset);
    let bytes_per_second = (written as f64 / began.elapsed().as_secs_f64()) as u64;
    Ok(Watched { bytes_per_second, hellos })
}

async fn offset(session: &mut Session) -> Result<u64, Unusable> {
    let report = text(&session.require(&["INFO", "replication"]).await?);
    Ok(Fields::of_info(&report).number("master_repl_offset").unwrap_or(0))
}
