//! `SENTINEL`: the subcommands about votes and failovers.

use std::convert::Infallible;

use super::sentinel::NO_SUCH_MASTER;
use crate::sentinel::driver::Group;
use crate::sentinel::hello::{parse_address, parse_epoch};
use crate::sentinel::monitor::{Answer, Event, Handover, Manner, Monitor, Vote};
use crate::sentinel::port::Port;
use crate::sentinel::port::reply::{NOT_AN_INTEGER, Outcome, Reply, SYNTAX_ERROR, parse_integer};

/// `IS-MASTER-DOWN-BY-ADDR`.
pub async fn opinion(port: &Port, arguments: &[&str]) -> Outcome {
    let &[host, master_port, epoch, candidate] = arguments else { return Err(SYNTAX_ERROR.into()) };
    parse_integer(master_port).ok_or(NOT_AN_INTEGER)?;
    let epoch = parse_epoch(epoch).ok_or(NOT_AN_INTEGER)?;
    let candidate = (candidate != "*").then(|| candidate.parse()).transpose();
    let candidate = candidate.map_err(|error| format!("ERR {error}"))?;
    let group = parse_address(host, master_port).and_then(|address| {
        let mut groups = port.shared.all_groups().into_iter();
        groups.find(|group| group.read(|monitor| monitor.has_master_at(&address)))
    });
    let (sees_down, vote) = match (group, candidate) {
        (None, _) => (false, Vote::default()),
        (Some(group), None) => (group.read(Monitor::sees_master_down), Vote::default()),
        (Some(group), Some(_)) if epoch == 0 => {
            group.read(|monitor| (monitor.sees_master_down(), monitor.vote()))
        }
        (Some(group), Some(candidate)) => {
            let Ok(answer) = group.ask(|monitor, now, ticket| {
                monitor.handle(now, Event::VoteRequested { ticket, epoch, candidate });
                Ok::<(), Infallible>(())
            });
            let Ok(Answer::Vote { sees_down, vote }) = answer.await else {
                return Err(NO_SUCH_MASTER.to_owned());
            };
            (sees_down, vote)
        }
    };
    Ok(Reply::Array(vec![
        Reply::Integer(sees_down.into()),
        Reply::bulk(vote.candidate.as_ref().map_or("*", |id| id.as_str())),
        Reply::count(vote.epoch),
    ]))
}

pub fn check_quorum(port: &Port, group: &Group) -> Outcome {
    let summary = group.read(Monitor::summary);
    let (usable, majority) = (summary.usable_voters, summary.voters / 2 + 1);
    let shortfalls = [
        (summary.quorum, "the specified quorum for this master"),
        (majority, "the majority and authorize a failover"),
    ];
    let shortfalls = shortfalls.iter().filter(|(needed, _)| usable < *needed);
    let shortfalls: Vec<String> = shortfalls
        .map(|(_, what)| format!("Not enough available Sentinels to reach {what}"))
        .collect();
    if !shortfalls.is_empty() {
        return Err(format!("NOQUORUM {usable} usable Sentinels. {}", shortfalls.join(". ")));
    }
    // Operators written for stock take any error here for a lack of Sentinels, and restart them.
    if let Some(trouble) = summary.foresight.filter(|_| port.editor.is_none()) {
        return Err(format!(
            "NOGOODSLAVE {usable} usable Sentinels, but a failover would not succeed: {trouble}"
        ));
    }
    Ok(Reply::status(format!(
        "OK {usable} usable Sentinels. Quorum and failover authorization can be reached"
    )))
}

pub async fn move_master(port: &Port, group: &Group, mut options: &[&str]) -> Outcome {
    let (mut to, mut waits, mut manner) = (None, false, None);
    while let [option, rest @ ..] = options {
        options = rest;
        match (option.to_ascii_lowercase().as_str(), rest) {
            ("to", [host, number, rest @ ..]) => {
                to = Some(parse_address(host, number).ok_or("ERR TO needs a host and a port")?);
                options = rest;
            }
            ("wait", _) => waits = true,
            ("coordinated", _) if manner.is_none() => manner = Some(Manner::Lossless),
            ("force", _) if manner.is_none() => (manner, waits) = (Some(Manner::Forced), true),
            _ => return Err(SYNTAX_ERROR.to_owned()),
        }
    }
    // Whoever waits is told of a failure, and can decide. Whoever does not has been promised.
    let manner = manner.unwrap_or(match (waits, &port.editor) {
        (true, _) => Manner::Lossless,
        (false, None) => Manner::Persistent,
        (false, Some(_)) => Manner::AsStock,
    });
    let begun =
        group.ask(|monitor, now, ticket| monitor.hand_over(now, ticket, Handover { to, manner }));
    let outcome = begun.map_err(|error| error.to_string())?;
    if !waits {
        return Ok(Reply::ok());
    }
    match outcome.await {
        Ok(Answer::Switchover(Ok(master))) => {
            Ok(Reply::status(format!("OK new master is {master}")))
        }
        Ok(Answer::Forced { master, loss }) => {
            Ok(Reply::status(format!("OK new master is {master}; {loss}")))
        }
        Ok(Answer::Switchover(Err(reason))) => {
            Err(format!("ERR the switchover was given up: {reason}"))
        }
        _ => Err(NO_SUCH_MASTER.to_owned()),
    }
}

pub fn forget(group: &Group, arguments: &[&str]) -> Outcome {
    let outcome = match arguments {
        [whom] => group.change(|monitor, now| monitor.forget(now, whom)),
        [whom, option] if option.eq_ignore_ascii_case("force") => {
            group.change(|monitor, now| monitor.release(now, whom))
        }
        _ => return Err(SYNTAX_ERROR.to_owned()),
    };
    Ok(Reply::status(format!("OK {}", outcome.map_err(|error| error.to_string())?)))
}
