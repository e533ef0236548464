//! From a [`SentinelConf`] to the settings that the process runs on.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tracing::Level;

use super::{Additions, Master, SentinelConf, Tls};
use crate::config::{
    AdminSettings, Config, FAILOVER_MARGIN, GroupKind, GroupSettings, InDoubt, Limits, Listen,
    LogFormat, LogSettings, MasterSettings, PortSettings, Problem, Role, SecretFiles,
    SentinelSettings,
};
use crate::net::tls::{self, Identity, TlsError, Trust};
use crate::net::{Address, ClientTls, Credentials, Dialer, ListenAddress, ServerTls};

/// What the TLS directives name, read from disk.
#[derive(Clone, Debug, Default)]
pub struct Certificates {
    server: Option<ServerTls>,
    client: Option<ClientTls>,
    pub files: SecretFiles,
}

impl Tls {
    pub fn authority(&self) -> Option<&Path> {
        self.ca_cert_file.as_deref().or(self.ca_cert_dir.as_deref())
    }

    /// The certificate and key that links to nodes and voters show.
    pub fn client_pair(&self) -> (&Option<PathBuf>, &Option<PathBuf>) {
        match self.client_cert_file {
            Some(_) => (&self.client_cert_file, &self.client_key_file),
            None => (&self.cert_file, &self.key_file),
        }
    }

    pub fn load(&self) -> Result<Certificates, Problem> {
        let mut certificates = Certificates::default();
        if self.port.is_none() && !self.replication {
            return Ok(certificates);
        }
        let (client_cert, client_key) = self.client_pair();
        let paths = [&self.cert_file, &self.key_file, client_cert, client_key, &self.ca_cert_file];
        paths.into_iter().flatten().for_each(|path| certificates.files.note(path));

        let unusable = |error: TlsError| Problem::new(error.to_string(), error.fix());
        let authority = self
            .authority()
            .ok_or_else(|| Problem::new("TLS has no authority to trust", "set `tls-ca-cert-file`"));
        if self.port.is_some() {
            let client_ca =
                (!self.takes_anonymous_clients).then(|| authority.clone()).transpose()?;
            let identity = identity(&self.cert_file, &self.key_file)?;
            certificates.server = Some(tls::server(&identity, client_ca).map_err(unusable)?);
        }
        if self.replication {
            // Stock checks who issued a certificate, and not the name in it.
            let trust = Trust::Issuer(authority?.to_owned());
            let identity = identity(client_cert, client_key)?;
            certificates.client =
                Some(tls::client(&trust, Some(&identity), None).map_err(unusable)?);
        }
        Ok(certificates)
    }
}

fn identity(certificate: &Option<PathBuf>, key: &Option<PathBuf>) -> Result<Identity, Problem> {
    let pair = certificate.clone().zip(key.clone());
    pair.map(|(certificate, key)| Identity { certificate, key }).ok_or_else(|| {
        Problem::new(
            "TLS needs a certificate and its key",
            "set `tls-cert-file` and `tls-key-file`",
        )
    })
}

impl SentinelConf {
    /// What we offer to other voters.
    pub fn voter_credentials(&self) -> Option<Credentials> {
        match &self.globals.password {
            Some(password) => Some(Credentials {
                username: self.globals.user.clone(),
                password: password.clone(),
            }),
            None => {
                Some(Credentials { username: None, password: self.server.require_pass.clone()? })
            }
        }
    }

    /// `bind` is what [`super::Server::bind_addresses`] gave, which asks a resolver and so is
    /// called only once.
    pub fn config(
        &self,
        bind: &[IpAddr],
        certificates: &Certificates,
        additions: &Additions,
    ) -> Result<Config, Problem> {
        let cores = || std::thread::available_parallelism().ok();
        let threads = additions.threads.or_else(|| cores().filter(|_| additions.has_data_port()));
        let level = match self.globals.log_level {
            Some("debug") => Level::DEBUG,
            Some("nothing") => Level::ERROR,
            // Stock counts events such as +sdown as warnings, and we log them at this level.
            _ => Level::INFO,
        };
        let group = |master| self.group(master, certificates, additions);
        Ok(Config {
            threads: threads.unwrap_or(NonZeroUsize::MIN),
            protected_mode: additions.protected_mode.unwrap_or(true),
            drain_timeout: Config::DRAIN_TIMEOUT,
            admin: match &additions.admin {
                Some(listen) => AdminSettings::at(listen.clone()),
                None => AdminSettings { is_off: true, ..AdminSettings::default() },
            },
            log: LogSettings { level, format: LogFormat::Text },
            limits: Limits::default(),
            sentinel: self.sentinel(bind, certificates)?,
            groups: self.masters.iter().map(group).collect(),
        })
    }

    fn sentinel(
        &self,
        bind: &[IpAddr],
        certificates: &Certificates,
    ) -> Result<SentinelSettings, Problem> {
        let (server, globals) = (&self.server, &self.globals);
        let port = server.announced_port()?;
        let mut ports = [(server.port, None), (server.tls.port, certificates.server.clone())];
        if server.announces_tls() {
            ports.reverse();
        }
        let tcp = ports.into_iter().filter_map(|(port, tls)| Some((port?, tls)));
        let tcp = tcp.flat_map(|(port, tls)| {
            let address = move |&ip| ListenAddress::Tcp(SocketAddr::new(ip, port));
            bind.iter().map(address).map(move |address| Listen { address, tls: tls.clone() })
        });
        let unix = server.unix_socket.clone().map(ListenAddress::Unix);
        let mut listens = tcp.chain(unix.map(|address| Listen { address, tls: None }));
        let announce = |host: &String| Address::new(host, globals.announce_port.unwrap_or(port));
        let default = PortSettings::default();
        Ok(SentinelSettings {
            role: Role::Peer,
            listen: listens.next(),
            state_file: None,
            announce: globals.announce_ip.as_ref().map(announce),
            announce_port: globals.announce_port,
            credentials: self.voter_credentials(),
            dialer: Dialer { tls: certificates.client.clone() },
            port: PortSettings {
                also_listen: listens.collect(),
                keeps_families_apart: true,
                socket_mode: server.unix_socket_mode,
                users: self.users.clone(),
                protected_mode: server.protected_mode,
                max_clients: server.max_clients.unwrap_or(default.max_clients),
                idle_timeout: Duration::from_secs(server.idle_timeout_seconds.into()),
                renamed_commands: server.renamed_commands.clone(),
            },
        })
    }

    fn group(
        &self,
        master: &Master,
        certificates: &Certificates,
        additions: &Additions,
    ) -> GroupSettings {
        let settings = master.settings(self.globals.announce_hostnames == Some(true));
        let tls = certificates.server.clone().filter(|_| self.server.announces_tls());
        let [listen, read_listen] = additions
            .ports_of(&master.name)
            .map(|address| Some(Listen { address: address?, tls: tls.clone() }));
        GroupSettings {
            name: master.name.clone(),
            listen,
            read_listen,
            // The `monitor` line is state, not a seed: it names the master.
            nodes: Vec::new(),
            credentials: master.credentials(),
            dialer: Dialer { tls: certificates.client.clone() },
            min_replicas_to_write: additions.min_replicas_to_write,
            min_replicas_max_lag: GroupSettings::MAX_LAG,
            ack_replicas: additions.ack_replicas,
            ack_timeout: GroupSettings::ACK_TIMEOUT,
            hold: settings.down_after + FAILOVER_MARGIN,
            in_doubt: additions.in_doubt.unwrap_or(InDoubt::Error),
            kind: GroupKind::Master(MasterSettings {
                fast_failover: additions.fast_failover,
                stale_reads: additions.stale_reads.unwrap_or(settings.stale_reads),
                ..settings
            }),
        }
    }
}
