//! `AUTH`, `HELLO`, `PING`, `QUIT` and `RESET`.

use super::client::checked_name;
use super::{Connection, REDIS_VERSION};
use crate::acl::commands::Command;
use crate::acl::{DEFAULT_USER, User};
use crate::resp::Protocol;
use crate::sentinel::driver::lock;
use crate::sentinel::port::Port;
use crate::sentinel::port::clients::{Client, Profile};
use crate::sentinel::port::reply::{Outcome, Reply, SYNTAX_ERROR, parse_integer};

pub fn auth(port: &Port, client: &Client, connection: &mut Connection, words: &[&str]) -> Outcome {
    let access = port.shared.access.load();
    let default = access.settings.port.users.get(DEFAULT_USER);
    match *words {
        [_] if default.is_some_and(User::takes_any_password) => {
            return Err(
                "ERR AUTH <password> called without any password configured for the default \
                        user. Are you sure your configuration is correct?"
                    .to_owned(),
            );
        }
        [password] => log_in(port, client, connection, DEFAULT_USER, password, "AUTH")?,
        [user, password] => log_in(port, client, connection, user, password, "AUTH")?,
        _ => return Err(SYNTAX_ERROR.to_owned()),
    }
    Ok(Reply::ok())
}

fn log_in(
    port: &Port,
    client: &Client,
    connection: &mut Connection,
    name: &str,
    password: &str,
    command: &str,
) -> Result<(), &'static str> {
    let access = port.shared.access.load();
    if !access.settings.port.users.get(name).is_some_and(|user| user.accepts(password)) {
        lock(&port.denials).note("auth", command, name, &client.describe());
        return Err("WRONGPASS invalid username-password pair or user is disabled.");
    }
    connection.is_authenticated = true;
    name.clone_into(&mut client.profile().user);
    Ok(())
}

pub fn hello(port: &Port, client: &Client, connection: &mut Connection, words: &[&str]) -> Outcome {
    let protocol = match words.first().map(|version| parse_integer(version)) {
        None => client.profile().protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err("NOPROTO unsupported protocol version".to_owned()),
        Some(None) => {
            return Err("ERR Protocol version is not an integer or out of range".to_owned());
        }
    };
    let (mut options, mut login, mut name) = (words.get(1..).unwrap_or_default(), None, None);
    while let [option, rest @ ..] = options {
        options = match (option.to_ascii_lowercase().as_str(), rest) {
            ("auth", [user, password, rest @ ..]) => {
                login = Some((user, password));
                rest
            }
            ("setname", [given, rest @ ..]) => {
                name = Some(checked_name(given, "Client names")?);
                rest
            }
            _ => return Err(format!("ERR Syntax error in HELLO option '{option:.128}'")),
        };
    }
    if let Some((user, password)) = login {
        log_in(port, client, connection, user, password, "HELLO")?;
    }
    if !connection.is_authenticated {
        return Err(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise \
                    the HELLO AUTH <user> <pass> option can be used to authenticate the client and \
                    select the RESP protocol version at the same time"
                .to_owned(),
        );
    }
    let mut profile = client.profile();
    profile.protocol = protocol;
    if let Some(name) = name {
        profile.name = name;
    }
    Ok(Reply::map([
        ("server", Reply::bulk("redis")),
        ("version", Reply::bulk(REDIS_VERSION)),
        ("proto", Reply::Integer(protocol.pick(2, 3))),
        ("id", Reply::Integer(client.id)),
        ("mode", Reply::bulk("sentinel")),
        ("modules", Reply::Array(Vec::new())),
    ]))
}

pub fn ping(command: &Command, arguments: &[&str], is_subscribed: bool) -> Outcome {
    match arguments {
        [] | [_] if is_subscribed => Ok(Reply::bulks(["pong", arguments.first().unwrap_or(&"")])),
        [] => Ok(Reply::status("PONG")),
        [text] => Ok(Reply::bulk(text)),
        _ => Err(command.wrong_arity()),
    }
}

pub fn quit(port: &Port, client: &Client) -> Reply {
    port.clients.remove(client);
    Reply::ok()
}

pub fn reset(port: &Port, client: &Client, connection: &mut Connection) -> Reply {
    *client.profile() = Profile::default();
    // Otherwise a client could hold its place for ever without logging in.
    let began_at = Some(connection.began_at).filter(|_| !connection.is_authenticated);
    *connection = Connection::new(port);
    connection.began_at = began_at.unwrap_or(connection.began_at);
    Reply::status("RESET")
}
