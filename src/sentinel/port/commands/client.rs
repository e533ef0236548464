//! `CLIENT`.

use std::time::{Duration, Instant};

use super::{Connection, Replies, bad_subcommand_syntax};
use crate::config::LONGEST_DURATION;
use crate::sentinel::port::Port;
use crate::sentinel::port::clients::{Client, Pause, Tracking};
use crate::sentinel::port::reply::{NOT_AN_INTEGER, Outcome, Reply, SYNTAX_ERROR, parse_integer};

const LONGEST_NAME: usize = 256;

type Filter = Box<dyn Fn(&Client) -> bool>;

pub fn execute(
    port: &Port,
    client: &Client,
    connection: &mut Connection,
    subcommand: &str,
    arguments: &[&str],
) -> Outcome {
    let first = arguments.first().map(|word| word.to_ascii_lowercase()).unwrap_or_default();
    match (subcommand, first.as_str()) {
        ("id", _) => return Ok(Reply::Integer(client.id)),
        ("info", _) => return Ok(Reply::Text(client.describe())),
        ("list", _) => return list(port, &first, arguments),
        ("kill", _) => return kill(port, client, arguments),
        ("unblock", _) => return unblock(arguments),
        ("getname", _) => {
            let name = client.profile().name.clone();
            return Ok(if name.is_empty() { Reply::Null } else { Reply::bulk(name) });
        }
        ("getredir", _) => {
            let redirect = client.profile().tracking.as_ref().map(|tracking| tracking.redirect);
            return Ok(Reply::Integer(redirect.unwrap_or(-1)));
        }
        ("trackinginfo", _) => return Ok(tracking_info(client.profile().tracking.clone())),
        ("setname", _) => client.profile().name = checked_name(arguments[0], "Client names")?,
        ("setinfo", "lib-name") => {
            client.profile().library = checked_name(arguments[1], arguments[0])?
        }
        ("setinfo", "lib-ver") => {
            client.profile().library_version = checked_name(arguments[1], arguments[0])?;
        }
        ("setinfo", _) => return Err(format!("ERR Unrecognized option '{:.128}'", arguments[0])),
        ("no-evict", "on" | "off") => client.profile().refuses_eviction = first == "on",
        ("reply", "on") => connection.replies = Replies::On,
        ("reply", "off") => connection.replies = Replies::Off,
        ("reply", "skip") if connection.replies == Replies::Off => {}
        ("reply", "skip") => connection.replies = Replies::SkipNext,
        ("pause", _) => port.clients.pause(pause(arguments)?),
        ("unpause", _) => port.clients.unpause(),
        ("tracking", "on" | "off") => {
            let tracking = tracking(port, &arguments[1..])?;
            client.profile().tracking = Some(tracking).filter(|_| first == "on");
        }
        ("caching", _) => check_caching(client.profile().tracking.as_ref(), &first)?,
        _ => return Err(SYNTAX_ERROR.to_owned()),
    }
    Ok(Reply::ok())
}

/// `what` is how the error refers to it.
pub fn checked_name(name: &str, what: &str) -> Result<String, String> {
    if name.len() > LONGEST_NAME || !name.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(format!("ERR {what} cannot contain spaces, newlines or special characters."));
    }
    Ok(name.to_owned())
}

fn list(port: &Port, first: &str, arguments: &[&str]) -> Outcome {
    let mut clients = port.clients.all();
    match (first, arguments) {
        (_, []) => {}
        ("type", [_, name]) => {
            let filter = of_type(name)?;
            clients.retain(|client| filter(client));
        }
        ("id", [_, ids @ ..]) if !ids.is_empty() => {
            let ids: Option<Vec<i64>> = ids.iter().map(|id| parse_integer(id)).collect();
            let ids = ids.ok_or("ERR Invalid client ID")?;
            clients = ids.into_iter().filter_map(|id| port.clients.get(id)).collect();
        }
        _ => return Err(SYNTAX_ERROR.to_owned()),
    }
    Ok(Reply::Text(clients.iter().map(|client| client.describe()).collect()))
}

fn of_type(name: &str) -> Result<Filter, String> {
    match name.to_ascii_lowercase().as_str() {
        "normal" => Ok(Box::new(|client| client.profile().subscriptions.is_empty())),
        "pubsub" => Ok(Box::new(|client| !client.profile().subscriptions.is_empty())),
        "master" | "primary" | "slave" | "replica" => Ok(Box::new(|_| false)),
        _ => Err(format!("ERR Unknown client type '{name:.128}'")),
    }
}

fn kill(port: &Port, asker: &Client, arguments: &[&str]) -> Outcome {
    let mut victims = port.clients.all();
    if let [address] = arguments {
        let victim = victims.iter().find(|client| client.peer.address == *address);
        port.clients.remove(victim.ok_or("ERR No such client")?);
        return Ok(Reply::ok());
    }
    let mut spares_asker = true;
    for pair in arguments.chunks(2) {
        let &[key, value] = pair else { return Err(SYNTAX_ERROR.to_owned()) };
        match (key.to_ascii_lowercase().as_str(), value.to_ascii_lowercase().as_str()) {
            ("skipme", answer @ ("yes" | "no")) => spares_asker = answer == "yes",
            (key, _) => {
                let filter = kill_filter(port, key, value.to_owned())?;
                victims.retain(|client| filter(client));
            }
        }
    }
    victims.retain(|client| !spares_asker || client.id != asker.id);
    victims.iter().for_each(|client| port.clients.remove(client));
    Ok(Reply::count(victims.len()))
}

fn kill_filter(port: &Port, key: &str, value: String) -> Result<Filter, String> {
    let positive = parse_integer(&value).filter(|&number| number > 0);
    Ok(match key {
        "id" => {
            let id = positive.ok_or("ERR client-id should be greater than 0")?;
            Box::new(move |client| client.id == id)
        }
        "maxage" => {
            parse_integer(&value).ok_or("ERR maxage is not an integer or out of range")?;
            let seconds = positive.ok_or("ERR maxage should be greater than 0")?.unsigned_abs();
            Box::new(move |client| client.connected_at.elapsed().as_secs() >= seconds)
        }
        "user" if port.shared.access.load().settings.port.users.get(&value).is_none() => {
            return Err(format!("ERR No such user '{value:.128}'"));
        }
        "user" => Box::new(move |client| client.profile().user == value),
        "type" => of_type(&value)?,
        "addr" => Box::new(move |client| client.peer.address == value),
        "laddr" => Box::new(move |client| client.peer.local_address == value),
        _ => return Err(SYNTAX_ERROR.to_owned()),
    })
}

fn unblock(arguments: &[&str]) -> Outcome {
    match arguments {
        [_] => {}
        [_, reason] if ["timeout", "error"].contains(&reason.to_ascii_lowercase().as_str()) => {}
        [_, _] => return Err("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR".to_owned()),
        _ => return Err(bad_subcommand_syntax("CLIENT", "unblock")),
    }
    parse_integer(arguments[0]).ok_or(NOT_AN_INTEGER)?;
    Ok(Reply::Integer(0))
}

fn pause(arguments: &[&str]) -> Result<Pause, String> {
    let holds_all = match arguments {
        [_] => true,
        [_, mode] if mode.eq_ignore_ascii_case("all") => true,
        [_, mode] if mode.eq_ignore_ascii_case("write") => false,
        [_, _] => return Err("ERR CLIENT PAUSE mode must be WRITE or ALL".to_owned()),
        _ => return Err(bad_subcommand_syntax("CLIENT", "pause")),
    };
    let millis =
        parse_integer(arguments[0]).ok_or("ERR timeout is not an integer or out of range")?;
    let millis = u64::try_from(millis).map_err(|_| "ERR timeout is negative")?;
    Ok(Pause {
        until: Instant::now() + Duration::from_millis(millis).min(LONGEST_DURATION),
        holds_all,
    })
}

fn tracking(port: &Port, mut options: &[&str]) -> Result<Tracking, String> {
    const MODES: [&str; 4] = ["bcast", "optin", "optout", "noloop"];
    let (mut tracking, mut modes) = (Tracking::default(), Vec::new());
    while let [option, rest @ ..] = options {
        let option = option.to_ascii_lowercase();
        options = match (option.as_str(), rest) {
            ("redirect", [id, rest @ ..]) => {
                tracking.redirect = parse_integer(id).ok_or(NOT_AN_INTEGER)?;
                let absent = "ERR The client ID you want redirect to does not exist";
                port.clients.get(tracking.redirect).ok_or(absent)?;
                rest
            }
            ("prefix", [prefix, rest @ ..]) => {
                tracking.prefixes.push((*prefix).to_owned());
                rest
            }
            (mode, _) if MODES.contains(&mode) => {
                modes.push(option);
                rest
            }
            _ => return Err(SYNTAX_ERROR.to_owned()),
        };
    }
    tracking.modes =
        MODES.into_iter().filter(|mode| modes.iter().any(|given| given == mode)).collect();
    Ok(tracking)
}

fn tracking_info(tracking: Option<Tracking>) -> Reply {
    let state = if tracking.is_some() { "on" } else { "off" };
    let Tracking { modes, redirect, prefixes } =
        tracking.unwrap_or(Tracking { redirect: -1, ..Tracking::default() });
    Reply::map([
        ("flags", Reply::Set(std::iter::once(state).chain(modes).map(Reply::bulk).collect())),
        ("redirect", Reply::Integer(redirect)),
        ("prefixes", Reply::bulks(prefixes)),
    ])
}

fn check_caching(tracking: Option<&Tracking>, answer: &str) -> Result<(), String> {
    let tracking = tracking.ok_or(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
         OPTOUT mode enabled",
    )?;
    let needed = match answer {
        "yes" => "optin",
        "no" => "optout",
        _ => return Err(SYNTAX_ERROR.to_owned()),
    };
    if tracking.modes.contains(&needed) {
        return Ok(());
    }
    let (answer, needed) = (answer.to_uppercase(), needed.to_uppercase());
    Err(format!(
        "ERR CLIENT CACHING {answer} is only valid when tracking is enabled in {needed} mode."
    ))
}
