//! Finds where RESP2 and RESP3 replies end, without recursion, allocation or rescanning.

use super::encode::{OK, QUEUED};
use super::number::{parse_integer, short_length};

/// No length needs a line this long, and a status or error that does is accepted piece by piece.
const LONG_LINE: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("unknown type byte {0:#04x}")]
    UnknownType(u8),
    #[error("invalid length")]
    InvalidLength,
    #[error("the frame is too large or too deeply nested")]
    TooLarge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// The frame ends after this many bytes.
    Complete(usize),
    /// This many bytes belong to the frame. Offer the rest again, with more behind it.
    Partial(usize),
}

/// Scans one frame after another. It never needs to see a byte that it has accepted again, so
/// a large reply can be passed on while it arrives.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReplyScanner {
    /// Elements whose header is still to come.
    owed: u64,
    /// Bytes left of the current string, with its CRLF.
    payload: u64,
    /// The end of a long line is still to come.
    in_line: bool,
}

impl ReplyScanner {
    #[inline(always)]
    pub fn scan(&mut self, input: &[u8]) -> Result<Progress, FrameError> {
        let Self { owed, mut payload, in_line } = std::mem::take(self);
        let fresh = owed == 0 && payload == 0 && !in_line;
        // The replies to most writes, and to the steps of a transaction.
        if fresh && input.starts_with(OK) {
            return Ok(Progress::Complete(OK.len()));
        } else if fresh && input.starts_with(QUEUED) {
            return Ok(Progress::Complete(QUEUED.len()));
        }
        let mut owed = if fresh { 1 } else { owed };
        let mut at = 0;
        if in_line {
            let Some(end) = line_end(input, 0) else {
                *self = Self { owed, payload, in_line };
                return Ok(part_of_line(input));
            };
            at = end;
        }
        loop {
            let available = (input.len() - at) as u64;
            if payload > available {
                *self = Self { owed, payload: payload - available, in_line: false };
                return Ok(Progress::Partial(input.len()));
            }
            at += payload as usize;
            if owed == 0 {
                return Ok(Progress::Complete(at));
            }
            let Some(header) = header(input, at)? else {
                if input.len() - at > LONG_LINE {
                    *self = Self { owed: owed - 1, payload: 0, in_line: true };
                    return Ok(part_of_line(input));
                }
                self.owed = if fresh && at == 0 { 0 } else { owed };
                return Ok(Progress::Partial(at));
            };
            owed = (owed - 1).checked_add(header.elements).ok_or(FrameError::TooLarge)?;
            payload = header.payload;
            at = header.end;
        }
    }
}

/// The first line of an element, and what it promises.
pub(super) struct Header {
    pub end: usize,
    pub elements: u64,
    pub payload: u64,
}

#[inline(always)]
pub(super) fn header(input: &[u8], at: usize) -> Result<Option<Header>, FrameError> {
    let Some(&kind) = input.get(at) else { return Ok(None) };
    if matches!(kind, b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(') {
        return Ok(line_end(input, at).map(|end| Header { end, elements: 0, payload: 0 }));
    }
    if !matches!(kind, b'$' | b'=' | b'!' | b'*' | b'~' | b'>' | b'%' | b'|') {
        return Err(FrameError::UnknownType(kind));
    }
    let (length, end) = match short_length(input, at) {
        Some((length, end)) => (length as u64, end),
        None => {
            let Some(end) = line_end(input, at) else {
                return if input.len() - at > LONG_LINE {
                    Err(FrameError::InvalidLength)
                } else {
                    Ok(None)
                };
            };
            match input[at + 1..end].strip_suffix(b"\r\n").and_then(parse_integer) {
                Some(-1) => return Ok(Some(Header { end, elements: 0, payload: 0 })),
                Some(length @ 0..) => (length.unsigned_abs(), end),
                _ => return Err(FrameError::InvalidLength),
            }
        }
    };
    let (elements, payload) = match kind {
        b'$' | b'=' | b'!' => (0, length + 2),
        b'%' => (length * 2, 0),
        // An attribute is a prefix: the element that it describes is still owed.
        b'|' => (length * 2 + 1, 0),
        _ => (length, 0),
    };
    Ok(Some(Header { end, elements, payload }))
}

/// Some servers leave a bare line feed in a script's error, so only CRLF ends a line.
#[inline(always)]
fn line_end(input: &[u8], at: usize) -> Option<usize> {
    let line = &input[at..];
    // Most are short.
    let near = line.windows(2).take(7).position(|pair| pair == b"\r\n");
    let far = || memchr::memchr_iter(b'\r', line).find(|&it| line.get(it + 1) == Some(&b'\n'));
    near.or_else(far).map(|end| at + end + 2)
}

/// Accepts a line that has not ended, short of what may be the first half of its CRLF.
fn part_of_line(input: &[u8]) -> Progress {
    Progress::Partial(input.len() - usize::from(input.ends_with(b"\r")))
}
