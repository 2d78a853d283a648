//! Chooses a table's columns of pages, operations and costs, and those of [`Extent`].

use pagewarden_text::{Message, message};

use super::classroom::joined;
use super::extent::Extent;
use super::left_out::LeftOut;
use crate::ReadError;
use crate::error::{Result, quoted};
use crate::number::{after_0x, hexadecimal, whole_grouped};
use crate::parse::Parse;
use crate::textual::cells::SPACES;
use crate::textual::header::{PAGE_NAME, Place, Qualifier, Role, key, place, qualifier, role};
use crate::textual::operation;
use crate::textual::pages::{Pages, looks_numeric};
use crate::textual::sample::most;
use crate::textual::table::Table;

pub(super) const HEXADECIMAL_PAGES: &str = "its hexadecimal numbers were taken as page numbers; \
    if they are byte addresses, pass {page_size} 4096";

type ReadOperation = fn(&[u8]) -> Option<bool>;

pub(super) struct Columns {
    pub(super) page: usize,
    pub(super) pages: Pages,
    pub(super) operation: Option<(usize, ReadOperation)>,
    pub(super) cost: Option<usize>,
    pub(super) extent: Extent,
    pub(super) left_out: LeftOut,
}

impl Columns {
    pub(super) fn choose(table: &Table, parse: &mut Parse) -> Result<Self> {
        let labels = Labels::of(table);
        let chooser = Chooser {
            table,
            names: labels
                .as_ref()
                .map(|labels| &labels.names[..])
                .or(table.header.as_deref())
                .unwrap_or_default(),
            labels: labels.as_ref().map_or(&[], |labels| &labels.columns),
        };
        let operation = chooser.operation();
        let page = match parse.options.column {
            Some(wanted) => chooser.named("{column}", wanted)?,
            None => chooser.page(operation.map(|(column, _)| column), parse)?,
        };
        parse.column = Some(chooser.title(page));
        let cost = match parse.options.cost_column {
            Some(wanted) if wanted.eq_ignore_ascii_case("none") => None,
            Some(wanted) => Some(chooser.named("{cost_column}", wanted)?),
            None => chooser.cost(page)?,
        };
        let (pages, extent) = chooser.pages(page, parse)?;
        let operation = operation.filter(|&(column, _)| column != page);
        let unread = chooser
            .with_role(Role::Operation)
            .into_iter()
            .find(|&column| column != page);
        if let (None, Some(column)) = (operation, unread) {
            let title = chooser.title(column);
            parse.warn(format!(
                "column {title} was ignored, as it does not hold reads and writes"
            ));
        }
        for (what, column) in [
            ("operations", operation.map(|found| found.0)),
            ("costs", cost),
        ] {
            let detail =
                column.map(|column| format!("{what} from column {}", chooser.title(column)));
            parse.details.extend(detail);
        }
        if chooser.names.is_empty() && !table.rows.iter().flatten().any(|cell| looks_numeric(cell))
        {
            let line = table.first_line();
            parse.warn(message!(
                format!("line {line} was taken as a request"),
                "; if it is a header, give {column} a name from it"
            ));
        }
        let others = [Some(page), operation.map(|found| found.0), cost]
            .into_iter()
            .flatten();
        let used: Vec<_> = extent
            .columns()
            .chain(others)
            .chain(chooser.labels.iter().copied())
            .collect();
        Ok(Self {
            left_out: LeftOut::find(&chooser, page, &used, parse),
            extent,
            page,
            pages,
            operation,
            cost,
        })
    }
}

/// In rows such as `pid 7 page: 4`, a word that every row has names the value after it.
struct Labels<'a> {
    names: Vec<&'a str>,
    /// The columns of the words themselves.
    columns: Vec<usize>,
}

impl<'a> Labels<'a> {
    fn of(table: &Table<'a>) -> Option<Self> {
        let first = table.rows.first().filter(|_| table.rows.len() > 1)?;
        let is_constant = |&at: &usize| {
            !looks_numeric(first[at]) && table.column(at).all(|cell| cell == first[at])
        };
        let columns: Vec<_> = (0..first.len().min(64)).filter(is_constant).collect();
        let mut names = vec![""; first.len()];
        let mut label = "";
        for (at, cell) in first.iter().enumerate() {
            if !columns.contains(&at) {
                names[at] = std::mem::take(&mut label);
            } else if role(cell).is_some() || label.is_empty() || qualifier(cell).is_some() {
                label = cell;
            }
        }
        let is_label = |name: &&str| {
            role(name).is_some_and(|role| role <= Role::Offset) || name.ends_with(':')
        };
        // A title above such rows may have been taken for their header.
        let headed = table
            .header
            .iter()
            .flatten()
            .any(|name| role(name).is_some());
        let names: Vec<_> = names.iter().any(is_label).then(|| {
            names
                .iter()
                .map(|name| name.trim_end_matches(':'))
                .collect()
        })?;
        (!headed || table.separator == SPACES).then_some(Self { names, columns })
    }
}

pub(super) struct Chooser<'a> {
    pub(super) table: &'a Table<'a>,
    /// Empty without a header.
    names: &'a [&'a str],
    /// The columns that only name their neighbours.
    labels: &'a [usize],
}

impl Chooser<'_> {
    pub(super) fn width(&self) -> usize {
        self.table.width.max(self.names.len())
    }

    pub(super) fn name(&self, column: usize) -> &str {
        self.names.get(column).unwrap_or(&"")
    }

    pub(super) fn title(&self, column: usize) -> String {
        match self.name(column) {
            "" => (column + 1).to_string(),
            name => quoted(name.as_bytes()),
        }
    }

    /// The whole numbers of a column in the sample.
    pub(super) fn numbers(&self, column: usize) -> impl Iterator<Item = u64> {
        self.table
            .column(column)
            .filter_map(|cell| whole_grouped(cell.as_bytes(), self.table.has_comma_groups()))
    }

    /// Whether the column numbers the rows.
    pub(super) fn is_serial(&self, column: usize) -> bool {
        let numbers: Vec<_> = self.numbers(column).collect();
        numbers.len() > 4 && numbers.is_sorted_by(|one, next| one.checked_add(1) == Some(*next))
    }

    pub(super) fn has_names(&self, column: usize) -> bool {
        Pages::are_names(self.table.column(column))
    }

    fn with_role(&self, wanted: Role) -> Vec<usize> {
        let has_role = |&column: &usize| role(self.names[column]) == Some(wanted);
        (0..self.names.len()).filter(has_role).collect()
    }

    /// An error that goes on to list the columns.
    pub(super) fn refuse(&self, what: impl Into<Message>) -> ReadError {
        const LISTED: usize = 12;
        let listing = if self.names.is_empty() {
            format!(
                "it has no header, and its rows have {} columns",
                self.width()
            )
        } else {
            let titles: Vec<_> = (0..self.names.len().min(LISTED))
                .map(|at| self.title(at))
                .collect();
            let more = if self.names.len() > LISTED {
                ", ..."
            } else {
                ""
            };
            format!("its columns are {}{more}", titles.join(", "))
        };
        ReadError::new(what).remedy(listing).at(self.table.top_line)
    }

    /// The column that a setting names, by its header or else its position.
    pub(super) fn named(&self, setting: &'static str, wanted: &str) -> Result<usize> {
        let matching = |same: &dyn Fn(&str) -> bool| -> Vec<usize> {
            (0..self.names.len())
                .filter(|&at| same(self.names[at]))
                .collect()
        };
        let mut found = matching(&|name| name == wanted);
        if found.is_empty() && !key(wanted).is_empty() {
            found = matching(&|name| key(name) == key(wanted));
        }
        let given = message!(setting, " ", quoted(wanted.as_bytes()));
        match (&found[..], wanted.trim().parse::<usize>()) {
            ([column], _) => Ok(*column),
            ([], Ok(position)) if (1..=self.width()).contains(&position) => Ok(position - 1),
            ([], _) => Err(self
                .refuse(given + " is none of its columns")
                .remedy(format!(
                    "give a name, or a position from 1 to {}",
                    self.width()
                ))),
            _ => Err(self
                .refuse(given + " fits several columns")
                .remedy("give the position instead, counted from 1")),
        }
    }

    fn page(&self, operation: Option<usize>, parse: &Parse) -> Result<usize> {
        let by_role = [Role::Page, Role::Object, Role::Address].map(|role| self.with_role(role));
        // An offset alone may be one within a page.
        let has_length = self
            .names
            .iter()
            .any(|name| matches!(qualifier(name), Some(Qualifier::Length(_))));
        let sized = has_length
            || parse.extents.length_column.is_some()
            || parse.extents.sector_size.is_some();
        let offsets = sized.then(|| self.with_role(Role::Offset));
        let candidates = by_role
            .into_iter()
            .chain(offsets)
            .find(|found| !found.is_empty());
        let candidates = candidates.unwrap_or_else(|| {
            let in_use = |&column: &usize| self.table.column(column).next().is_some();
            let others = (0..self.width())
                .filter(|&column| Some(column) != operation && !self.labels.contains(&column));
            others.filter(in_use).collect()
        });
        match candidates[..] {
            [column] if role(self.name(column)) <= Some(Role::Offset) => Ok(column),
            _ => {
                let error = self
                    .refuse("no column is clearly the page".to_owned())
                    .remedy("choose it with {column}, by name or counted from 1");
                Err(match self.names {
                    [] => error.remedy("name any device, length or repeats with {unit_column}, {length_column} and {count_column}").remedy("if every value is a request, pass {format} text"),
                    _ => error,
                })
            }
        }
    }

    fn operation(&self) -> Option<(usize, ReadOperation)> {
        (0..self.width()).find_map(|column| {
            let read: ReadOperation = match role(self.name(column)) {
                Some(Role::Operation) => operation::of_cell,
                Some(Role::WriteFlag) => operation::of_flag,
                None if self.name(column).is_empty()
                    && (self.names.is_empty() || !self.labels.is_empty()) =>
                {
                    operation::of_access
                }
                _ => return None,
            };
            let known = most(self.table.column(column), |cell| {
                read(cell.as_bytes()).is_some()
            });
            known.then_some((column, read))
        })
    }

    fn cost(&self, page: usize) -> Result<Option<usize>> {
        let mut found = self.with_role(Role::Cost);
        found.retain(|&column| column != page);
        if found.len() > 1 {
            return Err(self
                .refuse("several columns could be the cost".to_owned())
                .remedy("choose one with {cost_column}, or pass {cost_column} none"));
        }
        Ok(found.pop())
    }

    /// How to read the page column.
    fn pages(&self, column: usize, parse: &mut Parse) -> Result<(Pages, Extent)> {
        let (name, cells) = (self.name(column), self.table.column(column));
        let says_bytes = role(name) == Some(Role::Address);
        let in_bytes =
            says_bytes || parse.options.page_size.is_some() && role(name) != Some(Role::Page);
        let prefixed = most(cells.clone(), |cell| after_0x(cell.as_bytes()).is_some());
        let is_hexadecimal = |cell: &str| hexadecimal(cell.as_bytes()).is_some();
        let bare_hex = in_bytes
            && !prefixed
            && most(cells.clone(), is_hexadecimal)
            && cells.clone().any(|cell| {
                let padded = cell.len() >= 8 && cell.starts_with('0');
                is_hexadecimal(cell) && (padded || !looks_numeric(cell))
            });
        let vouched = parse.options.names || name == PAGE_NAME;
        let named = vouched || !bare_hex && self.has_names(column);
        let extent = Extent::choose(self, column, named, parse)?;
        if named {
            let is_address = |cell: &str| (6..=12).contains(&cell.len()) && is_hexadecimal(cell);
            if !vouched && role(name).is_none() && cells.clone().all(is_address) {
                parse.warn("its hexadecimal numbers were taken as names; if they are byte addresses, pass {page_size} 4096, and if not, {names}");
            } else if !vouched
                && cells.clone().all(|cell| joined(cell.as_bytes()).is_some())
                && cells.clone().any(|cell| cell.contains(['w', 'W']))
            {
                parse.warn("R and W were taken as parts of the pages' names; if they are reads and writes, give them a column, and if not, pass {names}");
            }
            return Ok((Pages::names(parse, vouched), extent));
        }
        parse.builder.labels().hexadecimal = prefixed || bare_hex;
        if bare_hex {
            parse.details.push("hexadecimal".to_owned());
        }
        let scaled = extent.scale.is_some();
        let aligned = || {
            name.is_empty()
                && self.numbers(column).any(|it| it > 0)
                && self.numbers(column).all(|it| it % 512 == 0)
        };
        if !scaled && prefixed && role(name).is_none() {
            parse.warn(HEXADECIMAL_PAGES);
        } else if !scaled && place(name) == Place::Sector {
            parse.warn("its sectors were taken as page numbers; to put them into pages, pass {sector_size} 512");
        } else if !scaled && (key(name).ends_with("offset") || aligned()) {
            let warning = "its offsets were taken as page numbers; if they count bytes, pass {page_size} 4096";
            parse.warn(warning);
        }
        let pages = Pages::Numbers {
            hexadecimal: bare_hex,
            page_size: extent.divisor(),
            comma_groups: self.table.has_comma_groups(),
            letters: !scaled && extent.length.is_none() && Pages::has_letters(cells, parse),
        };
        Ok((pages, extent))
    }
}
