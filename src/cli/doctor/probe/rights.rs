//! Whether our user may run each command that the proxy sends, found out without running any.
//!
//! A server checks a command's name and the user's rights before it looks at the arguments. So
//! most commands are tried with an argument that is sure to be rejected. The rest have no such
//! form, and are only queued in a transaction that is never executed, if the user may begin one.

use super::session::{Session, Unusable, text};
use crate::backend::RECEIPT_CHANNEL;
use crate::resp::Frame;
use crate::sentinel::HELLO_CHANNEL;

/// What the proxy does on a node. Each of the first two includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    Observe,
    Lead,
    FollowCluster,
}

/// A command's name in ACL rules, and a call of it.
type Trial = (&'static str, &'static [&'static str]);

const COMMAND: Trial = ("command", &["COMMAND", "INFO", "get"]);
const TO_FOLLOW_A_CLUSTER: &[Trial] = &[COMMAND, ("cluster|myid", &["CLUSTER", "MYID"])];
const TO_OBSERVE: &[Trial] = &[
    COMMAND,
    ("ping", &["PING"]),
    ("pubsub|numsub", &["PUBSUB", "NUMSUB", HELLO_CHANNEL]),
    ("client|setname", &["CLIENT", "SETNAME", "proxy-doctor"]),
];
const TO_LEAD: &[Trial] = &[
    ("slaveof", &["SLAVEOF", "nowhere", "not-a-port"]),
    ("replconf", &["REPLCONF", "not-an-option"]),
    ("client|kill", &["CLIENT", "KILL", "TYPE", "not-a-type"]),
    ("client|pause", &["CLIENT", "PAUSE", "not-a-time"]),
];
/// These would take effect, so they are sent only after `MULTI`.
const TO_LEAD_QUEUED: &[Trial] = &[
    ("publish", &["PUBLISH", HELLO_CHANNEL, ""]),
    ("config|rewrite", &["CONFIG", "REWRITE"]),
    ("client|unpause", &["CLIENT", "UNPAUSE"]),
    ("script|kill", &["SCRIPT", "KILL"]),
];
const SUBSCRIBE: Trial = ("subscribe", &["SUBSCRIBE", HELLO_CHANNEL]);

#[derive(Default)]
pub struct Rights {
    pub denied: Vec<&'static str>,
    /// Commands that the server does not have under their usual name.
    pub renamed: Vec<&'static str>,
    pub untried: Vec<&'static str>,
    pub is_channel_denied: bool,
    pub are_receipts_denied: bool,
}

impl Rights {
    async fn attempt(&mut self, session: &mut Session, trial: Trial) -> Result<(), Unusable> {
        let (name, command) = trial;
        let Frame::Error(error) = session.call(command).await? else { return Ok(()) };
        if error.starts_with("ERR unknown command") {
            self.renamed.push(name);
        } else if error.starts_with("NOPERM") && error.contains("to run the") {
            self.denied.push(name);
        } else if error.starts_with("NOPERM") {
            self.is_channel_denied = true;
        }
        Ok(())
    }
}

/// Takes the session, since closing it is what discards the transaction.
pub async fn probe(mut session: Session, duty: Duty) -> Result<Rights, Unusable> {
    let mut rights = Rights::default();
    let trials = match duty {
        Duty::FollowCluster => TO_FOLLOW_A_CLUSTER.to_vec(),
        Duty::Observe => TO_OBSERVE.to_vec(),
        Duty::Lead => [TO_OBSERVE, TO_LEAD].concat(),
    };
    for trial in trials {
        rights.attempt(&mut session, trial).await?;
    }
    if duty == Duty::Lead {
        let is_queuing = text(&session.call(&["MULTI"]).await?) == "OK"
            && text(&session.call(&["INFO"]).await?) == "QUEUED";
        for &trial in TO_LEAD_QUEUED {
            if is_queuing {
                rights.attempt(&mut session, trial).await?;
            } else {
                rights.untried.push(trial.0);
            }
        }
    }
    // Last, as a subscriber may send little else.
    if duty != Duty::FollowCluster {
        rights.are_receipts_denied = are_receipts_denied(&mut session).await?;
        rights.attempt(&mut session, SUBSCRIBE).await?;
    }
    Ok(rights)
}

/// The proxy listens on a sharded channel where the server has those.
async fn are_receipts_denied(session: &mut Session) -> Result<bool, Unusable> {
    let channel = format!("{RECEIPT_CHANNEL}doctor");
    for command in ["SSUBSCRIBE", "SUBSCRIBE"] {
        match session.call(&[command, &channel]).await? {
            Frame::Error(error) if error.starts_with("ERR unknown command") => {}
            Frame::Error(error) => return Ok(error.starts_with("NOPERM")),
            _ => break,
        }
    }
    Ok(false)
}
