//! `ack-replicas` on one link: replies to writes are withheld until a `WAIT` has covered them.

use super::ledger::{Internal, Ledger};
use crate::config::GroupSettings;
use crate::net::Buffer;
use crate::resp;

#[derive(Debug)]
pub struct Acknowledgements<T> {
    withheld: Vec<(T, Buffer)>,
    has_uncovered_writes: bool,
    waits_in_flight: usize,
    /// Other offset markers to try, last first, if the one in flight fails.
    spare_markers: Vec<Vec<u8>>,
}

impl<T> Default for Acknowledgements<T> {
    fn default() -> Self {
        let (withheld, spare_markers) = Default::default();
        Self { withheld, has_uncovered_writes: false, waits_in_flight: 0, spare_markers }
    }
}

impl<T> Acknowledgements<T> {
    #[inline]
    pub fn note_write(&mut self) {
        self.has_uncovered_writes = true;
    }

    #[inline]
    pub fn is_settled(&self) -> bool {
        !self.has_uncovered_writes && self.withheld.is_empty()
    }

    /// One `WAIT` at a time covers every write before it, whoever sent them.
    #[inline]
    pub fn is_wait_due(&self) -> bool {
        self.has_uncovered_writes && self.waits_in_flight == 0
    }

    pub fn send_wait(&mut self, ledger: &mut Ledger<T>, settings: &GroupSettings) {
        ledger.push_internal(Internal::Acknowledgement, |out| {
            resp::put_array(out, 3);
            resp::put_bulk(out, "WAIT");
            resp::put_bulk(out, itoa::Buffer::new().format(settings.ack_replicas));
            resp::put_bulk(
                out,
                itoa::Buffer::new().format(settings.ack_timeout.as_millis().max(1)),
            );
        });
        self.has_uncovered_writes = false;
        self.waits_in_flight += 1;
    }

    /// Tries `markers` in turn until one moves the link's offset, and then sends a `WAIT`.
    pub fn send_wait_after(&mut self, mut markers: Vec<Vec<u8>>, ledger: &mut Ledger<T>) {
        markers.reverse();
        self.spare_markers = markers;
        self.send_next_marker(ledger);
    }

    /// Returns false if none is left.
    pub fn send_next_marker(&mut self, ledger: &mut Ledger<T>) -> bool {
        let Some(marker) = self.spare_markers.pop() else { return false };
        ledger.push_internal(Internal::OffsetMarker, |out| out.extend(marker));
        true
    }

    #[inline]
    pub fn withhold(&mut self, tag: T, reply: Buffer) {
        self.withheld.push((tag, reply));
    }

    pub fn note_wait_answered(&mut self) {
        self.waits_in_flight -= 1;
    }

    pub fn tags(&self) -> impl Iterator<Item = &T> {
        self.withheld.iter().map(|(tag, _)| tag)
    }

    /// Moves every withheld reply to `into`, which is empty.
    pub fn release(&mut self, into: &mut Vec<(T, Buffer)>) {
        debug_assert!(into.is_empty());
        std::mem::swap(&mut self.withheld, into);
    }
}
