//! `SENTINEL`: the subcommands that show and change settings.

use std::path::Path;
use std::time::Duration;

use tokio::time::timeout;
use tracing::level_filters::LevelFilter;

use super::sentinel::NO_SUCH_MASTER;
use crate::acl::matches_glob;
use crate::config::stock::{Globals, Master, MasterOption, OptionError, SentinelConf, is_host};
use crate::net::{Address, Secret};
use crate::sentinel::driver::lock;
use crate::sentinel::events::SIMULATED_FAILURES;
use crate::sentinel::port::Port;
use crate::sentinel::port::reply::{Outcome, Reply, parse_integer};

const MOST_MASTERS: usize = 1024;
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(10);
const CONFIG_USAGE: &str =
    "ERR Only SENTINEL CONFIG GET <option> / SET <option> <value> are supported.";

pub async fn execute(port: &Port, subcommand: &str, arguments: &[&str]) -> Outcome {
    let is = |word: &str, keyword: &str| word.eq_ignore_ascii_case(keyword);
    match (subcommand, arguments) {
        ("config", [verb, patterns @ ..]) if is(verb, "get") && !patterns.is_empty() => {
            return Ok(show_globals(port, patterns));
        }
        ("config", [verb, pairs @ ..]) if is(verb, "set") && pairs.len() >= 2 => {
            set_globals(port, pairs).await?;
        }
        ("config", _) => return Err(CONFIG_USAGE.to_owned()),
        ("debug", []) => {
            let timers = lock(&port.timers);
            return Ok(Reply::record(timers.all().map(|(name, value)| (name, value.to_string()))));
        }
        ("debug", _) => set_timers(port, arguments).await?,
        ("simulate-failure", [word]) if is(word, "help") => {
            port.shared.events.simulate_failures(0);
            return Ok(Reply::bulks(SIMULATED_FAILURES.map(|(name, _)| name)));
        }
        ("simulate-failure", _) => simulate_failures(port, arguments).await?,
        ("monitor", &[name, host, master_port, quorum]) => {
            monitor(port, name, host, master_port, quorum).await?;
        }
        ("remove", [name]) => remove(port, name).await?,
        ("set", [name, options @ ..]) => set(port, name, options).await?,
        _ => port.edit().await?.save().await?,
    }
    Ok(Reply::ok())
}

fn show_globals(port: &Port, patterns: &[&str]) -> Reply {
    let globals = match &port.editor {
        Some(editor) => editor.read(|conf| conf.globals.clone()),
        None => globals_of_proxy_toml(port),
    };
    let is_wanted = |option: &&str| {
        patterns.iter().any(|pattern| matches_glob(&pattern.to_ascii_lowercase(), option))
    };
    let wanted = Globals::OPTIONS.into_iter().filter(is_wanted);
    Reply::record(wanted.map(|option| (option, globals.get(option))))
}

fn globals_of_proxy_toml(port: &Port) -> Globals {
    let access = port.shared.access.load();
    let (announce, credentials) =
        (access.settings.announce.as_ref(), access.settings.credentials.as_ref());
    Globals {
        resolve_hostnames: Some(true),
        announce_hostnames: announce.map(|address| address.literal().is_none()),
        announce_ip: announce.map(|address| address.host.clone()),
        announce_port: announce.map(|address| address.port),
        user: credentials.and_then(|login| login.username.clone()),
        password: credentials.map(|_| Secret::new("********")),
        deny_scripts_reconfig: None,
        log_level: Some(match LevelFilter::current() {
            LevelFilter::DEBUG | LevelFilter::TRACE => "debug",
            LevelFilter::INFO => "notice",
            _ => "warning",
        }),
    }
}

/// Sets all, or none.
async fn set_globals(port: &Port, words: &[&str]) -> Result<(), String> {
    let edit = port.edit().await?;
    let (mut globals, mut seen) = (edit.change(|conf| conf.globals.clone()), Vec::new());
    for pair in words.chunks(2) {
        let (given, option) = (pair[0], pair[0].to_ascii_lowercase());
        if !Globals::OPTIONS.contains(&option.as_str()) {
            return Err(format!("ERR Invalid argument '{given}' to SENTINEL CONFIG SET"));
        }
        if seen.contains(&option) {
            return Err(format!("ERR Duplicate argument '{given}' to SENTINEL CONFIG SET"));
        }
        let value = pair.get(1).ok_or_else(|| format!("ERR Missing argument '{given}' value"))?;
        let invalid = || format!("ERR Invalid value '{value}' to SENTINEL CONFIG SET '{given}'");
        globals.set(&option, value).ok_or_else(invalid)?;
        seen.push(option);
    }
    edit.change(|conf| conf.set_globals(globals));
    Ok(edit.commit().await?)
}

async fn set_timers(port: &Port, words: &[&str]) -> Result<(), String> {
    port.edit().await?;
    let mut timers = lock(&port.timers);
    for pair in words.chunks(2) {
        let name = pair[0];
        let (slot, value) = timers.slot(name).zip(pair.get(1)).ok_or_else(|| {
            format!("ERR Unknown option or number of arguments for SENTINEL DEBUG '{name}'")
        })?;
        let invalid = || format!("ERR Invalid argument '{value}' for SENTINEL DEBUG '{name}'");
        *slot = Some(parse_integer(value).filter(|&millis| millis > 0).ok_or_else(invalid)?);
        port.shared.events.hooks().set_timers(timers.for_hooks());
    }
    Ok(())
}

async fn simulate_failures(port: &Port, names: &[&str]) -> Result<(), String> {
    port.edit().await?;
    let events = &port.shared.events;
    events.simulate_failures(0);
    for name in names {
        let bit = SIMULATED_FAILURES.iter().position(|(known, _)| known.eq_ignore_ascii_case(name));
        let bit = bit.ok_or("ERR Unknown failure simulation specified")?;
        events.simulate_failures(events.simulated_failures() | (1 << bit));
    }
    Ok(())
}

async fn monitor(
    port: &Port,
    name: &str,
    host: &str,
    master_port: &str,
    quorum: &str,
) -> Result<(), String> {
    let resolves = port.edit().await?.change(|conf| conf.globals.resolve_hostnames == Some(true));
    let quorum = parse_integer(quorum).ok_or("ERR Invalid quorum")?;
    let master_port = parse_integer(master_port).ok_or("ERR Invalid port")?;
    let quorum = u32::try_from(quorum).ok().filter(|&quorum| quorum > 0);
    let quorum = quorum.ok_or("ERR Quorum must be 1 or greater.")?;
    if !is_usable_host(host, resolves).await {
        return Err("ERR Invalid IP address or hostname specified".to_owned());
    }
    let master_port = u16::try_from(master_port).ok().filter(|&number| number != 0);
    let address = Address::new(host, master_port.ok_or("ERR Invalid port number.")?);
    let mut master =
        Master::new(name, address, quorum).map_err(|problem| format!("ERR {}", problem.cause))?;
    for (option, millis) in lock(&port.timers).for_new_masters() {
        master.set(option, &[&millis.to_string()], Path::new("")).expect("timers are positive");
    }

    let edit = port.edit().await?;
    edit.change(|conf| {
        if conf.master(name).is_some() {
            return Err("ERR Duplicate master name.".to_owned());
        }
        if conf.masters.len() >= MOST_MASTERS {
            return Err(format!("ERR {MOST_MASTERS} masters are monitored already"));
        }
        conf.masters.push(master);
        Ok(())
    })?;
    Ok(edit.commit().await?)
}

async fn is_usable_host(host: &str, resolves: bool) -> bool {
    if Address::new(host, 0).literal().is_some() {
        return true;
    }
    let lookup = timeout(RESOLVE_TIMEOUT, tokio::net::lookup_host((host, 0)));
    resolves && is_host(host) && matches!(lookup.await, Ok(Ok(_)))
}

async fn remove(port: &Port, name: &str) -> Result<(), String> {
    let edit = port.edit().await?;
    let removed =
        edit.change(|conf| conf.masters.extract_if(.., |master| master.name == name).next());
    port.shared.events.publish(name, "-monitor", &removed.ok_or(NO_SUCH_MASTER)?.describe());
    Ok(edit.commit().await?)
}

/// As with stock, the options before a bad one stay set.
async fn set(port: &Port, name: &str, mut words: &[&str]) -> Result<(), String> {
    let edit = port.edit().await?;
    let (mut changes, mut refusal) = (Vec::new(), None);
    while !words.is_empty() && refusal.is_none() {
        match edit.change(|conf| set_one(conf, name, words)) {
            Ok((change, taken)) => {
                changes.push(change);
                words = &words[taken..];
            }
            Err(error) => refusal = Some(error),
        }
    }
    let committed = if changes.is_empty() { Ok(()) } else { edit.commit().await };
    changes.iter().for_each(|change| port.shared.events.publish(name, "+set", change));
    refusal.map_or(committed.map_err(str::to_owned), Err)
}

/// Returns the payload of its event, and how many words it took.
fn set_one(conf: &mut SentinelConf, name: &str, words: &[&str]) -> Result<(String, usize), String> {
    let (dir, allows_scripts) =
        (conf.server.dir.clone(), conf.globals.deny_scripts_reconfig == Some(false));
    let master = conf.master_mut(name).ok_or(NO_SUCH_MASTER)?;
    let given = words[0];
    let option = MasterOption::named(given).filter(|option| option.value_count() < words.len());
    let option = option.ok_or_else(|| {
        format!("ERR Unknown option or number of arguments for SENTINEL SET '{given}'")
    })?;
    if option.is_script() && !allows_scripts {
        return Err(
            "ERR Reconfiguration of scripts path is denied for security reasons. Check the \
                    deny-scripts-reconfig configuration directive in your Sentinel configuration"
                .to_owned(),
        );
    }
    let values = &words[1..=option.value_count()];
    master.set(option, values, &dir).map_err(|error| match (error, option) {
        (OptionError::BadValue(index), _) => {
            format!("ERR Invalid argument '{}' for SENTINEL SET '{given}'", values[index])
        }
        (OptionError::NotExecutable, MasterOption::NotificationScript) => {
            "ERR Notification script seems non existing or non executable".to_owned()
        }
        (OptionError::NotExecutable, _) => {
            "ERR Client reconfiguration script seems non existing or non executable".to_owned()
        }
    })?;
    let shown =
        if option == MasterOption::AuthPass { "******".to_owned() } else { values.join(" ") };
    Ok((format!("{} {given} {shown}", master.describe()), 1 + values.len()))
}
