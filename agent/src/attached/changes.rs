//! Puts the kernel's events about an attached process's mappings into the order of their effects.
//!
//! A thread posts its event only after it has unlocked the mappings. So another thread may move
//! memory into the hole that it left, and be heard of first. Such a move is known by its target,
//! which we still take for occupied, and waits here for the event that vacates it.

use super::list::List;

/// The start and the end of a range.
pub type Span = [usize; 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Change {
    /// The contents are dropped.
    Remove(Span),
    Unmap(Span),
    Remap(Span, usize),
}

pub fn holds([start, end]: Span, address: usize) -> bool {
    start <= address && address < end
}

pub fn overlap(a: Span, b: Span) -> bool {
    a[0] < b[1] && b[0] < a[1]
}

/// All zeros is its first state.
#[repr(C)]
pub struct Changes {
    /// Memory that is certainly registered. What is left out only goes without this protection.
    watched: List<Span, 8192>,
    waiting: List<Change, 256>,
    /// The sources of moves. The kernel tells of each once more, as unmapped, when it may be in use
    /// again.
    echoes: List<Span, 4096>,
}

impl Changes {
    /// The range is registered.
    pub fn watch(&mut self, mut span: Span) {
        let touches = |span: Span, other: Span| span[0] <= other[1] && other[0] <= span[1];
        while let Some(at) = self.watched.iter().position(|&other| touches(span, other)) {
            let other = self.watched.remove(at);
            span = [span[0].min(other[0]), span[1].max(other[1])];
        }
        self.watched.push(span);
    }

    fn vacate(&mut self, span: Span) {
        while let Some(at) = self.watched.iter().position(|&other| overlap(span, other)) {
            let [start, end] = self.watched.remove(at);
            for rest in [[start, span[0]], [span[1], end]] {
                if rest[0] < rest[1] {
                    self.watched.push(rest);
                }
            }
        }
    }

    /// There must be room for it, as [`must_yield`](Self::must_yield) says.
    pub fn hear(&mut self, change: Change) {
        match change {
            Change::Unmap(span) if self.echoes.contains(&span) => {
                let at = self.echoes.iter().position(|&echo| echo == span);
                at.into_iter().for_each(|at| _ = self.echoes.remove(at));
                return;
            }
            Change::Remap(from, _) => _ = self.echoes.push(from),
            _ => {}
        }
        self.waiting.push(change);
    }

    /// Whether a change must be applied now, in order or not, to make room for the next.
    pub fn must_yield(&self) -> bool {
        self.waiting.is_full()
    }

    /// The changes that have been heard and not applied.
    pub fn waiting(&self) -> &[Change] {
        &self.waiting
    }

    pub fn is_settled(&self) -> bool {
        self.waiting.is_empty() && self.echoes.is_empty()
    }

    /// The next change to apply. If `is_quiet`, the kernel has no event left to post.
    pub fn next(&mut self, is_quiet: bool) -> Option<Change> {
        let is_due = |change: &Change| match *change {
            Change::Remap([start, end], to) => {
                !(self.watched.iter()).any(|&other| overlap([to, to + end - start], other))
            }
            _ => true,
        };
        let first = (!self.waiting.is_empty() && (is_quiet || self.must_yield())).then_some(0);
        let at = self.waiting.iter().position(is_due).or(first);
        if is_quiet {
            self.echoes.clear();
        }
        let change = self.waiting.remove(at?);
        match change {
            Change::Remove(_) => {}
            Change::Unmap(span) => self.vacate(span),
            Change::Remap([start, end], to) => {
                self.vacate([start, end]);
                self.watch([to, to + end - start]);
            }
        }
        Some(change)
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::vec::Vec;

    use super::Change::{Remap, Unmap};
    use super::*;

    const X: Span = [100, 110];
    const Y: Span = [200, 210];
    const Z: Span = [300, 310];

    fn applied(watched: &[Span], heard: &[Change]) -> Vec<Change> {
        // SAFETY: all zeros is its first state.
        let (mut changes, mut order): (Changes, _) = (unsafe { core::mem::zeroed() }, Vec::new());
        watched.iter().for_each(|&span| changes.watch(span));
        for &change in heard {
            changes.hear(change);
            order.extend(core::iter::from_fn(|| changes.next(false)));
        }
        order.extend(core::iter::from_fn(|| changes.next(true)));
        assert!(changes.is_settled());
        order
    }

    #[test]
    fn a_move_waits_for_the_event_that_vacates_its_target() {
        let heard = [Remap(Z, X[0]), Unmap(Z), Unmap(X)];
        assert_eq!(applied(&[X, Z], &heard), [Unmap(X), Remap(Z, X[0])]);
        let heard = [Remap(Z, X[0]), Remap(X, Y[0]), Unmap(Z), Unmap(X)];
        assert_eq!(applied(&[X, Z], &heard), [Remap(X, Y[0]), Remap(Z, X[0])]);
    }

    #[test]
    fn the_echo_of_a_move_spares_what_has_moved_in_since() {
        let heard = [Remap(X, Y[0]), Remap(Z, X[0]), Unmap(X), Unmap(Z)];
        assert_eq!(applied(&[X, Z], &heard), [Remap(X, Y[0]), Remap(Z, X[0])]);
    }

    #[test]
    fn one_thread_is_heard_in_its_own_order() {
        let heard = [Remap(Z, X[0]), Unmap(Z), Unmap(X)];
        assert_eq!(applied(&[Z], &heard), [Remap(Z, X[0]), Unmap(X)]);
    }
}
