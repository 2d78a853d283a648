//! A fault, from its arrival until its page is put.

use std::ops::Range;

use pagewarden_page::{PAGE_SIZE, PageBytes};
use pagewarden_policy::Spot;

use crate::frames::Frame;
use crate::space::{Entry, Location, Place};
use crate::{Engine, Error, SpaceId};

/// A thread's fault.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// The page's address.
    pub address: usize,
    /// The thread's id.
    pub thread: u32,
    /// The same each time that one instruction starts again.
    pub mark: u64,
    /// Whether the access is a write.
    pub write: bool,
    /// When the driver learned of the fault.
    pub began_ns: u64,
}

/// What the engine made of a fault.
#[derive(Clone, Copy, Debug)]
pub enum Arrival {
    /// The page is mapped already, or on its way out. The thread should try again.
    Mapped,
    /// The page will be put, but this is no request: another thread waits for the same page, or
    /// the engine has halted.
    Uncounted,
    /// The page will be put.
    Request(Request),
}

/// What a fault adds to the counts and the trace.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// The page's number.
    pub page: u64,
    /// Whether it was resident.
    pub is_hit: bool,
    /// Whether it is heavy.
    pub is_heavy: bool,
    /// What a miss on it costs.
    pub weight: u64,
    /// Whether it had no number before.
    pub is_new: bool,
    /// Whether this is its first request, or its first since it was freed.
    pub is_cold: bool,
}

/// A page that became resident with no request.
#[derive(Clone, Copy, Debug)]
pub struct Prefetched {
    /// Its number.
    pub page: u64,
    /// What a miss on it would have cost.
    pub weight: u64,
}

/// The kinds of fault, each with a latency histogram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FaultKind {
    /// A hit on a watched page.
    Hit,
    /// The miss on a page's first request, or on its first since it was freed.
    FirstTouch,
    /// A later miss, served from a store.
    StoreMiss,
    /// A later miss on a page of zeros, which no store had to keep.
    ZeroMiss,
}

/// A request whose page has been put.
#[derive(Clone, Copy, Debug)]
pub struct Served {
    /// Its kind.
    pub kind: FaultKind,
    /// The index of the store that it read from.
    pub store: Option<usize>,
    /// From its [`Access`].
    pub began_ns: u64,
}

/// A page to map.
#[must_use = "its outcome must be reported"]
pub struct Put {
    at: Location,
    /// `None` for zeros.
    frame: Option<Frame>,
}

impl Put {
    /// Where the page goes.
    pub fn address(&self) -> usize {
        self.at.address
    }

    /// Whether it is known to hold only zeros.
    pub fn is_blank(&self) -> bool {
        self.frame.is_none()
    }

    /// What it holds.
    pub fn bytes(&self) -> &PageBytes {
        self.frame.as_deref().unwrap_or(&[0; PAGE_SIZE])
    }
}

/// What became of a [`Put`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PutOutcome {
    /// The page is at its address. Wake its threads.
    Mapped,
    /// A page was there already, and stays. Wake its threads.
    Found,
    /// It may or may not have happened, and is to be tried again.
    Again,
    /// It is not to be tried again, as when the address is no longer mapped. Wake its threads.
    GivenUp,
}

/// A page that threads wait for.
pub(crate) struct Waiter {
    pub at: Location,
    /// `None` if it is loaded without a request.
    served: Option<Served>,
    /// That of its request.
    access: Option<Access>,
    /// Whether it was evicted while a store read it. It cannot be put without a new request.
    pub is_late: bool,
    /// Whether it is to be taken again as soon as it has been put.
    pub leaves: bool,
    /// Whether it was evicted while on its way in.
    pub is_victim: bool,
    is_being_put: bool,
    /// Whether a put may have mapped it already.
    pub was_tried: bool,
}

impl Waiter {
    fn new(at: Location, leaves: bool) -> Self {
        Self {
            at,
            served: None,
            access: None,
            is_late: false,
            leaves,
            is_victim: false,
            is_being_put: false,
            was_tried: false,
        }
    }

    /// The budget wants the page unmapped. To wait for a slow read of a victim would hold up every
    /// put behind it.
    pub fn dismiss(&mut self, is_victim: bool, is_being_read: bool) {
        self.is_late |= is_victim && is_being_read && self.access.is_some() && !self.is_victim;
        self.leaves = true;
        self.is_victim |= is_victim && !self.is_late;
    }
}

impl Engine {
    /// Takes in a fault. Unless the page is mapped it will be put, even after an error.
    ///
    /// A prefetcher knows a page by the `spot` of its first request at an address, or with none by
    /// its number.
    pub fn fault(
        &mut self,
        space: SpaceId,
        access: Access,
        spot: Option<Spot>,
    ) -> Result<Arrival, Error> {
        let address = access.address;
        let (at, entry) = (
            Location { space, address },
            self.spaces[space].table.get(address),
        );
        if entry.is_mapped() {
            return Ok(Arrival::Mapped);
        }
        if !self.wait_for(at, false) || self.is_halted {
            return Ok(Arrival::Uncounted);
        }
        let request = self.request(at, entry, access, true, spot)?;
        let is_stored = !request.is_hit && entry.place() == Place::Stored;
        let store = entry.slot.filter(|_| is_stored).map(|slot| slot.store());
        let kind = match entry.is_in_use {
            _ if request.is_hit => FaultKind::Hit,
            false => FaultKind::FirstTouch,
            _ if is_stored && store.is_none() => FaultKind::ZeroMiss,
            _ => FaultKind::StoreMiss,
        };
        let began_ns = access.began_ns;
        if let Some(waiter) = self.waiters.back_mut() {
            waiter.served = Some(Served {
                kind,
                store,
                began_ns,
            });
        }
        self.spaces[space].count_fault();
        self.open_run(at, request.is_cold);
        Ok(Arrival::Request(request))
    }

    /// Enters the request for an address that [`next_in_run`](Self::next_in_run) has just given.
    pub fn presume(
        &mut self,
        space: SpaceId,
        access: Access,
        spot: Option<Spot>,
    ) -> Result<Request, Error> {
        let address = access.address;
        let at = Location { space, address };
        self.waiters.push_back(Waiter::new(at, false));
        self.request(at, self.spaces.entry(at), access, false, spot)
    }

    /// Enters the first request for a page that is mapped already, since the program touched it
    /// before the space was opened. It counts as presumed, and must come before any fault.
    pub fn find(
        &mut self,
        space: SpaceId,
        access: Access,
        spot: Option<Spot>,
    ) -> Result<Request, Error> {
        let address = access.address;
        let at = Location { space, address };
        self.place(at, Place::Mapped);
        self.runs.presumed += 1;
        self.request(at, self.spaces.entry(at), access, false, spot)
    }

    fn request(
        &mut self,
        at: Location,
        entry: Entry,
        access: Access,
        is_fault: bool,
        spot: Option<Spot>,
    ) -> Result<Request, Error> {
        if let Some(waiter) = self.waiters.back_mut() {
            waiter.access = Some(access);
        }
        let fault = is_fault.then_some(access);
        let requested = self.budget.request(at, entry, fault, spot);
        let (page, is_hit) = requested.map_err(|error| self.halted_by(error))?;
        let own = self.spaces[at.space].table.entry(at.address);
        own.set_page(Some(page));
        (own.is_placed, own.is_in_use) = (true, true);
        self.budget.pages_in_use += usize::from(!entry.is_in_use);
        let share = &mut self.spaces[at.space].share;
        share.pages_in_use += u64::from(!entry.is_in_use);
        share.requests += 1;
        share.misses += u64::from(!is_hit);
        self.runs.count_request(!entry.is_in_use, is_hit);
        self.unballast(at);
        let prefetched = self.budget.prefetched.iter();
        (self.jobs.unread).extend(prefetched.filter_map(|&it| self.budget.home(it)));
        self.follow_budget();
        let catalog = &self.budget.catalog;
        Ok(Request {
            page: catalog.number(page),
            is_hit,
            is_heavy: catalog.is_heavy(page),
            weight: catalog.weight(page),
            is_new: entry.page().is_none(),
            is_cold: !entry.is_in_use,
        })
    }

    /// An access whose page was evicted while it was being read, and has now come. The driver must
    /// give it to [`fault`](Self::fault) again at once, before the page is written back.
    #[inline]
    pub fn late_access(&mut self, space: SpaceId) -> Option<Access> {
        let own = &self.spaces[space];
        let has_come =
            |it: &Waiter| it.is_late && it.at.space == space && !own.is_being_read(it.at.address);
        let index = self.waiters.iter().position(has_come)?;
        self.waiters.remove(index)?.access
    }

    /// The pages that the latest request has prefetched. The policy saw them before that request.
    pub fn prefetched(&self) -> impl Iterator<Item = Prefetched> {
        let catalog = &self.budget.catalog;
        self.budget.prefetched.iter().map(|&page| Prefetched {
            page: catalog.number(page),
            weight: catalog.weight(page),
        })
    }

    /// Has a page put without a request, and outside k. If it `leaves`, it is then taken again.
    pub fn load(&mut self, space: SpaceId, address: usize, leaves: bool) {
        if !self.spaces[space].is_mapped(address) {
            self.wait_for(Location { space, address }, leaves);
        }
    }

    /// Says whether nobody was waiting for the page yet.
    fn wait_for(&mut self, at: Location, leaves: bool) -> bool {
        if self.is_awaited(at) {
            return false;
        }
        self.waiters.push_back(Waiter::new(at, leaves));
        true
    }

    pub(crate) fn is_awaited(&self, at: Location) -> bool {
        self.waiters.iter().any(|waiter| waiter.at == at)
    }

    /// The address that has been waited for longest in a space.
    #[inline]
    pub fn awaited(&self, space: SpaceId) -> Option<usize> {
        let mut own = self
            .waiters
            .iter()
            .filter(|waiter| waiter.at.space == space);
        own.next().map(|waiter| waiter.at.address)
    }

    /// Whether a page is yet to be put.
    pub fn awaits(&self, space: SpaceId, address: usize) -> bool {
        self.is_awaited(Location { space, address })
    }

    /// How many pages are yet to be put, in all spaces.
    #[inline]
    pub fn awaited_pages(&self) -> usize {
        self.waiters.len()
    }

    /// All that is yet to be put in a space, if that is one stretch which [`puts`](Self::puts) will
    /// give whole, once the takes have been handed out and the reads have been done.
    pub fn awaited_run(&self, space: SpaceId) -> Option<Range<usize>> {
        let mut run: Option<Range<usize>> = None;
        for waiter in self.waiters.iter().filter(|it| it.at.space == space) {
            let page = waiter.at.address..waiter.at.address + PAGE_SIZE;
            run = Some(match run {
                _ if waiter.is_late || self.spaces[space].is_being_read(page.start) => return None,
                None => page,
                Some(run) if run.end == page.start => run.start..page.end,
                Some(run) if run.start == page.end => page.start..run.end,
                Some(_) => return None,
            });
        }
        let is_whole =
            |it: &Range<usize>| it.len() == PAGE_SIZE || self.head_of_line(space).is_none();
        run.filter(|it| is_whole(it) && !self.is_held_up(space))
    }

    /// The pages of this space whose bytes are at hand, and for which there is room in k. Only
    /// those that the iterator has given count as being put.
    pub fn puts(&mut self, space: SpaceId) -> impl Iterator<Item = Put> {
        let may_put = !self.owes(space) && !self.is_held_up(space);
        if may_put && self.spaces.count() > 1 {
            self.note_debts(space);
        }
        let in_line = match may_put {
            true => self.head_of_line(space).map_or(usize::MAX, |_| 1),
            false => 0,
        };
        let table = &self.spaces[space].table;
        let is_own = move |it: &&mut Waiter| it.at.space == space && !it.is_late;
        let waiters = self.waiters.iter_mut().filter(is_own).take(in_line);
        waiters.filter(|it| !it.is_being_put).filter_map(|waiter| {
            let (at, entry) = (waiter.at, table.get(waiter.at.address));
            let frame = match (entry.place(), entry.slot) {
                (Place::Held, _) => Some(table.frame(at.address).clone()),
                // It is new, or was dropped by the program, or held only zeros when it was taken.
                (Place::Stored, None) => None,
                _ => return None,
            };
            waiter.is_being_put = true;
            Some(Put { at, frame })
        })
    }

    /// Takes in the outcome of a put, and gives the request that it has served.
    pub fn finish_put(&mut self, put: Put, outcome: PutOutcome) -> Option<Served> {
        let Put { at, frame } = put;
        drop(frame);
        let index = self.waiters.iter().position(|waiter| waiter.at == at)?;
        if outcome == PutOutcome::Again {
            let waiter = &mut self.waiters[index];
            (waiter.is_being_put, waiter.was_tried) = (false, true);
            return None;
        }
        let waiter = self.waiters.remove(index)?;
        // A page that the program has dropped may be found before the kernel has removed it. If it
        // were taken, its old bytes would outlive the drop.
        let droppable = &self.spaces[at.space].table.droppable;
        let is_doubtful = outcome == PutOutcome::Found && droppable.contains(&at.address);
        if is_doubtful || outcome == PutOutcome::GivenUp {
            self.suspect_strays(at.space);
            self.write_back(at);
            return waiter.served.filter(|_| is_doubtful);
        }
        self.place(at, Place::Mapped);
        if waiter.leaves {
            self.spaces[at.space].owe(at.address);
        }
        waiter.served
    }
}
