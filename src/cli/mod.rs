//! The command line.

mod admin_port;
mod arguments;
mod doctor;
mod import;
mod remote;
mod status;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::arguments::{Arguments, Command};
use crate::config::{self, Purpose};
use crate::server::{self, Failure};

/// Exits with 2 for a bad file or bad arguments, and with 1 for any other failure.
pub fn main() -> ExitCode {
    match execute(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Failure::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(Failure::Reported) => ExitCode::FAILURE,
        Err(failure) => {
            failure.to_string().lines().for_each(|line| note("error", line));
            ExitCode::from(if matches!(failure, Failure::File(_)) { 2 } else { 1 })
        }
    }
}

fn execute(Arguments { config: path, take_over, command }: Arguments) -> Result<(), Failure> {
    let output = match command {
        None => {
            let loaded = config::load(&path, Purpose::Run)?;
            let started = server::run(server::Options { config_path: path, take_over }, loaded)?;
            return if started { Ok(()) } else { Err(Failure::Reported) };
        }
        Some(Command::Check) => check(&path)?,
        Some(Command::Status { json }) => status::show(&path, json)?,
        Some(Command::Doctor { json }) => {
            let examination = doctor::examine(&path, json)?;
            if examination.has_faults {
                // A reader that has gone must not turn a fault into a success.
                let _ = io::stdout().write_all(examination.output.as_bytes());
                return Err(Failure::Reported);
            }
            examination.output
        }
        Some(Command::Switchover { name, to, force }) => {
            remote::switchover(&path, &name, to, force)?
        }
        Some(Command::Forget { name, member, force }) => {
            remote::forget(&path, &name, &member, force)?
        }
        Some(Command::Import { file, listen, state_file }) => {
            import::import(&file, &listen, state_file.as_deref())?
        }
        Some(Command::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "proxy", &mut script);
            String::from_utf8_lossy(&script).into_owned()
        }
    };
    Ok(io::stdout().write_all(output.as_bytes())?)
}

fn check(path: &Path) -> Result<String, Failure> {
    let loaded = config::load(path, Purpose::Run)?;
    loaded.warnings.messages().for_each(|warning| note("warning", &warning));
    Ok(loaded.effective.to_string())
}

fn note(kind: &str, message: &str) {
    let _nowhere_to_report = writeln!(io::stderr(), "{kind}: {}", printable(message));
}

/// Keeps text from files and from the network from steering the terminal.
fn printable(text: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect()
}
