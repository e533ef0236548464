//! Where a request's keys are.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::iter::{Skip, StepBy, Take};

use super::{Catalog, Command};
use crate::resp::{Arguments, Request, is_option, parse_integer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keys {
    None,
    /// A negative `last` counts from the end. `partial` if options can name further keys.
    Range {
        first: u8,
        last: i8,
        step: u8,
        partial: bool,
    },
    /// The argument at this index says how many keys follow it.
    Counted {
        at: u8,
    },
    /// The first half of what follows `STREAMS`.
    Streams,
    /// Where the server's key specs say. `partial` if they do not cover every key.
    Specified {
        partial: bool,
    },
}

/// A request's keys.
#[derive(Clone, Debug)]
pub enum KeyIter<'a> {
    Stepped(Take<StepBy<Skip<Arguments<'a>>>>),
    Listed(std::vec::IntoIter<&'a [u8]>),
}

impl<'a> Iterator for KeyIter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        match self {
            Self::Stepped(keys) => keys.next(),
            Self::Listed(keys) => keys.next(),
        }
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        match self {
            Self::Stepped(keys) => keys.size_hint(),
            Self::Listed(keys) => keys.size_hint(),
        }
    }
}

impl ExactSizeIterator for KeyIter<'_> {}

impl Keys {
    #[inline]
    pub fn stepped(self, request: Request<'_>) -> KeyIter<'_> {
        let (first, count, step) = self.positions(request);
        KeyIter::Stepped(request.arguments().skip(first).step_by(step).take(count))
    }

    /// The index of the first key, the number of keys, and the distance between them.
    #[inline]
    pub fn positions(self, request: Request<'_>) -> (usize, usize, usize) {
        let arguments = request.arguments().len();
        match self {
            Self::None | Self::Specified { .. } => (0, 0, 1),
            Self::Range { first, last, step, .. } => {
                let (first, step) = (usize::from(first), usize::from(step).max(1));
                let distance = usize::from(last.unsigned_abs());
                let end =
                    if last < 0 { (arguments + 1).saturating_sub(distance) } else { distance + 1 };
                let span = end.min(arguments).saturating_sub(first);
                (first, if step == 1 { span } else { span.div_ceil(step) }, step)
            }
            Self::Counted { at } => {
                let first = usize::from(at) + 1;
                let count = request.argument(at.into()).and_then(parse_integer);
                let count = count.and_then(|count| usize::try_from(count).ok()).unwrap_or(0);
                (first, count.min(arguments.saturating_sub(first)), 1)
            }
            Self::Streams => match Self::stream_option(request, "streams") {
                Some(at) => (at + 1, (arguments - at - 1) / 2, 1),
                None => (0, 0, 1),
            },
        }
    }

    /// The index of an option of `XREAD` or `XREADGROUP`. A group may be named like an option.
    pub fn stream_option(request: Request<'_>, wanted: &str) -> Option<usize> {
        let mut words = request.arguments().enumerate().skip(1);
        let mut found = None;
        while let Some((index, word)) = words.next() {
            let is = |option: &str| is_option(word, option);
            // Of an option that is repeated, the server obeys the last.
            found = is(wanted).then_some(index).or(found);
            if is("streams") {
                break;
            } else if is("group") {
                words.nth(1);
            }
        }
        found
    }

    pub fn is_partial(self) -> bool {
        matches!(self, Self::Range { partial: true, .. } | Self::Specified { partial: true })
    }
}

/// The data that a request can touch, to tell whether two requests may change places.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Footprint {
    Nothing,
    Keys(Vec<u64>),
    Anything,
}

impl Footprint {
    /// Comparing footprints is quadratic in this.
    const MOST_KEYS: usize = 32;

    pub fn of(catalog: &Catalog, command: Command, request: Request<'_>) -> Self {
        if !command.touches_data {
            return Self::Nothing;
        }
        let keys = catalog.keys(command, request);
        if !(1..=Self::MOST_KEYS).contains(&keys.len()) || command.keys.is_partial() {
            return Self::Anything;
        }
        let hasher = BuildHasherDefault::<DefaultHasher>::default();
        Self::Keys(keys.map(|key| hasher.hash_one(key)).collect())
    }

    pub fn union(self, other: Self) -> Self {
        match (self, other) {
            (Self::Nothing, only) | (only, Self::Nothing) => only,
            (Self::Keys(mine), Self::Keys(theirs))
                if mine.len() + theirs.len() <= Self::MOST_KEYS =>
            {
                Self::Keys([mine, theirs].concat())
            }
            _ => Self::Anything,
        }
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Keys(mine), Self::Keys(theirs)) => mine.iter().any(|key| theirs.contains(key)),
            (Self::Nothing, _) | (_, Self::Nothing) => false,
            _ => true,
        }
    }
}
