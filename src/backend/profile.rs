//! The part of a client's state that lives on the server's side of a connection.

use std::fmt;

use crate::resp::{self, Protocol};

const MOST_EARLIER_LOGINS: usize = 8;

/// What a client gave to `AUTH`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Credentials {
    pub user: Box<[u8]>,
    pub password: Box<[u8]>,
}

impl Credentials {
    fn auth_command(&self) -> Vec<u8> {
        resp::command(&[b"AUTH".as_slice(), &self.user, &self.password])
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Credentials({})", self.user.escape_ascii())
    }
}

/// What a connection is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Duty {
    #[default]
    Requests,
    /// Carries only attempts to log in, so whom it is logged in as means nothing.
    Logins,
    /// Carries new clients' first requests, each batch after a `RESET`. The server then answers as
    /// it would on a new connection.
    Newcomers,
}

/// The state that `SELECT`, `CLIENT NO-TOUCH` and `CLIENT NO-EVICT` set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Options {
    pub database: i64,
    pub no_touch: bool,
    pub no_evict: bool,
}

/// Clients with equal profiles can share a connection.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Profile {
    pub credentials: Option<Credentials>,
    pub protocol: Protocol,
    pub options: Options,
    /// Who set which options, before the client logged in as someone else. The present user may
    /// lack the right to.
    pub earlier_logins: Vec<(Option<Credentials>, Options)>,
    /// Served by replicas, when there are any.
    pub reads_replicas: bool,
    pub duty: Duty,
}

impl Profile {
    pub fn user(&self) -> &[u8] {
        self.credentials.as_ref().map_or(b"default", |credentials| &credentials.user)
    }

    /// The profile after a login with `credentials`.
    pub fn logged_in(&self, credentials: Credentials) -> Self {
        let mut earlier_logins = self.earlier_logins.clone();
        let inherited =
            earlier_logins.last().map_or_else(Options::default, |(_, options)| *options);
        if self.options != inherited && *credentials.user != *self.user() {
            earlier_logins.push((self.credentials.clone(), self.options));
            earlier_logins.drain(..earlier_logins.len().saturating_sub(MOST_EARLIER_LOGINS));
        }
        Self { credentials: Some(credentials), earlier_logins, ..self.clone() }
    }

    pub fn with_options(&self, options: Options) -> Self {
        let is_bare = options == Options::default();
        let earlier_logins = if is_bare { Vec::new() } else { self.earlier_logins.clone() };
        Self { options, earlier_logins, ..self.clone() }
    }

    /// The same user and protocol with no options, which even a busy server accepts.
    pub fn bare(&self) -> Self {
        self.with_options(Options::default())
    }

    /// The commands that give a new connection this profile.
    pub(super) fn greeting(&self, is_clustered: bool, needs_earlier_login: bool) -> Vec<Vec<u8>> {
        let earlier = self.earlier_logins.iter().filter(|_| needs_earlier_login).cloned();
        let earlier =
            earlier.map(|(credentials, options)| Self { credentials, options, ..Self::default() });
        let (mut commands, mut stage) = (Vec::new(), Self::default());
        for next in earlier.chain([self.clone()]) {
            commands.extend(stage.commands_to_become(&next));
            stage = next;
        }
        if is_clustered && self.reads_replicas && self.duty == Duty::Requests {
            commands.push(resp::command(&["READONLY"]));
        }
        commands
    }

    pub(super) fn commands_to_become(&self, wanted: &Self) -> Vec<Vec<u8>> {
        let switch = |on: bool| if on { "ON" } else { "OFF" };
        let mut commands = Vec::new();
        if wanted.credentials != self.credentials {
            commands.extend(wanted.credentials.as_ref().map(Credentials::auth_command));
        }
        if wanted.protocol != self.protocol {
            commands.push(resp::command(&["HELLO", wanted.protocol.pick("2", "3")]));
        }
        let (old, new) = (self.options, wanted.options);
        if new.database != old.database {
            commands.push(resp::command(&["SELECT", &new.database.to_string()]));
        }
        if new.no_touch != old.no_touch {
            commands.push(resp::command(&["CLIENT", "NO-TOUCH", switch(new.no_touch)]));
        }
        if new.no_evict != old.no_evict {
            commands.push(resp::command(&["CLIENT", "NO-EVICT", switch(new.no_evict)]));
        }
        commands
    }
}
