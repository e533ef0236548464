//! Key specs: how a server of version 7 or later describes keys whose positions vary.

use super::listing::{field, integer, text};
use crate::resp::{Frame, is_option, parse_integer};

#[derive(Clone, Debug, PartialEq, Eq)]
enum Begin {
    Index(usize),
    /// After this word, searched for from that index: backwards from the end, if it is negative.
    Keyword(String, i64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Extent {
    /// A negative `last` counts from the end, of which only one part in `limit` is keys.
    Range { last: i64, limit: usize },
    /// Both are counted from the beginning.
    Counted { count_at: usize, first: usize },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeySpec {
    begin: Begin,
    extent: Extent,
    step: usize,
}

impl KeySpec {
    pub fn parse(spec: &Frame) -> Option<Self> {
        let (search, find) = (
            field(field(spec, "begin_search")?, "spec")?,
            field(field(spec, "find_keys")?, "spec")?,
        );
        let number = |map: &Frame, name: &str| integer(field(map, name)?);
        let size = |map: &Frame, name: &str| usize::try_from(number(map, name)?).ok();
        let begin = match field(search, "keyword") {
            Some(word) => Begin::Keyword(text(word)?.to_owned(), number(search, "startfrom")?),
            None => Begin::Index(size(search, "index")?),
        };
        let extent = match size(find, "keynumidx") {
            Some(count_at) => Extent::Counted { count_at, first: size(find, "firstkey")? },
            None => Extent::Range { last: number(find, "lastkey")?, limit: size(find, "limit")? },
        };
        Some(Self { begin, extent, step: size(find, "keystep")?.max(1) })
    }

    /// The index of a count that the keys follow directly, if that is all there is to it.
    pub fn count_index(&self) -> Option<u8> {
        match (&self.begin, self.extent, self.step) {
            (Begin::Index(index), Extent::Counted { count_at: 0, first: 1 }, 1) => {
                (*index).try_into().ok()
            }
            _ => None,
        }
    }

    pub fn keys<'a>(&self, words: &[&'a [u8]]) -> impl Iterator<Item = &'a [u8]> {
        self.span(words).unwrap_or_default().iter().copied().step_by(self.step)
    }

    fn span<'w, 'a>(&self, words: &'w [&'a [u8]]) -> Option<&'w [&'a [u8]]> {
        let start = match &self.begin {
            Begin::Index(index) => *index,
            Begin::Keyword(word, from) => {
                let (is_it, distance) =
                    (|index: &usize| is_option(words[*index], word), from.unsigned_abs() as usize);
                let found = match from {
                    0.. => (distance..words.len()).find(is_it),
                    _ => (1..=words.len().checked_sub(distance)?).rfind(is_it),
                };
                found? + 1
            }
        };
        let rest = words.get(start..)?;
        let (first, length) = match self.extent {
            Extent::Range { last: last @ 0.., .. } => (0, last as usize + 1),
            Extent::Range { last, limit } => {
                (0, (rest.len() / limit.max(1) + 1).checked_sub(last.unsigned_abs() as usize)?)
            }
            Extent::Counted { count_at, first } => {
                let count = usize::try_from(parse_integer(rest.get(count_at)?)?).ok()?;
                (first, count.saturating_mul(self.step))
            }
        };
        let rest = rest.get(first..)?;
        Some(&rest[..length.min(rest.len())])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(begin: Begin, extent: Extent, request: &str) -> String {
        let words: Vec<&[u8]> = request.split(' ').map(str::as_bytes).collect();
        let keys: Vec<&[u8]> = KeySpec { begin, extent, step: 1 }.keys(&words).collect();
        String::from_utf8(keys.join(&b' ')).unwrap()
    }

    #[test]
    fn finds_keys_by_index_keyword_and_count() {
        let (counted, to_end) =
            (Extent::Counted { count_at: 0, first: 1 }, |limit| Extent::Range { last: -1, limit });
        let keyword = |word: &str, from| Begin::Keyword(word.into(), from);
        assert_eq!(keys(Begin::Index(2), counted, "ZUNIONSTORE d 2 a b WEIGHTS 1 2"), "a b");
        assert_eq!(keys(Begin::Index(2), counted, "ZUNIONSTORE d 9999 a"), "a");
        assert_eq!(keys(keyword("STREAMS", 1), to_end(2), "XREAD COUNT 1 streams a b 0 0"), "a b");
        assert_eq!(keys(keyword("KEYS", -2), to_end(0), "MIGRATE h p _ 0 5 KEYS a b"), "a b");
        assert_eq!(
            keys(keyword("STORE", 6), Extent::Range { last: 0, limit: 0 }, "GEORADIUS k"),
            ""
        );
    }
}
