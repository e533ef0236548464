//! A reply as a value, so that no command needs to know the protocol.

use crate::resp::{self, Protocol};

/// The error is the text of an error reply.
pub type Outcome = Result<Reply, String>;

pub const SYNTAX_ERROR: &str = "ERR syntax error";
pub const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";

#[derive(Clone, Debug)]
pub enum Reply {
    Status(String),
    Integer(i64),
    Double(f64),
    Bulk(Vec<u8>),
    /// For people to read.
    Text(String),
    Null,
    NullArray,
    Array(Vec<Reply>),
    Set(Vec<Reply>),
    Map(Vec<(String, Reply)>),
    Push(Vec<Reply>),
    /// Any number of frames, one after another.
    Frames(Vec<Reply>),
}

impl Reply {
    pub const NOTHING: Self = Self::Frames(Vec::new());

    pub fn ok() -> Self {
        Self::status("OK")
    }

    pub fn status(text: impl Into<String>) -> Self {
        Self::Status(text.into())
    }

    pub fn bulk(text: impl AsRef<[u8]>) -> Self {
        Self::Bulk(text.as_ref().to_vec())
    }

    pub fn count(count: impl TryInto<i64>) -> Self {
        Self::Integer(count.try_into().unwrap_or(i64::MAX))
    }

    pub fn bulks(texts: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        Self::Array(texts.into_iter().map(Self::bulk).collect())
    }

    pub fn map<K: Into<String>>(pairs: impl IntoIterator<Item = (K, Self)>) -> Self {
        Self::Map(pairs.into_iter().map(|(key, value)| (key.into(), value)).collect())
    }

    /// A map in which every value is a string.
    pub fn record<K: Into<String>>(pairs: impl IntoIterator<Item = (K, String)>) -> Self {
        Self::map(pairs.into_iter().map(|(key, value)| (key, Self::Bulk(value.into()))))
    }

    pub fn encode(&self, protocol: Protocol, out: &mut Vec<u8>) {
        let items = |items: &[Self], out: &mut Vec<u8>| {
            items.iter().for_each(|item| item.encode(protocol, out));
        };
        let list = |resp3_kind: u8, elements: &[Self], out: &mut Vec<u8>| {
            resp::put_header(out, protocol.pick(b'*', resp3_kind), elements.len());
            items(elements, out);
        };
        match self {
            Self::Status(text) => resp::put_status(out, text),
            Self::Integer(value) => resp::put_integer(out, *value),
            Self::Double(value) if protocol == Protocol::Resp2 => {
                resp::put_bulk(out, value.to_string())
            }
            Self::Double(value) => out.extend_from_slice(format!(",{value}\r\n").as_bytes()),
            Self::Bulk(bytes) => resp::put_bulk(out, bytes),
            Self::Text(text) => protocol.put_text(out, text.as_bytes()),
            Self::Null => out.extend_from_slice(protocol.null()),
            Self::NullArray => out.extend_from_slice(protocol.null_array()),
            Self::Array(elements) => list(b'*', elements, out),
            Self::Set(elements) => list(b'~', elements, out),
            Self::Push(elements) => list(b'>', elements, out),
            Self::Frames(frames) => items(frames, out),
            Self::Map(pairs) => {
                protocol.put_map(out, pairs.len());
                for (key, value) in pairs {
                    resp::put_bulk(out, key);
                    value.encode(protocol, out);
                }
            }
        }
    }
}

/// As Redis reads one: no sign but a minus, and no leading zero.
pub fn parse_integer(text: &str) -> Option<i64> {
    text.parse().ok().filter(|number: &i64| number.to_string() == text)
}
