//! Results as text for a terminal of 80 columns, or for a pipe.

mod grid;
mod histogram;

use pagewarden_results::{Remark, Results, Sizing, only_lacks_traces, printable, without_secrets};

use crate::study::{Study, for_people};
use crate::summary::{self, Room};
use crate::text::{clipped, wrapped};
use crate::{finding, sizing};

const WIDTH: usize = 80;
const ROOM: Room = Room {
    lines: 128,
    sizes: 25,
    processes: 16,
    parts: 8,
};
/// The most warnings, and the most notes, that are shown.
const MOST_REMARKS: usize = 40;

/// How much is shown of a live run, a sizing or several traces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    /// The finding, and one table or the totals.
    Main,
    /// Every table and proviso.
    All,
}

#[derive(Clone, Copy)]
enum Tone {
    Plain,
    Strong,
    Faint,
    Warning,
    Failure,
}

/// Text that grows line by line.
struct Screen {
    text: String,
    colour: bool,
}

impl Screen {
    fn line(&mut self, tone: Tone, line: &str) {
        let code = match tone {
            Tone::Plain => None,
            Tone::Strong => Some("1"),
            Tone::Faint => Some("2"),
            Tone::Warning => Some("33"),
            Tone::Failure => Some("1;31"),
        };
        let line = line.trim_end();
        match code.filter(|_| self.colour) {
            Some(code) => self.text += &format!("\x1b[{code}m{line}\x1b[0m\n"),
            None => self.text += &format!("{line}\n"),
        }
    }

    fn paragraph(&mut self, tone: Tone, text: &str) {
        for line in wrapped(text, WIDTH) {
            self.line(tone, line);
        }
    }

    /// A message under a label. Its own line breaks are kept, and later lines are indented so
    /// that none can pass for a line of ours.
    fn remark(&mut self, tone: Tone, label: &str, message: &str) {
        let mut indent = "";
        for part in format!("{label}: {message}").lines() {
            for line in wrapped(printable(part).trim_start(), WIDTH - 2) {
                self.line(tone, &format!("{indent}{line}"));
                indent = "  ";
            }
        }
    }

    fn remarks(&mut self, tone: Tone, label: &str, messages: &[Remark]) {
        for message in messages.iter().take(MOST_REMARKS) {
            self.remark(tone, label, &message.to_string());
        }
        if let Some(more @ 1..) = messages.len().checked_sub(MOST_REMARKS) {
            self.remark(tone, label, &format!("and {more} more, which --json gives"));
        }
    }

    fn gap(&mut self) {
        if !self.text.is_empty() && !self.text.ends_with("\n\n") {
            self.text.push('\n');
        }
    }

    fn heading(&mut self, study: &Study, results: &Results) {
        self.gap();
        let mark = if !only_lacks_traces(results) {
            "INCOMPLETE: "
        } else {
            ""
        };
        let source = clipped(&study.first().source, 2 * WIDTH);
        self.paragraph(Tone::Strong, &format!("{mark}{source}"));
        self.paragraph(Tone::Faint, &summary::facts(study));
    }

    fn finding(&mut self, text: &str) {
        self.gap();
        self.paragraph(Tone::Strong, text);
    }

    fn study(&mut self, study: &Study, results: &Results, detail: Detail) {
        let is_live = study.first().live.is_some();
        let finding = finding::is_whole(results).then(|| finding::of(study, ""));
        finding
            .iter()
            .filter(|_| is_live)
            .for_each(|text| self.finding(text));
        self.heading(study, results);
        match detail {
            Detail::Main if is_live => {
                self.grid(&summary::main_grid(study, ROOM));
                (summary::program_grids(study, ROOM).iter()).for_each(|grid| self.grid(grid));
            }
            _ => summary::grids(study, ROOM)
                .iter()
                .for_each(|grid| self.grid(grid)),
        }
        self.histograms(&summary::timings(study), study.rows().count() > 1);
        finding
            .iter()
            .filter(|_| !is_live)
            .for_each(|text| self.finding(text));
    }

    fn sizing(&mut self, sizing: &Sizing, studies: &[Study], results: &Results, detail: Detail) {
        self.finding(&finding::overall(results, studies));
        for study in studies {
            self.heading(study, results);
            self.grid(&sizing::grid(sizing, study, ROOM));
            self.paragraph(Tone::Faint, &sizing::terms(sizing));
            if detail == Detail::All {
                summary::grids(study, ROOM)
                    .iter()
                    .for_each(|grid| self.grid(grid));
            }
        }
    }

    /// Shows the totals of several traces, and tells whether there are any.
    fn totals(&mut self, results: &Results) -> bool {
        let Some(heading) = summary::totals::heading(results) else {
            return false;
        };
        let mark = results.failure.as_ref().map_or("", |_| "INCOMPLETE: ");
        self.paragraph(Tone::Strong, &format!("{mark}{heading}"));
        summary::totals::grids(results, ROOM)
            .iter()
            .for_each(|grid| self.grid(grid));
        true
    }

    /// What the reader must not miss, last, where the eye falls.
    fn alerts(&mut self, results: &Results) {
        self.remarks(Tone::Warning, "warning", &results.warnings);
        if let Some(failure) = &results.failure {
            self.remark(Tone::Failure, "INCOMPLETE", failure);
        }
    }
}

/// The table for people, at most 80 columns wide. It has escape codes only if `colour`.
pub fn table(results: &Results, detail: Detail, colour: bool) -> String {
    let results = for_people(results);
    let studies = Study::all(&results);
    let mut screen = Screen {
        text: String::new(),
        colour,
    };
    let sizing = sizing::of(&results, &studies);
    if let Some(sizing) = sizing {
        screen.sizing(sizing, &studies, &results, detail);
    } else {
        let is_summed = screen.totals(&results);
        if is_summed && detail == Detail::Main {
            screen.paragraph(Tone::Faint, "--details adds each trace's own tables.");
        } else {
            studies
                .iter()
                .for_each(|study| screen.study(study, &results, detail));
        }
        if studies.len() != 1 || !finding::is_whole(&results) {
            screen.finding(&finding::overall(&results, &studies));
        }
    }
    (summary::parts::grids(&results, ROOM).iter()).for_each(|grid| screen.grid(grid));
    screen.gap();
    // The terms of a sizing say what its notes would.
    if sizing.is_none() || detail == Detail::All {
        screen.remarks(Tone::Faint, "note", &results.notes);
    }
    screen.alerts(&results);
    screen.text.trim_end().to_owned() + "\n"
}

/// Only the warnings and the failure, for when another output takes the table's place.
pub fn alerts(results: &Results, colour: bool) -> String {
    let mut screen = Screen {
        text: String::new(),
        colour,
    };
    screen.alerts(&without_secrets(results));
    screen.text
}
