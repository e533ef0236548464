//! The one excuse for a pop that takes two jobs: the promoted replica had the first, and no replica
//! had passed on its trailer.

use std::collections::BTreeSet;

/// A history's id, and a length within it.
type Position = (u64, usize);

struct Served {
    key: String,
    position: Position,
    trailer: Option<String>,
}

#[derive(Default)]
pub struct BlockingPops {
    served: Vec<Served>,
    heard: BTreeSet<String>,
    /// A key for each job more that may be taken from it.
    excused: Vec<String>,
}

impl BlockingPops {
    /// Returns the pop's number.
    pub fn note_served(&mut self, key: &str, position: Position) -> usize {
        self.served.push(Served { key: key.into(), position, trailer: None });
        self.served.len() - 1
    }

    pub fn note_trailer(&mut self, pop: usize, trailer: &str) {
        self.served[pop].trailer = Some(trailer.into());
    }

    /// These have reached the proxy's end of a connection.
    pub fn note_heard(&mut self, trailers: impl Iterator<Item = String>) {
        self.heard.extend(trailers);
    }

    pub fn note_promotion(&mut self, (history, length): Position) {
        let survives = |pop: &&Served| pop.position.0 == history && pop.position.1 <= length;
        let is_heard = |pop: &&Served| pop.trailer.as_ref().is_some_and(|t| self.heard.contains(t));
        let unheard = self.served.iter().filter(survives).filter(|pop| !is_heard(pop));
        self.excused.extend(unheard.map(|pop| pop.key.clone()));
    }

    pub fn excuses(&self, key: &str) -> usize {
        self.excused.iter().filter(|excused| *excused == key).count()
    }
}
