//! The columns that make a row more than one request for one number: its unit, its length and
//! its repeat count.

use pagewarden_text::message;

use super::columns::Chooser;
use super::runs::pages_of;
use super::units::{Units, within};
use crate::ReadError;
use crate::error::{Result, quoted};
use crate::number::whole_grouped;
use crate::parse::Parse;
use crate::textual::cells::Row;
use crate::textual::header::{Measure, Place, Qualifier, place, qualifier};
use crate::textual::sample::most;

const SECTOR: u64 = 512;
const MAX_UNIT_NAME: usize = 4096;

/// The bytes in one of the page column, in one of the length column, and in a page.
#[derive(Clone, Copy)]
pub(super) struct Scale {
    start: u64,
    length: u64,
    page: u64,
}

#[derive(Default)]
pub(super) struct Extent {
    pub(super) units: Vec<usize>,
    pub(super) length: Option<usize>,
    pub(super) count: Option<usize>,
    /// `None` if the page column and the length count pages.
    pub(super) scale: Option<Scale>,
    comma_groups: bool,
}

fn is_none(wanted: &str) -> bool {
    wanted.eq_ignore_ascii_case("none")
}

impl Extent {
    /// `named` says that the pages are names, which have no neighbours.
    pub(super) fn choose(
        chooser: &Chooser,
        page: usize,
        named: bool,
        parse: &mut Parse,
    ) -> Result<Self> {
        let (given, place) = (parse.extents, place(chooser.name(page)));
        let with = |test: &dyn Fn(Qualifier) -> bool| -> Vec<usize> {
            let passes = |&at: &usize| at != page && qualifier(chooser.name(at)).is_some_and(test);
            (0..chooser.width()).filter(passes).collect()
        };
        let sole_number = |found: Vec<usize>| match found[..] {
            [at] if chooser.numbers(at).count() * 2 > chooser.table.column(at).count() => Some(at),
            _ => None,
        };

        let units = match given.unit_column {
            Some(wanted) if is_none(wanted) => Vec::new(),
            Some(wanted) => chooser
                .named("{unit_column}", wanted)
                .map(|at| vec![at])
                .or_else(|_| {
                    wanted
                        .split(',')
                        .map(|one| chooser.named("{unit_column}", one))
                        .collect()
                })?,
            None if place == Place::Key => Vec::new(),
            None if !with(&|it| it == Qualifier::Device).is_empty() => {
                with(&|it| matches!(it, Qualifier::Device | Qualifier::Host))
            }
            // Processes share a disk's blocks and a machine's frames.
            None if matches!(place, Place::Page | Place::Address) => {
                with(&|it| it == Qualifier::Process)
            }
            None => Vec::new(),
        };

        let sized = parse.options.page_size.is_some() || given.sector_size.is_some();
        let suits = |measure| match place {
            Place::Key => false,
            Place::Page | Place::Frame => measure == Measure::Pages,
            Place::Block => {
                matches!(measure, Measure::Sectors | Measure::Blocks)
                    || sized && measure != Measure::Pages
            }
            Place::Unknown => sized && measure != Measure::Pages,
            Place::Address | Place::Offset | Place::Sector => measure != Measure::Pages,
        };
        let in_bytes = given
            .length_column
            .and_then(|wanted| wanted.strip_suffix(":bytes"));
        let length = match in_bytes.or(given.length_column) {
            Some(wanted) if is_none(wanted) => None,
            Some(wanted) => Some(chooser.named("{length_column}", wanted)?),
            None if named => None,
            None => sole_number(with(
                &|it| matches!(it, Qualifier::Length(measure) if suits(measure)),
            )),
        };

        // Beside a place on a disk, a bare `count` is as likely a length.
        let on_disk = matches!(place, Place::Block | Place::Offset | Place::Sector);
        let count = match given.count_column {
            Some(wanted) if is_none(wanted) => None,
            Some(wanted) => Some(chooser.named("{count_column}", wanted)?),
            None => sole_number(with(&|it| {
                it == Qualifier::Repeats || it == Qualifier::Count && !on_disk
            }))
            .filter(|&at| Some(at) != length && !chooser.is_serial(at)),
        };

        let mut extent = Self {
            units,
            length,
            count,
            scale: None,
            comma_groups: chooser.table.has_comma_groups(),
        };
        let mut used: Vec<_> = extent.columns().chain([page]).collect();
        used.sort_unstable();
        if let Some(pair) = used.windows(2).find(|pair| pair[0] == pair[1]) {
            let what = format!("column {} was chosen twice", chooser.title(pair[0]));
            return Err(chooser
                .refuse(what)
                .remedy("give each setting a column of its own"));
        }
        if named && length.is_some() {
            return Err(
                chooser.refuse("{length_column} needs pages that are numbers, and these are names")
            );
        }
        if !named {
            extent.scale = extent.scale(chooser, page, in_bytes.is_some(), parse)?;
        }
        let units = extent.units.iter().map(|&at| ("units", at));
        for (what, at) in units
            .chain(length.map(|at| ("lengths", at)))
            .chain(count.map(|at| ("repeats", at)))
        {
            parse
                .details
                .push(format!("{what} from column {}", chooser.title(at)));
        }
        Ok(extent)
    }

    /// Decides what the page column and the length count.
    fn scale(
        &self,
        chooser: &Chooser,
        page: usize,
        in_bytes: bool,
        parse: &mut Parse,
    ) -> Result<Option<Scale>> {
        let (given, place) = (parse.extents, place(chooser.name(page)));
        let lengths = || self.length.iter().flat_map(|&at| chooser.numbers(at));
        let whole_sectors =
            lengths().any(|length| length > 0) && lengths().all(|length| length % SECTOR == 0);
        let measure = match self.length.and_then(|at| qualifier(chooser.name(at))) {
            _ if in_bytes => Measure::Bytes,
            Some(Qualifier::Length(measure)) => measure,
            _ => Measure::Unknown,
        };
        let like_bytes = measure == Measure::Bytes || measure == Measure::Unknown && whole_sectors;
        let unclear = |what: &'static str| {
            Err(chooser
                .refuse(what)
                .remedy("pass {sector_size} with the bytes in one, such as 512"))
        };
        let has_length = self.length.is_some();
        let start = match (place, given.sector_size) {
            (Place::Page | Place::Frame, None) if like_bytes => {
                return unclear("the lengths seem to count bytes, but the pages do not");
            }
            (_, Some(size)) => size,
            (Place::Page | Place::Frame, _) => return Ok(None),
            (Place::Sector, _) if has_length => SECTOR,
            (Place::Block | Place::Offset | Place::Unknown, _) if measure == Measure::Sectors => {
                SECTOR
            }
            (Place::Address, _) => 1,
            _ if parse.options.page_size.is_some() => 1,
            (Place::Block, _) if like_bytes => {
                return unclear(
                    "the lengths seem to count bytes, and the size of a block is not known",
                );
            }
            (Place::Offset, _) if has_length => {
                if !like_bytes && most(lengths(), |length| length < SECTOR) {
                    parse.warn("its offsets and lengths were taken as bytes; if they count sectors, pass {sector_size} 512");
                }
                1
            }
            _ if like_bytes => 1,
            _ => {
                if has_length && measure == Measure::Unknown {
                    parse.warn(message!(
                        "its lengths were taken as numbers of pages; ",
                        "if they count bytes, pass {page_size} 4096, and if sectors, {sector_size} 512"
                    ));
                }
                return Ok(None);
            }
        };
        let told_sectors = given.sector_size.is_some() && given.length_column.is_some();
        let page = match start {
            1 => parse.use_page_size(),
            _ => parse.use_sector_size(start),
        };
        let length = match measure {
            Measure::Bytes => 1,
            Measure::Pages => page,
            Measure::Sectors if start == 1 => SECTOR,
            Measure::Unknown if whole_sectors && !told_sectors => 1,
            _ => start,
        };
        if let Some(at) = self.length.filter(|_| start > 1) {
            if length == 1 {
                parse.details.push("lengths in bytes".to_owned());
            } else if like_bytes {
                parse.warn(message!(
                    "its lengths were taken as sectors; if they count bytes, pass {length_column}",
                    format!(" {}:bytes", at + 1)
                ));
            }
        }
        Ok(Some(Scale {
            start,
            length,
            page,
        }))
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = usize> {
        self.units
            .iter()
            .copied()
            .chain(self.length)
            .chain(self.count)
    }

    /// The page size, if a row's page follows from its number by a division alone.
    pub(super) fn divisor(&self) -> Option<u64> {
        self.scale
            .filter(|_| self.is_plain())
            .map(|scale| scale.page)
    }

    /// Whether each row is one request, for the page in its cell.
    pub(super) fn is_plain(&self) -> bool {
        self.columns().next().is_none() && self.scale.is_none_or(|scale| scale.start == 1)
    }

    pub(super) fn repeats(&self, row: &Row) -> Result<u64> {
        self.count
            .map_or(Ok(1), |at| self.number(row, at, "repeat count"))
    }

    /// Calls `visit` with each run of pages that a row stands for, whose page column holds `start`.
    pub(super) fn runs(
        &self,
        (row, start): (&Row, u64),
        units: &mut Units,
        parse: &mut Parse,
        mut visit: impl FnMut((u64, u64), &mut Parse) -> Result<()>,
    ) -> Result<()> {
        let length = self
            .length
            .map(|at| self.number(row, at, "length"))
            .transpose()?;
        let times = |count: u64, bytes: u64| u128::from(count) * u128::from(bytes);
        let run = match self.scale {
            Some(scale) => {
                let length = length.map_or(1, |length| times(length, scale.length));
                pages_of(times(start, scale.start), length, scale.page)?
            }
            None => (start, length.unwrap_or(1)),
        };
        let joined;
        let spelling = match self.units[..] {
            [] => return visit(run, parse),
            [at] => row.get(at),
            _ => {
                joined = self.unit_name(row)?;
                joined.as_bytes()
            }
        };
        let unit = units.index((spelling, 0), || self.unit_name(row), parse)?;
        if parse.builder.labels().name(start).is_none()
            && let Ok(run) = within(unit, run)
        {
            return visit(run, parse);
        }
        // Names, hashes and the kernel's addresses leave no bits for the unit, so they are spelt out.
        let unit = self.unit_name(row)?;
        super::runs::check(run)?;
        (0..run.1).try_for_each(|step| {
            let (labels, page) = (parse.builder.labels(), run.0 + step);
            let name = labels
                .name(page)
                .map_or_else(|| page.to_string(), str::to_owned);
            visit((labels.number_for(&format!("{unit}:{name}")), 1), parse)
        })
    }

    fn unit_name(&self, row: &Row) -> Result<String> {
        let part = |&at: &usize| {
            let cell = row.get(at);
            let name = String::from_utf8_lossy(cell);
            if name.is_empty() || name.len() > MAX_UNIT_NAME || name.contains(char::is_control) {
                let what = format!(
                    "{} in column {} is not a device or a process",
                    quoted(cell),
                    at + 1
                );
                return Err(ReadError::new(what).remedy("correct it, or pass {unit_column} none"));
            }
            // `8.0` and `8,0` may be a major and a minor number, so only plain digits are a number.
            Ok(name
                .parse::<u64>()
                .map_or_else(|_| name.to_string(), |number| number.to_string()))
        };
        Ok(self
            .units
            .iter()
            .map(part)
            .collect::<Result<Vec<_>>>()?
            .join(":"))
    }

    fn number(&self, row: &Row, at: usize, what: &str) -> Result<u64> {
        whole_grouped(row.get(at), self.comma_groups).ok_or_else(|| {
            let what = format!(
                "the {what} {} is not plainly a whole number",
                quoted(row.get(at))
            );
            ReadError::new(what).remedy(
                "correct it, or set {length_column} or {count_column} to another column or to none",
            )
        })
    }
}
