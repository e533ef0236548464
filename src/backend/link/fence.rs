//! Fences: where a reply ends when the server cannot be trusted to say.
//!
//! A script or a module can put CRLF into an error, which then reads as two frames or as part of
//! one, and some servers send nothing for a failed `AUTH`. So such a request is followed by a
//! command whose reply holds a token that no client can guess. All that comes before the token is
//! the request's.

use std::hash::{BuildHasher, RandomState};

use memchr::memmem;

use crate::resp;

const TOKEN_LENGTH: usize = 24;
const ECHO_HEADER: &[u8] = b"$24\r\n";
/// No fence's reply has more bytes than this up to the end of its token.
pub const LONGEST_FENCE: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FenceKind {
    /// `ECHO token`. An ACL or a busy server can refuse it, and the token is then missing.
    Echo,
    /// The token as a command's name. Every server quotes it, but counts an error.
    UnknownCommand,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fence {
    secret: u64,
    number: u32,
    pub kind: FenceKind,
}

impl Fence {
    fn token(self) -> [u8; TOKEN_LENGTH] {
        let bits = u128::from(self.secret) << 32 | u128::from(self.number);
        std::array::from_fn(|index| b'a' + (bits >> (4 * index) & 0xf) as u8)
    }

    pub fn encode(self, out: &mut Vec<u8>) {
        match self.kind {
            FenceKind::Echo => resp::put_command(out, &[b"ECHO".as_slice(), &self.token()]),
            FenceKind::UnknownCommand => resp::put_command(out, &[self.token()]),
        }
    }

    /// Whether `input` starts with the reply to an `ECHO` of the token.
    #[inline]
    pub fn is_next(self, input: &[u8]) -> bool {
        input.strip_prefix(ECHO_HEADER).is_some_and(|rest| rest.starts_with(&self.token()))
    }

    /// Where its reply starts, given that the token is not in the first `searched` bytes.
    pub fn find(self, input: &[u8], searched: usize) -> Option<usize> {
        let from = searched.saturating_sub(TOKEN_LENGTH);
        let token = from + memmem::find(&input[from..], &self.token())?;
        Some(match self.kind {
            FenceKind::Echo => token.saturating_sub(ECHO_HEADER.len()),
            FenceKind::UnknownCommand => {
                memmem::rfind(&input[..token], b"\r\n").map_or(0, |line_end| line_end + 2)
            }
        })
    }
}

/// Makes one link's fences, each with a token of its own.
#[derive(Debug)]
pub struct Fences {
    secret: u64,
    made: u32,
}

impl Default for Fences {
    fn default() -> Self {
        // Its keys come from the system's generator.
        Self { secret: RandomState::new().hash_one(0), made: 0 }
    }
}

impl Fences {
    pub fn next(&mut self, kind: FenceKind) -> Fence {
        self.made = self.made.wrapping_add(1);
        Fence { secret: self.secret, number: self.made, kind }
    }
}
