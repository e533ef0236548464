//! What a client wants to hear, and the confirmations that say so.

use std::collections::BTreeSet;

use crate::command::Channel;
use crate::resp::{self, Protocol};

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Topic {
    Named(Channel, Box<[u8]>),
    Monitor,
}

pub fn verb(channel: Channel, adds: bool) -> &'static str {
    match (channel, adds) {
        (Channel::Plain, true) => "subscribe",
        (Channel::Plain, false) => "unsubscribe",
        (Channel::Pattern, true) => "psubscribe",
        (Channel::Pattern, false) => "punsubscribe",
        (Channel::Shard, true) => "ssubscribe",
        (Channel::Shard, false) => "sunsubscribe",
    }
}

#[derive(Debug, Default)]
pub struct Wanted {
    topics: BTreeSet<Topic>,
    counts: [usize; 3],
    size: usize,
}

impl Wanted {
    pub fn topics(&self) -> &BTreeSet<Topic> {
        &self.topics
    }

    /// By [`Channel`].
    pub fn counts(&self) -> [usize; 3] {
        self.counts
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn names(&self, channel: Channel) -> impl Iterator<Item = &Box<[u8]>> {
        self.topics.iter().filter_map(move |topic| match topic {
            Topic::Named(kind, name) if *kind == channel => Some(name),
            _ => None,
        })
    }

    /// Returns whether that changed anything.
    pub fn set(&mut self, topic: &Topic, is_wanted: bool) -> bool {
        let has_changed =
            if is_wanted { self.topics.insert(topic.clone()) } else { self.topics.remove(topic) };
        if has_changed && let Topic::Named(channel, name) = topic {
            let (count, size) = (&mut self.counts[*channel as usize], 2 * (name.len() + 64));
            (*count, self.size) = if is_wanted {
                (*count + 1, self.size + size)
            } else {
                (*count - 1, self.size - size)
            };
        }
        has_changed
    }

    pub fn confirm(
        &self,
        out: &mut Vec<u8>,
        protocol: Protocol,
        (channel, adds): (Channel, bool),
        name: Option<&[u8]>,
    ) {
        protocol.put_push(out, 3);
        resp::put_bulk(out, verb(channel, adds));
        match name {
            Some(name) => resp::put_bulk(out, name),
            None => out.extend_from_slice(protocol.null()),
        }
        let [plain, patterns, shard] = self.counts;
        resp::put_integer(out, if channel == Channel::Shard { shard } else { plain + patterns });
    }
}
