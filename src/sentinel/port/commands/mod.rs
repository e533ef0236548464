//! Finds a request's command, checks it in the order that stock does, and runs it.

mod acl;
mod client;
mod command;
mod connection;
mod failover;
mod info;
mod sentinel;
mod settings;

use std::time::Instant;

use super::Port;
use super::PortRequest;
use super::clients::Client;
use super::reply::{Outcome, Reply, SYNTAX_ERROR};
use crate::acl::Denial;
use crate::acl::commands::{self, Command, Unknown};
use crate::resp::Protocol;
use crate::sentinel::driver::lock;
use crate::sentinel::hello::{HELLO_CHANNEL, Hello};
use crate::sentinel::monitor::Event;

/// The release of Redis whose Sentinel this port behaves like. Clients choose commands by it.
pub const REDIS_VERSION: &str = "7.0.0";

/// What only a connection's own commands need to know about it.
pub struct Connection {
    is_authenticated: bool,
    /// When it was opened, or last logged out.
    pub began_at: Instant,
    pub replies: Replies,
}

/// `CLIENT REPLY`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    SkipNext,
}

impl Connection {
    pub fn new(port: &Port) -> Self {
        let is_authenticated = port.shared.access.load().settings.port.users.is_open();
        Self { is_authenticated, began_at: Instant::now(), replies: Replies::On }
    }

    pub fn is_authenticated(&self) -> bool {
        self.is_authenticated
    }
}

/// `words` is not empty.
pub async fn execute(
    port: &Port,
    client: &Client,
    connection: &mut Connection,
    words: &[&str],
) -> Outcome {
    client.profile().active_at = Instant::now();
    let command = resolve(port, words)?;
    client.profile().last_command = command.name;
    let arguments = &words[1 + usize::from(command.parent().is_some())..];
    if !command.takes(words.len()) {
        return Err(command.wrong_arity());
    }
    if !command.is_open_to_all() {
        authorize(port, client, connection, command, arguments)?;
    }
    let is_subscribed = {
        let profile = client.profile();
        profile.protocol == Protocol::Resp2 && !profile.subscriptions.is_empty()
    };
    let name = command.name;
    if is_subscribed && !name.ends_with("subscribe") && !matches!(name, "ping" | "quit" | "reset") {
        return Err(format!(
            "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / \
             RESET are allowed in this context"
        ));
    }
    port.clients.wait_out_pause(name == "publish").await;
    lock(&port.stats).commands.add(1);

    match (command.parent().unwrap_or(name), command.last_word()) {
        (parent, "help") => Ok(command::help(parent)),
        ("acl", subcommand) => acl::execute(port, client, subcommand, arguments).await,
        ("client", subcommand) => client::execute(port, client, connection, subcommand, arguments),
        ("command", subcommand) => command::execute(subcommand, arguments),
        ("sentinel", subcommand) => sentinel::execute(port, subcommand, arguments).await,
        ("auth", _) => connection::auth(port, client, connection, arguments),
        ("hello", _) => connection::hello(port, client, connection, arguments),
        ("ping", _) => connection::ping(command, arguments, is_subscribed),
        ("quit", _) => Ok(connection::quit(port, client)),
        ("reset", _) => Ok(connection::reset(port, client, connection)),
        ("info", _) => Ok(info::report(port, arguments)),
        ("role", _) => Ok(role(port)),
        ("publish", _) => publish(port, arguments[0], arguments[1]),
        ("shutdown", _) => shutdown(port, arguments).await,
        _ => client.profile().subscriptions.change(name, arguments),
    }
}

fn resolve(port: &Port, words: &[&str]) -> Result<&'static Command, String> {
    let access = port.shared.access.load();
    let renamed = &access.settings.port.renamed_commands;
    let is_typed = |name: &str| !name.is_empty() && name.eq_ignore_ascii_case(words[0]);
    let name = match renamed.iter().find(|(_, new)| is_typed(new)) {
        Some((usual, _)) => usual,
        None if renamed.iter().any(|(usual, _)| is_typed(usual)) => "",
        None => words[0],
    };
    commands::resolve(name, words.get(1).copied()).map_err(|unknown| match unknown {
        Unknown::Subcommand(parent) => format!(
            "ERR unknown subcommand '{:.128}'. Try {} HELP.",
            words[1],
            parent.name.to_uppercase()
        ),
        Unknown::Command => {
            let mut quoted = String::new();
            for word in &words[1..] {
                let Some(room @ 1..) = 128_usize.checked_sub(quoted.len()) else { break };
                quoted += &format!("'{word:.room$}' ");
            }
            format!("ERR unknown command '{:.128}', with args beginning with: {quoted}", words[0])
        }
    })
}

fn authorize(
    port: &Port,
    client: &Client,
    connection: &Connection,
    command: &Command,
    arguments: &[&str],
) -> Result<(), String> {
    let access = port.shared.access.load();
    let (users, username) = (&access.settings.port.users, client.profile().user.clone());
    let user = users.get(&username).filter(|_| connection.is_authenticated || users.is_open());
    let Err(denial) = user.ok_or("NOAUTH Authentication required.")?.check(command, arguments)
    else {
        return Ok(());
    };
    let (reason, object, what) = match &denial {
        Denial::Command => ("command", command.name, format!("run the '{}' command", command.name)),
        Denial::Channel(channel) => {
            ("channel", channel.as_str(), "access one of the channels used as arguments".to_owned())
        }
    };
    lock(&port.denials).note(reason, object, &username, &client.describe());
    Err(format!("NOPERM this user has no permissions to {what}"))
}

/// For a subcommand whose arity allows arguments that it has no use for.
fn bad_subcommand_syntax(parent: &str, subcommand: &str) -> String {
    format!(
        "ERR unknown subcommand or wrong number of arguments for '{subcommand}'. Try {parent} HELP."
    )
}

fn role(port: &Port) -> Reply {
    let groups = port.shared.all_groups();
    Reply::Array(vec![
        Reply::bulk("sentinel"),
        Reply::bulks(groups.iter().map(|group| &group.name)),
    ])
}

fn publish(port: &Port, channel: &str, message: &str) -> Outcome {
    if channel != HELLO_CHANNEL {
        return Err("ERR Only HELLO messages are accepted by Sentinel instances.".to_owned());
    }
    if let Some(hello) = Hello::parse(message.as_bytes())
        && let Some(group) = port.shared.group(&hello.master_name)
    {
        group.handle(Event::Hello(hello));
    }
    Ok(Reply::Integer(1))
}

/// Success has no reply: the connection closes with the port.
async fn shutdown(port: &Port, options: &[&str]) -> Outcome {
    let has = |option: &str| options.iter().any(|given| given.eq_ignore_ascii_case(option));
    let is_known = |given: &&str| {
        ["nosave", "save", "now", "force", "abort"].contains(&given.to_ascii_lowercase().as_str())
    };
    let aborts_with_more = has("abort") && ["nosave", "save", "now", "force"].into_iter().any(has);
    if !options.iter().all(is_known) || aborts_with_more || (has("save") && has("nosave")) {
        return Err(SYNTAX_ERROR.to_owned());
    }
    if has("abort") {
        return Err("ERR No shutdown in progress.".to_owned());
    }
    let _stopping_already = port.requests.send(PortRequest::Shutdown).await;
    Ok(Reply::NOTHING)
}
