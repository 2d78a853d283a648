//! The settings of a new region.

use std::io::Write;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use pagewarden_engine::Numbering;
use pagewarden_page::{PAGE_SIZE, PageBytes};
use pagewarden_policy::{Prefetch, Recipe, is_builtin};
use pagewarden_store::{Store, StoreSpec, is_self_contained};
use pagewarden_sys::mover::Method;
use pagewarden_sys::uffd::feature;
use pagewarden_trace::Window;
use pagewarden_trace::pwt::Beginning;
use rangemap::RangeSet;

use super::core::{Core, State};
use super::courier::Courier;
use super::memory::Memory;
use super::workload::{Contents, WorkloadPlan};
use super::{Region, signal, thread};
use crate::error::Doing;
use crate::kernel::{self, Kernel};
use crate::ledger::Ledger;
use crate::paging::{Origin, Paging};
use crate::stores::OpenStores;
use crate::{Error, Settings, Stores, lock};

/// 64 TiB, half of the address space.
const MOST_PAGES: usize = 1 << 34;

/// Which thread serves a region's faults.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delivery {
    /// A thread of the region's own. With privilege, system calls can use the region too.
    #[default]
    Thread,
    /// The faulting thread, in a SIGBUS handler. A system call fails on a page that is not
    /// mapped, and the program must neither block SIGBUS nor replace its handler.
    ///
    /// This is about twice as fast with a built-in policy and local built-in stores. Any other
    /// could share a thread-local or a lock with the interrupted code, so the handler then hands
    /// each fault to a thread.
    Signal,
}

/// Sets up a [`Region`].
#[must_use]
pub struct RegionBuilder {
    pages: usize,
    settings: Result<Settings, Error>,
    heavy: RangeSet<u64>,
    store: Option<Box<dyn Store>>,
    heavy_store: Option<Box<dyn Store>>,
    delivery: Delivery,
    trace: Option<Box<dyn Write + Send>>,
    contents: Option<Contents>,
    source: String,
    numbers: Option<Arc<[u64]>>,
    stepped: bool,
    is_workload: bool,
    patience: Duration,
}

impl RegionBuilder {
    pub(super) fn new(pages: usize, k: usize) -> Self {
        let settings = Recipe::builtin("lru")
            .map_err(Error::from)
            .map(|lru| Settings {
                limit: Some((k, lru)),
                seed: 1,
                window: Window::Pages(8),
                prefetch: Prefetch::default(),
                heavy: Arc::new(|_| false),
                heavy_cost: 10,
                use_move: true,
            });
        Self {
            pages,
            settings,
            heavy: RangeSet::new(),
            store: None,
            heavy_store: None,
            delivery: Delivery::default(),
            trace: None,
            contents: None,
            source: "region".into(),
            numbers: None,
            stepped: false,
            is_workload: false,
            patience: Duration::from_secs(60),
        }
    }

    fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        let _ = self.settings.as_mut().map(change);
        self
    }

    /// The policy; `lru` by default.
    pub fn policy(self, policy: Recipe) -> Self {
        self.with(|settings| settings.change(None, Some(policy)))
    }

    /// The policy's seed; 1 by default.
    pub fn seed(self, seed: u64) -> Self {
        self.with(|settings| settings.seed = seed)
    }

    /// Which hits are seen; by default those outside the pages of the latest 8 faults.
    pub fn window(self, window: Window) -> Self {
        self.with(|settings| settings.window = window)
    }

    /// Names the pages to load along with one that missed; none by default. They count in k.
    pub fn prefetch(self, prefetch: Prefetch) -> Self {
        self.with(|settings| settings.prefetch = prefetch)
    }

    /// Makes a range of pages heavy. It can be called for several ranges.
    pub fn heavy(mut self, pages: Range<usize>) -> Self {
        if !pages.is_empty() {
            self.heavy.insert(pages.start as u64..pages.end as u64);
        }
        self
    }

    /// M, the weight of a heavy page; 10 by default.
    pub fn heavy_cost(self, cost: u64) -> Self {
        self.with(|settings| settings.heavy_cost = cost.max(1))
    }

    /// Where victims go; by default an unlinked temporary file.
    pub fn store(self, store: Box<dyn Store>) -> Self {
        Self {
            store: Some(store),
            ..self
        }
    }

    /// Where heavy victims go; by default with the others.
    pub fn heavy_store(self, store: Box<dyn Store>) -> Self {
        Self {
            heavy_store: Some(store),
            ..self
        }
    }

    /// Which thread serves faults.
    pub fn delivery(self, delivery: Delivery) -> Self {
        Self { delivery, ..self }
    }

    /// `false` pages as on kernels before 6.8, without `UFFDIO_MOVE`.
    pub fn use_move(self, use_move: bool) -> Self {
        self.with(|settings| settings.use_move = use_move)
    }

    /// How long one call of your own policy or store may take; 60 s by default. After that it
    /// counts as hung, and the region stops as when a store has lost a page. A fault waits as
    /// long for the trace's writer, and then the trace fails.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Streams every fault to `out` in the `.pwt` format.
    pub fn trace(self, out: impl Write + Send + 'static) -> Self {
        Self {
            trace: Some(Box::new(out)),
            ..self
        }
    }

    /// Starts each page in its store with the bytes that `fill` writes, instead of as zeros.
    /// That takes no fault and is not counted.
    pub fn contents(self, fill: impl FnMut(usize, &mut PageBytes) + 'static) -> Self {
        Self {
            contents: Some(Box::new(fill)),
            ..self
        }
    }

    pub(super) fn for_workload(plan: WorkloadPlan, settings: Settings, stores: Stores) -> Self {
        Self {
            settings: Ok(settings),
            store: Some(stores.light),
            heavy_store: stores.heavy,
            delivery: Delivery::Signal,
            stepped: plan.contents.is_some(),
            contents: plan.contents,
            source: plan.source,
            numbers: plan.numbers,
            is_workload: true,
            patience: Duration::MAX,
            ..Self::new(plan.pages, 1)
        }
    }

    /// Maps the region. No page is resident yet.
    pub fn build(self) -> Result<Region, Error> {
        if !(1..=MOST_PAGES).contains(&self.pages) {
            return Err(Error::Settings(format!(
                "a region has from 1 to {MOST_PAGES} pages, not {}",
                self.pages
            )));
        }
        let mut settings = self.settings?;
        if !self.heavy.is_empty() {
            let heavy = self.heavy;
            settings.heavy = Arc::new(move |page| heavy.contains(&page));
        }
        let kernel = Kernel::probe()?;
        let can_move = settings.use_move && kernel.can_move();
        let by_signal = self.delivery == Delivery::Signal;
        let uffd = kernel.route.open().doing("open a userfaultfd")?;
        kernel::allow_more_files(uffd.as_fd().as_raw_fd() as u64);
        let features =
            kernel.basic_features(can_move) | if by_signal { feature::SIGBUS } else { 0 };
        uffd.calls()
            .enable(features)
            .doing("set up a userfaultfd")?;
        let memory = Memory::new(self.pages, uffd)?;

        let light = self.store.map_or_else(|| StoreSpec::default().open(), Ok)?;
        // A workload shares nothing with a plugin or a store, and each of those has a time-out.
        let is_ours = std::iter::once(&light)
            .chain(&self.heavy_store)
            .all(|store| is_self_contained(&**store))
            && settings.prefetch.is_builtin()
            && settings.limit.iter().all(|(_, policy)| is_builtin(policy));
        let has_user_code = !is_ours && !self.is_workload;
        let moving = kernel.moving(settings.use_move);
        let stores = OpenStores::new(Stores {
            light,
            heavy: self.heavy_store,
        })?;
        let ledger = Ledger::open(
            &stores.names(),
            self.trace,
            settings.header(&self.source),
            self.patience,
        )?;
        let (start, numbers) = (memory.range().start, self.numbers);
        // A prefetcher then aligns its pages alike wherever the region is mapped.
        let has_places = numbers.is_none() && settings.prefetch.is_none();
        let numbering: Numbering = Box::new(move |address| {
            let index = (address - start) / PAGE_SIZE;
            numbers
                .as_ref()
                .and_then(|numbers| numbers.get(index).copied())
                .unwrap_or(index as u64)
        });
        let origin = Origin::Region {
            numbering,
            is_stepped: self.stepped,
            has_places,
        };
        let courier = Arc::new(Courier::default());
        let mut paging = Paging::new(settings, origin, &stores, &ledger, courier.notify())?;
        paging.introduce(std::process::id(), &self.source, Beginning::Fresh);
        if let Some(mut fill) = self.contents {
            paging.preload(memory.range().step_by(PAGE_SIZE), |address| {
                let mut bytes = [0; PAGE_SIZE];
                fill((address - start) / PAGE_SIZE, &mut bytes);
                bytes
            })?;
        }

        let method = match (can_move, self.is_workload) {
            (false, _) => Method::Copy,
            (true, false) => Method::Move,
            (true, true) => Method::MoveAndReuse,
        };
        let state = State {
            paging,
            pages: memory.pages(method)?,
            moving,
            wreck: None,
            has_user_code: false,
            may_overlap: !self.is_workload,
            last_thread: None,
        };
        let core = Arc::new(Core {
            state: Mutex::new(state),
            ledger,
            stores,
            memory,
            alarm: Mutex::new(None),
            delivery: self.delivery,
            deputy: OnceLock::new(),
            courier,
            patience: self.patience,
            samples_stalls: self.is_workload && !self.stepped,
            steering: Mutex::default(),
            is_dropped: false.into(),
            faults: 0.into(),
            awaits_end_of_access: false.into(),
        });
        core.courier.serve(&core);
        if has_user_code {
            core.admit_user_code(&mut lock(&core.state))?;
        }
        let server = match self.delivery {
            Delivery::Signal => signal::enrol(&core).map(|()| None)?,
            Delivery::Thread => Some(thread::start(Arc::clone(&core))?),
        };
        let serves_system_calls = !by_signal && kernel.serves_system_calls();
        Ok(Region {
            core,
            server,
            serves_system_calls,
            owner: std::process::id(),
        })
    }
}
