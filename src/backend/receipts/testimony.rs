//! What a subscription on one replica proves about the receipts that the replica has applied.
//!
//! Not having heard a receipt proves something only if we would have heard it. That fails if the
//! subscription was away while the replica's offset moved, or if the replica loaded a snapshot,
//! which holds writes and no messages. `INFO replication`, asked on the subscribed connection
//! itself, shows both.

use std::time::Instant;

use super::Receipt;

/// A node's place in replication, from one `INFO`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Position {
    is_master: bool,
    history: String,
    offset: u64,
    /// The history that this one branched from, and the last offset that they share.
    branch: (String, u64),
    /// The offset after which its backlog has every byte. A snapshot starts the backlog afresh.
    backlog_start: Option<u64>,
}

impl Position {
    pub fn parse(info: &[u8]) -> Option<Self> {
        let info = str::from_utf8(info).ok()?;
        let text =
            |name: &str| info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        let number = |name: &str| text(name)?.parse::<u64>().ok();
        let before = |name: &str| number(name)?.checked_sub(1);
        Some(Self {
            is_master: text("role")? == "master",
            history: text("master_replid")?.into(),
            offset: number("master_repl_offset")?,
            branch: (text("master_replid2")?.into(), before("second_repl_offset").unwrap_or(0)),
            backlog_start: before("repl_backlog_first_byte_offset"),
        })
    }

    /// Whether every receipt that the node applied between `earlier` and now was heard.
    fn follows_unbroken(&self, earlier: &Self, was_listening: bool) -> bool {
        let is_same_history = self.history == earlier.history;
        if earlier.is_master {
            // Nothing reaches a master from another.
            return self.is_master && is_same_history;
        }
        let has_branched = self.branch.0 == earlier.history;
        // What a new master has written itself is of no interest.
        let received = if self.is_master { self.branch.1 } else { self.offset };
        let was_streamed = self.backlog_start.is_some_and(|start| start <= earlier.offset);
        (is_same_history || has_branched)
            && (received == earlier.offset
                || (received > earlier.offset && was_listening && was_streamed))
    }
}

#[derive(Debug, Default)]
pub struct Testimony {
    /// Receipts from this one on were heard, if the replica applied them before `last`.
    covers_from: Option<Receipt>,
    highest_heard: Option<Receipt>,
    /// With the moment at which it was asked for.
    last: Option<(Position, Instant)>,
    /// The subscription has been up since `last`.
    was_listening: bool,
}

impl Testimony {
    pub fn hear(&mut self, receipt: Receipt) {
        self.highest_heard = self.highest_heard.max(Some(receipt));
    }

    pub fn note_disconnection(&mut self) {
        self.was_listening = false;
    }

    /// `next` is the first receipt that has not been issued yet.
    pub fn observe(&mut self, position: Position, asked_at: Instant, next: Receipt) {
        let follows =
            |(last, _): &(Position, Instant)| position.follows_unbroken(last, self.was_listening);
        if !self.last.as_ref().is_some_and(follows) {
            self.covers_from = (!position.is_master).then_some(next);
        }
        (self.last, self.was_listening) = (Some((position, asked_at)), true);
    }

    /// Whether receipts that are issued now could be of use.
    pub fn is_listening(&self) -> bool {
        self.was_listening && self.last.as_ref().is_some_and(|(position, _)| !position.is_master)
    }

    /// Whether all that the node had applied by `moment` has been heard, if it ever will be.
    pub fn is_newer_than(&self, moment: Instant) -> bool {
        self.last.as_ref().is_some_and(|(_, asked_at)| *asked_at >= moment)
    }

    /// Whether the node, which became master by `promoted_by`, never applied `receipt`. `None` until
    /// it has been seen as master since.
    pub fn denies(&self, receipt: Receipt, promoted_by: Instant) -> Option<bool> {
        let (position, _) = self.last.as_ref().filter(|_| self.is_newer_than(promoted_by))?;
        let is_covered = self.covers_from.is_some_and(|first| first <= receipt);
        Some(position.is_master && is_covered && self.highest_heard < Some(receipt))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn replica(offset: u64, backlog_start: u64) -> Position {
        Position {
            history: "old".into(),
            offset,
            backlog_start: Some(backlog_start),
            ..Position::default()
        }
    }

    fn promoted(at: u64, backlog_start: u64) -> Position {
        let branch = ("old".into(), at);
        Position {
            is_master: true,
            history: "new".into(),
            branch,
            ..replica(at + 50, backlog_start)
        }
    }

    /// Receipt 5 is issued and receipt 4 heard, and then come `later`, each after a reconnection or not.
    fn denies_5(later: &[(Position, bool)]) -> bool {
        let (mut testimony, now) = (Testimony::default(), Instant::now());
        testimony.observe(replica(100, 0), now, Receipt(1));
        testimony.hear(Receipt(4));
        for (position, has_reconnected) in later {
            if *has_reconnected {
                testimony.note_disconnection();
            }
            testimony.observe(position.clone(), now, Receipt(6));
        }
        assert_eq!(testimony.denies(Receipt(4), now), Some(false));
        testimony.denies(Receipt(5), now).unwrap()
    }

    #[test]
    fn silence_is_proof_only_if_nothing_could_have_been_missed() {
        assert!(denies_5(&[(promoted(200, 0), false)]));
        assert!(denies_5(&[(replica(200, 0), false), (promoted(200, 0), true)]));
        assert!(!denies_5(&[(replica(200, 0), false)]), "not promoted");
        assert!(!denies_5(&[(promoted(200, 0), true)]), "cut off before its last offset");
        assert!(!denies_5(&[(replica(200, 0), true), (promoted(200, 0), false)]), "away");
        assert!(!denies_5(&[(replica(200, 150), false), (promoted(200, 150), false)]), "snapshot");
        let stranger = Position { branch: ("other".into(), 100), ..promoted(100, 0) };
        assert!(!denies_5(&[(stranger, false)]));
    }
}
