//! Reads one TOML table, key by key.
//!
//! A key that cannot be read is noted and takes its default, so one pass finds every problem.
//! Each value that is read is also noted, as the effective setting. Keys that nobody asked for
//! are unknown.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::time::Duration;

use toml::de::{DeTable, DeValue};
use toml::{Spanned, Table, Value};

use super::units::{format_duration, format_size, parse_duration, parse_size};
use super::variables::{expand, expand_address, expand_addresses, split_list};
use super::{Problem, Purpose, SecretFiles, TextFile};

/// Keys from `sentinel.conf` and `redis.conf`, and other likely guesses, with ours.
const SYNONYMS: [(&str, &str); 12] = [
    ("down-after-milliseconds", "down-after"),
    ("auth-pass", "password"),
    ("requirepass", "password"),
    ("auth-user", "username"),
    ("user", "username"),
    ("bind", "listen"),
    ("port", "listen"),
    ("announce-ip", "announce"),
    ("workers", "threads"),
    ("primary", "master"),
    ("servers", "nodes"),
    ("tls", "listen-tls"),
];

/// What the sections of one file share.
pub struct Source<'a> {
    pub file: &'a TextFile,
    /// Relative paths start here.
    pub directory: &'a Path,
    pub purpose: Purpose,
    pub errors: RefCell<Vec<Problem>>,
    pub warnings: RefCell<Vec<Problem>>,
    pub secret_files: RefCell<SecretFiles>,
}

pub struct Section<'a> {
    pub source: &'a Source<'a>,
    /// Such as `master.listen-tls`. Empty at the top of the file.
    pub name: String,
    table: Option<&'a DeTable<'a>>,
    line: Option<usize>,
    known: Vec<&'static str>,
    effective: Table,
}

impl<'a> Section<'a> {
    pub fn root(source: &'a Source<'a>, table: &'a DeTable<'a>) -> Self {
        let (name, known, effective) = Default::default();
        Self { source, name, table: Some(table), line: None, known, effective }
    }

    pub fn is_present(&self) -> bool {
        self.table.is_some()
    }

    pub fn has(&self, key: &str) -> bool {
        self.find(key).is_some()
    }

    /// The key's line, or else the table's.
    pub fn line_of(&self, key: &str) -> Option<usize> {
        self.find(key).map(|value| self.source.file.line_at(value.span().start)).or(self.line)
    }

    pub fn error(&self, key: &str, cause: impl Into<String>, fix: impl Into<String>) {
        let problem = Problem { line: self.line_of(key), ..Problem::new(cause, fix) };
        self.source.errors.borrow_mut().push(problem);
    }

    pub fn warn(&self, key: &str, cause: impl Into<String>, fix: impl Into<String>) {
        let problem = Problem { line: self.line_of(key), ..Problem::new(cause, fix) };
        self.source.warnings.borrow_mut().push(problem);
    }

    /// Notes an effective setting.
    pub fn show(&mut self, key: &str, value: impl Into<Value>) {
        self.effective.insert(key.to_owned(), value.into());
    }

    pub fn parsed<T>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, Problem>,
    ) -> Option<T> {
        let value = self.take(key)?;
        self.parse(key, value, parse)
    }

    pub fn address<T>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, Problem>,
    ) -> Option<T> {
        self.parsed(key, |text| parse(&expand_address(text)?))
    }

    /// An array, or one string with commas between the addresses.
    pub fn addresses<T>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, Problem>,
    ) -> Vec<T> {
        let is_array = self.find(key).is_some_and(|value| value.get_ref().is_array());
        let lists = self.list(key, |text| {
            let mut addresses = Vec::new();
            for item in if is_array { vec![text] } else { split_list(text) } {
                for address in expand_addresses(item)? {
                    addresses.push(parse(&address)?);
                }
            }
            Ok(addresses)
        });
        lists.into_iter().flatten().collect()
    }

    /// An array, or its only item.
    pub fn list<T>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, Problem>,
    ) -> Vec<T> {
        let Some(value) = self.take(key) else { return Vec::new() };
        let items = value.get_ref().as_array().map_or(std::slice::from_ref(value), |all| &all[..]);
        items.iter().filter_map(|item| self.parse(key, item, &parse)).collect()
    }

    pub fn text(&mut self, key: &'static str) -> Option<String> {
        let text = self.parsed(key, |text| Ok(text.to_owned()))?;
        self.show(key, text.as_str());
        Some(text)
    }

    pub fn path(&mut self, key: &'static str) -> Option<PathBuf> {
        let directory = self.source.directory;
        let path = self.parsed(key, |text| Ok(directory.join(expand(text)?)))?;
        self.show(key, path.display().to_string());
        Some(path)
    }

    /// The path of a file whose change is to be applied without a signal.
    pub fn secret_path(&mut self, key: &'static str) -> Option<PathBuf> {
        let path = self.path(key)?;
        self.source.secret_files.borrow_mut().note(&path);
        Some(path)
    }

    /// The first of `choices` is the default.
    pub fn choice<T: Copy>(&mut self, key: &'static str, choices: &[(&str, T)]) -> T {
        let chosen = self.parsed(key, |text| {
            choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim())).ok_or_else(
                || {
                    let names: Vec<String> =
                        choices.iter().map(|(name, _)| format!("{name:?}")).collect();
                    let fix = format!("write one of {}", names.join(", "));
                    Problem::new(format!("{text:?} is not a choice"), fix)
                },
            )
        });
        let &(name, value) = chosen.unwrap_or(&choices[0]);
        self.show(key, name);
        value
    }

    pub fn flag(&mut self, key: &'static str, default: bool) -> bool {
        let flag = self.optional_flag(key).unwrap_or(default);
        self.show(key, flag);
        flag
    }

    pub fn optional_flag(&mut self, key: &'static str) -> Option<bool> {
        let flag = self.parsed(key, |text| match text.trim().to_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            _ => Err(Problem::new(format!("{text:?} is not a switch"), "write true or false")),
        })?;
        self.show(key, flag);
        Some(flag)
    }

    pub fn count(&mut self, key: &'static str, default: usize, least: u32) -> usize {
        let count = self.parsed(key, |text| {
            text.trim()
                .replace('_', "")
                .parse()
                .ok()
                .filter(|&count: &u32| count >= least)
                .ok_or_else(|| {
                    let fix = format!("write a whole number, {least} or more");
                    Problem::new(format!("{text:?} is not allowed"), fix)
                })
        });
        let count = count.map_or(default, |count| count as usize);
        self.show(key, count as i64);
        count
    }

    pub fn duration(&mut self, key: &'static str, default: Duration) -> Duration {
        let duration = self.parsed(key, parse_duration).unwrap_or(default);
        self.show(key, format_duration(duration));
        duration
    }

    /// A duration for which zero makes no sense.
    pub fn timeout(&mut self, key: &'static str, default: Duration) -> Duration {
        let duration = self.duration(key, default);
        if duration >= Duration::from_millis(1) {
            return duration;
        }
        let fix = format!("raise it, or remove it to get {:?}", format_duration(default));
        self.error(key, format!("`{key}` cannot be under a millisecond"), fix);
        default
    }

    pub fn size(&mut self, key: &'static str, default: usize, least: usize) -> usize {
        let size = self.parsed(key, parse_size).unwrap_or(default);
        if size < least {
            let fix = format!("write {:?} or more", format_size(least));
            self.error(key, format!("`{key}` is too small to serve anyone"), fix);
        }
        self.show(key, format_size(size));
        size
    }

    /// Reads the table `key`. An absent one reads as empty.
    pub fn table<T>(&mut self, key: &'static str, read: impl FnOnce(&mut Self) -> T) -> T {
        let value = self.take(key);
        let mut section = self.child(key, value);
        if value.is_some() && !section.is_present() {
            let fix = format!("start it with the line [{}], in single brackets", section.name);
            self.error(key, format!("`{key}` has to be a table"), fix);
        }
        let settings = read(&mut section);
        let (present, effective) = (section.is_present(), section.finish());
        if present || !effective.is_empty() {
            self.show(key, effective);
        }
        settings
    }

    /// Reads each table of the array `key`, or the only one.
    pub fn tables<T>(
        &mut self,
        key: &'static str,
        mut read: impl FnMut(&mut Self) -> Option<T>,
    ) -> Vec<T> {
        let Some(value) = self.take(key) else { return Vec::new() };
        let items = value.get_ref().as_array().map_or(std::slice::from_ref(value), |all| &all[..]);
        let (mut settings, mut effective) = (Vec::new(), Vec::new());
        for item in items {
            let mut section = self.child(key, Some(item));
            if section.is_present() {
                settings.extend(read(&mut section));
                effective.push(section.finish());
            } else {
                let fix = format!("start each with the line [[{key}]]");
                self.error(key, format!("`{key}` has to be a list of tables"), fix);
            }
        }
        self.show(key, effective);
        settings
    }

    /// Reports unknown keys, and returns the effective settings.
    pub fn finish(self) -> Table {
        let mut seen = Vec::new();
        for key in self.table.into_iter().flat_map(DeTable::keys) {
            let name = canonical(key.get_ref());
            let problem = if !self.known.contains(&name.as_str()) {
                let place = match self.name.as_str() {
                    "" => "at the top of the file".to_owned(),
                    table => format!("in [{table}]"),
                };
                let cause = format!("unknown key `{}` {place}", key.get_ref().escape_debug());
                Problem::new(cause, self.suggest(&name))
            } else if seen.contains(&name) {
                Problem::new(format!("`{name}` is set twice, in two spellings"), "remove one")
            } else {
                seen.push(name);
                continue;
            };
            let line = self.source.file.line_at(key.span().start);
            self.source.errors.borrow_mut().push(problem.on_line(line));
        }
        self.effective
    }

    fn suggest(&self, unknown: &str) -> String {
        let synonym =
            SYNONYMS.iter().find(|(theirs, ours)| *theirs == unknown && self.known.contains(ours));
        let scored = self.known.iter().map(|&key| (strsim::jaro_winkler(unknown, key), key));
        let nearest = scored.filter(|&(score, _)| score > 0.85).max_by(|a, b| a.0.total_cmp(&b.0));
        match synonym.map(|&(_, key)| key).or(nearest.map(|(_, key)| key)) {
            Some(key) => format!("did you mean `{key}`?"),
            None if matches!(unknown, "threads" | "protected-mode" | "drain-timeout") => {
                "move it above the first table".to_owned()
            }
            None => format!("remove it; the keys here are {}", self.known.join(", ")),
        }
    }

    fn child(&self, key: &str, value: Option<&'a Spanned<DeValue<'a>>>) -> Self {
        Self {
            source: self.source,
            name: if self.name.is_empty() { key.into() } else { format!("{}.{key}", self.name) },
            table: value.and_then(|value| value.get_ref().as_table()),
            line: value.map(|value| self.source.file.line_at(value.span().start)).or(self.line),
            known: Vec::new(),
            effective: Table::new(),
        }
    }

    fn find(&self, key: &str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.table?
            .iter()
            .find(|(name, _)| canonical(name.get_ref()) == key)
            .map(|(_, value)| value)
    }

    fn take(&mut self, key: &'static str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.known.push(key);
        self.find(key)
    }

    fn parse<T>(
        &self,
        key: &str,
        value: &Spanned<DeValue<'_>>,
        parse: impl Fn(&str) -> Result<T, Problem>,
    ) -> Option<T> {
        let parsed = match value.get_ref() {
            DeValue::String(text) if text.contains(TextFile::UNDECODABLE) => {
                Err(Problem::new("the value is in an unknown encoding", "save the file as UTF-8"))
            }
            DeValue::String(text) => parse(text),
            DeValue::Array(_) | DeValue::Table(_) => {
                Err(Problem::new("one value is expected here", "remove the brackets"))
            }
            // As typed, so that a password of digits or a bare port is not changed.
            _ => parse(&self.source.file.text[value.span()]),
        };
        let report = |problem: Problem| {
            let line = self.source.file.line_at(value.span().start);
            self.source.errors.borrow_mut().push(problem.about(key).on_line(line));
        };
        parsed.map_err(report).ok()
    }
}

fn canonical(key: &str) -> String {
    key.to_lowercase().replace('_', "-").replace("min-slaves-", "min-replicas-")
}
