//! Where moved memory came from. A page keeps the lot that it drew at its first address, because
//! its neighbours were filled, or left absent, by theirs.

use super::changes::{Span, holds, overlap};
use super::list::List;

#[derive(Clone, Copy)]
#[repr(C)]
struct Moved {
    span: Span,
    /// Added to an address, with wrapping, it gives the first one.
    back: usize,
}

/// All zeros is its first state. What it has no room for goes by its present address.
#[repr(C)]
pub struct Moves(List<Moved, 512>);

impl Moves {
    /// What the page at an address goes by in the lottery.
    pub fn ticket(&self, address: usize) -> usize {
        let moved = self.0.iter().find(|it| holds(it.span, address));
        address.wrapping_add(moved.map_or(0, |it| it.back))
    }

    pub fn forget(&mut self, [start, end]: Span) {
        let overlaps = |it: &Moved| overlap(it.span, [start, end]);
        while let Some(at) = self.0.iter().position(overlaps) {
            let Moved { span, back } = self.0.remove(at);
            for span in [[span[0], start], [end, span[1]]] {
                if span[0] < span[1] {
                    self.0.push(Moved { span, back });
                }
            }
        }
    }

    /// The source and the target do not overlap.
    pub fn follow(&mut self, [start, end]: Span, to: usize) {
        let shift = |address| address - start + to;
        self.forget([to, shift(end)]);
        let mut from = start;
        while from < end {
            let edges = self.0.iter().flat_map(|it| it.span);
            let until = edges.filter(|&edge| edge > from).fold(end, usize::min);
            let back = self.ticket(from).wrapping_sub(shift(from));
            self.forget([from, until]);
            self.0.push(Moved {
                span: [shift(from), shift(until)],
                back,
            });
            from = until;
        }
    }
}
