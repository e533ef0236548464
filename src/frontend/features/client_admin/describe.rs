//! A client's line in `CLIENT LIST`.

use std::fmt::Write;

use crate::frontend::client::Peer;
use crate::frontend::features::Port;

/// What a client's features have to tell of it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    /// Plain, pattern and sharded.
    pub channels: [usize; 3],
    pub is_monitoring: bool,
    pub is_blocked: bool,
    /// The steps of an open transaction, and their bytes.
    pub queued: Option<(usize, usize)>,
    /// Under tracking: the client that gets its invalidations, or zero.
    pub redirect: Option<u64>,
}

impl Summary {
    pub fn is_subscribed(&self) -> bool {
        self.channels != [0; 3]
    }
}

pub fn local_address(port: &Port<'_>) -> String {
    let local = port.connection().stream().transport().local_address();
    local.map_or_else(|| port.identity().peer.clone(), Peer::Tcp).to_string()
}

pub fn describe(port: &Port<'_>, summary: Summary) -> String {
    let (identity, profile, connection, now) =
        (port.identity(), port.profile(), port.connection(), port.now());
    let text = String::from_utf8_lossy;
    let flags = [
        ('O', summary.is_monitoring),
        ('P', summary.is_subscribed()),
        ('x', summary.queued.is_some()),
        ('b', summary.is_blocked),
        ('t', summary.redirect.is_some()),
        ('e', profile.options.no_evict),
        ('T', profile.options.no_touch),
    ];
    let flags: String = flags.iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).collect();
    let (input, output, command) = (connection.input().len(), port.unread(), port.last_command());
    let fields: [(&str, &dyn std::fmt::Display); 30] = [
        ("id", &identity.id),
        ("addr", &identity.peer),
        ("laddr", &local_address(port)),
        ("fd", &connection.stream().transport().descriptor()),
        ("name", &text(&identity.names.name)),
        ("age", &now.duration_since(identity.connected).as_secs()),
        ("idle", &now.duration_since(connection.last_active()).as_secs()),
        ("flags", &if flags.is_empty() { "N" } else { &flags }),
        ("db", &profile.options.database),
        ("sub", &summary.channels[0]),
        ("psub", &summary.channels[1]),
        ("ssub", &summary.channels[2]),
        ("multi", &summary.queued.map_or(-1, |(steps, _)| steps as i64)),
        ("qbuf", &input),
        ("qbuf-free", &0),
        ("argv-mem", &0),
        ("multi-mem", &summary.queued.map_or(0, |(_, bytes)| bytes)),
        ("rbs", &0),
        ("rbp", &0),
        ("obl", &0),
        ("oll", &0),
        ("omem", &output),
        ("tot-mem", &(size_of::<crate::frontend::client::Client>() + input + output)),
        ("events", &if output > 0 { "rw" } else { "r" }),
        ("cmd", &if command.is_known() { port.catalog().name(command) } else { "NULL" }),
        ("user", &text(profile.user())),
        ("redir", &summary.redirect.map_or(-1, u64::cast_signed)),
        ("resp", &profile.protocol.pick(2, 3)),
        ("lib-name", &text(&identity.names.library_name)),
        ("lib-ver", &text(&identity.names.library_version)),
    ];
    let mut line = String::new();
    for (name, value) in fields {
        let _ = write!(line, "{name}={value} ");
    }
    line.pop();
    line + "\n"
}
