//! Finds where requests end, and refuses what Redis would refuse.
//!
//! The scanner is never more lenient than a server: a request that it passes goes onto a shared
//! connection, where a protocol error would close the connection for everyone.

use super::inline::split_words;
use super::number::{parse_integer, short_length};

/// Redis's bound on an inline request, and on a line that holds a length.
const LONGEST_LINE: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestLimits {
    pub arguments: usize,
    pub argument_size: usize,
}

impl RequestLimits {
    /// What Redis allows before a client has authenticated.
    pub const UNAUTHENTICATED: Self = Self { arguments: 10, argument_size: 16 << 10 };

    fn too_many_arguments(self) -> ProtocolError {
        if self == Self::UNAUTHENTICATED {
            ProtocolError::UnauthenticatedCount
        } else {
            ProtocolError::InvalidCount
        }
    }

    fn argument_too_long(self) -> ProtocolError {
        if self == Self::UNAUTHENTICATED {
            ProtocolError::UnauthenticatedLength
        } else {
            ProtocolError::InvalidLength
        }
    }
}

/// The texts are Redis's own. They follow `ERR Protocol error: `.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    InvalidCount,
    #[error("invalid bulk length")]
    InvalidLength,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("unauthenticated bulk length")]
    UnauthenticatedLength,
    #[error("too big mbulk count string")]
    EndlessCount,
    #[error("too big bulk count string")]
    EndlessLength,
    #[error("too big inline request")]
    EndlessInline,
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("invalid CRLF in request")]
    MissingCrlf,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Scanned {
    Incomplete,
    /// The first so many bytes are a [`Request`].
    Request(usize),
    /// The first so many bytes ask for nothing, and get no reply.
    Empty(usize),
    /// The first so many bytes are an inline request, given here as a [`Request`]'s bytes.
    Inline(usize, Vec<u8>),
}

/// Scans one request after another. After [`Scanned::Incomplete`], offer the same bytes again
/// with more behind them: it resumes where it stopped.
#[derive(Clone, Copy, Debug, Default)]
pub struct RequestScanner {
    /// The offset of the first argument that has not been seen whole.
    resume_at: usize,
    arguments_owed: usize,
}

impl RequestScanner {
    #[inline(always)]
    pub fn scan(&mut self, input: &[u8], limits: RequestLimits) -> Result<Scanned, ProtocolError> {
        let Self { resume_at: mut at, arguments_owed: mut owed } = std::mem::take(self);
        if owed == 0 {
            match input.first() {
                None => return Ok(Scanned::Incomplete),
                Some(b'*') => {}
                Some(_) => return scan_inline(input, limits),
            }
            (owed, at) = match short_length(input, 0) {
                Some(found) => found,
                None => match long_count(input)? {
                    Some(found) => found,
                    None => return Ok(Scanned::Incomplete),
                },
            };
            if owed == 0 {
                return Ok(Scanned::Empty(at));
            }
            if owed > limits.arguments {
                return Err(limits.too_many_arguments());
            }
        }
        while owed > 0 {
            let Some(end) = argument_end(input, at, limits)? else {
                *self = Self { resume_at: at, arguments_owed: owed };
                return Ok(Scanned::Incomplete);
            };
            at = end;
            owed -= 1;
        }
        Ok(Scanned::Request(at))
    }
}

#[inline(always)]
fn argument_end(
    input: &[u8],
    at: usize,
    limits: RequestLimits,
) -> Result<Option<usize>, ProtocolError> {
    let (length, start) = match (input.get(at), short_length(input, at)) {
        (Some(b'$'), Some(found)) => found,
        _ => match long_length(input, at)? {
            Some(found) => found,
            None => return Ok(None),
        },
    };
    if length > limits.argument_size {
        return Err(limits.argument_too_long());
    }
    match input.get(start + length..start + length + 2) {
        Some(b"\r\n") => Ok(Some(start + length + 2)),
        Some(_) => Err(ProtocolError::MissingCrlf),
        None => Ok(None),
    }
}

#[cold]
fn long_count(input: &[u8]) -> Result<Option<(usize, usize)>, ProtocolError> {
    let Some((line, end)) = line(input, 0, ProtocolError::EndlessCount)? else { return Ok(None) };
    match number_in(line) {
        Some(count) if count <= i64::from(i32::MAX) => Ok(Some((count.max(0) as usize, end))),
        _ => Err(ProtocolError::InvalidCount),
    }
}

#[cold]
fn long_length(input: &[u8], at: usize) -> Result<Option<(usize, usize)>, ProtocolError> {
    let Some((line, end)) = line(input, at, ProtocolError::EndlessLength)? else { return Ok(None) };
    if line[0] != b'$' {
        return Err(ProtocolError::ExpectedBulk(line[0]));
    }
    match number_in(line).map(usize::try_from) {
        Some(Ok(length)) => Ok(Some((length, end))),
        _ => Err(ProtocolError::InvalidLength),
    }
}

fn number_in(line: &[u8]) -> Option<i64> {
    parse_integer(line.get(1..)?.strip_suffix(b"\r\n")?)
}

/// The line at `at`, to the byte after its CR, and the offset of its end.
fn line(
    input: &[u8],
    at: usize,
    endless: ProtocolError,
) -> Result<Option<(&[u8], usize)>, ProtocolError> {
    let rest = &input[at..];
    match memchr::memchr(b'\r', &rest[..rest.len().min(LONGEST_LINE)]) {
        Some(cr) => Ok(rest.get(..cr + 2).map(|line| (line, at + line.len()))),
        None if rest.len() >= LONGEST_LINE => Err(endless),
        None => Ok(None),
    }
}

#[cold]
fn scan_inline(input: &[u8], limits: RequestLimits) -> Result<Scanned, ProtocolError> {
    let Some(newline) = memchr::memchr(b'\n', &input[..input.len().min(LONGEST_LINE)]) else {
        let endless = input.len() >= LONGEST_LINE;
        return if endless { Err(ProtocolError::EndlessInline) } else { Ok(Scanned::Incomplete) };
    };
    let line = &input[..newline];
    let words = split_words(line.strip_suffix(b"\r").unwrap_or(line))
        .ok_or(ProtocolError::UnbalancedQuotes)?;
    if words.is_empty() {
        Ok(Scanned::Empty(newline + 1))
    } else if words.len() > limits.arguments {
        Err(limits.too_many_arguments())
    } else if words.iter().any(|word| word.len() > limits.argument_size) {
        Err(limits.argument_too_long())
    } else {
        Ok(Scanned::Inline(newline + 1, super::command(&words)))
    }
}

/// Compares as a server does: in any case, and only up to a NUL.
pub fn is_option(argument: &[u8], option: &str) -> bool {
    argument.split_at_checked(option.len()).is_some_and(|(start, rest)| {
        start.eq_ignore_ascii_case(option.as_bytes()) && matches!(rest, [] | [0, ..])
    })
}

/// A whole request in array form, as the scanner passed it or as we encoded it.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a>(&'a [u8]);

impl<'a> Request<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// The requests in `bytes`, which hold nothing but whole ones.
    #[inline]
    pub fn each(mut bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let mut arguments = Self(bytes).arguments();
            arguments.by_ref().for_each(drop);
            let length = bytes.len() - arguments.rest.len();
            bytes.split_off(..length).filter(|request| !request.is_empty()).map(Self)
        })
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// The command's name, and then its arguments.
    #[inline]
    pub fn arguments(self) -> Arguments<'a> {
        let (left, rest) = trusted_length(self.0);
        Arguments { rest, left }
    }

    /// Its bytes up to the end of the command's name.
    #[inline]
    pub fn heading(self) -> &'a [u8] {
        let mut arguments = self.arguments();
        arguments.next();
        &self.0[..self.0.len() - arguments.rest.len()]
    }

    /// Its bytes before, and after, the argument at `index`.
    pub fn around(self, index: usize) -> [&'a [u8]; 2] {
        let mut arguments = self.arguments();
        arguments.by_ref().take(index).for_each(drop);
        let before = &self.0[..self.0.len() - arguments.rest.len()];
        arguments.next();
        [before, arguments.rest]
    }

    pub fn argument(self, index: usize) -> Option<&'a [u8]> {
        self.arguments().nth(index)
    }

    /// Whether the argument at `index` is the option `word`.
    pub fn has(self, index: usize, word: &str) -> bool {
        self.argument(index).is_some_and(|found| is_option(found, word))
    }
}

#[derive(Clone, Debug)]
pub struct Arguments<'a> {
    rest: &'a [u8],
    left: usize,
}

impl<'a> Iterator for Arguments<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.left = self.left.checked_sub(1)?;
        let (length, rest) = trusted_length(self.rest);
        self.rest = rest.get(length + 2..)?;
        rest.get(..length)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Arguments<'_> {}

/// Reads a length line that is known to be valid.
#[inline(always)]
fn trusted_length(input: &[u8]) -> (usize, &[u8]) {
    let mut rest = input.get(1..).unwrap_or_default();
    let mut length = 0;
    while let [digit @ b'0'..=b'9', tail @ ..] = rest {
        length = length * 10 + usize::from(digit - b'0');
        rest = tail;
    }
    (length, rest.get(2..).unwrap_or_default())
}
