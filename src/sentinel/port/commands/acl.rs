//! `ACL`.

use std::path::PathBuf;

use ring::rand::{SecureRandom, SystemRandom};
use tokio::task::spawn_blocking;
use tracing::error;

use super::bad_subcommand_syntax;
use crate::acl::commands::{self, ALL, CATEGORIES};
use crate::acl::{DEFAULT_USER, Denial, Selector, User, Users};
use crate::config::users_in_file;
use crate::sentinel::driver::lock;
use crate::sentinel::port::Port;
use crate::sentinel::port::clients::Client;
use crate::sentinel::port::editor::Edit;
use crate::sentinel::port::reply::{NOT_AN_INTEGER, Outcome, Reply, parse_integer};
use crate::sentinel::storage::replace_keeping_owner;

const NO_PANIC: &str = "a panic ends the process";

pub async fn execute(
    port: &Port,
    client: &Client,
    subcommand: &str,
    arguments: &[&str],
) -> Outcome {
    let access = port.shared.access.load_full();
    let users = &access.settings.port.users;
    match (subcommand, arguments) {
        ("whoami", _) => Ok(Reply::bulk(&client.profile().user)),
        ("users", _) => Ok(Reply::bulks(users.names())),
        ("list", _) => Ok(Reply::bulks(users.lines())),
        ("getuser", [name]) => Ok(users.get(name).map_or(Reply::Null, describe)),
        ("cat", []) => Ok(Reply::bulks(CATEGORIES)),
        ("cat", [category]) => commands_in(category),
        ("dryrun", [name, request @ ..]) => dry_run(users, name, request),
        ("genpass", []) => generate_password("256"),
        ("genpass", [bits]) => generate_password(bits),
        ("log", []) => Ok(lock(&port.denials).latest(10)),
        ("log", [word]) if word.eq_ignore_ascii_case("reset") => {
            lock(&port.denials).clear();
            Ok(Reply::ok())
        }
        ("log", [count]) => {
            let count = parse_integer(count).ok_or(NOT_AN_INTEGER)?;
            Ok(lock(&port.denials).latest(count.try_into().unwrap_or(0)))
        }
        ("setuser", [name, rules @ ..]) => set_user(port, name, rules).await,
        ("deluser", names) => delete_users(port, names).await,
        ("load", _) => load(port).await,
        ("save", _) => save(port).await,
        _ => Err(bad_subcommand_syntax("ACL", subcommand)),
    }
}

fn describe(user: &User) -> Reply {
    let permissions = |selector: &Selector| {
        [
            ("commands", Reply::bulk(selector.describe_commands())),
            ("keys", Reply::bulk(selector.describe_keys())),
            ("channels", Reply::bulk(selector.describe_channels())),
        ]
    };
    let mut fields = vec![
        ("flags", Reply::Set(user.flags().map(Reply::bulk).collect())),
        ("passwords", Reply::bulks(user.password_hashes())),
    ];
    fields.extend(permissions(user.root()));
    let selectors = user.selectors().iter().map(|selector| Reply::map(permissions(selector)));
    fields.push(("selectors", Reply::Array(selectors.collect())));
    Reply::map(fields)
}

fn commands_in(category: &str) -> Outcome {
    if !CATEGORIES.contains(&category.to_ascii_lowercase().as_str()) {
        return Err(format!("ERR Unknown category '{category:.128}'"));
    }
    Ok(Reply::bulks(
        ALL.iter().filter(|command| command.is_in(category)).map(|command| command.name),
    ))
}

fn dry_run(users: &Users, name: &str, request: &[&str]) -> Outcome {
    let user = users.get(name).ok_or_else(|| format!("ERR User '{name:.128}' not found"))?;
    let command = commands::resolve(request[0], request.get(1).copied())
        .map_err(|_| format!("ERR Command '{:.128}' not found", request[0]))?;
    if !command.takes(request.len()) {
        return Err(command.wrong_arity());
    }
    let what = match user.check(command, &request[1..]) {
        Ok(()) => return Ok(Reply::ok()),
        Err(Denial::Command) => format!("run the '{}' command", command.name),
        Err(Denial::Channel(channel)) => format!("access the '{channel}' channel"),
    };
    Ok(Reply::bulk(format!("This user has no permissions to {what}")))
}

fn generate_password(bits: &str) -> Outcome {
    let bits = parse_integer(bits).ok_or(NOT_AN_INTEGER)?;
    let bits = usize::try_from(bits).ok().filter(|bits| (1..=4096).contains(bits)).ok_or(
        "ERR ACL GENPASS argument must be the number of bits for the output password, a positive \
         number up to 4096",
    )?;
    let mut random = vec![0_u8; bits.div_ceil(4)];
    SystemRandom::new().fill(&mut random).map_err(|_| "ERR the system has no random numbers")?;
    Ok(Reply::Bulk(random.iter().map(|byte| b"0123456789abcdef"[usize::from(byte % 16)]).collect()))
}

async fn set_user(port: &Port, name: &str, rules: &[&str]) -> Outcome {
    let edit = port.edit().await?;
    let mut users = edit.change(|conf| conf.users.clone());
    users.set(name, rules).map_err(|error| format!("ERR {error}"))?;
    install(port, edit, users).await?;
    Ok(Reply::ok())
}

async fn delete_users(port: &Port, names: &[&str]) -> Outcome {
    let edit = port.edit().await?;
    if names.contains(&DEFAULT_USER) {
        return Err("ERR The 'default' user cannot be removed".to_owned());
    }
    if let Some(name) = names.iter().find(|name| edit.change(|conf| conf.is_included_user(name))) {
        return Err(format!(
            "ERR '{name}' is defined in an included file: remove it there, and restart"
        ));
    }
    let mut users = edit.change(|conf| conf.users.clone());
    let deleted = names.iter().filter(|name| users.remove(name)).count();
    install(port, edit, users).await?;
    Ok(Reply::count(deleted))
}

/// Closes the connections of users that are gone, and of subscribers that have lost a channel.
async fn install(port: &Port, edit: Edit<'_>, users: Users) -> Result<(), &'static str> {
    let before = edit.change(|conf| conf.users.clone());
    edit.change(|conf| conf.set_users(users.clone()));
    let committed = edit.commit().await;
    for client in port.clients.all() {
        let profile = client.profile();
        let may_stay = users.get(&profile.user).is_some_and(|user| {
            let subscriptions = &profile.subscriptions;
            before.get(&profile.user).is_some_and(|old| old == user || !old.has_channels())
                || (subscriptions.channels().all(|name| user.allows_channel(name, false))
                    && subscriptions.patterns().all(|name| user.allows_channel(name, true)))
        });
        if !may_stay {
            port.clients.remove(&client);
        }
    }
    committed
}

fn acl_file(edit: &Edit<'_>) -> Result<(PathBuf, Users), &'static str> {
    edit.change(|conf| Some((conf.server.acl_file.clone()?, conf.users.clone()))).ok_or(
        "ERR This Redis instance is not configured to use an ACL file. You may want to specify users \
         via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis \
         configuration file set) in order to store users in the Redis configuration.",
    )
}

async fn load(port: &Port) -> Outcome {
    let edit = port.edit().await?;
    let (path, users) = acl_file(&edit)?;
    let read = spawn_blocking(move || users_in_file(&path, &users)).await.expect(NO_PANIC);
    let users =
        read.map_err(|problem| format!("ERR {}. The users are unchanged", problem.cause))?;
    install(port, edit, users).await?;
    Ok(Reply::ok())
}

async fn save(port: &Port) -> Outcome {
    let edit = port.edit().await?;
    let (path, users) = acl_file(&edit)?;
    let text: String = users.lines().map(|line| line + "\n").collect();
    let written = spawn_blocking(move || replace_keeping_owner(&path, text.as_bytes()));
    written.await.expect(NO_PANIC).map_err(|cause| {
        error!("cannot write the ACL file: {cause}");
        "ERR There was an error trying to save the ACLs. Please check the server logs for more \
         information"
    })?;
    Ok(Reply::ok())
}
