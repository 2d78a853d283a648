//! The mapping behind a region, and the unsafe steps that use it.
#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};
use pagewarden_engine::Put;
use pagewarden_page::{PAGE_SIZE, PageBytes};
use pagewarden_sys::Errno;
use pagewarden_sys::mover::{Batch, Method, Mover, scratch_bytes};
use pagewarden_sys::probe::Probe;

use crate::Error;
use crate::error::Doing;
use crate::kernel::OwnedUffd;
use crate::paging::Paging;

fn map(bytes: usize) -> Result<MmapRaw, Error> {
    let map = MmapOptions::new().len(bytes).no_reserve_swap().map_anon();
    let map = MmapRaw::from(map.doing(&format!("map {bytes} bytes"))?);
    // This fails only on a kernel without huge pages.
    let _ = map.advise(Advice::NoHugePage);
    Ok(map)
}

/// The region's pages, then the page that stops its thread, then the mover's scratch range.
pub struct Memory {
    // Before `uffd`, so that the pages are unmapped while absent ones still cannot read as zeros.
    map: MmapRaw,
    pub uffd: OwnedUffd,
    pages: usize,
    is_closing: AtomicBool,
}

impl Memory {
    pub fn new(pages: usize, uffd: OwnedUffd) -> Result<Self, Error> {
        let map = map((pages + 1) * PAGE_SIZE + scratch_bytes(pages))?;
        // A forked child would read zeros for the absent pages, so it gets no pages at all.
        map.advise(Advice::DontFork)
            .doing("keep a region out of forks")?;
        // Under `mlockall` the mapping is born locked and full.
        map.unlock().doing("unlock a region")?;
        // SAFETY: nothing has been written there.
        unsafe { map.unchecked_advise(UncheckedAdvice::DontNeed) }.doing("empty a region")?;
        let start = map.as_ptr() as usize;
        // SAFETY: nothing can use the mapping before a region serves its faults.
        unsafe { uffd.calls().register(start..start + map.len()) }.doing("register a region")?;
        Ok(Self {
            map,
            uffd,
            pages,
            is_closing: false.into(),
        })
    }

    /// The addresses of the region's pages.
    pub fn range(&self) -> Range<usize> {
        let start = self.map.as_ptr() as usize;
        start..start + self.pages * PAGE_SIZE
    }

    /// Ends the serving thread, by a fault on the page after the region.
    pub fn ring(&self) {
        self.is_closing.store(true, SeqCst);
        // `mlockall` may have locked that page and faulted it in.
        let _ = self.map.unlock();
        // SAFETY: the page is part of the mapping, and holds nothing.
        unsafe {
            let _ = self.map.unchecked_advise_range(
                UncheckedAdvice::DontNeed,
                self.pages * PAGE_SIZE,
                PAGE_SIZE,
            );
            (self.range().end as *const u8).read_volatile();
        }
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing.load(SeqCst)
    }

    /// Maps zeros at one of the pages after the region.
    pub fn fill_own_page(&self, page: usize) {
        assert!(page >= self.range().end);
        // SAFETY: those pages hold nothing, apart from frames that are there already.
        let _ = unsafe { self.uffd.calls().zero(page) };
    }

    /// The means to move this memory's pages. Call it once, and drop the result before `self`.
    pub fn pages(&self, method: Method) -> Result<Pages, Error> {
        let scratch = self.range().end + PAGE_SIZE..self.range().start + self.map.len();
        Ok(Pages {
            // SAFETY: the scratch range is empty, registered and used by one mover only.
            mover: unsafe { Mover::new(self.uffd.calls(), scratch, method, Probe::default()) },
            batch: map(size_of::<Batch>())?,
            range: self.range(),
        })
    }

    /// Copies between a mapped page and a buffer. `write` needs sole use of the region.
    pub fn copy(&self, address: usize, buffer: &mut PageBytes, length: usize, write: bool) {
        assert!(self.range().contains(&address) && address % PAGE_SIZE + length <= PAGE_SIZE);
        let (page, buffer) = (address as *mut u8, buffer.as_mut_ptr());
        let (from, to) = if write {
            (buffer, page)
        } else {
            (page, buffer)
        };
        // SAFETY: both have `length` bytes, and the caller's borrow of the region rules out a race.
        unsafe { to.copy_from_nonoverlapping(from, length) };
    }
}

impl std::ops::Deref for super::Region {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        let range = self.core.memory.range();
        // SAFETY: the pages stay mapped as long as the region, and paging changes no byte.
        unsafe { std::slice::from_raw_parts(range.start as *const u8, range.len()) }
    }
}

impl std::ops::DerefMut for super::Region {
    fn deref_mut(&mut self) -> &mut [u8] {
        let range = self.core.memory.range();
        // SAFETY: as for `deref`, and only the region itself hands out the bytes.
        unsafe { std::slice::from_raw_parts_mut(range.start as *mut u8, range.len()) }
    }
}

/// Moves a region's pages, at the engine's word alone.
pub struct Pages {
    mover: Mover,
    /// Its megabyte costs no memory until it is used.
    batch: MmapRaw,
    range: Range<usize>,
}

impl Pages {
    pub fn range(&self) -> Range<usize> {
        self.range.clone()
    }

    /// Takes the next batch that is owed.
    pub fn take(&mut self, paging: &mut Paging) {
        // SAFETY: the mapping has the size and alignment of a batch, and zeros are a valid one.
        let batch: &mut Batch = unsafe { &mut *self.batch.as_mut_ptr().cast() };
        paging.plan(batch, |_| true);
        // SAFETY: the engine names only pages that it has put, and is given their bytes at once.
        unsafe { self.mover.take(batch, false, drop, || true) };
        paging.absorb(batch);
    }

    pub fn put(&mut self, put: &Put) -> Result<bool, Errno> {
        assert!(self.range.contains(&put.address()));
        // SAFETY: the page is the region's, and only the engine makes a `Put`, of a page's own bytes.
        unsafe { self.mover.put(put.address(), put.bytes()) }
    }
}
