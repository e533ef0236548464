//! Keys that groups and `[sentinel]` share: listeners, credentials and TLS.

use std::env;
use std::path::{Path, PathBuf};

use rustls::pki_types::ServerName;

use super::endpoint::{Endpoint, parse_listen};
use super::section::Section;
use super::{Listen, Problem, TextFile};
use crate::acl::Users;
use crate::net::tls::{self, Identity, TlsError, Trust};
use crate::net::{ClientTls, Credentials, ListenAddress, Secret, ServerTls};

pub const MASK: &str = "********";

/// The addresses taken so far, each with the line that took it.
#[derive(Default)]
pub struct Ports(Vec<(ListenAddress, Option<usize>)>);

impl Ports {
    pub fn read(&mut self, section: &mut Section, key: &'static str) -> Option<ListenAddress> {
        let directory = section.source.directory;
        let (address, wants_tls) = section.address(key, |text| parse_listen(text, directory))?;
        if wants_tls && !section.has("listen-tls") {
            let fix = "write host:port, or give a `listen-tls` table a `cert-file` and `key-file`";
            section.error(key, format!("`{key}` asks for TLS, but has no certificate"), fix);
        }
        Some(self.claim(section, key, address))
    }

    pub fn claim(
        &mut self,
        section: &mut Section,
        key: &str,
        address: ListenAddress,
    ) -> ListenAddress {
        if let Some((_, line)) = self.0.iter().find(|(taken, _)| taken.overlaps(&address)) {
            let other = line.map(|line| format!(" on line {line}")).unwrap_or_default();
            let cause = format!("{address} is also used{other}");
            section.error(key, cause, "give each listener a port of its own");
        }
        self.0.push((address.clone(), section.line_of(key)));
        section.show(key, address.to_string());
        address
    }

    pub fn is_free(&self, address: &ListenAddress) -> bool {
        !self.0.iter().any(|(taken, _)| taken.overlaps(address))
    }
}

/// `username`, and one of `password`, `password-file` and `password-env`.
pub fn credentials(section: &mut Section) -> Option<Credentials> {
    let username = section.text("username").filter(|name| !name.is_empty());
    let inline = section.parsed("password", |text| Ok(text.to_owned()));
    if inline.is_some() {
        section.show("password", MASK);
    }
    let (file, variable) = (section.secret_path("password-file"), section.text("password-env"));
    let keys = ["password", "password-file", "password-env"];
    let given: Vec<&str> = keys.into_iter().filter(|key| section.has(key)).collect();
    match given[..] {
        [] if username.is_some() => {
            let fix = "add `password`, `password-file` or `password-env`";
            section.error("username", "`username` has no password", fix);
        }
        [first, second, ..] => {
            section.error(second, format!("both `{first}` and `{second}` are set"), "keep one");
            return None;
        }
        _ => {}
    }
    if !section.source.purpose.needs_secrets_of(&section.name) {
        return None;
    }
    let fetched = file.map(password_in_file).or(variable.map(password_in_variable));
    let fetched = fetched.and_then(|result| {
        result.map_err(|problem| section.error(given[0], problem.cause, problem.fix)).ok()
    });
    // As in `redis.conf`, an empty password is none.
    let password = fetched.or(inline).filter(|text| !text.is_empty() || username.is_some())?;
    Some(Credentials { username, password: Secret::new(password) })
}

fn password_in_file(path: PathBuf) -> Result<String, Problem> {
    let problem = |cause: String, fix: &str| {
        Problem::new(format!("`password-file`: {}: {cause}", path.display()), fix)
    };
    let file = TextFile::read(&path)
        .map_err(|error| problem(error.to_string(), "create it, readable by the proxy's user"))?;
    match file.text.trim_end_matches('\n') {
        "" => Err(problem("the file is empty".into(), "write the password in it")),
        text if text.contains(['\n', TextFile::UNDECODABLE]) => {
            Err(problem("it is not one line of UTF-8".into(), "keep only the password in it"))
        }
        text => Ok(text.to_owned()),
    }
}

fn password_in_variable(name: String) -> Result<String, Problem> {
    // The name is left out, in case it is the password itself.
    env::var(name).ok().filter(|text| !text.is_empty()).ok_or_else(|| {
        let cause = "`password-env`: the variable is not set, or is empty";
        Problem::new(cause, "export it, and write its name here without a $")
    })
}

/// The users of an ACL file, in place of `users`.
pub fn users_in_file(path: &Path, users: &Users) -> Result<Users, Problem> {
    let shown = path.display();
    let file = TextFile::read(path).map_err(|error| {
        Problem::new(format!("cannot read {shown}: {error}"), "create it, readable by this user")
    })?;
    users.replaced_by_file(&file.text).map_err(|(line, cause)| {
        Problem::new(format!("in {shown}, line {line}: {cause}"), "correct the user's rules")
    })
}

/// Takes the credentials that URLs carry, which have to be the same as any others.
pub fn merge_credentials(
    section: &Section,
    key: &str,
    endpoints: &[Endpoint],
    credentials: &mut Option<Credentials>,
) {
    let mut carried = endpoints.iter().filter_map(|endpoint| endpoint.credentials.as_ref());
    if carried.any(|login| credentials.get_or_insert_with(|| login.clone()) != login) {
        let cause = format!("an address in `{key}` has credentials that differ from the others");
        section.error(key, cause, "set them once, with `username` and `password`");
    }
}

/// Whether the URLs ask for TLS. `None` if no address has a scheme.
pub fn scheme_tls(section: &Section, key: &str, endpoints: &[Endpoint]) -> Option<bool> {
    let mut schemes = endpoints.iter().filter_map(|endpoint| endpoint.tls);
    let first = schemes.next()?;
    if schemes.any(|tls| tls != first) {
        let cause = format!("`{key}` mixes redis:// and rediss://");
        section.error(key, cause, "use one of them for all");
    }
    Some(first)
}

pub fn listen_with(address: ListenAddress, tls: &Option<ServerTls>) -> Listen {
    Listen { address, tls: tls.clone() }
}

pub fn listen_tls(parent: &mut Section) -> Option<ServerTls> {
    parent.table("listen-tls", |section| {
        let (identity, client_ca) = (identity(section), section.secret_path("client-ca-file"));
        if section.is_present() && !section.has("cert-file") && !section.has("key-file") {
            let fix = "add `cert-file` and `key-file`";
            section.error("cert-file", "a TLS listener needs a certificate", fix);
        }
        let identity = identity?;
        load(section, || tls::server(&identity, client_ca.as_deref()))
    })
}

pub fn connect_tls(parent: &mut Section) -> Option<ClientTls> {
    parent.table("connect-tls", |section| {
        if !section.is_present() {
            return None;
        }
        let (ca, identity) = (section.secret_path("ca-file"), identity(section));
        let server_name = section.address("server-name", |text| {
            ServerName::try_from(text.to_owned()).map_err(|_| {
                let fix = "write a name that the servers' certificates hold, without a port";
                Problem::new(format!("{text:?} is not a host name"), fix)
            })
        });
        if let Some(name) = &server_name {
            section.show("server-name", name.to_str().as_ref());
        }
        let verifies_name = section.optional_flag("verify-name");
        let trust = if section.flag("verify", true) {
            match (ca, verifies_name) {
                (Some(ca), Some(false)) => Trust::Issuer(ca),
                (None, Some(false)) => {
                    let cause = "`verify-name = false` would trust every public certificate";
                    section.error("verify-name", cause, "set `ca-file`");
                    Trust::System
                }
                (ca, _) => ca.map_or(Trust::System, Trust::File),
            }
        } else {
            let cause = "with `verify = false`, anyone on the path can pose as a server";
            section.warn("verify", cause, "set `ca-file`, and `server-name` if need be");
            Trust::Anyone
        };
        load(section, || tls::client(&trust, identity.as_ref(), server_name))
    })
}

/// For `rediss://` addresses without a `connect-tls` table.
pub fn default_connect_tls(section: &Section) -> Option<ClientTls> {
    load(section, || tls::client(&Trust::System, None, None))
}

fn identity(section: &mut Section) -> Option<Identity> {
    match (section.secret_path("cert-file"), section.secret_path("key-file")) {
        (Some(certificate), Some(key)) => return Some(Identity { certificate, key }),
        (Some(_), None) => section.error("cert-file", "`cert-file` has no key", "add `key-file`"),
        (None, Some(_)) => section.error("key-file", "`key-file` is alone", "add `cert-file`"),
        (None, None) => {}
    }
    None
}

fn load<T>(section: &Section, read: impl FnOnce() -> Result<T, TlsError>) -> Option<T> {
    if !section.source.purpose.needs_secrets_of(&section.name) {
        return None;
    }
    read().map_err(|error| section.error("", error.to_string(), error.fix())).ok()
}
