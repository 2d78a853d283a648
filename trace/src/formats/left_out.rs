//! Warns of the columns that were not read, if reading them could change the answer.

use std::collections::{HashMap, HashSet};

use pagewarden_text::{Message, message};

use super::columns::Chooser;
use super::sizes::ONE_PAGE;
use crate::number::{after_0x, hexadecimal, whole};
use crate::parse::Parse;
use crate::textual::cells::Row;
use crate::textual::header::{Place, Qualifier, key, place, qualifier, role};
use crate::textual::operation;
use crate::textual::pages::looks_numeric;
use crate::textual::sample::most;

/// A table with more columns than this is not looked at beyond them.
const MAX_COLUMNS: usize = 64;

/// A column that changes nothing for as long as it holds one value.
struct Suspect {
    column: usize,
    harmless: Vec<u8>,
    warning: Message,
}

#[derive(Default)]
pub(super) struct LeftOut {
    suspects: Vec<Suspect>,
    warnings: Vec<Message>,
}

impl LeftOut {
    pub(super) fn find(chooser: &Chooser, page: usize, used: &[usize], parse: &Parse) -> Self {
        let mut left_out = Self::default();
        for column in (0..chooser.width().min(MAX_COLUMNS)).filter(|at| !used.contains(at)) {
            let Some(first) = chooser.table.column(column).next() else {
                continue;
            };
            let name = chooser.name(column);
            let looks = match qualifier(name) {
                Some(Qualifier::Tally) if key(name) == "n" && chooser.is_serial(column) => None,
                Some(named) => Some(named),
                None if role(name).is_some() => None,
                None if is_data_beside_code(chooser, column, page) => {
                    left_out.warnings.push(message!(
                        format!(
                            "column {} may hold the addresses of code; ",
                            chooser.title(page)
                        ),
                        "if those of data are wanted, pass {column}",
                        format!(" {}", column + 1)
                    ));
                    None
                }
                None if name.is_empty() => by_values(chooser, column, page, parse),
                None => None,
            };
            let Some(looks) = looks else { continue };
            let given = parse.extents;
            let is_key = place(chooser.name(page)) == Place::Key || chooser.has_names(page);
            let (harmless, what, setting, set) = match looks {
                Qualifier::Length(_) | Qualifier::Size if is_key => {
                    let title = chooser.title(column);
                    let warning =
                        format!("the object sizes in column {title} were ignored: {ONE_PAGE}");
                    if given.length_column.is_none() {
                        left_out.watch(column, first, warning.into());
                    }
                    continue;
                }
                Qualifier::Length(_) => (
                    "1",
                    "a request's length",
                    "{length_column}",
                    given.length_column,
                ),
                Qualifier::Size => (
                    first,
                    "a request's length",
                    "{length_column}",
                    given.length_column,
                ),
                Qualifier::Repeats | Qualifier::Count | Qualifier::Tally => {
                    ("1", "a repeat count", "{count_column}", given.count_column)
                }
                Qualifier::Device | Qualifier::Process | Qualifier::Host | Qualifier::Owner => (
                    first,
                    "a device or a process with pages of its own",
                    "{unit_column}",
                    given.unit_column,
                ),
            };
            if set.is_some() {
                continue;
            }
            let (title, position) = (chooser.title(column), column + 1);
            let mut warning = message!(
                format!("column {title} was left out; if it is {what}, pass "),
                setting,
                format!(" {position}")
            );
            match looks {
                Qualifier::Length(_) if place(chooser.name(page)) == Place::Block => {
                    warning = warning + " and {sector_size}";
                }
                Qualifier::Count if given.length_column.is_none() => {
                    warning = warning + ", if a length, {length_column}" + format!(" {position}");
                }
                _ => {}
            }
            left_out.watch(
                column,
                harmless,
                warning + ", and if not, " + setting + " none",
            );
        }
        left_out
    }

    fn watch(&mut self, column: usize, harmless: &str, warning: Message) {
        let harmless = harmless.into();
        self.suspects.push(Suspect {
            column,
            harmless,
            warning,
        });
    }

    #[inline]
    pub(super) fn see(&mut self, row: &Row) {
        let differs = |suspect: &Suspect| {
            let cell = row.get(suspect.column);
            cell != suspect.harmless && !cell.is_empty()
        };
        while let Some(at) = self.suspects.iter().position(differs) {
            self.warnings.push(self.suspects.remove(at).warning);
        }
    }

    pub(super) fn finish(self, parse: &mut Parse) {
        parse.warnings.extend(self.warnings);
    }
}

/// What a column without a name looks like.
fn by_values(chooser: &Chooser, column: usize, page: usize, parse: &Parse) -> Option<Qualifier> {
    /// More values than this, in order, are times.
    const FEW: usize = 8;
    /// No process id is larger.
    const MAX_ID: u64 = 1 << 22;
    let cells = chooser.table.column(column);
    let (rows, numbers) = (
        cells.clone().count(),
        chooser.numbers(column).collect::<Vec<_>>(),
    );
    let distinct = cells.clone().collect::<HashSet<_>>().len();
    let largest = numbers.iter().copied().max().unwrap_or(0);
    if numbers.len() < rows {
        let is_other = |cell: &str| {
            operation::of_cell(cell.as_bytes()).is_some()
                || looks_numeric(cell) && cell.contains('.')
        };
        if most(cells, is_other) {
            return None;
        }
    } else if numbers.is_sorted()
        && (distinct > FEW || distinct == rows && rows > 1 || largest > MAX_ID)
    {
        return None;
    } else if are_lengths(&numbers) {
        let one_page = distinct == 1 && parse.page_size.is_none_or(|size| largest <= size);
        return Some(if one_page {
            Qualifier::Size
        } else {
            Qualifier::Length(Default::default())
        });
    } else if !numbers.contains(&0) && distinct > 1 && most(&numbers, |&number| number == 1) {
        // Two units may be numbered 1 and 2.
        if distinct > 2 || largest > 2 || parse.extents.unit_column.is_some() {
            return Some(Qualifier::Tally);
        }
    }
    let mut value_of = HashMap::new();
    let mut pairs = chooser
        .table
        .rows
        .iter()
        .filter_map(|row| row.get(page).zip(row.get(column)));
    let splits_a_page = pairs.any(|(page, value)| *value_of.entry(page).or_insert(value) != value);
    let few = distinct <= FEW.max(rows / 2) && distinct < rows;
    (few && (splits_a_page || !chooser.has_names(page))).then_some(Qualifier::Owner)
}

/// Whether the numbers look like the lengths of a disk's requests, in bytes or in sectors.
pub(super) fn are_lengths(numbers: &[u64]) -> bool {
    let all_within = |most: u64| numbers.iter().all(|&number| number <= most);
    let mostly_times = |unit: u64| most(numbers, |&number| number > 0 && number % unit == 0);
    mostly_times(512) && all_within(1 << 30) || mostly_times(8) && all_within(1 << 16)
}

/// Whether both columns hold addresses, and the chosen one moves in the smaller steps.
fn is_data_beside_code(chooser: &Chooser, column: usize, page: usize) -> bool {
    let median_step = |column: usize| {
        let cells = chooser.table.column(column).map(str::as_bytes);
        let is_address =
            |cell: &[u8]| cell.len() >= 6 && (after_0x(cell).is_some() || whole(cell).is_none());
        let addresses: Vec<u64> = cells.clone().filter_map(hexadecimal).collect();
        let mut steps: Vec<u64> = addresses
            .windows(2)
            .map(|pair| pair[0].abs_diff(pair[1]))
            .collect();
        steps.sort_unstable();
        steps
            .get(steps.len() / 2)
            .copied()
            .filter(|_| most(cells, is_address))
    };
    let steps = median_step(page).zip(median_step(column));
    let name = key(chooser.name(column));
    let is_rival = name.ends_with("addr") || name.ends_with("address");
    (is_rival || role(chooser.name(page)).is_none())
        && steps.is_some_and(|(chosen, other)| chosen < other)
}
