//! The part of a client's state that lives on the server's side of a connection.

use std::fmt;

use crate::resp::{self, Protocol};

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
    /// Who set which options, if the client has logged in as someone else since. The present user may
    /// lack the right to.
    pub earlier_login: Option<(Option<Credentials>, Options)>,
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
        let keeps_options = self.options != Options::default() && *credentials.user != *self.user();
        let earlier_login =
            self.earlier_login.clone().filter(|(_, options)| *options == self.options);
        let earlier_login = earlier_login
            .or_else(|| keeps_options.then(|| (self.credentials.clone(), self.options)));
        Self { credentials: Some(credentials), earlier_login, ..self.clone() }
    }

    pub fn with_options(&self, options: Options) -> Self {
        let earlier_login = self.earlier_login.clone().filter(|_| options != Options::default());
        Self { options, earlier_login, ..self.clone() }
    }

    /// The same user and protocol with no options, which even a busy server accepts.
    pub fn bare(&self) -> Self {
        self.with_options(Options::default())
    }

    /// The commands that give a new connection this profile.
    pub(super) fn greeting(&self, is_clustered: bool, needs_earlier_login: bool) -> Vec<Vec<u8>> {
        let first = match self.earlier_login.clone().filter(|_| needs_earlier_login) {
            Some((credentials, options)) => Self { credentials, options, ..self.clone() },
            None => self.clone(),
        };
        let mut commands = Self::default().commands_to_become(&first);
        commands.extend(first.commands_to_become(self));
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
