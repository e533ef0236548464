//! The `[sentinel]` table.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use rustix::fs::Access;

use super::group::{Groups, SENTINEL_PORT};
use super::section::Section;
use super::{
    GroupKind, GroupSettings, PortSettings, Purpose, Role, SentinelSettings, access, parse_address,
    parse_listen,
};
use crate::acl::Users;
use crate::net::{Credentials, Dialer, ListenAddress};

pub const DEFAULT_STATE_FILE: &str = "proxy.state";

pub fn read(
    section: &mut Section,
    seen: &mut Groups,
    groups: &[GroupSettings],
    protected_mode: bool,
) -> SentinelSettings {
    let (peer, observer) = (("peer", Role::Peer), ("observer", Role::Observer));
    let roles = if section.is_present() { [peer, observer] } else { [observer, peer] };
    let role = section.choice("role", &roles);

    let mut listen = seen.ports.read(section, "listen");
    let mut state_file = section.path("state-file");
    if role == Role::Peer && !section.has("listen") {
        let address = ListenAddress::Tcp((Ipv4Addr::LOCALHOST, SENTINEL_PORT).into());
        listen = Some(seen.ports.claim(section, "listen", address));
    }
    if role == Role::Peer && state_file.is_none() {
        let path = state_file.insert(section.source.directory.join(DEFAULT_STATE_FILE));
        section.show("state-file", path.display().to_string());
    }
    if let Some(path) = &state_file {
        check_state_directory(section, path);
    }
    let port = listen.as_ref().and_then(tcp).map_or(SENTINEL_PORT, |socket| socket.port());
    let announce = section.address("announce", |text| parse_address(text, port));
    if let Some(address) = &announce {
        section.show("announce", address.to_string());
    }

    let credentials = match (access::credentials(section), seen.sentinel_credentials.take()) {
        (Some(set), Some(carried)) if set != carried => {
            let cause = "an address in `sentinels` has other credentials than [sentinel]";
            section.error("password", cause, "remove them from the address");
            None
        }
        (set, carried) => set.or(carried),
    };
    if listen.is_some()
        && credentials.as_ref().is_some_and(|login| login.password.expose().is_empty())
    {
        let cause = "the Sentinel port's user has an empty password, which protects nothing";
        section.error("password", cause, "give all voters the same `password`");
    }
    let listen_tls = access::listen_tls(section);
    let masters = || groups.iter().filter(|group| matches!(group.kind, GroupKind::Master(_)));
    let node_tls = masters().find_map(|group| group.dialer.tls.clone());
    // Voters dial each other, so they all agree on TLS. Stock ones use it as their nodes do.
    let likely_tls = if role == Role::Peer { listen_tls.is_some() } else { node_tls.is_some() };
    let mut tls = access::connect_tls(section);
    if !section.has("connect-tls") && seen.sentinel_tls.unwrap_or(likely_tls) {
        tls = node_tls.or_else(|| access::default_connect_tls(section));
    }

    let also_listen = also_listen(section, listen.is_some());
    let listen = listen.map(|address| access::listen_with(address, &listen_tls));
    let port = PortSettings {
        keeps_families_apart: !also_listen.is_empty(),
        also_listen: also_listen
            .into_iter()
            .map(|at| access::listen_with(at, &listen_tls))
            .collect(),
        users: users(section, credentials.as_ref()),
        protected_mode,
        ..PortSettings::default()
    };
    let (dialer, announce_port) = (Dialer { tls }, None);
    let settings = SentinelSettings {
        role,
        listen,
        state_file,
        announce,
        announce_port,
        credentials,
        dialer,
        port,
    };
    check_reach(section, &settings, masters(), protected_mode);
    settings
}

/// The state file is replaced at each save, so it is the directory that has to be writable.
fn check_state_directory(section: &Section, state_file: &Path) {
    let real = std::fs::canonicalize(state_file).unwrap_or_else(|_| state_file.to_owned());
    let Some(directory) = real.parent() else { return };
    let shown = directory.display();
    if !directory.is_dir() {
        let cause = format!("the state file's directory {shown} does not exist");
        section.warn("state-file", cause, "create it, writable by the proxy's user");
    } else if matches!(section.source.purpose, Purpose::Run | Purpose::Examine)
        && let Err(error) = rustix::fs::access(directory, Access::WRITE_OK | Access::EXEC_OK)
    {
        let cause =
            format!("this user cannot write to the state file's directory {shown}: {error}");
        let fix = "give the directory to the proxy's user, and run this as that user";
        match section.source.purpose {
            Purpose::Run => section.error("state-file", cause, fix),
            _ => section.warn("state-file", cause, fix),
        }
    }
}

fn also_listen(section: &mut Section, has_listen: bool) -> Vec<ListenAddress> {
    let directory = section.source.directory;
    let addresses = section.addresses("also-listen", |text| Ok(parse_listen(text, directory)?.0));
    if !addresses.is_empty() {
        section.show("also-listen", addresses.iter().map(ToString::to_string).collect::<Vec<_>>());
        if !has_listen {
            section.error("also-listen", "`also-listen` is alone", "add `listen`");
        }
    }
    addresses
}

/// Who may use the Sentinel port: by default, only the login that we offer to other voters.
fn users(section: &mut Section, credentials: Option<&Credentials>) -> Users {
    let mut users = Users::default();
    let lines = section.list("acl", |line| Ok(line.to_owned()));
    let file = section.secret_path("acl-file");
    let defined = match file {
        Some(_) if section.has("acl") => {
            section.error("acl-file", "both `acl` and `acl-file` are set", "keep one");
            None
        }
        Some(_) if !section.source.purpose.is_to_serve() => None,
        Some(path) => access::users_in_file(&path, &users)
            .map_err(|problem| section.error("acl-file", problem.cause, problem.fix))
            .ok(),
        None if section.has("acl") => {
            section.show("acl", access::MASK);
            let fix = "write each user as a line of an ACL file: \"user NAME on >PASSWORD +@all\"";
            let report =
                |(item, cause)| section.error("acl", format!("`acl`, item {item}: {cause}"), fix);
            users.replaced_by_file(&lines.join("\n")).map_err(report).ok()
        }
        None => None,
    };
    if let Some(Credentials { username, password }) = credentials {
        users.require(username.as_deref(), password.expose());
    }
    defined.unwrap_or(users)
}

/// Whether the other voters, and only they, can reach the Sentinel port.
fn check_reach<'a>(
    section: &Section,
    settings: &SentinelSettings,
    masters: impl Iterator<Item = &'a GroupSettings>,
    protected_mode: bool,
) {
    let Some(listen) = &settings.listen else { return };
    let is_peer = settings.role == Role::Peer;
    let Some(socket) = tcp(&listen.address) else {
        if is_peer {
            let cause = "other voters cannot reach a peer on a Unix socket";
            section.error("listen", cause, "write an IP address and a port");
        }
        return;
    };
    if socket.ip().is_loopback() {
        let mut nodes = masters.flat_map(|group| &group.nodes).filter_map(|node| node.literal());
        if is_peer && settings.announce.is_none() && nodes.any(|node| !node.ip().is_loopback()) {
            let cause = "voters on other hosts will count this peer, but cannot reach its port";
            section.warn("listen", cause, "listen on this host's address, or be an observer");
        }
    } else if settings.port.users.is_open() {
        let cause = if protected_mode {
            "the Sentinel port has no password, so protected mode refuses other hosts"
        } else {
            "the Sentinel port has no password, so anyone who reaches it can move the master"
        };
        section.warn("listen", cause, "give all voters the same `password`");
    }
}

fn tcp(address: &ListenAddress) -> Option<SocketAddr> {
    match address {
        ListenAddress::Tcp(socket) => Some(*socket),
        ListenAddress::Unix(_) => None,
    }
}
