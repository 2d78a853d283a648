//! One address space: where its pages are, and which must be taken.

mod table;

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut, Range};

use pagewarden_page::PageBytes;

pub(crate) use self::table::{Entry, Place, Table};
use crate::Take;

/// Stuck pages are tried again once there have been this many faults for each.
const FAULTS_PER_RETRY: usize = 8;

/// Names a space of an engine, until it is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpaceId(pub(crate) u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Location {
    pub space: SpaceId,
    pub address: usize,
}

/// One space's part in the counts of its budget.
#[derive(Clone, Copy, Debug, Default)]
pub struct Share {
    /// Its requests.
    pub requests: u64,
    /// Those that missed.
    pub misses: u64,
    /// Its pages that have not been freed since their last request.
    pub pages_in_use: u64,
}

/// What the engine knows of one address space.
pub struct Space {
    pub(crate) table: Table,
    pub(crate) can_take: bool,
    /// Whether other spaces go on without waiting for it.
    pub(crate) is_excused: bool,
    pub(crate) share: Share,
    /// Addresses to take, if they are mapped by then.
    owed: Vec<usize>,
    /// The batch that has been handed out.
    pub(crate) taking: Vec<Take>,
    /// Addresses that could not be taken, and the faults since they were last tried.
    pub(crate) stuck: BTreeSet<usize>,
    faults_since_retry: usize,
    /// Addresses at which a page to take was not found.
    pub(crate) absent: Vec<usize>,
}

impl Space {
    pub(crate) fn new(table: Table, can_take: bool) -> Self {
        Self {
            table,
            can_take,
            is_excused: false,
            share: Share::default(),
            owed: Vec::new(),
            taking: Vec::new(),
            stuck: BTreeSet::new(),
            faults_since_retry: 0,
            absent: Vec::new(),
        }
    }

    /// Its part in the counts.
    pub fn share(&self) -> Share {
        self.share
    }

    /// The bytes of a page that is in a frame.
    pub fn held(&self, address: usize) -> Option<&PageBytes> {
        (self.table.get(address).place() == Place::Held).then(|| &**self.table.frame(address))
    }

    /// Whether a page was put at an address and has not been taken.
    #[inline]
    pub fn is_mapped(&self, address: usize) -> bool {
        self.table.get(address).is_mapped()
    }

    /// Whether a page has been requested since it came to be at its address.
    #[inline]
    pub fn is_placed(&self, address: usize) -> bool {
        self.table.get(address).is_placed
    }

    /// Whether a store is reading a page.
    #[inline]
    pub fn is_being_read(&self, address: usize) -> bool {
        let entry = self.table.get(address);
        entry.place() == Place::Stored && entry.has_job
    }

    /// Whether a page is not mapped, and may hold more than zeros.
    pub fn is_away(&self, address: usize) -> bool {
        self.table.get(address).is_away()
    }

    /// Whether zeros are the right bytes for an address at which the kernel has no page: it was
    /// never written, or the program has dropped it.
    pub fn may_be_zeros(&self, address: usize) -> bool {
        match self.is_mapped(address) {
            true => self.table.droppable.contains(&address),
            false => !self.is_away(address),
        }
    }

    /// Whether pages may be mapped that the engine does not know of.
    pub fn may_have_strays(&self) -> bool {
        self.table.may_have_strays
    }

    /// The address of every page that has been used, in order.
    pub fn known_pages(&self) -> Vec<usize> {
        self.table.within(0..usize::MAX / 2)
    }

    /// How many pages are mapped.
    pub fn mapped_pages(&self) -> usize {
        self.table.mapped()
    }

    /// How many pages are in frames.
    pub fn held_pages(&self) -> usize {
        self.table.held()
    }

    /// Whether a range certainly has no mapped page.
    pub(crate) fn is_bare(&self, range: Range<usize>) -> bool {
        !self.may_have_strays() && !self.table.has_mapped(range)
    }

    #[inline]
    pub(crate) fn owe(&mut self, address: usize) {
        self.owed.push(address);
    }

    #[inline]
    pub(crate) fn owes(&self) -> bool {
        !self.owed.is_empty()
    }

    /// How many takes it has yet to do or to report.
    #[inline]
    pub(crate) fn debts(&self) -> usize {
        self.owed.len() + self.taking.len()
    }

    /// Takes out the owed addresses that are `chosen`.
    pub(crate) fn cancel(&mut self, chosen: impl Fn(usize) -> bool) -> Vec<usize> {
        self.owed.extract_if(.., |it| chosen(*it)).collect()
    }

    #[inline]
    pub(crate) fn is_taking(&self) -> bool {
        !self.taking.is_empty()
    }

    /// Lets [`next_owed`](Self::next_owed) go upwards, and says how many addresses are owed.
    pub(crate) fn sort_owed(&mut self) -> usize {
        // Only the next batch is looked at again, or a long list would take quadratic time.
        let next_batch = self.owed.len().saturating_sub(crate::MOST_TAKES + 1);
        let is_sorted = self.owed[next_batch..].is_sorted_by(|a, b| a > b);
        if !is_sorted {
            self.owed.sort_unstable_by(|a, b| b.cmp(a));
            self.owed.dedup();
        }
        self.owed.len()
    }

    /// The next page to take, above those of the batch so far.
    pub(crate) fn next_owed(&mut self) -> Option<usize> {
        let floor = self.taking.last().map(|take| take.address);
        while let Some(address) = self.owed.pop_if(|address| Some(*address) > floor) {
            if self.table.get(address).place() == Place::Mapped {
                return Some(address);
            }
        }
        None
    }

    #[inline]
    pub(crate) fn count_fault(&mut self) {
        self.faults_since_retry += usize::from(!self.stuck.is_empty());
        if self.faults_since_retry > FAULTS_PER_RETRY * self.stuck.len() {
            self.retry_stuck();
        }
    }

    pub(crate) fn retry_stuck(&mut self) {
        self.faults_since_retry = 0;
        self.owed.extend(std::mem::take(&mut self.stuck));
    }

    /// Moves what is noted of the addresses in `from`, apart from the table's entries.
    pub(crate) fn remap_notes(&mut self, from: &Range<usize>, to: usize) {
        let moved = |address: usize| address - from.start + to;
        // A page that was not found there had only moved.
        self.owed
            .extend(self.absent.extract_if(.., |address| from.contains(address)));
        self.absent
            .retain(|address| !(to..moved(from.end)).contains(address));
        self.owed
            .extend(self.stuck.extract_if(from.clone(), |_| true));
        for address in &mut self.owed {
            if from.contains(address) {
                *address = moved(*address);
            }
        }
        let clip =
            |part: &Range<usize>| moved(part.start.max(from.start))..moved(part.end.min(from.end));
        let parts = self.table.droppable.overlapping(from).map(clip);
        let parts: Vec<_> = parts.filter(|part| !part.is_empty()).collect();
        self.table.droppable.extend(parts);
    }
}

/// The spaces of an engine. The id of a closed one is used again.
#[derive(Default)]
pub(crate) struct Spaces(Vec<Option<Space>>, usize);

const CLOSED: &str = "a driver names only spaces that are open";

impl Spaces {
    pub fn insert(&mut self, space: Space) -> SpaceId {
        let index = self.0.iter().position(Option::is_none).unwrap_or_else(|| {
            self.0.push(None);
            self.0.len() - 1
        });
        (self.0[index], self.1) = (Some(space), self.1 + 1);
        SpaceId(index as u32)
    }

    pub fn remove(&mut self, id: SpaceId) -> Space {
        self.1 -= 1;
        self.0[id.0 as usize].take().expect(CLOSED)
    }

    /// How many are open.
    #[inline]
    pub fn count(&self) -> usize {
        self.1
    }

    #[inline]
    pub fn entry(&self, at: Location) -> Entry {
        self[at.space].table.get(at.address)
    }

    pub fn iter(&self) -> impl Iterator<Item = (SpaceId, &Space)> {
        let all = (0..).map(SpaceId).zip(&self.0);
        all.filter_map(|(id, space)| Some((id, space.as_ref()?)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Space> {
        self.0.iter_mut().flatten()
    }
}

impl Index<SpaceId> for Spaces {
    type Output = Space;

    #[inline]
    fn index(&self, id: SpaceId) -> &Space {
        self.0[id.0 as usize].as_ref().expect(CLOSED)
    }
}

impl IndexMut<SpaceId> for Spaces {
    #[inline]
    fn index_mut(&mut self, id: SpaceId) -> &mut Space {
        self.0[id.0 as usize].as_mut().expect(CLOSED)
    }
}
