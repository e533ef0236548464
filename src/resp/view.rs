//! Looks inside whole frames of either protocol without decoding them.

use super::number::parse_integer;
use super::reply::{Progress, ReplyScanner, header};

#[inline]
pub fn is_error(frame: &[u8]) -> bool {
    matches!(frame.first(), Some(b'-' | b'!'))
}

pub fn is_null(frame: &[u8]) -> bool {
    matches!(frame, b"_\r\n" | b"*-1\r\n" | b"$-1\r\n")
}

/// The text of a status or error.
pub fn line_of(frame: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(frame.get(1..).unwrap_or_default().trim_ascii_end())
}

pub fn integer_of(frame: &[u8]) -> Option<i64> {
    parse_integer(frame.strip_prefix(b":")?.strip_suffix(b"\r\n")?)
}

/// The bytes of a bulk or verbatim string.
pub fn string_of(frame: &[u8]) -> Option<&[u8]> {
    let text = frame.get(header(frame, 0).ok()??.end..)?.strip_suffix(b"\r\n")?;
    match frame[0] {
        b'$' => Some(text),
        b'=' => text.get("txt:".len()..),
        _ => None,
    }
}

/// The frames directly inside an aggregate.
pub fn elements_of(frame: &[u8]) -> impl Iterator<Item = &[u8]> {
    frames_of(match header(frame, 0) {
        Ok(Some(header)) if header.elements > 0 => &frame[header.end..],
        _ => &[],
    })
}

/// The whole frames that `rest` holds, one after another.
pub fn frames_of(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || match ReplyScanner::default().scan(rest) {
        Ok(Progress::Complete(length)) => rest.split_off(..length),
        _ => None,
    })
}

/// A map, or a RESP2 array of pairs, with `value` in place of what it holds under `key`.
pub fn with_field(frame: &[u8], key: &str, value: &[u8]) -> Vec<u8> {
    let mut out = frame[..header(frame, 0).ok().flatten().map_or(0, |it| it.end)].to_vec();
    let mut elements = elements_of(frame);
    while let (Some(name), Some(old)) = (elements.next(), elements.next()) {
        out.extend_from_slice(name);
        out.extend_from_slice(if string_of(name) == Some(key.as_bytes()) { value } else { old });
    }
    out
}
