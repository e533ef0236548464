//! The parts of a server's `INFO` that replication and failover depend on.

use bytes::Bytes;

/// More than any real master has. It bounds what one reply can make us remember.
const MOST_REPLICAS: usize = 256;
const LONGEST_PATH: usize = 1024;

/// A field that is absent or unreadable keeps its default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Info {
    /// Changes at every restart. From the `server` section.
    pub run_id: String,
    /// In seconds.
    pub uptime: u64,
    /// The path of its `redis.conf`. Empty if it has none.
    pub config_file: String,
    /// Of `redis_version`, which Valkey keeps at 7.
    pub major_version: u32,
    pub is_cluster_node: bool,
    pub is_sentinel: bool,
    /// It has paused its writes, and waits for its replicas before it exits.
    pub is_shutting_down: bool,
    /// From the `persistence` section.
    pub loading: bool,
    pub append_only: bool,
    /// Changes since the last snapshot.
    pub unsaved_changes: u64,
    /// Its last snapshot, or its last write to the append-only file, failed.
    pub save_failed: bool,
    /// In all databases. From the `keyspace` section.
    pub keys: u64,
    pub role: Option<ServerRole>,
    /// The replicas attached to this node.
    pub replicas: Vec<AttachedReplica>,
    /// Whom a replica follows.
    pub upstream: Option<Upstream>,
    /// The history that the node's data belongs to, and how much of it the node holds.
    pub replication_id: String,
    pub offset: u64,
    /// The history that this one branched from, and how much of it they share.
    pub previous_history: Option<(String, u64)>,
    /// Whether the server's own `FAILOVER` command is at work.
    pub handing_over: bool,
    /// It is a replica that has dropped its data for a full sync, and got none in its place.
    pub is_flushed: bool,
    /// The whole reply, if the caller keeps it.
    pub text: Option<Bytes>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerRole {
    Master,
    Replica,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AttachedReplica {
    pub host: String,
    pub port: u16,
    pub online: bool,
    pub offset: u64,
    /// Whole seconds since its last acknowledgement.
    pub lag: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Upstream {
    pub host: String,
    pub port: u16,
    pub link: UpstreamLink,
    pub syncing: bool,
    pub priority: u32,
    pub announced: bool,
    pub read_only: bool,
    /// How far it could continue from. At most 1 once it has begun a full sync.
    pub offset: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UpstreamLink {
    Up,
    /// For so many seconds.
    Down(u64),
    /// It has not been up since the node started, or since it was last a master.
    NeverUp,
}

impl Default for Upstream {
    fn default() -> Self {
        let link = UpstreamLink::NeverUp;
        Self {
            host: String::new(),
            port: 0,
            link,
            syncing: false,
            priority: 100,
            announced: true,
            read_only: true,
            offset: None,
        }
    }
}

impl Info {
    pub fn parse(text: &[u8]) -> Self {
        let mut info = Self::default();
        let mut upstream = Upstream::default();
        let (mut previous_id, mut branch_offset) = ("", None::<u64>);
        let text = String::from_utf8_lossy(text);
        for (key, value) in text.lines().filter_map(|line| line.split_once(':')) {
            match key {
                "run_id" => info.run_id = value.to_owned(),
                "uptime_in_seconds" => info.uptime = elapsed_seconds(value).unwrap_or(0),
                "config_file" => info.config_file = value.chars().take(LONGEST_PATH).collect(),
                "redis_version" => {
                    let major = value.split('.').next().and_then(|major| major.parse().ok());
                    info.major_version = major.unwrap_or(0);
                }
                "redis_mode" | "server_mode" => {
                    (info.is_cluster_node, info.is_sentinel) =
                        (value == "cluster", value == "sentinel");
                }
                "shutdown_in_milliseconds" => info.is_shutting_down = true,
                "rdb_last_bgsave_status" | "aof_last_write_status" => {
                    info.save_failed |= value != "ok"
                }
                "loading" => info.loading = value == "1",
                "aof_enabled" => info.append_only = value == "1",
                "rdb_changes_since_last_save" => info.unsaved_changes = value.parse().unwrap_or(0),
                "role" if value == "master" => info.role = Some(ServerRole::Master),
                "role" if value == "slave" => info.role = Some(ServerRole::Replica),
                "master_replid" => info.replication_id = value.to_owned(),
                "master_replid2" => previous_id = value,
                "master_repl_offset" => info.offset = value.parse().unwrap_or(0),
                "second_repl_offset" => branch_offset = value.parse().ok(),
                "master_failover_state" => info.handing_over = value != "no-failover",
                _ if is_numbered(key, "db") => info.keys = info.keys.saturating_add(keys_in(value)),
                _ if is_numbered(key, "slave") && info.replicas.len() < MOST_REPLICAS => {
                    info.replicas.extend(AttachedReplica::parse(value));
                }
                _ => upstream.take(key, value),
            }
        }
        // The server reports the first byte that is not shared.
        info.previous_history =
            branch_offset.map(|offset| (previous_id.to_owned(), offset.saturating_sub(1)));
        info.upstream = (info.role == Some(ServerRole::Replica)).then_some(upstream);
        info.discount_flushed_data();
        info
    }

    /// `master_repl_offset` survives the flush that begins a full sync, though no data does.
    fn discount_flushed_data(&mut self) {
        let Some(upstream) = &mut self.upstream else { return };
        self.is_flushed = upstream.link != UpstreamLink::Up
            && upstream.offset.is_some_and(|offset| offset <= 1 && offset < self.offset)
            && (self.keys == 0 || self.loading);
        if self.is_flushed {
            (self.offset, self.previous_history) = (0, None);
            upstream.link = UpstreamLink::NeverUp;
        }
    }

    pub fn is_master(&self) -> bool {
        self.role == Some(ServerRole::Master)
    }
}

fn is_numbered(key: &str, prefix: &str) -> bool {
    key.strip_prefix(prefix).is_some_and(|index| index.parse::<u32>().is_ok())
}

/// A server subtracts wall-clock times, and takes `lag`'s from two clocks. So it says -1 for a
/// replica that acknowledged in the first moments of a second, and less if its clock is set back.
fn elapsed_seconds(value: &str) -> Option<u64> {
    value.parse().ok().map(|seconds: i64| seconds.max(0).unsigned_abs())
}

fn keys_in(database: &str) -> u64 {
    database.split(',').find_map(|field| field.strip_prefix("keys=")?.parse().ok()).unwrap_or(0)
}

impl AttachedReplica {
    fn parse(fields: &str) -> Option<Self> {
        let mut replica = Self::default();
        for (key, value) in fields.split(',').filter_map(|field| field.split_once('=')) {
            match key {
                "ip" => replica.host = value.to_owned(),
                "port" => replica.port = value.parse().ok()?,
                "state" => replica.online = value == "online",
                "offset" => replica.offset = value.parse().unwrap_or(0),
                "lag" => replica.lag = elapsed_seconds(value).unwrap_or(u64::MAX),
                _ => {}
            }
        }
        (!replica.host.is_empty() && replica.port != 0).then_some(replica)
    }
}

impl Upstream {
    fn take(&mut self, key: &str, value: &str) {
        match key {
            "master_host" => self.host = value.to_owned(),
            "master_port" => self.port = value.parse().unwrap_or(0),
            "master_link_status" if value == "up" => self.link = UpstreamLink::Up,
            "master_link_down_since_seconds" => {
                // For "never", old servers count from 1970 where newer ones say -1.
                let seconds = elapsed_seconds(value)
                    .filter(|&seconds| value != "-1" && seconds < 1_000_000_000);
                self.link = seconds.map_or(UpstreamLink::NeverUp, UpstreamLink::Down);
            }
            "master_sync_in_progress" => self.syncing = value == "1",
            "slave_priority" => self.priority = value.parse().unwrap_or(0),
            "slave_read_only" => self.read_only = value != "0",
            "slave_repl_offset" => self.offset = value.parse().ok(),
            "replica_announced" => self.announced = value != "0",
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_promoted_master() {
        let info = Info::parse(
            b"# Server\r\nrun_id:abc\r\n\r\nrole:master\r\nslave_expires_tracked_keys:0\r\n\
              slave0:ip=::1,port=7001,state=online,offset=90,lag=1\r\n\
              slave1:ip=db,port=0,state=wait_bgsave,offset=0,lag=0\r\n\
              master_failover_state:no-failover\r\nmaster_replid:new\r\nmaster_replid2:old\r\n\
              master_repl_offset:99\r\nsecond_repl_offset:51\r\n\
              db0:keys=2,expires=0\r\ndb7:keys=3,expires=1\r\n",
        );
        let replica =
            AttachedReplica { host: "::1".into(), port: 7001, online: true, offset: 90, lag: 1 };
        assert!(info.is_master() && !info.handing_over);
        assert_eq!((info.run_id.as_str(), info.offset, info.keys), ("abc", 99, 5));
        assert_eq!(info.replicas, [replica]);
        assert_eq!(info.previous_history, Some(("old".into(), 50)));
        assert_eq!(info.upstream, None);
    }

    #[test]
    fn tells_a_link_that_was_never_up_from_one_that_broke() {
        let link = |since: &str| {
            let text = format!(
                "role:slave\nmaster_link_status:down\nmaster_link_down_since_seconds:{since}\n"
            );
            Info::parse(text.as_bytes()).upstream.unwrap().link
        };
        assert_eq!(link("-1"), UpstreamLink::NeverUp);
        assert_eq!(link("7"), UpstreamLink::Down(7));
        assert_eq!(link("-30"), UpstreamLink::Down(0));
    }

    #[test]
    fn a_replica_that_has_flushed_for_a_full_sync_holds_nothing() {
        let offset = |slave_offset: u64, keyspace: &str| {
            let text = format!(
                "role:slave\nmaster_link_down_since_seconds:2\nslave_repl_offset:{slave_offset}\n\
                 master_repl_offset:900\n{keyspace}"
            );
            Info::parse(text.as_bytes()).offset
        };
        assert_eq!(offset(1, ""), 0);
        assert_eq!(offset(1, "loading:1\ndb0:keys=5"), 0);
        assert_eq!(offset(1, "db0:keys=5"), 900, "it has yet to flush");
        assert_eq!(offset(900, ""), 900, "its keys were deleted");
    }

    #[test]
    fn a_negative_lag_is_no_lag() {
        let info = Info::parse(b"slave0:ip=db,port=1,state=online,offset=9,lag=-1\r\n");
        assert_eq!(info.replicas[0].lag, 0);
    }
}
