//! One client's subscriptions to events.

use std::collections::BTreeSet;

use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use super::commands::Outcome;
use crate::resp::{self, Protocol};
use crate::sentinel::events::{Events, Published};

/// There are about fifty events, and none has a long name.
const MOST_SUBSCRIPTIONS: usize = 256;
const LONGEST_NAME: usize = 256;

#[derive(Default)]
pub struct Subscriptions {
    channels: BTreeSet<String>,
    patterns: BTreeSet<String>,
    events: Option<Receiver<Published>>,
}

impl Subscriptions {
    pub fn is_empty(&self) -> bool {
        self.count() == 0
    }

    fn count(&self) -> usize {
        self.channels.len() + self.patterns.len()
    }

    fn set_for(&mut self, command: &str) -> &mut BTreeSet<String> {
        if command.starts_with('p') { &mut self.patterns } else { &mut self.channels }
    }

    /// `command` is one of the four that subscribe and unsubscribe.
    pub fn change(
        &mut self,
        command: &str,
        names: &[&str],
        events: &Events,
        protocol: Protocol,
        out: &mut Vec<u8>,
    ) -> Outcome {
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
        let mut confirm = |name: Option<&str>, count: usize| {
            protocol.put_push(out, 3);
            resp::put_bulk(out, command);
            match name {
                Some(name) => resp::put_bulk(out, name),
                None => out.extend_from_slice(protocol.null()),
            }
            resp::put_integer(out, count);
        };
        for name in &names {
            let set = self.set_for(command);
            let _was_new = if adds { set.insert(name.clone()) } else { set.remove(name) };
            confirm(Some(name), self.count());
        }
        if names.is_empty() {
            confirm(None, self.count());
        }
        let receiver = self.events.take();
        self.events = (!self.is_empty()).then(|| receiver.unwrap_or_else(|| events.subscribe()));
        Ok(())
    }

    /// Fails if the client has fallen so far behind that it missed one.
    pub async fn next_event(&mut self) -> Result<Published, RecvError> {
        match &mut self.events {
            Some(events) => events.recv().await,
            None => std::future::pending().await,
        }
    }

    pub fn deliver(&self, channel: &str, payload: &str, protocol: Protocol, out: &mut Vec<u8>) {
        let mut push = |words: &[&str]| {
            protocol.put_push(out, words.len());
            words.iter().for_each(|word| resp::put_bulk(out, word));
        };
        if self.channels.contains(channel) {
            push(&["message", channel, payload]);
        }
        for pattern in self.patterns.iter().filter(|it| matches_glob(it, channel)) {
            push(&["pmessage", pattern, channel, payload]);
        }
    }
}

/// Redis's patterns: `*`, `?`, `[a-z]`, `[^a]` and `\`. Only the last `*` is ever retried, so
/// no pattern takes long.
pub fn matches_glob(pattern: &str, text: &str) -> bool {
    let (mut pattern, mut text) = (pattern.as_bytes(), text.as_bytes());
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            (pattern, retry) = (rest, Some((rest, text)));
        } else if text.is_empty() {
            return pattern.is_empty();
        } else if let Some(rest) = take_match(pattern, text[0]) {
            (pattern, text) = (rest, &text[1..]);
        } else if let Some((after_star, [_, later @ ..])) = retry {
            (pattern, text, retry) = (after_star, later, Some((after_star, later)));
        } else {
            return false;
        }
    }
}

/// The rest of `pattern`, if its first element matches `byte`.
fn take_match(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [b'?', rest @ ..] => Some(rest),
        [b'[', class @ ..] => {
            let (mut class, is_negated) =
                class.strip_prefix(b"^").map_or((class, false), |it| (it, true));
            let mut is_listed = false;
            loop {
                let (low, high);
                (low, high, class) = match class {
                    [] => return None,
                    [b']', rest @ ..] => return (is_listed != is_negated).then_some(rest),
                    [b'\\', it, rest @ ..] => (it, it, rest),
                    [low, b'-', high, rest @ ..] if *high != b']' => (low, high, rest),
                    [it, rest @ ..] => (it, it, rest),
                };
                is_listed |= (*low..=*high).contains(&byte);
            }
        }
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
        [] => None,
    }
}

#[cfg(test)]
mod tests {
    use super::matches_glob;

    #[test]
    fn patterns_match_as_in_redis() {
        for pattern in
            ["*", "+s*", "*-master", "?switch*r*", "[+-]switch-[a-m]aster", "[^-]*", "\\+s**"]
        {
            assert!(matches_glob(pattern, "+switch-master"), "{pattern}");
        }
        for pattern in ["", "+s", "*-maste", "[^+]*", "\\*", "[+", "+switch-master?"] {
            assert!(!matches_glob(pattern, "+switch-master"), "{pattern}");
        }
    }
}
