//! What a report on a program must own up to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use pagewarden_text::program_of;

use crate::lock;

/// A longer list is cut short.
const MOST_LISTED: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Finding {
    Unpaged,
    Released,
    Refrained,
    Unprivileged,
    Escaped,
    Kept,
    SharedUnseen,
    Looked,
    Killed,
    Copied,
}

/// One warning per kind and program, however many processes it came from.
#[derive(Default)]
pub struct Findings(Mutex<BTreeMap<(Finding, String), Warning>>);

/// The latest text, and the command lines that it came from.
type Warning = (String, BTreeSet<String>);

impl Findings {
    /// Notes a finding about a command line, in place of an earlier one of its kind and program.
    pub fn note(&self, finding: Finding, subject: &str, text: String) {
        let mut all = lock(&self.0);
        let own = all
            .entry((finding, program_of(subject).to_owned()))
            .or_default();
        own.0 = text;
        if own.1.len() < 2 {
            own.1.insert(subject.to_owned());
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let all: Vec<_> = lock(&self.0).clone().into_iter().collect();
        let mut warnings = Vec::new();
        for kind in all.chunk_by(|a, b| a.0.0 == b.0.0) {
            let listed = kind.iter().take(MOST_LISTED);
            warnings.extend(listed.map(|((_, program), (text, subjects))| {
                match subjects.first().filter(|_| subjects.len() == 1) {
                    Some(only) => format!("{only}: {text}"),
                    None => format!("{program}, in several processes: {text}"),
                }
            }));
            if kind.len() > MOST_LISTED {
                warnings.push(format!(
                    "and the like for {} more programs",
                    kind.len() - MOST_LISTED
                ));
            }
        }
        warnings
    }
}
