//! Fits a grid into the terminal without losing a figure.

use super::{Screen, Tone, WIDTH};
use crate::summary::{Column, Grid, Role};
use crate::text::{abridged, clipped, width, wrapped};

const GAP: usize = 2;
/// A longer name gets a line to itself, and a longer title is folded.
const LONGEST: usize = 20;

/// A column with its title folded and its width settled.
struct Fitted<'a> {
    column: &'a Column,
    title: Vec<&'a str>,
    width: usize,
}

impl<'a> Fitted<'a> {
    fn new(column: &'a Column) -> Self {
        let title: Vec<&str> = column
            .title
            .lines()
            .flat_map(|line| wrapped(line, LONGEST))
            .collect();
        let cells = column.cells.iter().map(|cell| width(cell));
        let cells = cells.filter_map(|cell| match column.role {
            Role::Name => (cell <= LONGEST).then_some(cell),
            Role::Remark => Some(cell.min(LONGEST)),
            Role::Index | Role::Figure => Some(cell.min(WIDTH / 2)),
        });
        let width = title
            .iter()
            .map(|line| width(line))
            .chain(cells)
            .max()
            .unwrap_or(0);
        Self {
            column,
            title,
            width,
        }
    }
}

/// Splits the columns into blocks that fit, each beginning with the keys.
fn blocks<'a, 'b>(columns: &'b [Fitted<'a>]) -> Vec<Vec<&'b Fitted<'a>>> {
    let (keys, figures): (Vec<_>, Vec<_>) =
        columns.iter().partition(|fitted| fitted.column.is_key());
    let mut blocks = vec![keys.clone()];
    for figure in figures {
        let last = blocks.len() - 1;
        let used: usize = blocks[last].iter().map(|fitted| fitted.width + GAP).sum();
        if used + figure.width > WIDTH && blocks[last].len() > keys.len() {
            blocks.push([&keys[..], &[figure]].concat());
        } else {
            blocks[last].push(figure);
        }
    }
    blocks
}

impl Screen {
    pub(super) fn grid(&mut self, grid: &Grid) {
        self.gap();
        if let Some(caption) = &grid.caption {
            self.paragraph(Tone::Plain, caption);
        }
        let columns: Vec<Fitted> = grid.columns.iter().map(Fitted::new).collect();
        for (at, block) in blocks(&columns).iter().enumerate() {
            if at > 0 {
                self.gap();
            }
            let height = block
                .iter()
                .map(|fitted| fitted.title.len())
                .max()
                .unwrap_or(0);
            for from_bottom in (0..height).rev() {
                self.cells(Tone::Faint, block, |fitted| {
                    fitted
                        .title
                        .iter()
                        .rev()
                        .nth(from_bottom)
                        .copied()
                        .unwrap_or("")
                });
            }
            for line in 0..grid.lines() {
                let tone = if grid.best.contains(&line) {
                    Tone::Strong
                } else {
                    Tone::Plain
                };
                self.cells(tone, block, |fitted| &fitted.column.cells[line]);
            }
        }
        for footnote in &grid.footnotes {
            self.paragraph(Tone::Faint, footnote);
        }
    }

    fn cells<'a>(
        &mut self,
        tone: Tone,
        block: &[&Fitted<'a>],
        cell: impl Fn(&Fitted<'a>) -> &'a str,
    ) {
        let mut line = String::new();
        for fitted in block {
            let text = cell(fitted);
            let padding = " ".repeat(fitted.width.saturating_sub(width(text)));
            match fitted.column.role {
                Role::Name if width(text) > fitted.width => {
                    let indent = " ".repeat(width(&line) + fitted.width);
                    self.line(tone, &clipped(&(line + text), WIDTH));
                    line = indent;
                }
                Role::Name => line += &format!("{text}{padding}"),
                Role::Remark => line += &abridged(text, WIDTH.saturating_sub(width(&line))),
                Role::Index | Role::Figure => line += &format!("{padding}{text}"),
            }
            line += &" ".repeat(GAP);
        }
        self.line(tone, &clipped(line.trim_end(), WIDTH));
    }
}
