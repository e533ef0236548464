//! Compares what clients were told with what the server holds in the end.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::time::Instant;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Acknowledged,
    /// The proxy says that it did not run.
    Refused(String),
    /// `INDOUBT`.
    InDoubt,
    /// The connection broke before the reply.
    Disconnected,
    /// A reply that the contract does not allow.
    Unexpected(String),
}

/// One append of a value that no other write has.
#[derive(Clone, Debug)]
pub struct Write {
    pub key: String,
    pub value: String,
    /// Writes on one connection are sent in the order of their numbers.
    pub connection: (String, usize),
    pub number: usize,
    pub sent_at: Instant,
    pub answered_at: Instant,
    pub outcome: Outcome,
    /// The length that the list had with it, according to its acknowledgement.
    pub position: Option<usize>,
}

/// Each key's list, as it ended up.
pub type Lists = HashMap<String, Vec<String>>;

#[derive(Debug, Default)]
pub struct Report {
    pub writes: Vec<Write>,
    pub lost: Vec<Write>,
    pub applied_twice: Vec<Write>,
    pub refused_but_applied: Vec<Write>,
    /// Writes that landed after one that had to follow them.
    pub out_of_order: Vec<Write>,
    /// Writes that are not where their acknowledgement put them. Two masters that both acknowledge
    /// writes give out the same positions.
    pub misplaced: Vec<Write>,
}

pub fn check(writes: Vec<Write>, lists: &Lists) -> Report {
    let mut report = Report::default();
    let by_value: HashMap<_, _> = writes.iter().map(|it| ((&it.key, &it.value), it)).collect();
    let mut copies: HashMap<&String, usize> = HashMap::new();
    for (key, list) in lists {
        let mut highest_number = HashMap::new();
        let mut latest_sent = None;
        for (position, value) in (1..).zip(list) {
            let write = *by_value.get(&(key, value)).expect("only values that a client wrote");
            let copy = copies.entry(value).and_modify(|count| *count += 1).or_insert(1);
            if *copy > 1 {
                continue;
            }
            if write.position.is_some_and(|told| told != position) {
                report.misplaced.push(write.clone());
            }
            let highest = highest_number.entry(&write.connection).or_insert(write.number);
            let acknowledged = write.outcome == Outcome::Acknowledged;
            if *highest > write.number || acknowledged && latest_sent > Some(write.answered_at) {
                report.out_of_order.push(write.clone());
            }
            *highest = write.number.max(*highest);
            latest_sent = latest_sent.max(Some(write.sent_at));
        }
    }
    for write in &writes {
        let copies = copies.get(&write.value).copied().unwrap_or(0);
        match (&write.outcome, copies) {
            (Outcome::Acknowledged, 0) => report.lost.push(write.clone()),
            (Outcome::Refused(_), 1..) => report.refused_but_applied.push(write.clone()),
            _ => {}
        }
        if copies > 1 {
            report.applied_twice.push(write.clone());
        }
    }
    Report { writes, ..report }
}

impl Report {
    pub fn violations(&self) -> [(&'static str, &[Write]); 4] {
        [
            ("acknowledged but lost", &self.lost),
            ("applied twice", &self.applied_twice),
            ("refused but applied", &self.refused_but_applied),
            ("out of order", &self.out_of_order),
        ]
    }

    pub fn counts(&self) -> [usize; 4] {
        self.violations().map(|(_, writes)| writes.len())
    }

    pub fn count(&self, matches: impl Fn(&Outcome) -> bool) -> usize {
        self.writes.iter().filter(|it| matches(&it.outcome)).count()
    }

    pub fn acknowledged(&self) -> usize {
        self.count(|it| *it == Outcome::Acknowledged)
    }

    /// For each connection that broke, the first write that got no reply.
    pub fn disconnections(&self) -> impl Iterator<Item = &Write> {
        let mut seen = HashSet::new();
        let cut = self.writes.iter().filter(|write| write.outcome == Outcome::Disconnected);
        cut.filter(move |write| seen.insert(&write.connection))
    }

    pub fn absorb(&mut self, other: Self) {
        self.writes.extend(other.writes);
        self.lost.extend(other.lost);
        self.applied_twice.extend(other.applied_twice);
        self.refused_but_applied.extend(other.refused_but_applied);
        self.out_of_order.extend(other.out_of_order);
        self.misplaced.extend(other.misplaced);
    }

    /// What holds under every setting and fault.
    #[track_caller]
    pub fn assert_sound_but_for_loss(&self) {
        let unexpected = self.writes.iter().find(|it| matches!(it.outcome, Outcome::Unexpected(_)));
        assert!(unexpected.is_none(), "{unexpected:?}\n{self}");
        assert!(self.acknowledged() > 0, "{self}");
        assert_eq!(self.counts()[1..], [0; 3], "{self}");
    }

    #[track_caller]
    pub fn assert_sound(&self) {
        self.assert_sound_but_for_loss();
        assert!(self.lost.is_empty(), "{self}");
        assert!(self.misplaced.is_empty(), "two masters: {:?}", self.misplaced[0]);
    }

    /// Sound, and no client saw an error.
    #[track_caller]
    pub fn assert_flawless(&self) {
        self.assert_sound();
        let flaw = self.writes.iter().find(|it| it.outcome != Outcome::Acknowledged);
        assert!(flaw.is_none(), "{flaw:?}\n{self}");
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} writes: {} acknowledged, {} refused, {} in doubt, {} disconnected, {} unexpected",
            self.writes.len(),
            self.acknowledged(),
            self.count(|it| matches!(it, Outcome::Refused(_))),
            self.count(|it| *it == Outcome::InDoubt),
            self.count(|it| *it == Outcome::Disconnected),
            self.count(|it| matches!(it, Outcome::Unexpected(_))),
        )?;
        self.violations()
            .iter()
            .try_for_each(|(name, writes)| write!(f, "; {} {name}", writes.len()))
    }
}

mod tests {
    use std::time::Duration;

    use super::Outcome::{Acknowledged, Disconnected, InDoubt, Refused};
    use super::*;

    /// Each write is its value, whose letter names its connection, and the times at which it was
    /// sent and answered.
    fn counts(writes: &[(&str, u64, u64, Outcome)], list: &str) -> [usize; 4] {
        let start = Instant::now();
        let writes = writes.iter().map(|(value, sent, answered, outcome)| Write {
            key: "log".into(),
            value: value.to_string(),
            connection: (value[..1].into(), 0),
            number: value[1..].parse().unwrap(),
            sent_at: start + Duration::from_secs(*sent),
            answered_at: start + Duration::from_secs(*answered),
            outcome: outcome.clone(),
            position: None,
        });
        let list = list.split_whitespace().map(str::to_owned).collect();
        check(writes.collect(), &Lists::from([("log".into(), list)])).counts()
    }

    #[test]
    fn finds_a_lost_write() {
        let writes = [("a1", 0, 1, Acknowledged), ("a2", 2, 3, Acknowledged)];
        assert_eq!(counts(&writes, "a1 a2"), [0; 4]);
        assert_eq!(counts(&writes, "a2"), [1, 0, 0, 0]);
    }

    #[test]
    fn finds_a_write_applied_twice_whatever_its_outcome() {
        let writes = [("a1", 0, 1, Acknowledged), ("a2", 2, 3, InDoubt)];
        assert_eq!(counts(&writes, "a1 a2 a1 a2"), [0, 2, 0, 0]);
    }

    #[test]
    fn finds_a_refused_write_that_was_applied() {
        let writes = [("a1", 0, 1, Refused("MASTERDOWN".into()))];
        assert_eq!(counts(&writes, ""), [0; 4]);
        assert_eq!(counts(&writes, "a1"), [0, 0, 1, 0]);
    }

    #[test]
    fn finds_a_pipeline_out_of_order() {
        let writes = [("a1", 0, 1, InDoubt), ("a2", 0, 1, Acknowledged)];
        assert_eq!(counts(&writes, "a2 a1"), [0, 0, 0, 1]);
    }

    #[test]
    fn orders_two_clients_only_when_one_was_answered_before_the_other_asked() {
        let writes = |second| [("a1", 0, 2, Acknowledged), ("b1", second, 4, Acknowledged)];
        assert_eq!(counts(&writes(1), "b1 a1"), [0; 4]);
        assert_eq!(counts(&writes(3), "b1 a1"), [0, 0, 0, 1]);
    }

    #[test]
    fn finds_two_writes_that_were_given_one_position() {
        let write = |value: &str| Write {
            key: "log".into(),
            value: value.into(),
            connection: (value.into(), 0),
            number: 0,
            sent_at: Instant::now(),
            answered_at: Instant::now(),
            outcome: Acknowledged,
            position: Some(1),
        };
        let lists = Lists::from([("log".into(), vec!["a".into(), "b".into()])]);
        assert_eq!(check(vec![write("a"), write("b")], &lists).misplaced.len(), 1);
    }

    #[test]
    fn lets_a_doubtful_write_go_either_way() {
        let writes = [("a1", 0, 1, InDoubt), ("a2", 2, 3, Disconnected)];
        assert_eq!([counts(&writes, ""), counts(&writes, "a1 a2")], [[0; 4]; 2]);
    }
}
