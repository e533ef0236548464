//! What a client has been seen to do, which decides how its next requests travel.

use std::time::{Duration, Instant};

use crate::command::CommandId;

/// How long one large reply speaks for the next.
pub const MEMORY: Duration = Duration::from_secs(60);
/// After so many pops in a row that found nothing, only one in as many is tried without blocking.
const FRUITLESS_POPS: u8 = 8;

#[derive(Debug, Default)]
pub struct Habits {
    /// A command that gave it a large reply, and until when that counts.
    large_reply: Option<(CommandId, Instant)>,
    /// Until when it counts as pipelining requests that take different lanes.
    mixes_until: Option<Instant>,
    fruitless_pops: u8,
}

impl Habits {
    pub fn note_large_reply(&mut self, command: CommandId, now: Instant) {
        self.large_reply = Some((command, now + MEMORY));
    }

    pub fn expects_large_reply(&self, command: CommandId, now: Instant) -> bool {
        self.large_reply.is_some_and(|(known, until)| known == command && now < until)
    }

    pub fn note_mixing(&mut self, now: Instant) {
        self.mixes_until = Some(now + Duration::from_secs(1));
    }

    pub fn is_mixing(&self, now: Instant) -> bool {
        self.mixes_until.is_some_and(|until| now < until)
    }

    /// Whether the next blocking pop should first be tried without blocking.
    pub fn is_pop_worth_trying(&mut self) -> bool {
        match self.fruitless_pops {
            ..FRUITLESS_POPS => return true,
            skipped if skipped >= 2 * FRUITLESS_POPS - 2 => {
                self.fruitless_pops = FRUITLESS_POPS - 1
            }
            _ => self.fruitless_pops += 1,
        }
        false
    }

    pub fn note_pop(&mut self, has_found: bool) {
        self.fruitless_pops = if has_found { 0 } else { self.fruitless_pops + 1 };
    }
}
