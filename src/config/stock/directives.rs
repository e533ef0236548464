//! What each directive means.

use super::lines::{self, Directive, Origin, Reader};
use super::values::{
    choice, epoch, flag, invalid, number, path_from, refusal, unknown_option, voter_id,
    wrong_arguments,
};
use super::{Globals, Invocation, KnownVoter, Master, MasterOption, Remarks, SentinelConf};
use crate::acl::Users;
use crate::config::access::users_in_file;
use crate::config::{Problem, Problems};
use crate::net::{Address, Secret};

/// The server directives that we follow. A name that is nearly one of these is a mistake.
const FOLLOWED: [&str; 29] = [
    "acl-pubsub-default",
    "aclfile",
    "bind",
    "daemonize",
    "dir",
    "include",
    "logfile",
    "loglevel",
    "maxclients",
    "pidfile",
    "port",
    "protected-mode",
    "rename-command",
    "requirepass",
    "sentinel",
    "supervised",
    "timeout",
    "tls-auth-clients",
    "tls-ca-cert-dir",
    "tls-ca-cert-file",
    "tls-cert-file",
    "tls-client-cert-file",
    "tls-client-key-file",
    "tls-key-file",
    "tls-port",
    "tls-replication",
    "unixsocket",
    "unixsocketperm",
    "user",
];

/// Each with what happens instead.
const NOT_HONOURED: [(&str, &str); 10] = [
    ("bind-source-addr", "links start from the address that the kernel chooses"),
    ("loadmodule", "no module is loaded"),
    ("syslog-enabled", "the log goes only to `logfile`, or to standard output"),
    ("tls-auth-clients-user", "a client certificate logs nobody in"),
    ("tls-ciphers", "only forward-secret AEAD ciphers are offered"),
    ("tls-ciphersuites", "all three usual TLS 1.3 suites are offered"),
    ("tls-client-key-file-pass", "a key must not be encrypted"),
    ("tls-key-file-pass", "a key must not be encrypted"),
    ("tls-protocols", "TLS 1.2 and 1.3 are offered"),
    ("unixsocketgroup", "the socket keeps the process's group"),
];

struct Interpreter {
    conf: SentinelConf,
    /// Where each master's `monitor` line was.
    monitor_lines: Vec<Origin>,
    user_lines: Vec<Directive>,
    starts_with_all_channels: bool,
    not_honoured: Vec<Problem>,
    ignored: Vec<String>,
}

impl SentinelConf {
    /// Touches no network, and changes nothing.
    pub fn read(invocation: &Invocation) -> Result<(Self, Remarks), Problems> {
        let given = &invocation.path;
        let unreadable = |error: std::io::Error| {
            let fix = "pass the file that the Sentinel was started with";
            Problems::new(given, [Problem::new(format!("cannot read the file: {error}"), fix)])
        };
        let Reader { dir, mut directives, mut problems, .. } =
            Reader::read(invocation).map_err(unreadable)?;
        let mut conf =
            Self { path: std::path::absolute(given).map_err(unreadable)?, ..Self::default() };
        (conf.server.dir, conf.server.port) = (dir, Some(crate::config::SENTINEL_PORT));
        let (monitor_lines, user_lines, not_honoured, ignored) = Default::default();
        let mut interpreter = Interpreter {
            conf,
            monitor_lines,
            user_lines,
            starts_with_all_channels: false,
            not_honoured,
            ignored,
        };
        // A master's options may come before its `monitor` line.
        directives.sort_by_key(|directive| !directive.words.starts_with(&monitor_keywords()));
        for directive in directives {
            let origin = directive.origin.clone();
            problems.extend(interpreter.take(directive).err().map(|found| origin.locate(found)));
        }
        problems.extend(interpreter.define_users().err());
        let tls = &interpreter.conf.server.tls;
        if tls.ca_cert_file.is_some() && tls.ca_cert_dir.is_some() {
            let cause = "`tls-ca-cert-dir` is not honoured beside `tls-ca-cert-file`";
            interpreter
                .not_honoured
                .push(Problem::new(cause, "put all authorities in one of them"));
        }
        if !problems.is_empty() {
            return Err(Problems::new(given, problems));
        }
        let Interpreter { conf, not_honoured, ignored, .. } = interpreter;
        Ok((conf, Remarks { not_honoured: Problems::new(given, not_honoured), ignored }))
    }
}

fn monitor_keywords() -> [String; 2] {
    ["sentinel", "monitor"].map(String::from)
}

impl Interpreter {
    fn take(&mut self, directive: Directive) -> Result<(), Problem> {
        let words: Vec<&str> = directive.words.iter().map(String::as_str).collect();
        let origin = &directive.origin;
        match words[..] {
            [] | ["sentinel"] => return Ok(()),
            ["sentinel", option, ref values @ ..] => return self.sentinel(option, values, origin),
            ["user", _, ..] => {
                self.user_lines.push(directive);
                return Ok(());
            }
            [name, ref values @ ..] if FOLLOWED.contains(&name) => self.server(name, values)?,
            [name, ref values @ ..] => self.other(name, values, origin)?,
        }
        // As with stock, the next start needs no options.
        if *origin == Origin::CommandLine && words[0] != "rename-command" {
            self.conf.replace_directive(words[0], vec![lines::join(&words)]);
        }
        Ok(())
    }

    fn server(&mut self, name: &str, values: &[&str]) -> Result<(), Problem> {
        let server = &mut self.conf.server;
        let value = match (name, values) {
            ("bind", [_, ..]) => {
                let hosts = values.iter().flat_map(|hosts| hosts.split_whitespace());
                server.bind = hosts.map(str::to_owned).collect();
                return Ok(());
            }
            ("rename-command", &[usual, new]) => {
                server.renamed_commands.push((usual.to_owned(), new.to_owned()));
                return Ok(());
            }
            ("rename-command" | "user" | "include", _) => return Err(wrong_arguments(name)),
            (_, &[value]) => value,
            _ => return Err(wrong_arguments(name)),
        };
        let path = path_from(&server.dir, value);
        let port = || Ok(Some(number::<u16>(value)?).filter(|&port| port != 0));
        match name {
            "port" => server.port = port()?,
            "unixsocket" => server.unix_socket = path,
            "unixsocketperm" => {
                let mode = u32::from_str_radix(value, 8).ok().filter(|&mode| mode <= 0o777);
                let mode = mode.ok_or_else(|| invalid(name, "an octal mode such as 770"))?;
                server.unix_socket_mode = Some(mode).filter(|&mode| mode != 0);
            }
            "protected-mode" => server.protected_mode = flag(name, value)?,
            "requirepass" => server.require_pass = (!value.is_empty()).then(|| Secret::new(value)),
            "aclfile" => server.acl_file = path,
            "acl-pubsub-default" => {
                self.starts_with_all_channels =
                    choice(name, value, &["allchannels", "resetchannels"])? == "allchannels";
            }
            "maxclients" => server.max_clients = Some(number(value)?),
            "timeout" => server.idle_timeout_seconds = number(value)?,
            "daemonize" => server.daemonize = flag(name, value)?,
            "supervised" => {
                let manager = choice(name, value, &["no", "auto", "systemd", "upstart"])?;
                server.supervised = matches!(manager, "auto" | "systemd");
            }
            "pidfile" => server.pid_file = path,
            "logfile" => server.log_file = path,
            "loglevel" => {
                let level = choice(name, value, &super::LOG_LEVELS)?;
                self.conf.globals.log_level = Some(level);
            }
            "tls-port" => server.tls.port = port()?,
            "tls-replication" => server.tls.replication = flag(name, value)?,
            "tls-auth-clients" => {
                server.tls.takes_anonymous_clients =
                    choice(name, value, &["yes", "no", "optional"])? != "yes";
            }
            "tls-cert-file" => server.tls.cert_file = path,
            "tls-key-file" => server.tls.key_file = path,
            "tls-client-cert-file" => server.tls.client_cert_file = path,
            "tls-client-key-file" => server.tls.client_key_file = path,
            "tls-ca-cert-file" => server.tls.ca_cert_file = path,
            "tls-ca-cert-dir" => server.tls.ca_cert_dir = path,
            // The reader has followed `dir` already.
            _ => {}
        }
        Ok(())
    }

    /// Redis has hundreds of directives, and each release adds some, so there is no list of them.
    fn other(&mut self, name: &str, values: &[&str], origin: &Origin) -> Result<(), Problem> {
        let is_near = |known: &&str| {
            strsim::damerau_levenshtein(name, known) <= if known.len() < 8 { 1 } else { 2 }
        };
        if let Some(meant) = FOLLOWED.into_iter().find(is_near) {
            let cause = format!("unknown directive `{}`", name.escape_debug());
            return Err(Problem::new(cause, format!("did you mean `{meant}`?")));
        }
        if MasterOption::named(name).is_some() || name == "monitor" || is_global(name) {
            let cause = format!("`{name}` is not a directive by itself");
            return Err(Problem::new(cause, "put the word `sentinel` before it"));
        }
        let is_name = name.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_.".contains(&c));
        if !is_name || values.is_empty() {
            let fix = "write a directive and its value, and start a comment with #";
            return Err(Problem::new("this is not a directive", fix));
        }
        let is_off = matches!(values, ["" | "no" | "off"]);
        match NOT_HONOURED.iter().find(|(known, _)| *known == name) {
            Some((_, instead)) if !is_off => {
                let cause = format!("`{name}` is not honoured: {instead}");
                let problem = Problem::new(cause, "remove the line, if that will do");
                self.not_honoured.push(origin.locate(problem));
            }
            _ if self.ignored.iter().any(|known| known == name) => {}
            _ => self.ignored.push(name.to_owned()),
        }
        Ok(())
    }

    fn sentinel(&mut self, option: &str, values: &[&str], origin: &Origin) -> Result<(), Problem> {
        match (option, values) {
            ("monitor", &[name, host, port, quorum]) => {
                let address = Address::new(host, number(port)?);
                self.monitor(Master::new(name, address, number(quorum)?)?, origin)?;
            }
            ("myid", [id]) => self.conf.id = Some(voter_id(id)?),
            ("current-epoch", [text]) => {
                self.conf.current_epoch = self.conf.current_epoch.max(epoch(text)?);
            }
            (_, [value]) if is_global(option) => {
                let fix = "write yes or no for a switch, and one host or one port for an address";
                let invalid = || Problem::new(format!("`{option}` cannot have this value"), fix);
                self.conf.globals.set(option, value).ok_or_else(invalid)?;
            }
            _ if is_global(option) || matches!(option, "monitor" | "myid" | "current-epoch") => {
                return Err(wrong_arguments(option));
            }
            ("parallel-syncs", [_, "0"]) | ("rename-command", [_, _, ""]) => {
                self.skip(origin, &format!("`{option}` with this value"));
            }
            // `SENTINEL REMOVE` cannot take a master's lines out of an included file.
            (_, [name, ..])
                if matches!(origin, Origin::Included(..)) && self.conf.master(name).is_none() =>
            {
                self.skip(origin, "a line about a master that is not monitored");
            }
            (_, [name, values @ ..]) => self.about_master(option, name, values)?,
            _ => return Err(unknown_option(option)),
        }
        Ok(())
    }

    fn skip(&mut self, origin: &Origin, what: &str) {
        let problem = Problem::new(format!("{what} is not honoured"), "correct or remove the line");
        self.not_honoured.push(origin.locate(problem));
    }

    /// A rewrite copies a master from an included file, or from the command line, into the file.
    /// That copy is the newer one.
    fn monitor(&mut self, master: Master, origin: &Origin) -> Result<(), Problem> {
        let masters = &mut self.conf.masters;
        let Some(index) = masters.iter().position(|known| known.name == master.name) else {
            masters.push(master);
            self.monitor_lines.push(origin.clone());
            return Ok(());
        };
        match (&self.monitor_lines[index], origin) {
            (Origin::Line(_), Origin::Included(..) | Origin::CommandLine) => {}
            (Origin::Included(..), Origin::Line(_)) => {
                (masters[index], self.monitor_lines[index]) = (master, origin.clone());
            }
            _ => {
                let cause = format!("{:?} is monitored twice", master.name);
                return Err(Problem::new(cause, "remove one line"));
            }
        }
        Ok(())
    }

    fn about_master(&mut self, option: &str, name: &str, values: &[&str]) -> Result<(), Problem> {
        let setting = MasterOption::named(option).filter(|&named| named != MasterOption::Quorum);
        let is_state = matches!(
            option,
            "config-epoch" | "leader-epoch" | "known-replica" | "known-slave" | "known-sentinel"
        );
        if setting.is_none() && !is_state {
            return Err(unknown_option(option));
        }
        let dir = self.conf.server.dir.clone();
        let master = self.conf.master_mut(name).ok_or_else(|| {
            let cause = "this line is about a master that no `sentinel monitor` line names";
            Problem::new(cause, "correct the name, or remove the line")
        })?;
        match (setting, option, values) {
            (Some(setting), ..) if values.len() == setting.value_count() => {
                master.set(setting, values, &dir).map_err(|error| refusal(setting, error))?;
            }
            // An included file is never rewritten, so its epochs must not take ours back.
            (_, "config-epoch", [text]) => {
                master.config_epoch = master.config_epoch.max(epoch(text)?)
            }
            (_, "leader-epoch", [text]) => {
                master.leader_epoch = master.leader_epoch.max(epoch(text)?)
            }
            (_, "known-replica" | "known-slave", &[host, port]) => {
                master.replicas.push(Address::new(host, number(port)?));
            }
            (_, "known-sentinel", &[host, port, ref id @ ..]) if id.len() <= 1 => {
                let id = id.first().map(|id| voter_id(id)).transpose()?;
                master.voters.push(KnownVoter { address: Address::new(host, number(port)?), id });
            }
            _ => return Err(wrong_arguments(option)),
        }
        Ok(())
    }

    /// In stock's order, whatever the file's: `requirepass`, then `user` lines or the ACL file.
    fn define_users(&mut self) -> Result<(), Problem> {
        let server = &self.conf.server;
        let mut users = Users::new(self.starts_with_all_channels);
        if let Some(password) = &server.require_pass {
            users.require(None, password.expose());
        }
        for (index, Directive { origin, words }) in self.user_lines.iter().enumerate() {
            let repeats = |earlier: &Directive| {
                earlier.words[1] == words[1] && earlier.origin.is_in_file_of(origin)
            };
            if self.user_lines[..index].iter().any(repeats) {
                let cause = format!("the user {:?} is defined twice", words[1]);
                return Err(origin.locate(Problem::new(cause, "remove one line")));
            }
            self.conf.included_users.retain(|(name, _)| *name != words[1]);
            if server.acl_file.is_some() {
                let cause = "there are both `user` lines and an `aclfile`";
                return Err(origin.locate(Problem::new(cause, "move the lines to that file")));
            }
            let rules: Vec<&str> = words[2..].iter().map(String::as_str).collect();
            users.define(&words[1], &rules).map_err(|error| {
                origin.locate(Problem::new(error.cause(), "correct the user's rules"))
            })?;
            if let (Origin::Included(..), Some(user)) = (origin, users.get(&words[1])) {
                self.conf.included_users.push((words[1].clone(), user.clone()));
            }
        }
        if let Some(path) = &server.acl_file {
            users = users_in_file(path, &users)?;
        }
        if server.require_pass.is_some() && users.is_open() {
            let winner =
                if server.acl_file.is_some() { "`aclfile`" } else { "the `user default` line" };
            let cause =
                format!("as with stock, {winner} overrides `requirepass`, so the port is open");
            self.not_honoured.push(Problem::new(cause, "give `default` its password there"));
        }
        if self.user_lines.iter().any(|line| line.origin == Origin::CommandLine) {
            self.conf.set_users(users);
        } else {
            self.conf.users = users;
        }
        Ok(())
    }
}

fn is_global(option: &str) -> bool {
    option == "deny-scripts-reconfig"
        || (Globals::OPTIONS.contains(&option) && option != "loglevel")
}
