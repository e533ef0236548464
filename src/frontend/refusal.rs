//! Tells the errors that prove a command was not run, and may succeed elsewhere or later.

use crate::net::Address;
use crate::resp;

/// Redis's own words. A script's error with the same code and others is no refusal.
const UNSETTLED: [&str; 4] = [
    "Multiple keys request during rehashing of slot",
    "The cluster is down",
    "The cluster is down and only accepts read commands",
    "Hash slot not served",
];

#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The node is not, or not yet, a working master.
    Unfit,
    /// A Cluster cannot serve the slot at the moment.
    Unsettled {
        is_verbatim: bool,
    },
    /// An empty host means the one that answered.
    Moved {
        slot: u16,
        to: Address,
        asking: bool,
    },
    NoScript,
}

impl Refusal {
    pub fn of(reply: &[u8]) -> Option<Self> {
        if reply.first() != Some(&b'-') {
            return None;
        }
        let line = resp::line_of(reply);
        let line =
            line.strip_prefix("EXECABORT Transaction discarded because of: ").unwrap_or(&line);
        let (code, detail) = line.split_once(' ')?;
        match code {
            "READONLY" | "LOADING" | "MASTERDOWN" => Some(Self::Unfit),
            "UNBLOCKED" if detail.contains("instance state changed") => Some(Self::Unfit),
            "TRYAGAIN" | "CLUSTERDOWN" => {
                Some(Self::Unsettled { is_verbatim: UNSETTLED.contains(&detail) })
            }
            "NOSCRIPT" if detail.starts_with("No matching script") => Some(Self::NoScript),
            "MOVED" | "ASK" => {
                let (slot, address) = detail.split_once(' ')?;
                let (host, port) = address.rsplit_once(':')?;
                let to = Address::new(host.trim_matches(['[', ']']), port.parse().ok()?);
                Some(Self::Moved { slot: slot.parse().ok()?, to, asking: code == "ASK" })
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_refusals_from_failures() {
        let moved =
            |host, asking| Some(Refusal::Moved { slot: 7, to: Address::new(host, 7001), asking });
        let cases: [(&[u8], _); 10] = [
            (b"-READONLY You can't write against a read only replica.\r\n", Some(Refusal::Unfit)),
            (
                b"-EXECABORT Transaction discarded because of: LOADING Redis\r\n",
                Some(Refusal::Unfit),
            ),
            (b"-EXECABORT Transaction discarded because of previous errors.\r\n", None),
            (b"-UNBLOCKED client unblocked via CLIENT UNBLOCK\r\n", None),
            (b"-MOVED 7 ::1:7001\r\n", moved("::1", false)),
            (b"-ASK 7 :7001\r\n", moved("", true)),
            (
                b"-CLUSTERDOWN The cluster is down\r\n",
                Some(Refusal::Unsettled { is_verbatim: true }),
            ),
            (b"-CLUSTERDOWN says my script\r\n", Some(Refusal::Unsettled { is_verbatim: false })),
            (b"-MOVED to the country\r\n", None),
            (b"+READONLY yes\r\n", None),
        ];
        for (reply, expected) in cases {
            assert_eq!(Refusal::of(reply), expected, "{}", reply.escape_ascii());
        }
    }
}
