//! One set of permissions: commands, channels and keys.

use super::commands::{self, CATEGORIES, Command};
use super::{Denial, RuleError, matches_glob};

const MOST_PATTERNS: usize = 1024;

/// The default permits nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selector {
    starts_from_all: bool,
    /// Whether each allows, and a command or an `@category`. The last one that fits decides.
    command_rules: Vec<(bool, String)>,
    channels: Vec<String>,
    /// Whole rules, kept only to be written back: this port has no keys.
    keys: Vec<String>,
}

impl Selector {
    pub(super) fn apply(&mut self, rule: &str) -> Result<(), RuleError> {
        match rule.to_ascii_lowercase().as_str() {
            "allkeys" | "~*" => self.keys = vec!["~*".to_owned()],
            "resetkeys" => self.keys.clear(),
            "allchannels" | "&*" => self.channels = vec!["*".to_owned()],
            "resetchannels" => self.channels.clear(),
            "allcommands" | "+@all" => (self.starts_from_all, self.command_rules) = (true, vec![]),
            "nocommands" | "-@all" => (self.starts_from_all, self.command_rules) = (false, vec![]),
            "alldbs" => {}
            lower if lower.starts_with(['+', '-']) => {
                self.add_command_rule(lower.starts_with('+'), &lower[1..])?;
            }
            lower if lower.starts_with('&') => {
                if self.channels == ["*"] {
                    return Err(RuleError::AfterAllChannels);
                }
                add_pattern(&mut self.channels, &rule[1..])?;
            }
            lower if is_key_rule(lower) => {
                if self.keys == ["~*"] {
                    return Err(RuleError::AfterAllKeys);
                }
                add_pattern(&mut self.keys, rule)?;
            }
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn add_command_rule(&mut self, allows: bool, target: &str) -> Result<(), RuleError> {
        let is_known = match target.strip_prefix('@') {
            Some(category) => CATEGORIES.contains(&category),
            None => commands::find(target).is_some(),
        };
        if !is_known {
            return Err(RuleError::UnknownCommand);
        }
        self.command_rules
            .retain(|(_, old)| old != target && old.split('|').next() != Some(target));
        self.command_rules.push((allows, target.to_owned()));
        Ok(())
    }

    /// `arguments` follow the command's name.
    pub(super) fn check(&self, command: &Command, arguments: &[&str]) -> Result<(), Denial> {
        let fits = |target: &str| match target.strip_prefix('@') {
            Some(category) => command.is_in(category),
            None => target == command.name || Some(target) == command.parent(),
        };
        let decisive = self.command_rules.iter().rfind(|(_, target)| fits(target));
        if !decisive.map_or(self.starts_from_all, |(allows, _)| *allows) {
            return Err(Denial::Command);
        }
        let channels = match command.name {
            "publish" => arguments.get(..1).unwrap_or_default(),
            "subscribe" | "psubscribe" => arguments,
            _ => &[],
        };
        let is_pattern = command.name == "psubscribe";
        match channels.iter().find(|channel| !self.allows_channel(channel, is_pattern)) {
            Some(&channel) => Err(Denial::Channel(channel.to_owned())),
            None => Ok(()),
        }
    }

    /// A pattern must be one of ours to the letter.
    pub(super) fn allows_channel(&self, name: &str, is_pattern: bool) -> bool {
        self.channels.iter().any(|allowed| {
            allowed == "*" || if is_pattern { allowed == name } else { matches_glob(allowed, name) }
        })
    }

    pub(super) fn has_channels(&self) -> bool {
        !self.channels.is_empty()
    }

    pub fn describe_commands(&self) -> String {
        let first = if self.starts_from_all { "+@all" } else { "-@all" };
        self.command_rules.iter().fold(first.to_owned(), |text, (allows, target)| {
            format!("{text} {}{target}", if *allows { '+' } else { '-' })
        })
    }

    pub fn describe_keys(&self) -> String {
        self.keys.join(" ")
    }

    pub fn describe_channels(&self) -> String {
        self.channels.iter().map(|pattern| format!("&{pattern}")).collect::<Vec<_>>().join(" ")
    }

    pub(super) fn describe(&self) -> String {
        let reset = if self.channels == ["*"] { "" } else { "resetchannels" };
        let (keys, channels) = (self.describe_keys(), self.describe_channels());
        let commands = self.describe_commands();
        let parts = [keys.as_str(), reset, &channels, &commands];
        parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" ")
    }
}

fn is_key_rule(rule: &str) -> bool {
    matches!(rule.split_once('~'), Some(("" | "%r" | "%w" | "%rw" | "%wr", _)))
}

fn add_pattern(patterns: &mut Vec<String>, pattern: &str) -> Result<(), RuleError> {
    if pattern.contains(|c: char| c.is_whitespace() || c.is_control()) {
        return Err(RuleError::Syntax);
    }
    if patterns.len() >= MOST_PATTERNS {
        return Err(RuleError::TooMany);
    }
    if !patterns.iter().any(|known| known == pattern) {
        patterns.push(pattern.to_owned());
    }
    Ok(())
}
