//! Fits a grid into the terminal without losing a figure.

use super::{Screen, Tone, WIDTH};
use crate::columns::{Align, GAP, line};
use crate::summary::{Column, Grid, Role};
use crate::text::{abridged, clipped, width, wrapped};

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
            Role::Remark | Role::Command => Some(cell.min(LONGEST)),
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
        let mut cells: Vec<(String, Align, usize)> = Vec::new();
        let mut print = |cells: &[(String, Align, usize)]| {
            let cells = cells
                .iter()
                .map(|(text, align, width)| (&**text, *align, *width));
            self.line(tone, &clipped(&line(cells), WIDTH));
        };
        for fitted in block {
            let (text, role) = (cell(fitted), fitted.column.role);
            let used = cells
                .iter()
                .map(|(text, _, least)| width(text).max(*least) + GAP);
            let room = WIDTH.saturating_sub(used.sum());
            cells.push(match role {
                Role::Name => (text.to_owned(), Align::Left, fitted.width),
                Role::Remark => (abridged(text, room), Align::Left, 0),
                Role::Command => (clipped(text, room), Align::Left, 0),
                Role::Index | Role::Figure => (text.to_owned(), Align::Right, fitted.width),
            });
            if role == Role::Name && width(text) > fitted.width {
                print(&cells);
                cells.iter_mut().for_each(|(text, ..)| text.clear());
            }
        }
        print(&cells);
    }
}
