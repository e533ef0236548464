//! Requests that travel like any other, but whose reply must be changed or acted on.

use super::{Port, Purpose};
use crate::backend::RECEIPT_CHANNEL;
use crate::frontend::call::Route;
use crate::frontend::client::Slot;
use crate::frontend::failure::Outcome;
use crate::resp;
use crate::routing::SLOTS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rewrite {
    Nothing,
    /// `SCRIPT FLUSH` empties our cache too.
    FlushScripts,
    HideChannels,
    /// `CLIENT GETREDIR` and `CLIENT TRACKINGINFO` give the id that the client knows.
    RedirectId,
    /// Clients that look for a Cluster must not find one.
    HideCluster,
    /// A `SCAN` of the shard that owns this slot. The client's cursor is the node's times the number
    /// of slots, plus that slot, so it means the same to every proxy.
    Cursor(u16),
}

impl Rewrite {
    pub fn submit(self, port: &mut Port<'_>, route: Route, request: Vec<u8>) {
        let slot = port.reserve();
        port.submit(Purpose::Rewrite(self, slot), route, request);
    }

    pub fn conclude(
        self,
        port: &mut Port<'_>,
        slot: Slot,
        outcome: Outcome<'_>,
        redirect: Option<u64>,
    ) {
        let rewritten = match outcome {
            Outcome::Reply(reply) if !resp::is_error(reply) => self.apply(port, reply, redirect),
            _ => None,
        };
        port.conclude(slot, rewritten.as_deref().map_or(outcome, Outcome::Reply));
    }

    fn apply(self, port: &Port<'_>, reply: &[u8], redirect: Option<u64>) -> Option<Vec<u8>> {
        match self {
            Self::Nothing => None,
            Self::FlushScripts => {
                port.group().scripts.clear();
                None
            }
            Self::HideChannels => {
                let is_ours = |name: &[u8]| name.starts_with(RECEIPT_CHANNEL.as_bytes());
                let channels = resp::elements_of(reply)
                    .filter(|name| !resp::string_of(name).is_some_and(is_ours));
                Some(resp::array(&channels.collect::<Vec<_>>()))
            }
            Self::RedirectId if reply.starts_with(b":") => redirect.map(resp::integer),
            Self::RedirectId => {
                Some(resp::with_field(reply, "redirect", &resp::integer(redirect?)))
            }
            Self::HideCluster => {
                let text = String::from_utf8_lossy(resp::string_of(reply)?)
                    .replace("\ncluster_enabled:1\r", "\ncluster_enabled:0\r")
                    .replace("_mode:cluster\r", "_mode:standalone\r");
                let mut reply = Vec::new();
                port.protocol().put_text(&mut reply, text.as_bytes());
                Some(reply)
            }
            Self::Cursor(slot) => {
                let mut elements = resp::elements_of(reply);
                let cursor: u64 =
                    str::from_utf8(resp::string_of(elements.next()?)?).ok()?.parse().ok()?;
                let mut first_slots =
                    port.fleet().topology().shards_with_keys().iter().map(|&(_, first)| first);
                let next = match cursor {
                    0 => first_slots.find(|&first| first > slot).map_or(0, u64::from),
                    _ => cursor.wrapping_mul(SLOTS as u64) + u64::from(slot),
                };
                Some(resp::array(&[&resp::bulk(next.to_string())[..], elements.next()?]))
            }
        }
    }
}
