//! Turns addresses into the mappings and offsets of a trace.
//!
//! A mapping is declared when its first page is placed. It is the paged memory around that page
//! which no earlier mapping has, and the heap's grows with the heap. It ends when the last of it is
//! unmapped.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use pagewarden_page::PAGE_SIZE;
use pagewarden_trace::pwt::{Entry, Mapping, MappingKind, SharedName};
use rangemap::RangeMap;

/// The paged memory of one kind that holds a page.
#[derive(Clone)]
pub struct Around {
    pub range: Range<usize>,
    pub kind: MappingKind,
    pub object: Option<Object>,
}

impl Around {
    pub fn private(range: Range<usize>, kind: MappingKind) -> Self {
        let object = None;
        Self {
            range,
            kind,
            object,
        }
    }
}

/// A piece of shared memory, as one process has mapped it.
#[derive(Clone, PartialEq, Eq)]
pub struct Object {
    /// One word that is the same in every process.
    pub id: Arc<str>,
    pub path: Arc<str>,
    /// Where its first page would be, modulo 2⁶⁴.
    pub base: usize,
}

impl Object {
    /// The index in it of the page at an address.
    pub fn index(&self, address: usize) -> usize {
        address.wrapping_sub(self.base) / PAGE_SIZE
    }
}

/// A page's mapping, and its index there.
#[derive(Clone, Copy)]
pub struct Site {
    pub mapping: u32,
    pub offset: u64,
}

#[derive(Default)]
pub struct Places {
    /// The space's id in the trace.
    pub space: u32,
    /// The id and the start of the mapping at each address.
    declared: RangeMap<usize, (u32, usize)>,
    /// How many bytes of each mapping are still mapped, and all that it was declared with.
    left: HashMap<u32, (usize, Around)>,
    /// The spaces of one trace share it.
    last_id: Arc<AtomicU32>,
}

fn declaration(space: u32, id: u32, whole: &Around) -> Entry {
    let start = whole.range.start;
    let name = |it: &Object| SharedName::new(&it.id, it.index(start) as u64, &it.path).to_string();
    Entry::Mapping(Mapping {
        id,
        space,
        start: start as u64,
        length: whole.range.len() as u64,
        kind: whole.kind,
        name: whole.object.as_ref().map(name),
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

    /// Those of a further space in the same trace.
    pub fn sibling(&self, space: u32) -> Self {
        Self {
            space,
            last_id: Arc::clone(&self.last_id),
            ..Self::default()
        }
    }

    fn declare(&mut self, address: usize, around: Around) -> ((u32, usize), Option<Entry>) {
        let gap = (self.declared.gaps(&around.range)).find(|gap| gap.contains(&address));
        let range = gap.unwrap_or(address..address + PAGE_SIZE);
        let grows = around.kind == MappingKind::Heap && range.start > around.range.start;
        let below = grows.then(|| self.declared.get(&(range.start - 1)).copied());
        let (id, start) = (below.flatten()).unwrap_or_else(|| (self.new_id(), range.start));
        let new = Around {
            range: range.clone(),
            ..around
        };
        let (left, whole) = self.left.entry(id).or_insert((0, new));
        *left += range.len();
        whole.range.end = whole.range.end.max(range.end);
        self.declared.insert(range, (id, start));
        ((id, start), Some(declaration(self.space, id, whole)))
    }

    fn new_id(&mut self) -> u32 {
        loop {
            let id = self.last_id.fetch_add(1, Relaxed).wrapping_add(1);
            if !self.left.contains_key(&id) {
                return id;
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
            let Some((left, whole)) = self.left.get_mut(&id) else {
                continue;
            };
            *left -= part.end.min(range.end) - part.start.max(range.start);
            if *left == 0 {
                whole.range = start..start;
                ended.push(declaration(self.space, id, whole));
                self.left.remove(&id);
            }
        }
        self.declared.remove(range);
        ended
    }
}
