//! What the doctor found, as lines or as JSON. `docs/doctor.md` lists every check.

use std::fmt::Display;

use serde::Serialize;

use crate::cli::printable;
use crate::report::Trouble;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    /// Something does not work now.
    Fault,
    /// Something is set to hurt later.
    Warning,
}

#[derive(Debug, Serialize)]
struct Finding {
    group: Option<String>,
    level: Level,
    /// A name that scripts can rely on.
    check: &'static str,
    /// The servers, hosts or lines that it is about. Empty if it is about the whole group.
    subjects: Vec<String>,
    #[serde(flatten)]
    trouble: Trouble,
}

/// What an operator wants to know even when nothing is wrong.
#[derive(Debug, Serialize)]
struct Answer {
    group: Option<String>,
    question: &'static str,
    answer: String,
}

/// The results for one group, or for the file.
#[derive(Debug, Default)]
pub struct Section {
    group: Option<String>,
    findings: Vec<Finding>,
    answers: Vec<Answer>,
}

impl Section {
    pub fn of_file() -> Self {
        Self::default()
    }

    pub fn of_group(name: &str) -> Self {
        Self { group: Some(name.to_owned()), ..Self::default() }
    }

    pub fn fault(&mut self, check: &'static str, subject: impl Display, trouble: Trouble) {
        self.add(Level::Fault, check, subject.to_string(), trouble);
    }

    pub fn warn(&mut self, check: &'static str, subject: impl Display, trouble: Trouble) {
        self.add(Level::Warning, check, subject.to_string(), trouble);
    }

    pub fn answer(&mut self, question: &'static str, answer: impl Into<String>) {
        self.answers.push(Answer { group: self.group.clone(), question, answer: answer.into() });
    }

    /// Servers with the same trouble share a finding.
    fn add(&mut self, level: Level, check: &'static str, subject: String, trouble: Trouble) {
        let subjects = Vec::from_iter((!subject.is_empty()).then_some(subject));
        let is_same = |other: &&mut Finding| other.level == level && other.trouble == trouble;
        match self.findings.iter_mut().find(is_same) {
            Some(same) => same.subjects.extend(subjects),
            None => {
                let place = self.findings.partition_point(|other| other.level <= level);
                let finding =
                    Finding { group: self.group.clone(), level, check, subjects, trouble };
                self.findings.insert(place, finding);
            }
        }
    }

    fn lines(&self) -> Vec<String> {
        let findings = self.findings.iter().map(|Finding { level, subjects, trouble, .. }| {
            let label = if *level == Level::Fault { "FAULT" } else { "warning" };
            let colon = if subjects.is_empty() { "" } else { ": " };
            (label, format!("{}{colon}{trouble}", subjects.join(", ")))
        });
        let answers = self.answers.iter().map(|answer| (answer.question, answer.answer.clone()));
        let lines: Vec<String> =
            findings.chain(answers).map(|(label, text)| format!("  {label:9}  {text}")).collect();
        if lines.is_empty() {
            return lines;
        }
        let title = self.group.clone().unwrap_or_else(|| "the file".to_owned());
        [vec![title], lines, vec![String::new()]].concat()
    }
}

pub struct Report(Vec<Section>);

impl Report {
    pub fn new(sections: impl IntoIterator<Item = Section>) -> Self {
        Self(sections.into_iter().collect())
    }

    pub fn has_faults(&self) -> bool {
        self.count(Level::Fault) > 0
    }

    pub fn to_text(&self) -> String {
        let faults = counted(self.count(Level::Fault), "fault");
        let total = format!("{faults}, {}", counted(self.count(Level::Warning), "warning"));
        let lines = self.0.iter().flat_map(Section::lines).chain([total]);
        lines.map(|line| printable(&line) + "\n").collect()
    }

    pub fn to_json(&self) -> String {
        let answers: Vec<&Answer> = self.0.iter().flat_map(|section| &section.answers).collect();
        let json = serde_json::json!({
            "faults": self.count(Level::Fault),
            "warnings": self.count(Level::Warning),
            "findings": self.findings().collect::<Vec<_>>(),
            "answers": answers,
        });
        format!("{json:#}\n")
    }

    fn findings(&self) -> impl Iterator<Item = &Finding> {
        self.0.iter().flat_map(|section| &section.findings)
    }

    fn count(&self, level: Level) -> usize {
        self.findings().filter(|finding| finding.level == level).count()
    }
}

/// `1 replica`, or `2 replicas`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
