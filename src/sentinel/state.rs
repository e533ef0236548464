//! What a voter must remember across a restart, and its form on disk.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use super::id::VoterId;
use crate::config::TextFile;
use crate::net::Address;

/// A field that may be missing does not change it, so that an older release reads our files too.
const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    pub id: VoterId,
    /// By master name.
    pub groups: BTreeMap<String, GroupState>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupState {
    /// Stock Sentinel shares one counter between its masters: give its value to each group.
    pub current_epoch: u64,
    pub config_epoch: u64,
    pub master: Option<Address>,
    /// The epoch of the latest vote. Stock Sentinel calls it `leader-epoch`.
    pub voted_epoch: u64,
    pub voted_for: Option<VoterId>,
    pub replicas: Vec<Address>,
    /// The other voters, dead ones included.
    pub voters: BTreeMap<VoterId, Address>,
    /// The master was promoted by force, and no majority has confirmed it since.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub forced: bool,
    /// Shows a restart of the master that this voter did not live to see.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub master_run: Option<MasterRun>,
    /// The replication ids that the group has had, the latest first. They tell its nodes from
    /// strangers at the same addresses.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub histories: Vec<String>,
    /// Those of `replicas` that have been the master.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former_masters: Vec<Address>,
    /// What the master and the former ones were started from. It tells them from strangers when
    /// they return with a history that is not in `histories`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub config_files: Vec<ConfigPath>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConfigPath {
    pub node: Address,
    pub path: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MasterRun {
    pub run_id: String,
    pub replication_id: String,
}

#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
    #[error("it is damaged ({0})")]
    Damaged(#[from] serde_json::Error),
    #[error("it is damaged (line {0} is not UTF-8)")]
    NotUnicode(usize),
    #[error("it has format version {0}, and this release reads version {FORMAT_VERSION}")]
    UnknownVersion(u32),
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

impl State {
    /// The content of a state file.
    pub fn encode(&self) -> String {
        let file = Versioned { version: FORMAT_VERSION, content: self };
        let text = serde_json::to_string_pretty(&file).expect("every key is a string");
        // A server's path need not be UTF-8, and its stand-in must not read as damage.
        text.replace(TextFile::UNDECODABLE, "\\ufffd") + "\n"
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let TextFile { text } = TextFile::decode(bytes);
        // An editor may have saved it in a code page, and it does not say which.
        if let Some(line) = text.lines().position(|line| line.contains(TextFile::UNDECODABLE)) {
            return Err(DecodeError::NotUnicode(line + 1));
        }
        match serde_json::from_str::<Versioned<()>>(&text)?.version {
            FORMAT_VERSION => Ok(serde_json::from_str(&text)?),
            other => Err(DecodeError::UnknownVersion(other)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_path(path: &str) -> State {
        let config_files = vec![ConfigPath { node: Address::new("a", 1), path: path.to_owned() }];
        let group = GroupState { config_files, ..GroupState::default() };
        let id = VoterId::random(&mut fastrand::Rng::with_seed(1));
        State { id, groups: [("m".to_owned(), group)].into() }
    }

    #[test]
    fn is_read_however_an_editor_saved_it() {
        let state = with_path("/\u{e9}/\u{fffd}");
        let marked = format!("\u{feff}{}", state.encode().replace('\n', "\r\n"));
        let wide = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [state.encode().into_bytes(), marked.into_bytes(), wide] {
            assert_eq!(State::decode(&bytes).unwrap(), state);
        }
    }

    #[test]
    fn a_code_page_is_not_guessed() {
        let latin_1: Vec<u8> = with_path("/\u{e9}").encode().chars().map(|it| it as u8).collect();
        assert!(matches!(State::decode(&latin_1), Err(DecodeError::NotUnicode(_))));
    }
}
