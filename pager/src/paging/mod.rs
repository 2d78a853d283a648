//! What both drivers share: an engine, its stores, and the ledger that it fills.

mod jobs;
mod requests;
#[cfg(feature = "programs")]
mod tenants;

use std::ops::Range;
use std::sync::{Arc, MutexGuard};

use pagewarden_engine::{self as engine, Engine, Inheritance, Numbering, Space, SpaceId, Thrift};
use pagewarden_policy::Recipe;
use pagewarden_sys::lottery::{HIGHEST_RANK, Lottery};
use pagewarden_sys::mover::{self, Batch, Take, Taken};
use pagewarden_trace::{Change, Window, pwt};

use self::jobs::Jobs;
#[cfg(feature = "programs")]
pub use self::tenants::Tenant;
use crate::calls::Calls;
use crate::ledger::Ledger;
use crate::places::Places;
use crate::recorder::Item;
use crate::stores::OpenStores;
use crate::{Error, Settings, Stats, now_ns};

/// The sample of a program's pages fills a cache of at least this many, and of under twice that.
const SAMPLED_CACHE: usize = 128;
/// Keeps the count of distinct pages within 2% of the true one.
const DOUBT_IN_1000: u64 = 15;

const _: () =
    assert!(engine::MOST_TAKES <= mover::BATCH && engine::WIDEST_RUN <= mover::WIDEST_RUN);

/// How a space begins.
pub enum Origin {
    /// Empty, with pages numbered in order of first request.
    Program,
    /// As a forked child.
    Fork(Inheritance),
    /// As a region. If it is stepped, each access touches one page and announces its end.
    Region {
        numbering: Numbering,
        is_stepped: bool,
        /// Whether the trace tells where pages are. If not, their numbers do.
        has_places: bool,
    },
}

pub struct Paging {
    /// For changes to the space's memory. Faults and jobs go through this type, which counts them.
    pub engine: Engine,
    /// The space that all else here is about. Several take turns as a [`Tenant`].
    pub space: SpaceId,
    pub policy_calls: Calls,
    settings: Settings,
    stores: Arc<OpenStores>,
    ledger: Arc<Ledger>,
    jobs: Jobs,
    places: Option<Places>,
    /// Chooses the pages that are watched closely, unless all are.
    lottery: Option<Lottery>,
    started_ns: u64,
}

/// The sample of a program that is run with an automatic window.
fn lottery(settings: &Settings) -> Option<Lottery> {
    let (k, _) = settings.limit.as_ref()?;
    let base = HIGHEST_RANK.min(1 << (k / SAMPLED_CACHE).max(1).ilog2());
    let seed = settings.seed;
    (settings.window == Window::Auto).then_some(Lottery { base, seed })
}

impl Paging {
    /// A worker calls `notify` when there is something to [`catch_up`](Self::catch_up) with.
    pub fn new(
        settings: Settings,
        origin: Origin,
        stores: &Arc<OpenStores>,
        ledger: &Arc<Ledger>,
        notify: Box<dyn Fn() + Send + Sync>,
    ) -> Result<Self, Error> {
        let (mut rules, mut inheritance) = (settings.rules(), None);
        let (mut places, mut lottery) = (Some(Places::default()), lottery(&settings));
        match origin {
            Origin::Program => {}
            Origin::Fork(pages) => inheritance = Some(pages),
            Origin::Region {
                numbering,
                is_stepped,
                has_places,
            } => {
                (places, lottery) = (places.filter(|_| has_places), None);
                (rules.numbering, rules.is_stepped) = (Some(numbering), is_stepped);
            }
        }
        rules.thrift = lottery.map(|lottery| Thrift {
            one_in: lottery.base as usize,
            is_sampled: Box::new(move |address| lottery.rank(address) > 0),
            doubt_in_1000: DOUBT_IN_1000,
            runs_in_k: Thrift::RUNS_IN_K,
        });
        let mut engine = Engine::new(rules, Arc::clone(&stores.vault))?;
        let space = match inheritance {
            Some(pages) => engine.open_child(pages),
            None => engine.open(),
        };
        Ok(Self {
            engine,
            space,
            policy_calls: Calls::default(),
            settings,
            stores: Arc::clone(stores),
            ledger: Arc::clone(ledger),
            jobs: Jobs::new(notify),
            places,
            lottery: lottery.filter(|it| it.base > 1),
            started_ns: now_ns(),
        })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn stats(&self) -> MutexGuard<'_, Stats> {
        self.ledger.stats()
    }

    #[inline]
    pub fn pages(&self) -> &Space {
        self.engine.space(self.space)
    }

    /// From now on pages still come in, but nothing is recorded or evicted.
    pub fn fail(&mut self, error: Error) -> Error {
        self.engine.halt();
        self.ledger.fail(error.clone());
        error
    }

    fn fail_in_engine(&mut self, error: engine::Error) -> Error {
        self.fail(match error {
            engine::Error::Damaged(store) | engine::Error::Full(store) => {
                self.stores.stores[store].error(error).into()
            }
            other => other.into(),
        })
    }

    /// The first failure.
    #[inline]
    pub fn check(&self) -> Result<(), Error> {
        self.ledger.check()
    }

    fn note(&mut self, item: Item) {
        if let Err(error) = self
            .ledger
            .enter(|_| (), |recorder, ()| recorder.push(item))
        {
            self.fail(error);
        }
    }

    /// Adds an entry to the trace.
    pub fn note_entry(&mut self, entry: pwt::Entry) {
        self.note(Item::Entry(Box::new(entry)));
    }

    /// Records the pages that the engine has freed. That must come before the next request.
    #[inline]
    fn note_frees(&mut self) {
        if !self.engine.has_freed() {
            return;
        }
        let noted = self.engine.freed().map(|mut pages| {
            self.ledger.enter(
                |_| (),
                |recorder, ()| {
                    pages.try_for_each(|page| recorder.push(Item::Event(pwt::Event::Free { page })))
                },
            )
        });
        match noted {
            Ok(Ok(())) => {}
            Ok(Err(error)) => _ = self.fail(error),
            Err(error) => _ = self.fail_in_engine(error),
        }
    }

    /// The contents of a range are gone. If the kernel drops them `later`, they may linger.
    pub fn forget(&mut self, range: Range<usize>, later: bool) {
        match later {
            true => self.engine.forget_lazily(self.space, range),
            false => self.engine.forget(self.space, range),
        }
        self.note_frees();
    }

    /// The pages of `from` are now at `to`.
    pub fn remap(&mut self, from: Range<usize>, to: usize) {
        self.engine.remap(self.space, from, to);
        self.note_frees();
    }

    /// Tells the trace whose space this is. That must come before the first request.
    pub fn introduce(&mut self, pid: u32, program: &str, beginning: pwt::Beginning) {
        let id = self.places.as_ref().map_or(0, |it| it.space);
        self.note_entry(pwt::Entry::Space(pwt::Space {
            id,
            pid,
            program: program.to_owned(),
            beginning,
            parent: None,
            unpaged: None,
        }));
        if id > 0 {
            return;
        }
        if !self.settings.prefetch.is_none() {
            let name = self.settings.prefetch.to_string();
            self.note_entry(pwt::Entry::Prefetcher(pwt::Prefetcher { name }));
        }
        if let Some(Lottery { base: one_in, .. }) = self.lottery {
            let (complete, window) = (true, None);
            self.note_entry(pwt::Entry::Sample(pwt::Sample {
                one_in,
                complete,
                window,
            }));
        }
    }

    /// The range is no longer mapped.
    pub fn unmap(&mut self, range: Range<usize>) {
        self.engine.unmap(self.space, range.clone());
        self.note_frees();
        let ended = self.places.as_mut().map(|places| places.unmap(range));
        (ended.into_iter().flatten()).for_each(|entry| self.note_entry(entry));
    }

    #[inline]
    pub fn owes(&self) -> bool {
        self.engine.owes(self.space)
    }

    /// Fills a batch with pages to take, and says whether there are any. `is_paged` says whether
    /// a gap between two of them is paged memory throughout.
    pub fn plan(&mut self, batch: &mut Batch, is_paged: impl Fn(Range<usize>) -> bool) -> bool {
        let takes = self.engine.takes(self.space, is_paged);
        for (slot, take) in batch.takes.iter_mut().zip(takes) {
            *slot = Take {
                address: take.address,
                joined: take.is_joined.into(),
                taken: Taken::NOT_YET,
            };
        }
        batch.count = takes.len();
        !takes.is_empty()
    }

    /// Takes in what became of the last batch that was planned.
    pub fn absorb(&mut self, batch: &Batch) {
        let stuck_before = self.engine.figures().peak_stuck;
        self.engine
            .finish_takes(self.space, |at| match batch.takes[at].taken {
                Taken::YES => engine::Taken::Bytes(&batch.pages[at]),
                Taken::ABSENT => engine::Taken::Absent,
                Taken::STUCK => engine::Taken::Stuck,
                _ => engine::Taken::NotYet,
            });
        let figures = self.engine.figures();
        if figures.peak_stuck > stuck_before {
            self.ledger.stats().update(figures);
        }
    }

    /// Fails if a page to take was not there. Every event that was read must have been applied.
    pub fn check_absences(&mut self) {
        if let Err(error) = self.engine.check_absences(self.space) {
            self.fail_in_engine(error);
        }
        self.note_frees();
    }

    /// The address that a thread waits for.
    #[inline]
    pub fn awaited(&self) -> Option<usize> {
        self.engine.awaited(self.space)
    }

    /// Changes k, the policy or both, and returns what is now in force. Pages may then be owed.
    pub fn change(&mut self, k: Option<usize>, policy: Option<Recipe>) -> Result<Change, Error> {
        self.check()?;
        let mut settings = self.settings.clone();
        settings.change(k, policy);
        let Some((policy, setup)) = settings.rules().limit else {
            return Err(Error::Settings(
                "a recording evicts nothing, so it has no policy to change".into(),
            ));
        };
        self.policy_calls
            .during(|| self.engine.change(&policy, &setup))?;
        self.settings = settings;
        let count = |stats: &mut Stats| {
            stats.update(self.engine.figures());
            stats.was_changed = true;
            Change {
                at: stats.requests(),
                k: setup.k,
                policy: policy.name().to_owned(),
            }
        };
        let recorded = self.ledger.enter(count, |recorder, change| {
            recorder.push(Item::Entry(Box::new(pwt::Entry::Change(change.clone()))))?;
            recorder.send()
        });
        recorded.map_err(|error| self.fail(error))
    }
}
