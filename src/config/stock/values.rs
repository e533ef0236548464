//! The values that directives take, and what is said of a wrong one.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use super::{MasterOption, OptionError, parse_yes_or_no};
use crate::config::Problem;

pub fn path_from(dir: &Path, value: &str) -> Option<PathBuf> {
    (!value.is_empty()).then(|| dir.join(value))
}

pub fn number<T: FromStr>(text: &str) -> Result<T, Problem> {
    text.parse().map_err(|_| {
        Problem::new(format!("{text:?} is not a number in range"), "write digits only")
    })
}

/// Epochs travel as signed integers.
pub fn epoch(text: &str) -> Result<u64, Problem> {
    number::<i64>(text).and_then(|_| number(text))
}

pub fn flag(name: &str, value: &str) -> Result<bool, Problem> {
    parse_yes_or_no(value).ok_or_else(|| invalid(name, "yes or no"))
}

pub fn choice(name: &str, value: &str, choices: &[&'static str]) -> Result<&'static str, Problem> {
    let chosen = choices.iter().find(|choice| choice.eq_ignore_ascii_case(value));
    chosen.copied().ok_or_else(|| invalid(name, &format!("one of {}", choices.join(", "))))
}

pub fn voter_id(text: &str) -> Result<String, Problem> {
    if text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Ok(text.to_owned());
    }
    Err(Problem::new(
        "a Sentinel id is 40 hexadecimal digits",
        "restore the id that Sentinel wrote",
    ))
}

pub fn refusal(option: MasterOption, error: OptionError) -> Problem {
    let name = option.name();
    match (option, error) {
        (_, OptionError::NotExecutable) => Problem::new(
            format!("`{name}` is not an executable file"),
            "give the path of a program, without arguments, and chmod +x it",
        ),
        (MasterOption::RenameCommand, _) => invalid(name, "two names"),
        _ => Problem::new(format!("`{name}` is not a number in range"), "write digits only"),
    }
}

pub fn invalid(name: &str, wanted: &str) -> Problem {
    Problem::new(format!("`{name}` cannot have this value"), format!("write {wanted}"))
}

pub fn unknown_option(option: &str) -> Problem {
    let cause = format!("unknown directive `sentinel {}`", option.escape_debug());
    Problem::new(cause, "correct its spelling, and follow it with the master's name and a value")
}

pub fn wrong_arguments(name: &str) -> Problem {
    let cause = format!("`{name}` has the wrong number of arguments");
    Problem::new(cause, "quote a value that has spaces, and keep comments on their own lines")
}
