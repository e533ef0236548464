//! Refuses what cannot be done through the proxy.

use memchr::memmem;

use super::Port;
use crate::command::{Command, Kind, Spread};
use crate::frontend::failure::Failure;
use crate::resp::Request;

/// One forged message here can move a master.
const HELLO_CHANNEL: &[u8] = b"__sentinel__:hello";

#[inline]
pub fn check(port: &Port<'_>, request: Request<'_>, command: Command) -> Result<(), Failure> {
    let (name, is_clustered) = (|| port.catalog().name(command.id), port.fleet().is_clustered());
    let text = match (command.kind, command.spread) {
        (Kind::Refused(reason), _) => {
            format!("ERR '{}' is not available through the proxy: {reason}", name())
        }
        (_, Spread::Hidden) if is_clustered => {
            "ERR This instance has cluster support disabled".into()
        }
        (_, Spread::Unsupported) if is_clustered => {
            format!(
                "ERR '{}' is not available through the proxy in front of a Redis Cluster",
                name()
            )
        }
        _ if names_hello_channel(request, command.kind) => {
            "NOPERM Clients of the proxy cannot publish to __sentinel__:hello".into()
        }
        _ => return Ok(()),
    };
    Err(Failure::error(&text))
}

#[inline]
fn names_hello_channel(request: Request<'_>, kind: Kind) -> bool {
    match kind {
        Kind::Publish => request.argument(1) == Some(HELLO_CHANNEL),
        Kind::Eval | Kind::EvalSha | Kind::Function | Kind::FunctionLoad | Kind::ScriptLoad => {
            memmem::find(request.bytes(), HELLO_CHANNEL).is_some()
        }
        _ => false,
    }
}
