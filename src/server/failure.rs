//! Why the process ends without having done what it was started for.

use std::io;

use crate::config::Problems;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    File(#[from] Problems),
    #[error("{0}")]
    Other(String),
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The log or the output has said why.
    #[error("see above")]
    Reported,
}
