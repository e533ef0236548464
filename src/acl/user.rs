//! One user: its passwords, and what it may do.

use std::fmt::Write;

use ring::digest::{SHA256, digest};

use super::Selector;
use super::commands::Command;

const MOST_PASSWORDS: usize = 256;
const MOST_SELECTORS: usize = 64;

/// The texts are Redis's, since tools match on them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownCommand,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal \
         characters"
    )]
    BadHash,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does \
         not have any effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
         have any effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error("The user has too many passwords, patterns or selectors")]
    TooMany,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Denial {
    Command,
    Channel(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    is_enabled: bool,
    takes_any_password: bool,
    /// SHA-256, in hexadecimal.
    password_hashes: Vec<String>,
    root: Selector,
    selectors: Vec<Selector>,
    /// What `reset` and each new selector start from, which `acl-pubsub-default` decides.
    blank: Selector,
}

impl User {
    pub(super) fn new(blank: &Selector) -> Self {
        Self {
            is_enabled: false,
            takes_any_password: false,
            password_hashes: Vec::new(),
            root: blank.clone(),
            selectors: Vec::new(),
            blank: blank.clone(),
        }
    }

    pub(super) fn apply(&mut self, rule: &str) -> Result<(), RuleError> {
        match (rule.to_ascii_lowercase().as_str(), rule.split_at_checked(1)) {
            ("" | "sanitize-payload" | "skip-sanitize-payload", _) => {}
            ("on", _) => self.is_enabled = true,
            ("off", _) => self.is_enabled = false,
            ("nopass", _) => (self.takes_any_password, self.password_hashes) = (true, vec![]),
            ("resetpass", _) => (self.takes_any_password, self.password_hashes) = (false, vec![]),
            ("clearselectors", _) => self.selectors.clear(),
            ("reset", _) => *self = Self::new(&self.blank),
            (_, Some((">", password))) => self.add_password(hash(password))?,
            (_, Some(("#", hashed))) => self.add_password(checked_hash(hashed)?)?,
            (_, Some(("<", password))) => self.remove_password(&hash(password))?,
            (_, Some(("!", hashed))) => self.remove_password(&checked_hash(hashed)?)?,
            (_, Some(("(", rest))) if rest.ends_with(')') => {
                self.add_selector(&rest[..rest.len() - 1])?;
            }
            _ => self.root.apply(rule)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hashed: String) -> Result<(), RuleError> {
        if self.password_hashes.len() >= MOST_PASSWORDS {
            return Err(RuleError::TooMany);
        }
        if !self.password_hashes.contains(&hashed) {
            self.password_hashes.push(hashed);
        }
        self.takes_any_password = false;
        Ok(())
    }

    fn remove_password(&mut self, hashed: &str) -> Result<(), RuleError> {
        let index = self.password_hashes.iter().position(|known| known == hashed);
        self.password_hashes.remove(index.ok_or(RuleError::NoSuchPassword)?);
        Ok(())
    }

    fn add_selector(&mut self, rules: &str) -> Result<(), RuleError> {
        if self.selectors.len() >= MOST_SELECTORS {
            return Err(RuleError::TooMany);
        }
        // Written to a file, such a word would close the selector early.
        if rules.split_whitespace().any(|rule| rule.ends_with(')')) {
            return Err(RuleError::Syntax);
        }
        let mut selector = self.blank.clone();
        rules.split_whitespace().try_for_each(|rule| selector.apply(rule))?;
        self.selectors.push(selector);
        Ok(())
    }

    /// Compares hashes, so the time that it takes tells nothing of use about the password.
    pub fn accepts(&self, password: &str) -> bool {
        self.is_enabled
            && (self.takes_any_password || self.password_hashes.contains(&hash(password)))
    }

    /// One selector has to allow all of the request. `arguments` follow the command's name.
    pub fn check(&self, command: &Command, arguments: &[&str]) -> Result<(), Denial> {
        if command.is_open_to_all() {
            return Ok(());
        }
        let mut denial = Denial::Command;
        for selector in self.all_selectors() {
            match selector.check(command, arguments) {
                Ok(()) => return Ok(()),
                Err(Denial::Command) => {}
                Err(of_channel) => denial = of_channel,
            }
        }
        Err(denial)
    }

    pub fn allows_channel(&self, name: &str, is_pattern: bool) -> bool {
        self.all_selectors().any(|selector| selector.allows_channel(name, is_pattern))
    }

    pub fn has_channels(&self) -> bool {
        self.all_selectors().any(Selector::has_channels)
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.selectors)
    }

    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    pub fn takes_any_password(&self) -> bool {
        self.takes_any_password
    }

    pub fn flags(&self) -> impl Iterator<Item = &'static str> {
        let state = if self.is_enabled { "on" } else { "off" };
        std::iter::once(state).chain(self.takes_any_password.then_some("nopass"))
    }

    pub fn password_hashes(&self) -> &[String] {
        &self.password_hashes
    }

    pub fn root(&self) -> &Selector {
        &self.root
    }

    pub fn selectors(&self) -> &[Selector] {
        &self.selectors
    }

    /// The rules that make this user from nothing.
    pub fn describe(&self) -> String {
        let mut rules: Vec<String> = self.flags().map(str::to_owned).collect();
        rules.extend(self.password_hashes.iter().map(|hashed| format!("#{hashed}")));
        rules.push(self.root.describe());
        rules.extend(self.selectors.iter().map(|selector| format!("({})", selector.describe())));
        rules.join(" ")
    }
}

fn hash(password: &str) -> String {
    digest(&SHA256, password.as_bytes()).as_ref().iter().fold(String::new(), |mut text, byte| {
        let _infallible = write!(text, "{byte:02x}");
        text
    })
}

fn checked_hash(text: &str) -> Result<String, RuleError> {
    let is_hash = text.len() == 64 && text.bytes().all(|c| matches!(c, b'0'..=b'9' | b'a'..=b'f'));
    is_hash.then(|| text.to_owned()).ok_or(RuleError::BadHash)
}
