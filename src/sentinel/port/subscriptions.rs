//! One client's subscriptions to events.

use std::collections::BTreeSet;

use super::reply::{Outcome, Reply};
use crate::acl::matches_glob;
use crate::sentinel::events::Published;

/// There are about fifty events, and none has a long name.
const MOST_SUBSCRIPTIONS: usize = 256;
const LONGEST_NAME: usize = 256;

#[derive(Default)]
pub struct Subscriptions {
    channels: BTreeSet<String>,
    patterns: BTreeSet<String>,
}

impl Subscriptions {
    pub fn is_empty(&self) -> bool {
        self.count() == 0
    }

    pub fn channels(&self) -> impl Iterator<Item = &str> {
        self.channels.iter().map(String::as_str)
    }

    pub fn patterns(&self) -> impl Iterator<Item = &str> {
        self.patterns.iter().map(String::as_str)
    }

    fn count(&self) -> usize {
        self.channels.len() + self.patterns.len()
    }

    fn set_for(&mut self, command: &str) -> &mut BTreeSet<String> {
        if command.starts_with('p') { &mut self.patterns } else { &mut self.channels }
    }

    /// `command` is one of the four that subscribe and unsubscribe.
    pub fn change(&mut self, command: &str, names: &[&str]) -> Outcome {
        let adds = !command.contains("unsub");
        let is_excessive = self.count() + names.len() > MOST_SUBSCRIPTIONS
            || names.iter().any(|name| name.len() > LONGEST_NAME);
        if adds && is_excessive {
            return Err(format!(
                "ERR at most {MOST_SUBSCRIPTIONS} subscriptions of {LONGEST_NAME} bytes each"
            ));
        }
        let names: Vec<String> = match names {
            [] => self.set_for(command).iter().cloned().collect(),
            _ => names.iter().map(|&name| name.to_owned()).collect(),
        };
        let confirmation =
            |name, count: usize| Reply::Push(vec![Reply::bulk(command), name, Reply::count(count)]);
        if names.is_empty() {
            return Ok(confirmation(Reply::Null, self.count()));
        }
        let confirmations = names.iter().map(|name| {
            let set = self.set_for(command);
            let _was_new = if adds { set.insert(name.clone()) } else { set.remove(name) };
            confirmation(Reply::bulk(name), self.count())
        });
        Ok(Reply::Frames(confirmations.collect()))
    }

    /// One message for each subscription that the event matches.
    pub fn messages(&self, Published { channel, payload }: &Published) -> Reply {
        let push = |words: &[&str]| Reply::Push(words.iter().map(Reply::bulk).collect());
        let direct = self.channels.contains(*channel).then(|| push(&["message", channel, payload]));
        let matching = self.patterns().filter(|pattern| matches_glob(pattern, channel));
        let matched = matching.map(|pattern| push(&["pmessage", pattern, channel, payload]));
        Reply::Frames(direct.into_iter().chain(matched).collect())
    }
}
