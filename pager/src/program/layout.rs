//! Which ranges of a process are paged, and what a fork does with them.

use std::ops::Range;

use pagewarden_page::PAGE_SIZE;
use pagewarden_trace::pwt::MappingKind;
use rangemap::{RangeMap, RangeSet};

use crate::places::{Around, Object};

/// Shared memory that a recording watches.
#[derive(Clone, PartialEq, Eq)]
pub struct Shared {
    pub object: Object,
    /// Whether it sends faults. Then it counts as paged, although no page is ever taken.
    pub is_registered: bool,
}

#[derive(Clone, Default)]
pub struct Layout {
    pub paged: RangeSet<usize>,
    pub shared: RangeMap<usize, Shared>,
    /// What `brk` has given, and the zero-filled data that the exec mapped.
    pub heap: RangeSet<usize>,
    pub statics: RangeSet<usize>,
    /// `MADV_DONTFORK`: a child does not have these.
    pub unforked: RangeSet<usize>,
    /// `MADV_WIPEONFORK`: a child has zeros here.
    pub wiped: RangeSet<usize>,
    /// Pages that stay mapped.
    pub kept: RangeSet<usize>,
    /// Other threads could touch these before they were registered, and so leave strays.
    pub contested: RangeSet<usize>,
    /// What leads from an address of moved memory back to its first one, by a wrapping sum.
    ways_back: RangeMap<usize, usize>,
    /// Whether the process has set up an io_uring, where pages are copied.
    pub has_ring: bool,
}

/// The whole pages that hold some bytes.
pub fn pages(start: usize, length: usize) -> Range<usize> {
    let end = start.saturating_add(length).saturating_add(PAGE_SIZE - 1);
    start & !(PAGE_SIZE - 1)..end & !(PAGE_SIZE - 1)
}

pub fn covers(set: &RangeSet<usize>, range: &Range<usize>) -> bool {
    set.get(&range.start)
        .is_some_and(|held| held.end >= range.end)
}

/// What a set has of a range.
pub fn parts(set: &RangeSet<usize>, range: &Range<usize>) -> Vec<Range<usize>> {
    let clip = |part: &Range<usize>| part.start.max(range.start)..part.end.min(range.end);
    let all = set.overlapping(range).map(clip);
    all.filter(|part| !part.is_empty()).collect()
}

impl Layout {
    fn sets(&mut self) -> [&mut RangeSet<usize>; 7] {
        [
            &mut self.paged,
            &mut self.heap,
            &mut self.statics,
            &mut self.unforked,
            &mut self.wiped,
            &mut self.contested,
            &mut self.kept,
        ]
    }

    pub fn remove(&mut self, range: Range<usize>) {
        if !range.is_empty() {
            (self.sets().into_iter()).for_each(|set| set.remove(range.clone()));
            self.ways_back.remove(range.clone());
            self.shared.remove(range);
        }
    }

    /// The shared memory that sends no faults.
    pub fn silent(&self) -> Vec<(Range<usize>, Shared)> {
        let silent = self.shared.iter().filter(|it| !it.1.is_registered);
        silent.map(|it| (it.0.clone(), it.1.clone())).collect()
    }

    /// The parts of a range that are paged or watched.
    pub fn known_parts(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        let silent = self.silent().into_iter().map(|it| it.0).collect();
        [parts(&self.paged, range), parts(&silent, range)].concat()
    }

    /// Follows an `mremap`. What is added at the end is like the page before it, but is not kept.
    pub fn remap(&mut self, from: Range<usize>, to: Range<usize>, leaves_source: bool) {
        if let Some(mut shared) = self.shared.get(&from.start).cloned() {
            // With no length, the call maps the same memory a second time.
            self.remove(if leaves_source { 0..0 } else { from.clone() });
            self.remove(to.clone());
            if shared.is_registered && !to.is_empty() {
                let base = &mut shared.object.base;
                *base = base.wrapping_add(to.start).wrapping_sub(from.start);
                self.paged.insert(to.clone());
                self.shared.insert(to, shared);
            }
            return;
        }
        if from.is_empty() || to.is_empty() {
            return self.remove(to);
        }
        self.shared.remove(to.clone());
        let moving = from.start..from.start + from.len().min(to.len());
        let added = to.start + moving.len()..to.end;
        let shift = |address| address - from.start + to.start;
        for set in self.sets() {
            let (moved, grows) = (parts(set, &moving), set.contains(&(moving.end - 1)));
            if !leaves_source {
                set.remove(from.clone());
            }
            set.remove(to.clone());
            set.extend(moved.iter().map(|part| shift(part.start)..shift(part.end)));
            set.extend(Some(added.clone()).filter(|it| grows && !it.is_empty()));
        }
        self.note_move(&from, &to);
        for emptied in [added, if leaves_source { from } else { 0..0 }] {
            self.empty(emptied);
        }
    }

    fn note_move(&mut self, from: &Range<usize>, to: &Range<usize>) {
        let moving = from.start..from.start + from.len().min(to.len());
        let moved = (self.ways_back.overlapping(&moving)).map(|(part, _)| part.start);
        let mut starts: Vec<_> = moved.map(|start| start.max(from.start)).collect();
        starts.extend(self.ways_back.gaps(&moving).map(|gap| gap.start));
        starts.sort_unstable();
        let firsts: Vec<_> = starts.iter().map(|&it| self.first_address(it)).collect();
        self.ways_back.remove(from.clone());
        // Each part reaches to the end until the next one is put in, so what was added has the last's.
        for (start, first) in starts.into_iter().zip(firsts) {
            let start = start - from.start + to.start;
            (self.ways_back).insert(start..to.end, first.wrapping_sub(start));
        }
    }

    /// Where a private page would be if its mapping had never moved.
    pub fn first_address(&self, address: usize) -> usize {
        address.wrapping_add(self.ways_back.get(&address).copied().unwrap_or(0))
    }

    /// The range's pages are dropped, and it stays mapped.
    pub fn empty(&mut self, range: Range<usize>) {
        if !range.is_empty() {
            self.kept.remove(range);
        }
    }

    /// All that lies between the shared memory on both sides of an address.
    pub fn private_around(&self, address: usize) -> Range<usize> {
        let around = (self.shared.gaps(&(0..usize::MAX))).find(|gap| gap.contains(&address));
        around.unwrap_or_default()
    }

    pub fn around(&self, address: usize) -> Around {
        if let Some((range, shared)) = self.shared.get_key_value(&address) {
            return Around {
                range: range.clone(),
                kind: MappingKind::Shared,
                object: Some(shared.object.clone()),
            };
        }
        let paged = self.paged.get(&address).cloned().unwrap_or_default();
        let private = self.private_around(address);
        let mut range = paged.start.max(private.start)..paged.end.min(private.end);
        for (set, kind) in [
            (&self.heap, MappingKind::Heap),
            (&self.statics, MappingKind::Static),
        ] {
            if let Some(part) = set.get(&address) {
                return Around::private(part.clone(), kind);
            }
            let gap = set.gaps(&range).find(|gap| gap.contains(&address));
            range = gap.unwrap_or_default();
        }
        Around::private(range, MappingKind::Anonymous)
    }

    /// Whether one call may take pages on both sides of a gap.
    pub fn may_span(&self, gap: &Range<usize>) -> bool {
        covers(&self.paged, gap) && !self.contested.overlaps(gap) && !self.shared.overlaps(gap)
    }

    /// Becomes a forked child's, and gives the ranges whose pages the child has not got.
    pub fn fork(&mut self) -> Vec<Range<usize>> {
        let (unforked, mut wiped) = (self.unforked.clone(), self.wiped.clone());
        // The child has the same shared memory, with no page of it mapped.
        wiped.extend(self.shared.iter().map(|it| it.0.clone()));
        unforked.iter().for_each(|range| self.remove(range.clone()));
        wiped.iter().for_each(|range| self.empty(range.clone()));
        unforked.into_iter().chain(wiped).collect()
    }
}
