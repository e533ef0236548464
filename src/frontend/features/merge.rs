//! Makes one reply out of the shards' replies.

use std::collections::{BTreeMap, BTreeSet};

use crate::command::Merge;
use crate::resp::{self, elements_of, integer_of, is_error, is_null};

/// There is at least one reply. `part_of_key` is only for [`Merge::ByKey`].
pub fn merge(how: Merge, replies: &[Vec<u8>], part_of_key: &[u16]) -> Vec<u8> {
    let all = || replies.iter().map(Vec::as_slice);
    let first = || replies[0].clone();
    if how == Merge::AnySuccess {
        return all().find(|reply| !is_error(reply)).map_or_else(first, <[u8]>::to_vec);
    }
    let needed = if how == Merge::KeyspaceSoFar { 1 } else { replies.len() };
    if let Some(error) = all().take(needed).find(|reply| is_error(reply)) {
        return error.to_vec();
    }
    match how {
        Merge::First | Merge::AnySuccess => first(),
        Merge::Sum => fold(&all().collect::<Vec<_>>(), i64::saturating_add),
        Merge::Least => fold(&all().collect::<Vec<_>>(), i64::min),
        Merge::Greatest => fold(&all().collect::<Vec<_>>(), i64::max),
        Merge::Keyspace | Merge::KeyspaceSoFar => {
            with_keyspaces(&replies[0], &replies[1..]).unwrap_or_else(first)
        }
        Merge::Concatenate => resp::array(&all().flat_map(elements_of).collect::<Vec<_>>()),
        Merge::Union => {
            resp::array(&Vec::from_iter(all().flat_map(elements_of).collect::<BTreeSet<_>>()))
        }
        Merge::Random => {
            let found: Vec<&[u8]> = all().filter(|reply| !is_null(reply)).collect();
            fastrand::choice(found).map_or_else(first, <[u8]>::to_vec)
        }
        Merge::ByKey => {
            let mut parts: Vec<_> = all().map(elements_of).collect();
            let values = part_of_key.iter().filter_map(|&part| parts[usize::from(part)].next());
            resp::array(&values.collect::<Vec<_>>())
        }
    }
}

/// `info`, with the sum of the keyspace sections in `shards` in place of its own.
fn with_keyspaces(info: &[u8], shards: &[Vec<u8>]) -> Option<Vec<u8>> {
    const HEADING: &str = "# Keyspace\r\n";
    fn text(reply: &[u8]) -> Option<&str> {
        str::from_utf8(resp::string_of(reply)?).ok()
    }
    let (before, after) = text(info)?.split_once(HEADING)?;
    let mut databases: BTreeMap<&str, Vec<(&str, u64)>> = BTreeMap::new();
    let lines = shards.iter().filter_map(|reply| text(reply)).flat_map(str::lines);
    for (database, fields) in lines.filter_map(|line| line.split_once(':')) {
        let totals = databases.entry(database).or_default();
        for (name, value) in fields.split(',').filter_map(|field| field.split_once('=')) {
            let value: u64 = value.parse().unwrap_or(0);
            match totals.iter_mut().find(|(known, _)| *known == name) {
                // An estimate on any server.
                Some((_, total)) if name == "avg_ttl" => *total = value.max(*total),
                Some((_, total)) => *total = total.saturating_add(value),
                None => totals.push((name, value)),
            }
        }
    }
    let mut merged = [before, HEADING].concat();
    for (database, totals) in databases {
        let fields: Vec<String> =
            totals.iter().map(|(name, total)| format!("{name}={total}")).collect();
        merged += &format!("{database}:{}\r\n", fields.join(","));
    }
    merged.extend(after.split_inclusive('\n').skip_while(|line| line.starts_with("db")));
    Some(resp::bulk(merged))
}

/// Combines integers, or the integers in flat arrays position by position.
fn fold(replies: &[&[u8]], combine: fn(i64, i64) -> i64) -> Vec<u8> {
    let scalar = |frames: &[&[u8]]| {
        let numbers: Option<Vec<i64>> = frames.iter().map(|frame| integer_of(frame)).collect();
        numbers
            .and_then(|numbers| numbers.into_iter().reduce(combine))
            .map_or_else(|| frames[0].to_vec(), resp::integer)
    };
    if !replies[0].starts_with(b"*") {
        return scalar(replies);
    }
    let mut arrays: Vec<_> = replies.iter().map(|reply| elements_of(reply)).collect();
    let columns =
        std::iter::from_fn(|| arrays.iter_mut().map(Iterator::next).collect::<Option<Vec<_>>>());
    resp::array(&columns.map(|column| scalar(&column)).collect::<Vec<_>>())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(how: Merge, replies: &[&str], part_of_key: &[u16]) -> String {
        let replies: Vec<_> =
            replies.iter().map(|reply| reply.replace(' ', "\r\n").into_bytes()).collect();
        String::from_utf8(merge(how, &replies, part_of_key)).unwrap().replace("\r\n", " ")
    }

    #[test]
    fn merges_each_way() {
        assert_eq!(
            merged(Merge::ByKey, &["*2 $1 a $-1 ", "*1 $1 b "], &[0, 1, 0]),
            "*3 $1 a $1 b $-1 "
        );
        assert_eq!(merged(Merge::Sum, &[":2 ", ":3 "], &[]), ":5 ");
        assert_eq!(merged(Merge::Sum, &["*2 $1 c :1 ", "*2 $1 c :2 "], &[]), "*2 $1 c :3 ");
        assert_eq!(merged(Merge::Least, &["*2 :1 :0 ", "*2 :1 :1 "], &[]), "*2 :1 :0 ");
        assert_eq!(merged(Merge::Union, &["*1 $1 a ", "*2 $1 b $1 a "], &[]), "*2 $1 a $1 b ");
        assert_eq!(merged(Merge::Random, &["$-1 ", "$1 k "], &[]), "$1 k ");
        assert_eq!(merged(Merge::Sum, &[":2 ", "-OOM "], &[]), "-OOM ");
        assert_eq!(merged(Merge::AnySuccess, &["-NOTBUSY ", "+OK "], &[]), "+OK ");
    }
}
