//! The state of one reading, which every format's parser fills in.

use pagewarden_page::PAGE_SIZE;
use pagewarden_text::Message;

use crate::error::quoted;
use crate::textual::sample::{Line, shape};
use crate::{Builder, Extents, Options};

pub(crate) struct Parse<'a> {
    pub(crate) options: &'a Options<'a>,
    pub(crate) extents: Extents<'a>,
    pub(crate) builder: Builder,
    pub(crate) column: Option<String>,
    /// Set once a parser has asked for it.
    pub(crate) page_size: Option<u64>,
    pub(crate) counts_sectors: bool,
    pub(crate) details: Vec<String>,
    pub(crate) warnings: Vec<Message>,
}

impl<'a> Parse<'a> {
    pub(crate) fn new(options: &'a Options<'a>, extents: Extents<'a>) -> Self {
        Self {
            options,
            extents,
            counts_sectors: false,
            builder: Builder::new(),
            column: None,
            page_size: None,
            details: Vec::new(),
            warnings: Vec::new(),
        }
    }

    pub(crate) fn warn(&mut self, warning: impl Into<Message>) {
        self.warnings.push(warning.into());
    }

    /// The page size, for a parser that turns bytes into pages.
    pub(crate) fn use_page_size(&mut self) -> u64 {
        let size = self.options.page_size.unwrap_or(PAGE_SIZE as u64);
        self.details
            .push(format!("byte addresses in pages of {size}"));
        *self.page_size.insert(size)
    }

    /// The page size, for a parser that turns sectors of this size into pages.
    pub(crate) fn use_sector_size(&mut self, sector: u64) -> u64 {
        let size = self.options.page_size.unwrap_or(PAGE_SIZE as u64);
        self.details
            .push(format!("sectors of {sector} bytes in pages of {size}"));
        self.counts_sectors = true;
        *self.page_size.insert(size)
    }

    /// Says which lines were passed over, so that none goes missing in silence.
    pub(crate) fn skip_titles(&mut self, titles: &[Line]) {
        match titles {
            [] => {}
            [title] => {
                let text = quoted(title.text.trim().as_bytes());
                self.details.push(format!("the title {text} skipped"));
            }
            [first, .., last] => {
                let (first, last) = (first.number, last.number);
                self.details
                    .push(format!("lines {first} to {last} skipped as titles"));
                let shapes: Vec<_> = titles.iter().map(|title| shape(&title.text)).collect();
                let alike = |at: usize| shapes[at + 1..].contains(&shapes[at]);
                let words = titles
                    .iter()
                    .filter(|title| !title.text.trim().contains([' ', ':', '=', ',', ';', '\t']));
                if (0..shapes.len()).any(alike) || words.count() > 1 {
                    self.warn(format!(
                        "lines {first} to {last} were skipped as titles, but are alike, as requests are; \
                         write every request in one way, and start titles with #"
                    ));
                }
            }
        }
    }

    /// Notes the lines of `all` that come before its end `body`, and returns where that starts.
    pub(crate) fn start_at(&mut self, all: &[Line], body: &[Line]) -> u64 {
        self.skip_titles(&all[..all.len() - body.len()]);
        body.first().map_or(1, |line| line.number)
    }
}
