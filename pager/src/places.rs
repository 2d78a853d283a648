//! Turns addresses into the mappings and offsets of a trace.
//!
//! A mapping is declared when its first page is placed. It is the paged memory around that page
//! which no earlier mapping has, and the heap's grows with the heap. It ends when the last of it is
//! unmapped.

use std::collections::HashMap;
use std::ops::Range;

use pagewarden_page::PAGE_SIZE;
use pagewarden_trace::pwt::{Entry, Mapping, MappingKind};
use rangemap::RangeMap;

/// The paged memory of one kind that holds a page.
pub type Around = (Range<usize>, MappingKind);

/// A page's mapping, and its index there.
#[derive(Clone, Copy)]
pub struct Site {
    pub mapping: u32,
    pub offset: u64,
}

#[derive(Default)]
pub struct Places {
    /// The id and the start of the mapping at each address.
    declared: RangeMap<usize, (u32, usize)>,
    /// How many bytes of each mapping are still mapped, and all that it was declared with.
    left: HashMap<u32, (usize, Around)>,
    last_id: u32,
}

fn declaration(id: u32, (range, kind): &Around) -> Entry {
    Entry::Mapping(Mapping {
        id,
        space: 0,
        start: range.start as u64,
        length: range.len() as u64,
        kind: *kind,
        name: None,
    })
}

impl Places {
    /// Comes with the entry that the trace needs first, if it needs one.
    pub fn site(
        &mut self,
        address: usize,
        around: impl FnOnce() -> Around,
    ) -> (Site, Option<Entry>) {
        let ((mapping, start), entry) = match self.declared.get(&address) {
            Some(&known) => (known, None),
            None => self.declare(address, around()),
        };
        let offset = ((address - start) / PAGE_SIZE) as u64;
        (Site { mapping, offset }, entry)
    }

    fn declare(&mut self, address: usize, (around, kind): Around) -> ((u32, usize), Option<Entry>) {
        let gap = (self.declared.gaps(&around)).find(|gap| gap.contains(&address));
        let range = gap.unwrap_or(address..address + PAGE_SIZE);
        let grows = kind == MappingKind::Heap && range.start > around.start;
        let below = grows.then(|| self.declared.get(&(range.start - 1)).copied());
        let (id, start) = (below.flatten()).unwrap_or_else(|| (self.new_id(), range.start));
        let (left, whole) = self.left.entry(id).or_insert((0, (range.clone(), kind)));
        *left += range.len();
        whole.0.end = whole.0.end.max(range.end);
        self.declared.insert(range, (id, start));
        ((id, start), Some(declaration(id, whole)))
    }

    fn new_id(&mut self) -> u32 {
        loop {
            self.last_id = self.last_id.wrapping_add(1);
            if !self.left.contains_key(&self.last_id) {
                return self.last_id;
            }
        }
    }

    /// Gives the entries that end mappings.
    pub fn unmap(&mut self, range: Range<usize>) -> Vec<Entry> {
        let mut ended = Vec::new();
        if range.is_empty() {
            return ended;
        }
        for (part, &(id, start)) in self.declared.overlapping(&range) {
            let Some((left, (_, kind))) = self.left.get_mut(&id) else {
                continue;
            };
            *left -= part.end.min(range.end) - part.start.max(range.start);
            if *left == 0 {
                ended.push(declaration(id, &(start..start, *kind)));
                self.left.remove(&id);
            }
        }
        self.declared.remove(range);
        ended
    }
}
