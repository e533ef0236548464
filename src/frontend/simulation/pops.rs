//! The one excuse for a job that a blocking pop takes without its client knowing: the master was
//! lost before the reply had reached the proxy, and no trailer showed beyond doubt that it was served.

use std::collections::BTreeSet;

struct Served {
    key: String,
    node: usize,
    has_time_out: bool,
    is_answered: bool,
    trailer: Option<String>,
    is_excused: bool,
}

#[derive(Default)]
pub struct BlockingPops {
    served: Vec<Served>,
    heard: BTreeSet<String>,
}

/// What a connection's output holds.
#[derive(Debug)]
pub enum News {
    /// The reply to the pop with this number.
    Reply(usize),
    Trailer(String),
}

impl BlockingPops {
    /// Returns the pop's number.
    pub fn note_served(&mut self, key: &str, node: usize, has_time_out: bool) -> usize {
        let key = key.into();
        self.served.push(Served {
            key,
            node,
            has_time_out,
            is_answered: false,
            trailer: None,
            is_excused: false,
        });
        self.served.len() - 1
    }

    pub fn note_trailer(&mut self, pop: usize, trailer: &str) {
        self.served[pop].trailer = Some(trailer.into());
    }

    /// It has reached the proxy's end of a connection.
    pub fn note_delivery(&mut self, news: News) {
        match news {
            News::Reply(pop) => self.served[pop].is_answered = true,
            News::Trailer(trailer) => drop(self.heard.insert(trailer)),
        }
    }

    /// The node has died or frozen, or has been replaced.
    pub fn note_loss(&mut self, node: usize) {
        for pop in self.served.iter_mut().filter(|pop| pop.node == node && !pop.is_answered) {
            let is_heard = pop.trailer.as_ref().is_some_and(|text| self.heard.contains(text));
            pop.is_excused |= pop.has_time_out || !is_heard;
        }
    }

    pub fn excuses(&self, key: &str) -> usize {
        self.served.iter().filter(|pop| pop.is_excused && pop.key == key).count()
    }
}
