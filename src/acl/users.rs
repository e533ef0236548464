//! All the users of the Sentinel port. There is always one named `default`.

use std::collections::BTreeMap;

use super::{RuleError, Selector, User};

pub const DEFAULT_USER: &str = "default";
const MOST_USERS: usize = 1024;

/// As an error reply, less its `ERR`. That can quote a password: elsewhere, use [`Self::cause`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetUserError {
    #[error("Usernames can't contain spaces or null characters")]
    Name,
    #[error("There are {MOST_USERS} users already")]
    Full,
    #[error("Unmatched parenthesis in acl selector starting at '{0}'.")]
    Parenthesis(String),
    #[error("Error in ACL SETUSER modifier '{0}': {1}")]
    Rule(String, RuleError),
}

impl SetUserError {
    pub fn cause(&self) -> String {
        match self {
            Self::Rule(rule, error @ RuleError::UnknownCommand) => format!("{error}: {rule}"),
            Self::Rule(_, error) => error.to_string(),
            other => other.to_string(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Users {
    by_name: BTreeMap<String, User>,
    blank: Selector,
}

impl Default for Users {
    fn default() -> Self {
        Self::new(false)
    }
}

impl Users {
    /// Only `default`, who needs no password. Later users start with all channels, or with none.
    pub fn new(starts_with_all_channels: bool) -> Self {
        let mut blank = Selector::default();
        if starts_with_all_channels {
            blank.apply("allchannels").expect("a valid rule");
        }
        let mut users = Self { by_name: BTreeMap::new(), blank };
        users.grant_all(DEFAULT_USER, "nopass");
        users
    }

    /// Makes this the only login.
    pub fn require(&mut self, username: Option<&str>, password: &str) {
        self.set(DEFAULT_USER, &["off", "resetpass"]).expect("valid rules");
        self.grant_all(username.unwrap_or(DEFAULT_USER), &format!(">{password}"));
    }

    fn grant_all(&mut self, name: &str, password_rule: &str) {
        let mut user = User::new(&self.blank);
        for rule in ["on", password_rule, "allkeys", "allchannels", "allcommands"] {
            user.apply(rule).expect("a valid rule");
        }
        self.by_name.insert(name.to_owned(), user);
    }

    /// Whether a new connection is logged in from the start.
    pub fn is_open(&self) -> bool {
        self.get(DEFAULT_USER).is_some_and(|user| user.is_enabled() && user.takes_any_password())
    }

    pub fn get(&self, name: &str) -> Option<&User> {
        self.by_name.get(name)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.by_name.keys().map(String::as_str)
    }

    /// One `user NAME RULES` line for each.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        self.by_name.iter().map(|(name, user)| format!("user {name} {}", user.describe()))
    }

    /// Applies all of `rules`, or none.
    pub fn set(&mut self, name: &str, rules: &[&str]) -> Result<(), SetUserError> {
        if name.is_empty() || name.contains(|c: char| c.is_whitespace() || c.is_control()) {
            return Err(SetUserError::Name);
        }
        if self.by_name.len() >= MOST_USERS && self.get(name).is_none() {
            return Err(SetUserError::Full);
        }
        let mut user = self.get(name).cloned().unwrap_or_else(|| User::new(&self.blank));
        for rule in join_selectors(rules)? {
            user.apply(&rule).map_err(|error| SetUserError::Rule(rule, error))?;
        }
        self.by_name.insert(name.to_owned(), user);
        Ok(())
    }

    /// As a line of a file does: whatever the user was before is forgotten.
    pub fn define(&mut self, name: &str, rules: &[&str]) -> Result<(), SetUserError> {
        self.set(name, &[&["reset"], rules].concat())
    }

    /// Returns whether there was such a user. `default` stays.
    pub fn remove(&mut self, name: &str) -> bool {
        name != DEFAULT_USER && self.by_name.remove(name).is_some()
    }

    /// The users of an ACL file, in place of these. An error has its line.
    pub fn replaced_by_file(&self, text: &str) -> Result<Self, (usize, String)> {
        let mut users = Self { by_name: BTreeMap::new(), blank: self.blank.clone() };
        users.grant_all(DEFAULT_USER, "nopass");
        let mut defined = Vec::new();
        for (number, line) in (1..).zip(text.lines()) {
            match line.split_ascii_whitespace().collect::<Vec<_>>()[..] {
                [] => {}
                [first, ..] if first.starts_with('#') => {}
                ["user", name, ..] if defined.contains(&name) => {
                    return Err((number, format!("the user {name:?} is defined twice")));
                }
                ["user", name, ref rules @ ..] => {
                    defined.push(name);
                    users.define(name, rules).map_err(|error| (number, error.cause()))?;
                }
                _ => return Err((number, "it does not start with `user NAME`".to_owned())),
            }
        }
        Ok(users)
    }
}

/// A selector may be spread over several words, as in `(+ping`, `+info)`.
fn join_selectors(words: &[&str]) -> Result<Vec<String>, SetUserError> {
    let (mut rules, mut rest) = (Vec::new(), words);
    while let [first, ..] = rest {
        let last = if first.starts_with('(') {
            let closing = rest.iter().position(|word| word.ends_with(')'));
            closing.ok_or_else(|| SetUserError::Parenthesis((*first).to_owned()))?
        } else {
            0
        };
        rules.push(rest[..=last].join(" "));
        rest = &rest[last + 1..];
    }
    Ok(rules)
}
