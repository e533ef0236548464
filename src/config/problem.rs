//! What is wrong with a file: where, why, and the likely fix.

use std::fmt;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub line: Option<usize>,
    /// Never quotes the line, which may hold a secret.
    pub cause: String,
    pub fix: String,
}

impl Problem {
    pub fn new(cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { line: None, cause: cause.into(), fix: fix.into() }
    }

    pub fn on_line(self, line: usize) -> Self {
        Self { line: Some(line), ..self }
    }

    /// Says which key, flag or variable is at fault.
    pub fn about(self, name: &str) -> Self {
        Self { cause: format!("`{name}`: {}", self.cause), ..self }
    }
}

/// All the problems of one file, in the order of their lines.
#[derive(Clone, Debug, thiserror::Error)]
pub struct Problems {
    path: PathBuf,
    problems: Vec<Problem>,
}

impl Problems {
    pub fn new(path: &Path, problems: impl IntoIterator<Item = Problem>) -> Self {
        let mut problems: Vec<Problem> = problems.into_iter().collect();
        problems.sort_by_key(|problem| problem.line);
        Self { path: path.to_owned(), problems }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Problem> {
        self.problems.iter()
    }

    /// One line for each problem.
    pub fn messages(&self) -> impl Iterator<Item = String> {
        self.iter().map(|Problem { line, cause, fix }| {
            let line = line.map(|line| format!(", line {line}")).unwrap_or_default();
            format!("{}{line}: {cause}. Fix: {fix}", self.path.display())
        })
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.messages().collect::<Vec<_>>().join("\n"))
    }
}
