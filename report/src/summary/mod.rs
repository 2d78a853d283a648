//! A study as grids of text with footnotes, for the terminal and the page to lay out.

mod live;
pub(crate) mod parts;
mod processes;
mod scores;
mod sweep;
pub(crate) mod totals;

use std::collections::HashSet;

use pagewarden_results::Row;

use crate::figures::Figures;
use crate::study::{Study, pooled_stores};
use crate::text::{
    ABSENT, abridged, clipped, count, count_range, counted, mean, ratio_range, to_a_tenth,
};

pub(crate) use live::{Timing, timings};

/// The widest that a policy's name gets.
pub(crate) const NAME_WIDTH: usize = 78;

/// How much a medium has room for.
#[derive(Clone, Copy)]
pub(crate) struct Room {
    /// Lines of a grid with a line per size and policy.
    pub lines: usize,
    /// Sizes in a grid with a column per policy.
    pub sizes: usize,
    /// Processes of a program.
    pub processes: usize,
    /// Programs, or functions.
    pub parts: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// Says which line this is, in words.
    Name,
    /// Says which line this is, with a number.
    Index,
    Figure,
    /// Words at the end of the line, which may be cut short.
    Remark,
    /// The same, but their start is what matters.
    Command,
}

pub(crate) struct Column {
    /// A line break in it is a good place to fold.
    pub title: String,
    pub role: Role,
    pub cells: Vec<String>,
}

impl Column {
    pub fn is_key(&self) -> bool {
        matches!(self.role, Role::Name | Role::Index)
    }
}

/// Columns of equal length, keys first. All its text is harmless.
#[derive(Default)]
pub(crate) struct Grid {
    pub caption: Option<String>,
    pub columns: Vec<Column>,
    /// The lines to stress.
    pub best: Vec<usize>,
    pub footnotes: Vec<String>,
}

impl Grid {
    /// Adds a column with a cell for each line, unless no line has one.
    pub fn column<T: Copy>(
        &mut self,
        title: &str,
        role: Role,
        lines: &[T],
        cell: impl Fn(T) -> Option<String>,
    ) {
        let cells: Vec<Option<String>> = lines.iter().copied().map(cell).collect();
        if cells.iter().any(Option::is_some) {
            let shown = |cell: Option<String>| cell.unwrap_or_else(|| ABSENT.to_owned());
            self.columns.push(Column {
                title: title.to_owned(),
                role,
                cells: cells.into_iter().map(shown).collect(),
            });
        }
    }

    pub fn figures<T: Copy>(
        &mut self,
        title: &str,
        lines: &[T],
        cell: impl Fn(T) -> Option<String>,
    ) {
        self.column(title, Role::Figure, lines, cell);
    }

    /// A grid with a line for each row, that names its policy, and its size if the study has many.
    fn of_rows(study: &Study, rows: &[&Row]) -> Self {
        let mut grid = Self::default();
        if study.sizes.len() > 1 {
            grid.column("k", Role::Index, rows, |row| Some(row.size()));
        }
        grid.column("policy", Role::Name, rows, |row| {
            Some(abridged(&row.policy, NAME_WIDTH))
        });
        grid
    }

    pub fn lines(&self) -> usize {
        self.columns.first().map_or(0, |column| column.cells.len())
    }
}

/// One of a row's means. Those of several trials all get a decimal, so that they line up.
fn mean_cell(row: &Row, value: f64) -> String {
    if row.trials > 1 {
        to_a_tenth(value)
    } else {
        mean(value)
    }
}

fn optimum_cell(row: &Row) -> Option<String> {
    row.optimum_range().map(count_range)
}

pub(crate) fn ratio_cell(row: &Row) -> Option<String> {
    let range = row.ratio_range()?;
    Some(ratio_range(
        range,
        if range[0] == range[1] { 3 } else { 2 },
        "–",
    ))
}

/// The grids of a study, the most important first.
pub(crate) fn grids(study: &Study, room: Room) -> Vec<Grid> {
    if sweep::suits(study) {
        return sweep::grids(study, room);
    }
    let rows = scores::shown_rows(study, room);
    let mut grids = vec![scores::grid(study, &rows)];
    // One live run is no sample worth a grid of its own.
    if study.sizes.len() == 1 && rows.iter().all(|row| row.live.is_some() && row.trials <= 1) {
        grids[0]
            .footnotes
            .extend(scores::expectations_in_brief(study));
    } else {
        grids.extend(scores::expectations(study, &rows));
    }
    grids.extend(live::grid(study, &rows));
    for program in study.programs.iter().take(room.sizes) {
        grids.extend(processes::programs(study, program, room));
        grids.push(processes::grid(study, program, room));
    }
    grids
}

/// The programs of a live run whose processes each had a k.
pub(crate) fn program_grids(study: &Study, room: Room) -> Vec<Grid> {
    let runs = study.programs.iter().take(room.sizes);
    runs.filter_map(|it| processes::programs(study, it, room))
        .collect()
}

/// The one grid of a live run, with only the provisos that its figures cannot stand without.
pub(crate) fn main_grid(study: &Study, room: Room) -> Grid {
    let mut grid = scores::grid(study, &scores::shown_rows(study, room));
    grid.footnotes = scores::provisos(study);
    let is_asked = |row: &Row| row.expected.as_ref().is_some_and(|it| it.tail.is_some());
    grid.footnotes
        .extend(scores::expectations_in_brief(study).filter(|_| study.rows().any(is_asked)));
    grid.footnotes.extend(live::provisos(study));
    grid
}

/// What all the rows of a study share, in a line.
pub(crate) fn facts(study: &Study) -> String {
    let first = study.first();
    let mut facts = Vec::new();
    // A process has a row for each program that it executes.
    let pids = |rows: &Vec<&Row>| {
        rows.iter()
            .map(|row| row.pid())
            .collect::<HashSet<_>>()
            .len()
    };
    let processes = study.programs.iter().map(pids).max();
    if study.sizes.len() == 1 {
        let each = match processes {
            Some(_) => " for each process",
            None if study.is_of_tree => " for all processes together",
            None => "",
        };
        facts.push(format!("k = {}{each}", first.size()));
    }
    facts.extend(processes.map(|processes| counted(processes, "process")));
    if first.live.is_none() {
        facts.push(counted(first.requests as usize, "request"));
    }
    if first.warmup > 0 {
        facts.push(format!("after a warm-up of {}", count(first.warmup)));
    }
    let pages = study
        .rows()
        .map(|row| row.distinct_pages)
        .max()
        .unwrap_or(0);
    facts.push(counted(pages as usize, "distinct page"));
    facts.extend(
        first
            .sample
            .map(|n| format!("estimated from one page in {}", count(n))),
    );
    let prefetchers = crate::prefetch::names(study.rows());
    facts.extend(prefetchers.map(|names| format!("prefetching by {names}")));
    facts.extend(study.coverage.as_ref().map(crate::coverage::fact));
    facts.extend(first.heavy_cost.map(|cost| match first.distinct_weights {
        Some(weights) => format!("{} weights, up to {}", count(weights), count(cost)),
        None => format!("heavy pages cost {}", count(cost)),
    }));
    for store in pooled_stores(study.live_rows().map(|(_, live)| live))
        .iter()
        .take(8)
    {
        let name = clipped(&store.name, 60);
        let mut fact = match store.pages.as_str() {
            pages @ ("light" | "heavy") => format!("{pages} store {name}"),
            _ => format!("store {name}"),
        };
        if let Some(ratio) = store.compression_ratio {
            fact += &format!(" (compressed {ratio:.1} to 1)");
        }
        facts.push(fact);
    }
    facts.join(", ")
}
