//! One schedule, from its settings to its last check.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use pagewarden_engine::{Engine, Rules, SpaceId, Thrift, Vault};
use pagewarden_page::PAGE_SIZE;
use pagewarden_policy::{Builtin, Recipe, Setup};
use pagewarden_trace::Window;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use crate::driver::Order;
use crate::kernel::{Event, Memory};
use crate::program::Thread;
use crate::stores::Stores;

pub const PAGES: usize = 24;
pub const MOST_PROCESSES: usize = 3;
const THREADS: usize = 3;
const STEPS: usize = 2500;

/// What the schedules must come across between them.
pub const HAZARDS: [&str; 30] = [
    "a damaged page",
    "a drop during a store job",
    "a fork during a store job",
    "a fork into the same budget",
    "a full cache",
    "a half-done batch",
    "a page that is evicted while it is read",
    "a page that is let go",
    "a prefetched page",
    "a presumed first touch",
    "a presumed hit",
    "a presumed reload",
    "a put behind takes",
    "a put that finds a page",
    "a put that reports failure after it happened",
    "a put of a whole run",
    "a refused take",
    "a remap during a store job",
    "a request for a freed page",
    "a run across a gap",
    "a shared wait",
    "a space that is excused",
    "a store error",
    "a vanished page",
    "an absent page",
    "an exit during a store job",
    "an inheritance that stays mapped",
    "several puts in one order",
    "several store jobs",
    "takes that are reported before their puts",
];

/// The fault that a schedule has besides those that all have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trouble {
    None,
    StoreErrors,
    Damage,
    Vanishing,
}

pub struct Budget {
    pub engine: Engine,
    k: usize,
    /// The largest k since the engine was last at rest.
    pub most: usize,
    pub is_halted: bool,
}

pub struct Process {
    pub budget: usize,
    pub space: SpaceId,
    pub memory: Memory,
    pub threads: [Thread; THREADS],
    /// Unread faults: the thread and the address.
    pub faults: VecDeque<(usize, usize)>,
    pub events: VecDeque<Event>,
    pub order: Option<Order>,
    /// The addresses of requests whose pages have yet to be put.
    pub requested: BTreeSet<usize>,
    pub has_started: bool,
    pub has_dropped: bool,
}

impl Process {
    pub fn new(budget: usize, space: SpaceId, memory: Memory) -> Self {
        let (threads, faults, events, order, requested) = Default::default();
        Self {
            budget,
            space,
            memory,
            threads,
            faults,
            events,
            order,
            requested,
            has_started: true,
            has_dropped: false,
        }
    }

    pub fn wake(&mut self, range: Range<usize>) {
        for thread in &mut self.threads {
            thread.is_asleep &= !thread.wants.is_some_and(|address| range.contains(&address));
        }
    }
}

pub struct World {
    pub random: Pcg64,
    pub budgets: Vec<Budget>,
    pub processes: Vec<Process>,
    pub stores: Stores,
    pub trouble: Trouble,
    pub is_over: bool,
    vault: Arc<Vault>,
    /// Whether the kernel has stopped refusing and misreporting, so that all can come to an end.
    is_calm: bool,
    happened: BTreeSet<&'static str>,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut random = Pcg64::seed_from_u64(seed);
        let troubles = [Trouble::StoreErrors, Trouble::Damage, Trouble::Vanishing];
        let mut world = Self {
            budgets: Vec::new(),
            processes: Vec::new(),
            stores: Stores {
                lends: random.random(),
                ..Stores::default()
            },
            trouble: *troubles
                .get(random.random_range(0..12))
                .unwrap_or(&Trouble::None),
            is_over: false,
            vault: Arc::new(Vault::new(random.random(), &random.random())),
            is_calm: false,
            happened: BTreeSet::new(),
            random,
        };
        let (budget, mut memory) = (world.add_budget(), Memory::default());
        memory
            .truth
            .extend((0..PAGES).map(|page| (page * PAGE_SIZE, 0)));
        let space = world.budgets[budget].engine.open();
        world.processes.push(Process::new(budget, space, memory));
        world
    }

    pub fn note(&mut self, what: &'static str, has_happened: bool) {
        self.happened.extend(has_happened.then_some(what));
    }

    pub fn pick<T>(&mut self, choices: impl Iterator<Item = T>) -> Option<T> {
        choices.choose(&mut self.random)
    }

    pub fn is_unruly(&mut self, one_in: u32) -> bool {
        !self.is_calm && self.random.random_ratio(1, one_in)
    }

    fn some_limit(&mut self) -> (Recipe, Setup) {
        let policy = self.pick(Builtin::all().iter()).unwrap().name();
        let setup = Setup::new(self.random.random_range(1..14)).heavy_cost(3);
        (Recipe::builtin(policy).unwrap(), setup)
    }

    pub fn add_budget(&mut self) -> usize {
        let limit = Some(self.some_limit()).filter(|_| self.random.random_ratio(15, 16));
        let k = limit.as_ref().map_or(usize::MAX, |(_, setup)| setup.k);
        let windows = [
            Window::Auto,
            Window::Auto,
            Window::Pages(1),
            Window::Pages(3),
            Window::Pages(40),
        ];
        let thrift = self.random.random_ratio(3, 4).then(|| Thrift {
            one_in: self.random.random_range(1..4),
            is_sampled: Box::new(|address| (address / PAGE_SIZE).is_multiple_of(3)),
            doubt_in_1000: 100_000,
            runs_in_k: 1,
        });
        let prefetch = self.pick(["none", "none", "readahead", "leap"].into_iter());
        let rules = Rules {
            thrift,
            prefetch: prefetch.unwrap().parse().unwrap(),
            limit,
            window: self.pick(windows.into_iter()).unwrap(),
            heavy: Arc::new(|page| page % 3 == 0),
            heavy_cost: 3,
            numbering: None,
            is_stepped: false,
        };
        let engine = Engine::new(rules, Arc::clone(&self.vault)).unwrap();
        self.budgets.push(Budget {
            engine,
            k,
            most: k,
            is_halted: false,
        });
        self.budgets.len() - 1
    }

    fn change_limit(&mut self, budget: usize) {
        let ((policy, setup), budget) = (self.some_limit(), &mut self.budgets[budget]);
        if budget.engine.change(&policy, &setup).is_ok() {
            (budget.k, budget.most) = (setup.k, budget.most.max(setup.k));
        }
    }

    /// A lower k holds from when all that was under way has been done.
    fn tighten(&mut self, budget: usize) {
        let own = &mut self.budgets[budget];
        let is_at_rest = |it: &Process| {
            it.order.is_none()
                && !own.engine.owes(it.space)
                && own.engine.awaited(it.space).is_none()
        };
        if self
            .processes
            .iter()
            .filter(|it| it.budget == budget)
            .all(is_at_rest)
        {
            own.most = own.k;
            let sharers = self.processes.iter().filter(|it| it.budget == budget);
            sharers.for_each(|it| own.engine.recall(it.space));
        }
        assert!(own.engine.figures().resident <= own.k as u64);
    }

    fn start(&mut self, at: usize) {
        let process = &mut self.processes[at];
        if !std::mem::replace(&mut process.has_started, true) {
            let engine = &mut self.budgets[process.budget].engine;
            engine.start(process.space);
            let stays = engine.figures().inherited > 0;
            self.note("an inheritance that stays mapped", stays);
        }
    }

    /// As when a sample is thinned, which the driver does only between orders and events.
    fn let_go(&mut self, at: usize) {
        let address = self.random.random_range(0..PAGES) * PAGE_SIZE;
        let process = &mut self.processes[at];
        let engine = &mut self.budgets[process.budget].engine;
        if process.order.is_none()
            && process.events.is_empty()
            && self.trouble != Trouble::Vanishing
            && engine.let_go(process.space, address)
        {
            let page = process.memory.present.get_mut(&address);
            page.into_iter().for_each(|page| page.is_counted = false);
            self.note("a page that is let go", true);
        }
    }

    /// As when a process has waited too long for one that is frozen.
    fn lose_patience(&mut self, at: usize) {
        let (process, budget) = (&self.processes[at], self.processes[at].budget);
        let budget = &mut self.budgets[budget];
        if budget.engine.is_held_up(process.space) {
            budget.engine.lose_patience(process.space);
            assert!(!budget.engine.is_held_up(process.space));
            budget.most = usize::MAX;
            self.note("a space that is excused", true);
        }
    }

    fn exit(&mut self, at: usize) {
        let process = self.processes.remove(at);
        let engine = &mut self.budgets[process.budget].engine;
        let (before, own) = (engine.figures(), engine.space(process.space).share());
        engine.vacate(process.space);
        engine.close(process.space);
        let freed = before.pages_in_use - engine.figures().pages_in_use;
        assert!(freed == own.pages_in_use || self.budgets[process.budget].is_halted);
        let has_jobs = self.stores.jobs.iter().any(|job| job.0 == process.budget);
        self.note("an exit during a store job", has_jobs);
    }

    /// One step of the pager, the kernel or a store. A slow store falls far behind.
    fn serve(&mut self, at: usize, is_store_slow: bool) {
        match self.random.random_range(0..11) {
            0 | 1 => self.read_fault(at),
            2 | 3 => self.post_order(at),
            4..=6 => self.advance_order(at),
            7 | 8 => self.report(at),
            _ => {
                let budget = self.random.random_range(0..self.budgets.len());
                self.start_job(budget);
                self.tighten(budget);
                for _ in 0..if is_store_slow {
                    self.random.random_range(0..2)
                } else {
                    3
                } {
                    self.advance_job();
                }
            }
        }
    }

    /// Gives the hazards that the schedule came across.
    pub fn run(mut self) -> BTreeSet<&'static str> {
        let (is_store_slow, changes) = (self.random.random(), self.random.random_range(1..30));
        let mut walked = 0;
        for _ in 0..STEPS {
            let at = self.random.random_range(0..self.processes.len());
            match self.random.random_range(0..1000) {
                _ if self.is_over => return self.happened,
                0 if self.processes.len() > 1 => self.exit(at),
                1 | 2 => self.change_limit(self.processes[at].budget),
                3 | 4 => self.let_go(at),
                5 => self.lose_patience(at),
                6..12 => self.start(at),
                12..30 => self.finish_drop(at),
                roll if roll < 30 + changes => self.change_memory(at),
                ..300 => {
                    let page = self
                        .random
                        .random_range(0..PAGES)
                        .min(self.random.random_range(0..2 * PAGES));
                    let thread = self.random.random_range(0..THREADS);
                    // The first thread mostly walks from page to page.
                    let walks = thread == 0 && self.random.random_ratio(7, 8);
                    let is_free = self.processes[at].threads[0].wants.is_none();
                    walked = (walked + usize::from(walks && is_free)) % PAGES;
                    let page = if walks { walked } else { page };
                    self.touch(at, thread, Some(page * PAGE_SIZE));
                }
                _ => self.serve(at, is_store_slow),
            }
        }
        self.wind_down();
        self.happened
    }

    /// Every thread must get its page, every page must be right, and no slot may be left in use.
    fn wind_down(&mut self) {
        self.is_calm = true;
        while let Some(at) = self.processes.len().checked_sub(1) {
            for page in 0..=PAGES {
                self.await_threads(at);
                if self.is_over {
                    return;
                }
                self.touch(at, 0, Some(page * PAGE_SIZE));
            }
            self.exit(at);
        }
        for budget in 0..self.budgets.len() {
            loop {
                while !self.stores.jobs.is_empty() {
                    self.advance_job();
                }
                let Some(job) = self.budgets[budget].engine.write().unwrap() else {
                    break;
                };
                self.stores.jobs.push((budget, job, None));
            }
        }
        assert!(self.stores.slots.is_empty(), "slots have leaked");
    }

    fn await_threads(&mut self, at: usize) {
        for _ in 0..100_000 {
            let process = &self.processes[at];
            let is_idle =
                process.events.is_empty() && process.threads.iter().all(|it| it.wants.is_none());
            if is_idle || self.is_over {
                return;
            }
            let other = self.random.random_range(0..self.processes.len());
            self.serve(other, false);
            self.finish_drop(other);
            (0..THREADS).for_each(|thread| self.touch(at, thread, None));
        }
        panic!("a thread hangs");
    }
}
