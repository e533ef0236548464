//! The Redis protocol: where frames end, and the encoding of what we say ourselves.

mod decode;
mod encode;
mod info;
mod inline;
mod number;
mod reply;
mod request;
#[cfg(test)]
mod tests;
mod view;

pub use decode::{Frame, FrameReader};
pub use encode::*;
pub use info::{AttachedReplica, Info, ServerRole, Upstream, UpstreamLink};
pub use inline::split_words;
pub use number::parse_integer;
pub use reply::{FrameError, Progress, ReplyScanner};
pub use request::{
    Arguments, ProtocolError, Request, RequestLimits, RequestScanner, Scanned, is_option,
};
pub use view::*;
