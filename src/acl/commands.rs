//! Every command and subcommand of the Sentinel port, with the arity and flags that stock gives it.

pub const CATEGORIES: [&str; 21] = [
    "keyspace",
    "read",
    "write",
    "set",
    "sortedset",
    "list",
    "hash",
    "string",
    "bitmap",
    "hyperloglog",
    "geo",
    "stream",
    "pubsub",
    "admin",
    "fast",
    "slow",
    "blocking",
    "dangerous",
    "connection",
    "transaction",
    "scripting",
];

#[derive(Debug, PartialEq, Eq)]
pub struct Command {
    /// A subcommand's is `parent|name`.
    pub name: &'static str,
    /// Words in a request, the name included. A negative one is a minimum.
    arity: i8,
    class: Class,
    /// What follows the name, for `HELP`.
    pub arguments: &'static str,
    pub summary: &'static str,
}

/// Flags, then ACL categories.
type Class = (&'static str, &'static str);

const PARENT: Class = ("", "slow");
const HELP: Class = ("loading stale", "slow");
const ACL: Class = ("noscript loading stale", "slow");
const ACL_ADMIN: Class = ("admin noscript loading stale", "admin slow dangerous");
const LOGIN: Class = ("noscript loading stale fast no_auth allow_busy", "fast connection");
const CLIENT: Class = ("noscript loading stale", "slow connection");
const CLIENT_ADMIN: Class = ("admin noscript loading stale", "admin slow dangerous connection");
const ABOUT: Class = ("loading stale", "slow connection");
const PUBSUB: Class = ("pubsub noscript loading stale", "pubsub slow");
const SENTINEL: Class = ("admin", "admin slow dangerous");
const INFO: Class = ("loading stale", "slow dangerous");
const PING: Class = ("fast", "fast connection");
const PUBLISH: Class = ("pubsub loading stale fast", "pubsub fast");
const ROLE: Class = ("noscript loading stale fast", "admin fast dangerous");
const SHUTDOWN: Class =
    ("admin noscript loading stale no_multi allow_busy", "admin slow dangerous");

const fn row(
    name: &'static str,
    arity: i8,
    class: Class,
    arguments: &'static str,
    summary: &'static str,
) -> Command {
    Command { name, arity, class, arguments, summary }
}

#[rustfmt::skip]
pub static ALL: &[Command] = &[
    row("acl", -2, PARENT, "<subcommand>", "Manages the users of this port."),
    row("acl|cat", -2, ACL, "[<category>]", "Lists the categories, or the commands in one."),
    row("acl|deluser", -3, ACL_ADMIN, "<user> ...", "Deletes users, and closes their connections."),
    row("acl|dryrun", -4, ACL_ADMIN, "<user> <command> [<arg> ...]", "Says whether a user could run a command."),
    row("acl|genpass", -2, ACL, "[<bits>]", "Makes up a password."),
    row("acl|getuser", 3, ACL_ADMIN, "<user>", "Shows one user."),
    row("acl|help", 2, HELP, "", "Shows this text."),
    row("acl|list", 2, ACL_ADMIN, "", "Shows every user, as lines of an ACL file."),
    row("acl|load", 2, ACL_ADMIN, "", "Reads the ACL file again."),
    row("acl|log", -2, ACL_ADMIN, "[<count> | RESET]", "Shows or clears the latest refusals."),
    row("acl|save", 2, ACL_ADMIN, "", "Writes the users to the ACL file."),
    row("acl|setuser", -3, ACL_ADMIN, "<user> [<rule> ...]", "Creates or changes a user."),
    row("acl|users", 2, ACL_ADMIN, "", "Lists the users' names."),
    row("acl|whoami", 2, ACL, "", "Names this connection's user."),
    row("auth", -2, LOGIN, "[<user>] <password>", "Logs in."),
    row("client", -2, PARENT, "<subcommand>", "Manages the connections to this port."),
    row("client|caching", 3, CLIENT, "YES | NO", "Accepted in tracking mode. This port has no keys."),
    row("client|getname", 2, CLIENT, "", "Shows this connection's name."),
    row("client|getredir", 2, CLIENT, "", "Shows where tracking is redirected."),
    row("client|help", 2, ABOUT, "", "Shows this text."),
    row("client|id", 2, CLIENT, "", "Shows this connection's id."),
    row("client|info", 2, CLIENT, "", "Describes this connection."),
    row("client|kill", -3, CLIENT_ADMIN, "<addr> | [ID|ADDR|LADDR|TYPE|USER|MAXAGE|SKIPME <value>] ...", "Closes connections."),
    row("client|list", -2, CLIENT_ADMIN, "[TYPE <type> | ID <id> ...]", "Describes connections."),
    row("client|no-evict", 3, CLIENT_ADMIN, "ON | OFF", "Accepted. This port evicts no client."),
    row("client|pause", -3, CLIENT_ADMIN, "<milliseconds> [WRITE | ALL]", "Holds hellos, or every command, on this port."),
    row("client|reply", 3, CLIENT, "ON | OFF | SKIP", "Turns replies on and off."),
    row("client|setinfo", 4, CLIENT, "LIB-NAME | LIB-VER <value>", "Names this connection's library."),
    row("client|setname", 3, CLIENT, "<name>", "Names this connection."),
    row("client|tracking", -3, CLIENT, "ON | OFF [<option> ...]", "Accepted. This port has no keys."),
    row("client|trackinginfo", 2, CLIENT, "", "Shows this connection's tracking mode."),
    row("client|unblock", -3, CLIENT_ADMIN, "<id> [TIMEOUT | ERROR]", "Answers 0. Nothing here waits for a key."),
    row("client|unpause", 2, CLIENT_ADMIN, "", "Ends a pause."),
    row("command", -1, ABOUT, "", "Describes every command."),
    row("command|count", 2, ABOUT, "", "Counts the commands."),
    row("command|docs", -2, ABOUT, "[<command> ...]", "Says what commands do."),
    row("command|getkeys", -3, ABOUT, "<command> [<arg> ...]", "Fails. No command here has keys."),
    row("command|getkeysandflags", -3, ABOUT, "<command> [<arg> ...]", "Fails. No command here has keys."),
    row("command|help", 2, ABOUT, "", "Shows this text."),
    row("command|info", -2, ABOUT, "[<command> ...]", "Describes commands."),
    row("command|list", -2, ABOUT, "[FILTERBY ACLCAT | PATTERN | MODULE <value>]", "Lists the commands' names."),
    row("hello", -1, LOGIN, "[<protocol> [AUTH <user> <password>] [SETNAME <name>]]", "Chooses the protocol."),
    row("info", -1, INFO, "[<section> ...]", "Reports on the process and its masters."),
    row("ping", -1, PING, "[<text>]", "Answers PONG."),
    row("psubscribe", -2, PUBSUB, "<pattern> ...", "Subscribes to the events that match."),
    row("publish", 3, PUBLISH, "<channel> <message>", "Takes another voter's hello."),
    row("punsubscribe", -1, PUBSUB, "[<pattern> ...]", "Ends subscriptions to patterns."),
    row("quit", -1, LOGIN, "", "Closes this connection."),
    row("reset", 1, LOGIN, "", "Makes this connection as new."),
    row("role", 1, ROLE, "", "Names the monitored masters."),
    row("sentinel", -2, SENTINEL, "<subcommand>", "Asks about masters, and changes them."),
    row("sentinel|ckquorum", 3, SENTINEL, "<name>", "Says whether a failover could succeed now."),
    row("sentinel|config", -3, SENTINEL, "GET <pattern> ... | SET <option> <value> ...", "Shows or changes the settings that all masters share."),
    row("sentinel|debug", -2, SENTINEL, "[<timer> <milliseconds> ...]", "Shows or changes timers."),
    row("sentinel|failover", -3, SENTINEL, "<name> [TO <host> <port>] [COORDINATED | FORCE] [WAIT]", "Moves the master to a replica."),
    row("sentinel|flushconfig", 2, SENTINEL, "", "Rewrites sentinel.conf."),
    row("sentinel|forget", -4, SENTINEL, "<name> <id or host:port> [FORCE]", "Forgets a dead voter or replica, or with FORCE a live replica."),
    row("sentinel|get-master-addr-by-name", 3, SENTINEL, "<name>", "Gives the master's host and port."),
    row("sentinel|get-primary-addr-by-name", 3, SENTINEL, "<name>", "The same as GET-MASTER-ADDR-BY-NAME."),
    row("sentinel|help", 2, HELP, "", "Shows this text."),
    row("sentinel|info-cache", -3, SENTINEL, "<name> ...", "Shows the latest INFO of each node."),
    row("sentinel|is-master-down-by-addr", 6, SENTINEL, "<host> <port> <epoch> <id or *>", "Asks for this voter's opinion, or its vote."),
    row("sentinel|is-primary-down-by-addr", 6, SENTINEL, "<host> <port> <epoch> <id or *>", "The same as IS-MASTER-DOWN-BY-ADDR."),
    row("sentinel|master", 3, SENTINEL, "<name>", "Describes a master."),
    row("sentinel|masters", 2, SENTINEL, "", "Describes every master."),
    row("sentinel|monitor", 6, SENTINEL, "<name> <host> <port> <quorum>", "Starts monitoring a master."),
    row("sentinel|myid", 2, SENTINEL, "", "Shows this voter's id."),
    row("sentinel|pending-scripts", 2, SENTINEL, "", "Lists the hooks that run or wait."),
    row("sentinel|primaries", 2, SENTINEL, "", "The same as MASTERS."),
    row("sentinel|primary", 3, SENTINEL, "<name>", "The same as MASTER."),
    row("sentinel|remove", 3, SENTINEL, "<name>", "Stops monitoring a master."),
    row("sentinel|replicas", 3, SENTINEL, "<name>", "Describes a master's replicas."),
    row("sentinel|reset", 3, SENTINEL, "<pattern>", "Forgets the dead voters and replicas of masters."),
    row("sentinel|sentinels", 3, SENTINEL, "<name>", "Describes a master's other voters."),
    row("sentinel|set", -5, SENTINEL, "<name> <option> <value> ...", "Changes a master's settings."),
    row("sentinel|simulate-failure", -3, SENTINEL, "CRASH-AFTER-ELECTION | CRASH-AFTER-PROMOTION | HELP", "Makes this process exit in its next failover."),
    row("sentinel|slaves", 3, SENTINEL, "<name>", "The same as REPLICAS."),
    row("shutdown", -1, SHUTDOWN, "[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]", "Stops the process, as SIGTERM does."),
    row("subscribe", -2, PUBSUB, "<event> ...", "Subscribes to events."),
    row("unsubscribe", -1, PUBSUB, "[<event> ...]", "Ends subscriptions to events."),
];

/// Why a request names no command.
#[derive(Debug, PartialEq, Eq)]
pub enum Unknown {
    Command,
    Subcommand(&'static Command),
}

/// By its full name, in any case.
pub fn find(name: &str) -> Option<&'static Command> {
    ALL.iter().find(|command| command.name.eq_ignore_ascii_case(name))
}

pub fn top_level() -> impl Iterator<Item = &'static Command> {
    ALL.iter().filter(|command| command.parent().is_none())
}

/// The command, or the subcommand, that a request's first two words name.
pub fn resolve(name: &str, second: Option<&str>) -> Result<&'static Command, Unknown> {
    let command = find(name).filter(|found| found.parent().is_none()).ok_or(Unknown::Command)?;
    match second {
        Some(word) if command.subcommands().next().is_some() => command
            .subcommands()
            .find(|subcommand| subcommand.last_word().eq_ignore_ascii_case(word))
            .ok_or(Unknown::Subcommand(command)),
        _ => Ok(command),
    }
}

impl Command {
    pub fn arity(&self) -> i64 {
        self.arity.into()
    }

    pub fn takes(&self, words: usize) -> bool {
        let wanted = usize::from(self.arity.unsigned_abs());
        words == wanted || (self.arity < 0 && words > wanted)
    }

    pub fn flags(&self) -> impl Iterator<Item = &'static str> {
        self.class.0.split_whitespace()
    }

    pub fn categories(&self) -> impl Iterator<Item = &'static str> {
        self.class.1.split_whitespace()
    }

    pub fn is_in(&self, category: &str) -> bool {
        self.categories().any(|own| own.eq_ignore_ascii_case(category))
    }

    /// Anyone may run it, logged in or not.
    pub fn is_open_to_all(&self) -> bool {
        self.class == LOGIN
    }

    pub fn parent(&self) -> Option<&'static str> {
        self.name.split_once('|').map(|(parent, _)| parent)
    }

    pub fn last_word(&self) -> &'static str {
        self.name.split_once('|').map_or(self.name, |(_, word)| word)
    }

    pub fn subcommands(&self) -> impl Iterator<Item = &'static Self> {
        let name = self.name;
        ALL.iter().filter(move |command| command.parent() == Some(name))
    }

    pub fn wrong_arity(&self) -> String {
        format!("ERR wrong number of arguments for '{}' command", self.name)
    }
}
