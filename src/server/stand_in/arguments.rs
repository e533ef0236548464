//! A stock Sentinel's command line: a file, and then directives that each start with `--`.

use std::path::{Path, PathBuf};

use crate::config::Problem;
use crate::config::stock::{Additions, Invocation};

const NAMES: [&str; 2] = ["redis-sentinel", "valkey-sentinel"];
/// Added by `daemonize`, for the process that stays.
pub const DETACHED: &str = "--proxy-detached";

pub enum Request {
    Run(Box<Arguments>),
    Help,
    Version,
}

pub struct Arguments {
    pub invocation: Invocation,
    pub additions: Additions,
    pub is_detached: bool,
    /// To be copied into the file, in place of running.
    pub state_file: Option<PathBuf>,
}

/// `words` start with the program's name. `None` if they do not ask for a Sentinel.
pub fn parse(words: &[String]) -> Option<Result<Request, Problem>> {
    let (program, words) = words.split_first()?;
    let program = Path::new(program).file_name()?.to_string_lossy();
    let has = |flags: &[&str]| words.iter().any(|word| flags.contains(&word.as_str()));
    if !NAMES.iter().any(|name| program.contains(name)) && !has(&["--sentinel"]) {
        return None;
    }
    Some(if has(&["--help", "-h"]) {
        Ok(Request::Help)
    } else if has(&["--version", "-v"]) {
        Ok(Request::Version)
    } else {
        arguments(words).map(|arguments| Request::Run(arguments.into()))
    })
}

fn arguments(words: &[String]) -> Result<Arguments, Problem> {
    let is_detached = words.last().is_some_and(|word| word == DETACHED);
    let words = &words[..words.len() - usize::from(is_detached)];
    let (path, words) = match words {
        [flag, path, rest @ ..] if flag == "--sentinel" && !path.starts_with('-') => (path, rest),
        [path, rest @ ..] if !path.starts_with('-') => (path, rest),
        _ => {
            let cause = "a Sentinel needs a file, where it keeps its state";
            return Err(Problem::new(cause, "give the path of a writable sentinel.conf first"));
        }
    };
    let (mut options, mut additions) = (Vec::new(), Additions::from_environment()?);
    let mut state_file = None;
    for option in split_options(words)? {
        let Some(name) = option[0].strip_prefix("proxy-") else {
            options.push(option);
            continue;
        };
        let (name, value) = match name.split_once('=') {
            Some((name, value)) => (name, value.to_owned()),
            None => (name, option[1..].join(",")),
        };
        if name == "take-state" {
            state_file = Some(value.into());
            continue;
        }
        additions.set(name, &value).map_err(|problem| problem.about(&format!("--proxy-{name}")))?;
    }
    Ok(Arguments {
        invocation: Invocation { path: path.into(), options },
        additions,
        is_detached,
        state_file,
    })
}

fn split_options(words: &[String]) -> Result<Vec<Vec<String>>, Problem> {
    let mut options: Vec<Vec<String>> = Vec::new();
    for word in words {
        // The word after a name is its value even if it starts with `--`, as a password may.
        let awaits_value = options.last().is_some_and(|option| {
            matches!(&option[..], [name] if name != "sentinel" && name != "save" && !name.contains('='))
        });
        match (word.strip_prefix("--").filter(|name| !name.trim().is_empty()), options.last_mut()) {
            (Some(name), _) if !awaits_value => {
                // Manifests often put a name and its value in one argument.
                let words = crate::resp::split_words(name.as_bytes()).filter(|all| !all.is_empty());
                let words = words.ok_or_else(|| {
                    Problem::new("an option's quotes do not balance", "close each quoted value")
                })?;
                options
                    .push(words.iter().map(|word| String::from_utf8_lossy(word).into()).collect());
            }
            (_, Some(option)) => option.push(word.clone()),
            (_, None) => {
                let fix = "write the file, and then options such as --port 26379";
                return Err(Problem::new("there is more than one file", fix));
            }
        }
    }
    // `--save` alone means `save ""`.
    options.retain(|option| option[..] != ["save"]);
    Ok(options)
}
