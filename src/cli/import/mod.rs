//! `proxy import`: a stock Sentinel's file becomes a configuration and a state file.

mod convert;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use self::convert::{Converted, convert};
use super::{Failure, note};
use crate::config::stock::{Invocation, Master, SentinelConf};
use crate::config::{DEFAULT_STATE_FILE, Problem, Problems};
use crate::sentinel::state::State;
use crate::sentinel::state_of;

pub fn import(
    path: &Path,
    listen: &[String],
    state_file: Option<&Path>,
) -> Result<String, Failure> {
    let (stock, remarks) =
        SentinelConf::read(&Invocation { path: path.to_owned(), options: Vec::new() })?;
    let at_fault = |problem| Problems::new(path, [problem]);
    if stock.masters.is_empty() {
        let fix = "pass the file that the Sentinel was started with";
        return Err(at_fault(Problem::new("there is no `sentinel monitor` line", fix)).into());
    }
    if listen.len() > stock.masters.len() {
        return Err(Failure::Other("--listen is given more often than there are masters".into()));
    }
    // The output may be saved in any directory.
    let state_file = state_file.map(std::path::absolute).transpose()?;
    let Converted { config, mut left_out } =
        convert(&stock, listen, state_file.as_deref().unwrap_or(DEFAULT_STATE_FILE.as_ref()))
            .map_err(at_fault)?;
    left_out.extend(remarks.not_honoured.iter().map(|problem| problem.cause.clone()));
    match (state(&stock), state_file) {
        (Some(state), Some(path)) => write_state(&path, &state)?,
        (Some(_), None) => left_out.push(
            "the id and epochs: stop the Sentinel, then import with --state-file FILE > /dev/null"
                .to_owned(),
        ),
        (None, Some(_)) => {
            note("note", "this Sentinel has never run, so there is no state to write")
        }
        (None, None) => {}
    }
    let mut output = String::from("# Converted by `proxy import`.\n");
    for item in &left_out {
        note("not carried over", item);
        output += &format!("# Not carried over: {}\n", item.replace(char::is_control, " "));
    }
    Ok(format!("{output}\n{config}"))
}

fn state(conf: &SentinelConf) -> Option<State> {
    let group = |master: &Master| (master.name.clone(), state_of(conf, master));
    Some(State {
        id: conf.id.as_ref()?.parse().ok()?,
        groups: conf.masters.iter().map(group).collect(),
    })
}

/// Never replaces a file, which may hold later votes. Finding the same state there is no error.
fn write_state(path: &Path, state: &State) -> Result<(), Failure> {
    let failure = |error: io::Error| {
        let advice = match error.kind() {
            io::ErrorKind::AlreadyExists => ". If no proxy has run with it, remove it first",
            _ => "",
        };
        Failure::Other(format!("cannot create {}: {error}{advice}", path.display()))
    };
    if fs::read(path).is_ok_and(|found| found == state.encode().as_bytes()) {
        return Ok(());
    }
    let mut file = File::create_new(path).map_err(failure)?;
    file.write_all(state.encode().as_bytes()).and_then(|()| file.sync_all()).map_err(|error| {
        let _nothing_else_to_try = fs::remove_file(path);
        failure(error)
    })
}
