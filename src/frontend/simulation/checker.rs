//! What must hold in every run, judged from what clients were told and what servers ran.

use std::collections::{BTreeMap, BTreeSet};

use super::node::Effect;

#[derive(Debug)]
#[expect(dead_code, reason = "the texts are for the report of a failed run")]
pub enum Violation {
    /// Another's reply, one out of order, or one under another's login or database.
    WrongReply(String),
    RanTwice(u64),
    RanOutOfOrder(u64),
    RanThoughRefused(u64),
    /// It was acknowledged, and neither a failover nor the settings excuse its loss.
    Lost(u64),
    /// An error or a closed connection, in a run without faults.
    Unprovoked(String),
    Unbounded(String),
    Leak(String),
    Stuck(String),
}

/// What a client was told of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Told {
    Done,
    NotRun,
    Unknown,
}

/// How often the runs reached each case that the checks are about.
#[derive(Debug, Default)]
pub struct Coverage {
    pub replies: u64,
    pub in_doubt: u64,
    pub not_run: u64,
    pub clients_closed: u64,
    pub resent: u64,
    pub failovers: u64,
    /// Writes that a lost master had run, and a receipt let run on the next.
    pub settled: u64,
    pub misframed: u64,
}

impl Coverage {
    pub fn add(&mut self, other: Self) {
        self.replies += other.replies;
        self.in_doubt += other.in_doubt;
        self.not_run += other.not_run;
        self.clients_closed += other.clients_closed;
        self.resent += other.resent;
        self.failovers += other.failovers;
        self.settled += other.settled;
        self.misframed += other.misframed;
    }

    pub fn has_every_kind(&self) -> bool {
        let Self {
            replies,
            in_doubt,
            not_run,
            clients_closed,
            resent,
            failovers,
            settled,
            misframed,
        } = *self;
        [replies, in_doubt, not_run, clients_closed, resent, failovers, settled, misframed]
            .iter()
            .all(|&count| count > 0)
    }
}

/// A history holds each write once, and a client's writes to one key in the order that it sent them.
/// Ids grow in that order, and each key is one client's.
///
/// Bytes that a stalled server has not read yet cannot be called back. So a write that is `late` may
/// come after its successors.
pub fn check_history(history: &[Effect], late: &BTreeSet<u64>) -> Result<(), Violation> {
    let mut written: BTreeMap<&str, Vec<u64>> = BTreeMap::new();
    for effect in history {
        let Effect::Write { key, id } = effect else { continue };
        let earlier = written.entry(key).or_default();
        if earlier.contains(id) {
            return Err(Violation::RanTwice(*id));
        } else if earlier.iter().max() > Some(id) && !late.contains(id) {
            return Err(Violation::RanOutOfOrder(*id));
        }
        earlier.push(*id);
    }
    Ok(())
}

/// `history` is the last master's.
pub fn check_answers(
    history: &[Effect],
    told: &BTreeMap<u64, Told>,
    must_last: bool,
) -> Result<(), Violation> {
    let has = |wanted: u64| {
        history.iter().any(|effect| matches!(effect, Effect::Write { id, .. } if *id == wanted))
    };
    told.iter().try_for_each(|(&id, told)| match told {
        Told::NotRun if has(id) => Err(Violation::RanThoughRefused(id)),
        Told::Done if must_last && !has(id) => Err(Violation::Lost(id)),
        _ => Ok(()),
    })
}
