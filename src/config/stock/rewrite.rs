//! Merges a [`SentinelConf`] into the text of its file.
//!
//! Comments and server directives stay byte for byte. A `sentinel` line stays too while it is
//! true, is replaced where it stands when it is not, and goes when its subject has gone. What the
//! file lacks is added at its end.

use super::lines::{self, SIGNATURE};
use super::{Master, MasterOption, SentinelConf, yes_or_no};
use crate::config::TextFile;
use crate::net::Address;

/// A line that the file has to hold.
struct Wanted {
    subject: Vec<String>,
    words: Vec<String>,
    text: String,
}

impl Wanted {
    fn new(text: String) -> Self {
        let words = lines::split(&text).expect("we wrote it");
        Self { subject: subject(&words), words, text }
    }

    fn sentinel(words: &[&str]) -> Self {
        Self::new(lines::join(&[&["sentinel"], words].concat()))
    }
}

/// Two lines with one subject say the same kind of thing, so one can take the other's place.
fn subject(words: &[String]) -> Vec<String> {
    let words: Vec<&str> = words.iter().map(String::as_str).collect();
    let subject = match words[..] {
        ["sentinel", "known-slave", name, ..] => vec!["sentinel", "known-replica", name],
        ["sentinel", option, name, _, ..] => {
            vec!["sentinel", MasterOption::named(option).map_or(option, |known| known.name()), name]
        }
        ["sentinel", option, ..] => vec!["sentinel", option],
        _ => words.into_iter().take(1).collect(),
    };
    subject.into_iter().map(str::to_owned).collect()
}

impl SentinelConf {
    /// The new content of the file, which now holds `old`.
    pub fn rewritten(&self, old: &[u8]) -> Vec<u8> {
        let old = readable_by_stock(old);
        let mut wanted = self.wanted_lines();
        let mut new = Vec::with_capacity(old.len());
        let old_lines: Vec<&[u8]> = old.split_inclusive(|&byte| byte == b'\n').collect();
        let last_include = old_lines.iter().rposition(|line| {
            line.trim_ascii_start()
                .get(..7)
                .is_some_and(|word| word.eq_ignore_ascii_case(b"include"))
        });
        for (index, line) in old_lines.into_iter().enumerate() {
            let text = String::from_utf8_lossy(line);
            // Only a password that stock left unquoted fails to split.
            let words = lines::split(&text)
                .unwrap_or_else(|_| text.split_whitespace().map(str::to_owned).collect());
            let subject = subject(&words);
            if !self.decides(&subject) {
                new.extend_from_slice(line);
            } else if let Some(same) = wanted.iter().position(|line| line.words == words) {
                wanted.remove(same);
                new.extend_from_slice(line);
            } else if Some(index) < last_include && !subject.iter().any(|word| word == "monitor") {
                // It moves to the end, where the included file cannot undo the change.
            } else if let Some(heir) = wanted.iter().position(|line| line.subject == subject) {
                new.extend_from_slice(wanted.remove(heir).text.as_bytes());
            }
            if new.last().is_some_and(|&byte| byte != b'\n') {
                new.push(b'\n');
            }
        }
        let is_signed = memchr::memmem::find(&new, SIGNATURE.as_bytes()).is_some();
        if !wanted.is_empty() && !is_signed {
            new.extend_from_slice(format!("\n{SIGNATURE}\n").as_bytes());
        }
        for line in wanted {
            new.extend_from_slice(line.text.as_bytes());
            new.push(b'\n');
        }
        new
    }

    /// Whether lines of this subject are ours to write.
    fn decides(&self, subject: &[String]) -> bool {
        subject.first().is_some_and(|name| {
            name == "sentinel" || self.replacements.iter().any(|(replaced, _)| replaced == name)
        })
    }

    fn wanted_lines(&self) -> Vec<Wanted> {
        let replacements = self.replacements.iter().flat_map(|(_, lines)| lines);
        let mut wanted: Vec<Wanted> = replacements.cloned().map(Wanted::new).collect();

        let globals = &self.globals;
        let flag = |flag: Option<bool>| flag.map(|flag| yes_or_no(flag).to_owned());
        // Stock would refuse to start from a file with a name that it may not resolve.
        let has_names =
            self.masters.iter().flat_map(Master::addresses).any(|at| at.literal().is_none());
        let values = [
            ("myid", self.id.clone()),
            ("deny-scripts-reconfig", flag(globals.deny_scripts_reconfig)),
            ("resolve-hostnames", flag(has_names.then_some(true).or(globals.resolve_hostnames))),
            ("announce-hostnames", flag(globals.announce_hostnames)),
            ("announce-ip", globals.announce_ip.clone()),
            ("announce-port", globals.announce_port.map(|port| port.to_string())),
            ("sentinel-user", globals.user.clone()),
            ("sentinel-pass", globals.password.as_ref().map(|word| word.expose().to_owned())),
            ("current-epoch", Some(self.current_epoch.to_string())),
        ];
        for (option, value) in values {
            wanted.extend(value.map(|value| Wanted::sentinel(&[option, &value])));
        }
        wanted.extend(self.masters.iter().flat_map(master_lines));
        wanted
    }
}

fn master_lines(master: &Master) -> Vec<Wanted> {
    let line = |option: &str, values: Vec<String>| {
        let values = values.iter().map(String::as_str);
        Wanted::sentinel(&[option, &master.name].into_iter().chain(values).collect::<Vec<_>>())
    };
    let at = |address: &Address, last: Option<String>| -> Vec<String> {
        [address.host.clone(), address.port.to_string()].into_iter().chain(last).collect()
    };
    let mut lines = vec![line("monitor", at(&master.address, Some(master.quorum().to_string())))];
    lines.extend(master.options().into_iter().map(|(option, values)| line(option.name(), values)));
    lines.push(line("config-epoch", vec![master.config_epoch.to_string()]));
    lines.push(line("leader-epoch", vec![master.leader_epoch.to_string()]));
    // Stock refuses a file that lists one replica twice.
    for (index, replica) in master.replicas.iter().enumerate() {
        if !master.replicas[..index].contains(replica) {
            lines.push(line("known-replica", at(replica, None)));
        }
    }
    let voters = master.voters.iter();
    lines.extend(voters.map(|voter| line("known-sentinel", at(&voter.address, voter.id.clone()))));
    lines
}

/// We read UTF-16, byte-order marks and old line ends. Stock does not, so those are converted.
fn readable_by_stock(bytes: &[u8]) -> Vec<u8> {
    let decoded = TextFile::decode(bytes).text;
    if String::from_utf8_lossy(bytes).replace("\r\n", "\n") == decoded {
        bytes.to_vec()
    } else {
        decoded.into_bytes()
    }
}
