//! Turns failures into a cause and a likely fix. The log, `proxy status`, the page and
//! `proxy doctor` all take their words from here, so they never disagree.

use std::fmt;
use std::io::{self, ErrorKind};

use rustls::{AlertDescription, CertificateError};
use serde::{Deserialize, Serialize};

use crate::net::ControlError;

/// Bounds what a server can make us quote, in characters.
const LONGEST_QUOTE: usize = 160;
const MOST_NAMES: usize = 8;

/// Something that is wrong. Both parts are in lower case, without a full stop, and leave it to
/// the reader's context to say which server is meant.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Trouble {
    pub cause: String,
    pub fix: String,
}

/// The kind of server that a link leads to, which decides where its settings are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Node,
    Voter,
}

impl Target {
    /// Where our login for it is set.
    fn table(self) -> &'static str {
        match self {
            Self::Node => "the group's table (`auth-pass`, in a sentinel.conf)",
            Self::Voter => "[sentinel] (`sentinel-pass`, in a sentinel.conf)",
        }
    }

    fn tls_table(self) -> &'static str {
        match self {
            Self::Node => "the group's `connect-tls`",
            Self::Voter => "[sentinel.connect-tls]",
        }
    }
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}. Fix: {}", self.cause, self.fix)
    }
}

impl Trouble {
    pub fn new(cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { cause: cause.into(), fix: fix.into() }
    }

    /// Why a connection could not be opened, or broke.
    pub fn of_link(target: Target, error: &ControlError) -> Self {
        match error {
            ControlError::Io(error) => Self::of_io(target, error),
            ControlError::Closed => Self::closed(target),
            ControlError::Frame(_) => Self::new(
                "it does not speak the Redis protocol",
                format!("check the port; if it uses TLS, add {}", target.tls_table()),
            ),
        }
    }

    /// What an error reply says about the server or our login. `None` if it says nothing.
    pub fn of_reply(target: Target, error: &str) -> Option<Self> {
        let table = target.table();
        let (code, detail) = error.split_once(' ').unwrap_or((error, ""));
        let command = quote(detail.split(['\'', '`']).nth(1).unwrap_or_default()).to_lowercase();
        Some(match code {
            "NOAUTH" => Self::new(
                "it wants a password",
                format!("set `password` or `password-file` in {table}"),
            ),
            "WRONGPASS" => Self::new(
                "it refused the username and password",
                format!("correct them in {table}, or enable that user on it"),
            ),
            "NOPERM" if detail.contains("to run the") => Self::missing_rights(&[&command]),
            "NOPERM" => Self::missing_channel(),
            "DENIED" => Self::new(
                "it is in protected mode, and refuses other hosts",
                format!("give it a password, and set the same in {table}"),
            ),
            "MISCONF" => Self::new(
                "it cannot write to its disk, and so refuses writes",
                "free or repair that disk; its log has the error",
            ),
            "BUSY" => Self::new("it is busy with a script", "wait, or send it SCRIPT KILL"),
            "LOADING" => Self::new("it is loading its data", "wait until it has finished"),
            _ if detail.starts_with("max number of clients") => Self::new(
                "it has too many clients",
                "raise its `maxclients`, or find who holds them with CLIENT LIST",
            ),
            _ if detail.contains("cluster support disabled") => {
                Self::new("it has cluster support disabled", Self::not_a_cluster().fix)
            }
            // The rest of this error repeats the arguments, which can hold a password.
            _ if detail.starts_with("unknown command") => match (target, command.as_str()) {
                (Target::Voter, "sentinel") => Self::node_in_sentinels(),
                _ => Self::missing_command(&command),
            },
            _ => return None,
        })
    }

    /// Like [`Self::of_reply`], for a reply that is certain to be a failure.
    pub fn of_refusal(target: Target, error: &str) -> Self {
        Self::of_reply(target, error)
            .unwrap_or_else(|| Self::new(format!("it replied: {}", quote(error)), "see its log"))
    }

    /// Each command is spelled as in an ACL rule, such as `client|pause`.
    pub fn missing_rights(commands: &[&str]) -> Self {
        let rules: Vec<String> = commands.iter().map(|command| format!("+{command}")).collect();
        Self::new(
            format!("our user may not run `{}`", commands.join("`, `")),
            format!("grant it `{}` with ACL SETUSER, on every server", rules.join(" ")),
        )
    }

    pub fn missing_channel() -> Self {
        Self::new(
            "our user may not use the channel on which voters meet",
            "grant it `&__sentinel__:hello` with ACL SETUSER",
        )
    }

    pub fn missing_command(command: &str) -> Self {
        Self::new(
            format!("it has no command `{command}`"),
            "remove that `rename-command` from its file, or tell the proxy the new name",
        )
    }

    pub fn silent(target: Target) -> Self {
        let tls = target.tls_table();
        Self::new(
            "it does not answer",
            format!(
                "check its process, its host and any firewall; if {tls} is set, also that this is a TLS port"
            ),
        )
    }

    pub fn cluster_node() -> Self {
        Self::new("it is a Redis Cluster node", "use `[[cluster]]` in place of `[[master]]`")
    }

    pub fn not_a_cluster() -> Self {
        Self::new("it is not a Redis Cluster node", "use `[[master]]` in place of `[[cluster]]`")
    }

    pub fn sentinel_in_nodes() -> Self {
        Self::new("it is a Sentinel, not a data node", "move it from `nodes` to `sentinels`")
    }

    pub fn node_in_sentinels() -> Self {
        Self::new("it is a data node, not a Sentinel", "move it from `sentinels` to `nodes`")
    }

    /// The voters do not know the group's name. `heard` are the names that they do use.
    pub fn unknown_name(heard: &[String]) -> Self {
        if heard.is_empty() {
            return Self::new(
                "the voters monitor no group of this name",
                "set `name` to one that SENTINEL MASTERS lists",
            );
        }
        let names: Vec<String> = heard.iter().take(MOST_NAMES).map(|name| quote(name)).collect();
        Self::new(
            format!("the voters use another name: `{}`", names.join("`, `")),
            "set `name` to the one that they use for these nodes",
        )
    }

    fn closed(target: Target) -> Self {
        Self::new(
            "it closes the connection",
            format!("see its log; if its port uses TLS, check {}", target.tls_table()),
        )
    }

    fn of_io(target: Target, error: &io::Error) -> Self {
        if let Some(tls) = error.get_ref().and_then(|inner| inner.downcast_ref()) {
            return Self::of_tls(target, tls);
        }
        match error.kind() {
            ErrorKind::ConnectionRefused => Self::new(
                "it refuses connections",
                "start it, or check the port and the address that it binds",
            ),
            ErrorKind::TimedOut => Self::silent(target),
            ErrorKind::ConnectionReset
            | ErrorKind::ConnectionAborted
            | ErrorKind::BrokenPipe
            | ErrorKind::UnexpectedEof => Self::closed(target),
            ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => {
                Self::new("its host cannot be reached", "check that host, and the route to it")
            }
            // The resolver's failures have no kind of their own.
            _ if error.to_string().contains("lookup address") => {
                Self::new("its name does not resolve", "check the spelling, and this host's DNS")
            }
            _ => Self::new(quote(&error.to_string()), "check its address, and the network"),
        }
    }

    fn of_tls(target: Target, error: &rustls::Error) -> Self {
        use AlertDescription as Alert;
        let table = target.tls_table();
        let identity = format!("set `cert-file` and `key-file` in {table}");
        match error {
            rustls::Error::InvalidCertificate(error) => Self::of_certificate(table, error),
            rustls::Error::AlertReceived(Alert::CertificateRequired) => {
                Self::new("the server wants a client certificate", identity)
            }
            // TLS 1.2 has no alert of its own for a missing certificate.
            rustls::Error::AlertReceived(Alert::HandshakeFailure) => Self::new(
                "the server wants a client certificate, or shares no cipher with us",
                identity,
            ),
            rustls::Error::AlertReceived(
                Alert::UnknownCA
                | Alert::BadCertificate
                | Alert::CertificateUnknown
                | Alert::CertificateExpired
                | Alert::UnsupportedCertificate
                | Alert::DecryptError,
            ) => Self::new(
                "it refuses our client certificate",
                format!("{identity} to a current pair from the authority that it trusts"),
            ),
            rustls::Error::InvalidMessage(_) => {
                Self::new("it does not speak TLS", format!("use its TLS port, or remove {table}"))
            }
            _ => Self::new(format!("TLS failed: {error}"), format!("check {table}, and its log")),
        }
    }

    fn of_certificate(table: &str, error: &CertificateError) -> Self {
        use CertificateError as Error;
        let fix = match error {
            Error::NotValidForName | Error::NotValidForNameContext { .. } => {
                format!(
                    "set `server-name` in {table} to one of its subject alternative names, or `verify-name = false`"
                )
            }
            Error::Expired
            | Error::ExpiredContext { .. }
            | Error::NotValidYet
            | Error::NotValidYetContext { .. } => "renew it, or correct this host's clock".into(),
            Error::UnknownIssuer | Error::BadSignature => {
                return Self::new(
                    "its certificate is not from an authority that we trust",
                    format!("set `ca-file` in {table} to the one that issued it"),
                );
            }
            _ => format!(
                "give it an X.509 v3 server certificate; if it is self-signed, make that very \
                 file the `ca-file` in {table}"
            ),
        };
        Self::new(format!("its certificate is refused: {}", quote(&error.to_string())), fix)
    }
}

/// Text from the network, made short and fit for one line.
pub fn quote(text: &str) -> String {
    let visible = |character: char| if character.is_control() { ' ' } else { character };
    text.chars().take(LONGEST_QUOTE).map(visible).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_right_is_named_in_every_servers_wording() {
        for error in [
            "NOPERM this user has no permissions to run the 'info' command or its subcommand",
            "NOPERM this user has no permissions to run the 'info' command",
            "NOPERM User proxy has no permissions to run the 'info' command",
        ] {
            let trouble = Trouble::of_refusal(Target::Node, error);
            assert!(trouble.fix.contains("`+info`"), "{trouble}");
        }
    }

    #[test]
    fn an_unknown_command_never_repeats_its_arguments() {
        for error in [
            "ERR unknown command 'AUTH', with args beginning with: 'secret' ",
            "ERR unknown command `AUTH`, with args beginning with: `secret`, ",
        ] {
            assert_eq!(Trouble::of_refusal(Target::Node, error).cause, "it has no command `auth`");
        }
    }

    #[test]
    fn a_quoted_reply_is_one_short_line() {
        let cause = Trouble::of_refusal(Target::Node, &"é\n\x1b".repeat(1000)).cause;
        assert!(cause.chars().count() < 200 && !cause.contains(char::is_control));
    }
}
