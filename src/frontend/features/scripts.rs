//! Scripts: kept so that a new master can be given them, and run read-only behind a closed gate.

use memchr::memmem;

use super::Port;
use crate::backend::Digest;
use crate::command::Kind;
use crate::resp::{self, Request};

/// `EVAL`, `EVALSHA` or `FCALL` as the command of the same name that cannot write.
pub fn read_only_form(request: Request<'_>) -> Vec<u8> {
    let name = [request.argument(0).unwrap_or_default(), b"_RO"].concat();
    let words: Vec<&[u8]> =
        std::iter::once(name.as_slice()).chain(request.arguments().skip(1)).collect();
    resp::command(&words)
}

/// The digest in an `EVALSHA`.
#[inline]
pub fn digest_called(request: Request<'_>) -> Option<Digest> {
    let mut words = request.arguments();
    words.next()?.get(..7).filter(|name| name.eq_ignore_ascii_case(b"evalsha"))?;
    let mut digest = Digest::try_from(words.next()?).ok()?;
    digest.make_ascii_lowercase();
    Some(digest)
}

#[inline]
pub fn remember(port: &Port<'_>, request: Request<'_>, kind: Kind) {
    let body = match kind {
        Kind::Eval => request.argument(1),
        Kind::ScriptLoad => request.argument(2),
        _ => None,
    };
    if let Some(body) = body {
        port.group().scripts.insert(
            body,
            kind == Kind::ScriptLoad,
            port.fleet().limits().script_cache_size,
        );
    }
}

/// Whether we have the script, and a `NOSCRIPT` cannot be of its own making.
pub fn can_reload(port: &Port<'_>, request: Request<'_>) -> bool {
    let is_innocent = |text: &[u8]| memmem::find(text, b"NOSCRIPT").is_none();
    let body = digest_called(request).and_then(|digest| port.group().scripts.get(&digest));
    body.is_some_and(|body| is_innocent(&body) && is_innocent(request.bytes()))
}

/// If a script in its read-only form failed for trying to write, the error that Redis's own gate
/// would have given.
pub fn refusal(port: &mut Port<'_>, reply: &[u8]) -> Option<Vec<u8>> {
    const AT_A_WRITE: &[u8] = b"Write commands are not allowed from read-only scripts.";
    const AT_THE_START: &[u8] = b"Can not execute a script with write flag using *_ro command.";
    let rest = [AT_A_WRITE, AT_THE_START].iter().find_map(|text| {
        let at = memmem::find(reply.strip_prefix(b"-")?, text)?;
        Some(&reply[1 + at + text.len()..])
    })?;
    let refusal = port.fleet().write_refusal();
    port.counters().write_rejected(&refusal);
    Some([refusal.reply(port.protocol()).trim_ascii_end(), rest].concat())
}
