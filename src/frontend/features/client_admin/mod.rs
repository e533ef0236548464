//! `CLIENT`, where it speaks of connections to the proxy.

mod describe;
mod inquiry;
mod question;

pub use self::describe::Summary;
pub use self::inquiry::{Asking, Inquiry};
use super::Port;
use crate::command::ClientCommand;
use crate::frontend::client::ReplyMode;
use crate::frontend::failure::{self, Failure};
use crate::resp::{self, Request};

const LONGEST_NAME: usize = 64 << 10;

fn check_word(word: &[u8], what: &str) -> Result<Box<[u8]>, Failure> {
    if !word.iter().all(u8::is_ascii_graphic) {
        return Err(Failure::error(&format!(
            "ERR {what} cannot contain spaces, newlines or special characters."
        )));
    }
    if word.len() > LONGEST_NAME {
        return Err(Failure::error(&format!(
            "ERR {what} cannot be longer than {LONGEST_NAME} bytes through the proxy."
        )));
    }
    Ok(word.into())
}

pub fn check_name(name: &[u8]) -> Result<Box<[u8]>, Failure> {
    check_word(name, "Client names")
}

/// The reply to a subcommand that needs no server.
pub fn about_myself(
    port: &mut Port<'_>,
    request: Request<'_>,
    subcommand: ClientCommand,
    summary: Summary,
) -> Result<Vec<u8>, Failure> {
    let word = |index: usize| request.argument(index).unwrap_or_default();
    match subcommand {
        ClientCommand::Id => return Ok(resp::integer(port.identity().id)),
        ClientCommand::GetName if port.names().name.is_empty() => {
            return Ok(port.protocol().null().to_vec());
        }
        ClientCommand::GetName => return Ok(resp::bulk(&port.names().name)),
        ClientCommand::Info => {
            let mut reply = Vec::new();
            port.protocol().put_text(&mut reply, describe::describe(port, summary).as_bytes());
            return Ok(reply);
        }
        ClientCommand::SetName => port.names().name = check_name(word(2))?,
        ClientCommand::SetInfo => {
            let attribute = failure::quoted(word(2));
            let field = match attribute.to_ascii_lowercase().as_str() {
                "lib-name" => &mut port.names().library_name,
                "lib-ver" => &mut port.names().library_version,
                _ => return Err(Failure::error(&format!("ERR Unrecognized option '{attribute}'"))),
            };
            *field = check_word(word(3), &attribute)?;
        }
        // The proxy sends no redirects, so no capability makes a difference.
        _ => {}
    }
    Ok(resp::OK.to_vec())
}

pub fn set_reply_mode(port: &mut Port<'_>, request: Request<'_>) -> Result<(), Failure> {
    if request.has(2, "on") {
        port.set_reply_mode(ReplyMode::On);
        port.answer(resp::OK);
    } else if request.has(2, "off") {
        port.set_reply_mode(ReplyMode::Off);
    } else if !request.has(2, "skip") {
        return Err(failure::SYNTAX);
    } else if port.reply_mode() != ReplyMode::Off {
        port.set_reply_mode(ReplyMode::Skip);
    }
    Ok(())
}
