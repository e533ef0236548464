//! `COMMAND`, and each command's `HELP`.

use crate::acl::commands::{self, ALL, Command};
use crate::acl::matches_glob;
use crate::sentinel::port::reply::{Outcome, Reply, SYNTAX_ERROR};

pub fn execute(subcommand: &str, arguments: &[&str]) -> Outcome {
    let named = || arguments.iter().map(|name| commands::find(name));
    Ok(match (subcommand, arguments) {
        ("count", _) => Reply::count(commands::top_level().count()),
        ("list", _) => list(arguments)?,
        ("docs", []) => Reply::map(commands::top_level().map(document)),
        ("docs", _) => Reply::map(named().flatten().map(document)),
        ("getkeys" | "getkeysandflags", [name, rest @ ..]) => {
            let found = commands::resolve(name, rest.first().copied());
            found.map_err(|_| "ERR Invalid command specified")?;
            return Err("ERR The command has no key arguments".to_owned());
        }
        (_, []) => Reply::Array(commands::top_level().map(describe).collect()),
        _ => Reply::Array(named().map(|found| found.map_or(Reply::Null, describe)).collect()),
    })
}

pub fn help(parent: &str) -> Reply {
    let mut lines =
        vec![format!("{} <subcommand> [<arg> ...]. Subcommands are:", parent.to_uppercase())];
    for command in ALL.iter().filter(|command| command.parent() == Some(parent)) {
        let usage = format!("{} {}", command.last_word().to_uppercase(), command.arguments);
        lines.extend([usage.trim_end().to_owned(), format!("    {}", command.summary)]);
    }
    Reply::Array(lines.into_iter().map(Reply::Status).collect())
}

fn list(arguments: &[&str]) -> Outcome {
    let lower: Vec<String> = arguments.iter().map(|word| word.to_ascii_lowercase()).collect();
    let lower: Vec<&str> = lower.iter().map(String::as_str).collect();
    let names = |fits: &dyn Fn(&Command) -> bool| {
        Ok(Reply::bulks(ALL.iter().filter(|command| fits(command)).map(|command| command.name)))
    };
    match lower[..] {
        [] => names(&|_| true),
        ["filterby", "module", _] => names(&|_| false),
        ["filterby", "aclcat", category] => names(&|command| command.is_in(category)),
        ["filterby", "pattern", pattern] => names(&|command| matches_glob(pattern, command.name)),
        _ => Err(SYNTAX_ERROR.to_owned()),
    }
}

fn describe(command: &'static Command) -> Reply {
    let subcommands: Vec<Reply> = command.subcommands().map(describe).collect();
    Reply::Array(vec![
        Reply::bulk(command.name),
        Reply::Integer(command.arity()),
        Reply::Set(command.flags().map(Reply::status).collect()),
        // The first key, the last, and the step between them.
        Reply::Integer(0),
        Reply::Integer(0),
        Reply::Integer(0),
        Reply::Set(command.categories().map(|name| Reply::status(format!("@{name}"))).collect()),
        // Tips for Cluster clients, and key specifications.
        Reply::Set(Vec::new()),
        Reply::Set(Vec::new()),
        if subcommands.is_empty() { Reply::Set(subcommands) } else { Reply::Array(subcommands) },
    ])
}

/// `redis-cli` reads this when it starts, and needs each entry to have these three fields.
fn document(command: &'static Command) -> (&'static str, Reply) {
    let mut fields = vec![
        ("summary", Reply::bulk(command.summary)),
        ("since", Reply::bulk(super::REDIS_VERSION)),
        ("group", Reply::bulk("sentinel")),
    ];
    if command.subcommands().next().is_some() {
        fields.push(("subcommands", Reply::map(command.subcommands().map(document))));
    }
    (command.name, Reply::map(fields))
}
