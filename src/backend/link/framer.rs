//! Finds where the reply to a link's oldest request ends. It has no socket.

use memchr::memmem;

use super::fence::{Fence, FenceKind, LONGEST_FENCE};
use crate::resp::{FrameError, Progress, ReplyScanner};

/// A reply, at the start of the input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    pub length: usize,
    /// If not, its start has been passed on already.
    pub is_whole: bool,
    /// If not, the bytes before its fence are not the frames that were due.
    pub is_intact: bool,
    /// Messages lie between its frames.
    pub has_pushes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framed {
    /// A message of this length, which answers no request.
    Push(usize),
    Reply(Reply),
    /// Not all there. So many bytes of its last frame, and all before, can be passed on.
    Partial(usize),
    /// There is an error, and no fence so far. The server may have refused the fence.
    FenceMissing,
}

/// What the oldest request is due.
#[derive(Clone, Copy, Debug)]
pub struct Due {
    pub frames: u32,
    pub fence: Option<Fence>,
    /// `MONITOR`'s lines are messages too.
    pub is_feed: bool,
    /// The link is one client's, and can have messages between a reply and its fence.
    pub is_lent: bool,
}

#[derive(Debug, Default)]
pub struct Framer {
    scanner: ReplyScanner,
    scanned: usize,
    searched: usize,
    frames: u32,
    is_in_frame: bool,
    is_in_push: bool,
    has_pushes: bool,
    is_streaming: bool,
    is_garbled: bool,
    has_error: bool,
}

impl Framer {
    /// Whether the next byte starts a reply.
    #[inline]
    pub fn is_between_replies(&self) -> bool {
        self.scanned == 0 && !self.is_streaming && !self.is_garbled
    }

    /// Whether `input` holds only whole frames of a reply that has more to come.
    pub fn is_between_frames(&self, input: &[u8]) -> bool {
        self.scanned == input.len() && !self.is_in_frame && !self.is_streaming
    }

    pub fn is_streaming(&self) -> bool {
        self.is_streaming
    }

    /// Until it has found a reply or a message, offer the same input again with more behind it.
    pub fn next(&mut self, input: &[u8], due: Due) -> Result<Framed, FrameError> {
        while self.scanned < input.len() && !self.is_garbled {
            let rest = &input[self.scanned..];
            if !self.is_in_frame {
                self.is_in_push =
                    (due.fence.is_none() || due.is_lent) && is_push(rest, due.is_feed);
            }
            if self.frames == due.frames && !(self.is_in_push && due.fence.is_some()) {
                break;
            }
            match self.scanner.scan(rest) {
                Ok(Progress::Complete(length)) if self.is_in_push && self.frames == 0 => {
                    return Ok(Framed::Push(std::mem::take(self).scanned + length));
                }
                Ok(Progress::Complete(length)) => {
                    (self.scanned, self.is_in_frame) = (self.scanned + length, false);
                    self.has_pushes |= self.is_in_push;
                    self.frames += u32::from(!self.is_in_push);
                }
                Ok(Progress::Partial(length)) => {
                    self.scanned += length;
                    self.is_in_frame |= length > 0;
                    break;
                }
                Err(_) if due.fence.is_some() => self.is_garbled = true,
                Err(error) => return Err(error),
            }
        }
        let is_complete = self.frames == due.frames && !self.is_in_frame;
        let is_passable = self.frames + 1 >= due.frames && !self.is_in_push && !self.has_pushes;
        let passable =
            if is_passable && !(due.is_lent && due.fence.is_some()) { self.scanned } else { 0 };
        Ok(match due.fence {
            Some(fence) => self.find_fence(input, fence, is_complete, passable),
            None if is_complete => self.accept(),
            None => Framed::Partial(passable),
        })
    }

    fn find_fence(
        &mut self,
        input: &[u8],
        fence: Fence,
        is_complete: bool,
        passable: usize,
    ) -> Framed {
        let after = &input[self.scanned..];
        if is_complete && fence.is_next(after) {
            return self.accept();
        }
        if let Some(start) = fence.find(input, self.searched) {
            let is_intact = is_complete && start == self.scanned;
            return self.end_at(start, is_intact);
        }
        let unsearched = &input[self.searched.saturating_sub(2)..];
        self.has_error |= input.starts_with(b"-") || memmem::find(unsearched, b"\r\n-").is_some();
        self.searched = input.len();
        if self.has_error && fence.kind == FenceKind::Echo {
            Framed::FenceMissing
        } else {
            Framed::Partial(passable.min(input.len().saturating_sub(LONGEST_FENCE)))
        }
    }

    /// Takes the frames that were found for the whole reply.
    pub fn accept(&mut self) -> Framed {
        self.end_at(self.scanned, true)
    }

    fn end_at(&mut self, length: usize, is_intact: bool) -> Framed {
        let Self { is_streaming, has_pushes, .. } = std::mem::take(self);
        Framed::Reply(Reply {
            length,
            is_whole: !is_streaming,
            is_intact,
            has_pushes: has_pushes && is_intact,
        })
    }

    /// The first `length` bytes have been passed on, and will not be offered again.
    pub fn pass_on(&mut self, length: usize) {
        debug_assert!(length <= self.scanned);
        self.scanned -= length;
        self.searched = self.searched.saturating_sub(length);
        self.is_streaming = true;
    }

    /// How many frames `input` holds, with those of the reply, if it ends between two.
    pub fn count_frames(&self, input: &[u8]) -> Option<u64> {
        let rest = input.get(self.scanned..).filter(|_| !self.is_in_frame && !self.is_garbled);
        let (mut rest, mut frames) = (rest?, self.frames.into());
        while !rest.is_empty() {
            let Ok(Progress::Complete(length)) = ReplyScanner::default().scan(rest) else {
                return None;
            };
            (rest, frames) = (&rest[length..], frames + u64::from(rest[0] != b'>'));
        }
        Some(frames)
    }
}

fn is_push(input: &[u8], is_feed: bool) -> bool {
    input[0] == b'>' || (is_feed && matches!(input, [b'+', b'0'..=b'9', ..]))
}

#[cfg(test)]
mod tests {
    use super::super::fence::Fences;
    use super::*;
    use crate::resp::{self, Request};

    /// What the framer makes of `reply` and its fence, however they are split.
    fn framed(reply: &[u8], kind: FenceKind) -> (usize, bool) {
        let fence = Fences::default().next(kind);
        let mut command = Vec::new();
        fence.encode(&mut command);
        let token = Request::new(&command).arguments().last().unwrap();
        let echo = match kind {
            FenceKind::Echo => resp::bulk(token),
            FenceKind::UnknownCommand => [b"-ERR unknown command '", token, b"'\r\n"].concat(),
        };
        let input = [reply, &echo, b"+someone else's\r\n"].concat();
        let due = Due { frames: 1, fence: Some(fence), is_feed: false, is_lent: true };
        let results = [1, 7, input.len()].map(|step| {
            let mut framer = Framer::default();
            let mut ends = (0..).step_by(step).map(|end: usize| end.min(input.len()));
            ends.find_map(|end| match framer.next(&input[..end], due).unwrap() {
                Framed::Reply(found) => Some((found.length, found.is_intact)),
                _ if end == input.len() => panic!("no end found to {}", reply.escape_ascii()),
                _ => None,
            })
        });
        assert!(results.iter().all(|result| *result == results[0]), "{results:?}");
        results[0].unwrap()
    }

    #[test]
    fn all_that_comes_before_the_fence_is_the_requests() {
        let replies: [(&[u8], bool); 7] = [
            (b":1\r\n", true),
            (b"", false),
            (b"-ERR first\r\n+second\r\n", false),
            (b"-ERR first\r\n-BUSY second\r\n", false),
            (b"*2\r\n-ERR first\r\n$99999\r\n:1\r\n", false),
            (b"-ERR first\r\nno frame at all\r\n", false),
            (b"*2\r\n-ERR first\r\nno frame at all\r\n", false),
        ];
        for kind in [FenceKind::Echo, FenceKind::UnknownCommand] {
            for (reply, is_intact) in replies {
                assert_eq!(framed(reply, kind), (reply.len(), is_intact));
            }
        }
    }

    #[test]
    fn a_message_is_not_counted_among_the_frames_of_a_transaction() {
        let due = Due { frames: 2, fence: None, is_feed: false, is_lent: true };
        let input = b"+OK\r\n>1\r\n:1\r\n*0\r\n";
        let reply =
            Reply { length: input.len(), is_whole: true, is_intact: true, has_pushes: true };
        assert_eq!(Framer::default().next(input, due), Ok(Framed::Reply(reply)));
        assert_eq!(Framer::default().next(&input[5..], due), Ok(Framed::Push(8)));
    }
}
