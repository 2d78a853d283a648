//! A driver that keeps to the engine's rules and to no more, and the kernel's side of its orders.

use pagewarden_engine::{Access, Arrival, Error, Put, PutOutcome, Take, Taken};
use pagewarden_page::{PAGE_SIZE, PageBytes};
use rand::Rng;

use crate::kernel::{Event, Present, bytes, word};
use crate::world::{PAGES, Process, World};

/// Takes, and then puts.
pub struct Order {
    takes: Vec<Take>,
    /// The outcome of each take so far.
    taken: Vec<Outcome>,
    puts: Vec<Put>,
    /// The outcome of each put so far.
    put: Vec<PutOutcome>,
    /// The most pages that may be mapped once they are put.
    k: usize,
    /// Set once the kernel has done all that it will.
    has_ended: bool,
}

enum Outcome {
    Bytes(Box<PageBytes>),
    Absent,
    Stuck,
}

impl World {
    /// Hands the oldest fault to the engine.
    pub fn read_fault(&mut self, at: usize) {
        let process = &mut self.processes[at];
        let Some((thread, address)) = process.faults.pop_front() else {
            return;
        };
        let (engine, space) = (&mut self.budgets[process.budget].engine, process.space);
        if !process.has_started {
            engine.load(space, address, false);
        }
        let access = Access {
            address,
            thread: (at * 10 + thread) as u32,
            mark: address as u64,
            write: false,
            began_ns: 0,
        };
        self.fault(at, access);
    }

    fn fault(&mut self, at: usize, access: Access) {
        let (process, address) = (&mut self.processes[at], access.address);
        let (engine, space) = (&mut self.budgets[process.budget].engine, process.space);
        let before = engine.page_at(space, address);
        engine.note_cheap_takes(at.is_multiple_of(2));
        match engine.fault(space, access, None).unwrap() {
            Arrival::Mapped => self.fault_on_mapped(at, address),
            Arrival::Request(request) => {
                let was_in_use = before.is_some_and(|(_, is_in_use)| is_in_use);
                assert!(
                    was_in_use || !request.is_hit,
                    "a freed page is still resident"
                );
                assert_eq!(request.is_cold, !was_in_use);
                process.requested.insert(address);
                let is_back = before.is_some() && !was_in_use;
                let has_prefetched = engine.prefetched().next().is_some();
                self.note("a request for a freed page", is_back);
                self.note("a prefetched page", has_prefetched);
                self.presume(at, access);
            }
            Arrival::Uncounted => self.note("a shared wait", true),
        }
    }

    /// The driver's idea of what is paged may be out of date, so here it takes all to be.
    fn presume(&mut self, at: usize, access: Access) {
        let (budget, space) = (self.processes[at].budget, self.processes[at].space);
        while let engine = &mut self.budgets[budget].engine
            && let Some(address) = engine.next_in_run(&(0..PAGES * PAGE_SIZE))
        {
            let request = engine
                .presume(space, Access { address, ..access }, None)
                .unwrap();
            self.processes[at].requested.insert(address);
            self.note("a presumed first touch", request.is_cold);
            self.note("a presumed hit", request.is_hit);
            self.note("a presumed reload", !request.is_hit && !request.is_cold);
        }
    }

    fn fault_on_mapped(&mut self, at: usize, address: usize) {
        let process = &mut self.processes[at];
        process.wake(address..address + PAGE_SIZE);
        let memory = &mut process.memory;
        let is_settled = process.order.is_none() && process.events.is_empty();
        if !is_settled
            || memory.present.contains_key(&address)
            || !memory.truth.contains_key(&address)
        {
            return;
        }
        let engine = &self.budgets[process.budget].engine;
        if engine.space(process.space).may_be_zeros(address) {
            memory.present.insert(address, Present::new(0, false));
        } else {
            self.end_for_loss(at);
        }
    }

    fn end_for_loss(&mut self, at: usize) {
        assert!(
            self.processes[at].memory.has_lost_a_page,
            "a page is gone for no reason"
        );
        self.note("a vanished page", true);
        self.is_over = true;
    }

    pub fn post_order(&mut self, at: usize) {
        let (budget, space) = (self.processes[at].budget, self.processes[at].space);
        if let Some(access) = self.budgets[budget].engine.late_access(space) {
            self.note("a page that is evicted while it is read", true);
            self.fault(at, access);
        }
        let process = &mut self.processes[at];
        if process.order.is_some() {
            return;
        }
        let (budget, memory) = (&mut self.budgets[process.budget], &process.memory);
        let run = budget.engine.awaited_run(process.space);
        let takes = budget
            .engine
            .takes(process.space, |gap| memory.is_mapped(gap))
            .to_vec();
        let pages = budget.engine.space(process.space);
        let is_at_hand = |it: &usize| !pages.is_away(*it) || pages.held(*it).is_some();
        let run = run.map(|it| it.step_by(PAGE_SIZE).collect::<Vec<_>>());
        let run = run.filter(|it| !budget.engine.owes(process.space) && it.iter().all(is_at_hand));
        let most = run
            .as_ref()
            .map_or(self.random.random_range(1..6), |_| usize::MAX);
        let mut puts: Vec<_> = budget.engine.puts(process.space).take(most).collect();
        if let Some(run) = &run {
            puts.sort_by_key(Put::address);
            assert_eq!(&puts.iter().map(Put::address).collect::<Vec<_>>(), run);
        }
        let (is_overlapped, has_several) = (!puts.is_empty() && !takes.is_empty(), puts.len() > 1);
        process.order = (!puts.is_empty() || !takes.is_empty()).then(|| Order {
            takes,
            taken: Vec::new(),
            puts,
            put: Vec::new(),
            k: budget.most,
            has_ended: false,
        });
        self.note("a put of a whole run", has_several && run.is_some());
        self.note("several puts in one order", has_several);
        self.note("a put behind takes", is_overlapped);
    }

    /// The kernel does the next call of an order, or refuses it.
    pub fn advance_order(&mut self, at: usize) {
        let Some(mut order) = self.processes[at].order.take_if(|order| !order.has_ended) else {
            return;
        };
        if !self.processes[at].events.is_empty() || self.is_unruly(12) {
            self.note(
                "a half-done batch",
                (1..order.takes.len()).contains(&order.taken.len()),
            );
            order.has_ended = true;
        } else if order.taken.len() < order.takes.len() {
            self.take_run(at, &mut order);
        } else if let Some(put) = order.puts.get(order.put.len()) {
            let outcome = self.put(at, put, order.k);
            order.put.push(outcome);
            order.has_ended = outcome != PutOutcome::Mapped;
        } else {
            order.has_ended = true;
        }
        self.processes[at].order = Some(order);
    }

    fn take_run(&mut self, at: usize, order: &mut Order) {
        let rest = &order.takes[order.taken.len()..];
        let run = 1 + rest[1..].iter().take_while(|take| take.is_joined).count();
        let run = &rest[..self.random.random_range(1..=run)];
        let present = &mut self.processes[at].memory.present;
        let mut spans_a_gap = false;
        for (index, take) in run.iter().enumerate() {
            if let Some(before) = index.checked_sub(1) {
                // A joint call also takes whatever lies between, and nobody keeps those bytes.
                let gap = run[before].address + PAGE_SIZE..take.address;
                spans_a_gap |= !gap.is_empty();
                present.extract_if(gap, |_, _| true).for_each(drop);
            }
            order.taken.push(match present.get_mut(&take.address) {
                None => Outcome::Absent,
                Some(page) if page.is_pinned => {
                    page.is_counted = false;
                    Outcome::Stuck
                }
                Some(_) => {
                    Outcome::Bytes(Box::new(bytes(present.remove(&take.address).unwrap().word)))
                }
            });
        }
        self.note("a run across a gap", spans_a_gap);
        self.note(
            "a refused take",
            matches!(order.taken.last(), Some(Outcome::Stuck)),
        );
        self.note(
            "an absent page",
            matches!(order.taken.last(), Some(Outcome::Absent)),
        );
    }

    fn put(&mut self, at: usize, put: &Put, k: usize) -> PutOutcome {
        let process = &mut self.processes[at];
        if !process.memory.truth.contains_key(&put.address()) {
            return PutOutcome::GivenUp;
        }
        let (budget, is_counted) = (process.budget, process.requested.contains(&put.address()));
        let page = Present::new(word(put.bytes()), is_counted);
        let is_found = process.memory.present.contains_key(&put.address());
        process.memory.present.entry(put.address()).or_insert(page);
        let sharers = self.processes.iter().filter(|it| it.budget == budget);
        let mapped: usize = sharers.map(|it| it.memory.counted()).sum();
        let k = k.max(self.budgets[budget].most);
        assert!(
            mapped <= k || self.budgets[budget].is_halted,
            "{mapped} pages are mapped at k = {k}"
        );
        self.note("a full cache", mapped == k);
        if self.is_unruly(12) {
            self.note("a put that reports failure after it happened", true);
            return PutOutcome::Again;
        }
        self.note("a put that finds a page", is_found);
        if is_found {
            PutOutcome::Found
        } else {
            PutOutcome::Mapped
        }
    }

    /// Reports an order's takes once they are done. If it has ended, the puts and the events follow.
    pub fn report(&mut self, at: usize) {
        let process = &mut self.processes[at];
        let (engine, space) = (&mut self.budgets[process.budget].engine, process.space);
        let has_taken = |it: &&mut Order| it.has_ended || it.taken.len() == it.takes.len();
        if let Some(order) = process.order.as_mut().filter(has_taken) {
            engine.finish_takes(space, |index| match order.taken.get(index) {
                None => Taken::NotYet,
                Some(Outcome::Bytes(bytes)) => Taken::Bytes(bytes),
                Some(Outcome::Absent) => Taken::Absent,
                Some(Outcome::Stuck) => Taken::Stuck,
            });
            if !order.takes.is_empty() && order.put.len() < order.puts.len() && !order.has_ended {
                return self.note("takes that are reported before their puts", true);
            }
        }
        if let Some(order) = process.order.take_if(|order| order.has_ended) {
            let outcomes = (order.put.into_iter()).chain(std::iter::repeat(PutOutcome::Again));
            for (put, outcome) in order.puts.into_iter().zip(outcomes) {
                let address = put.address();
                engine.finish_put(put, outcome);
                if outcome != PutOutcome::Again {
                    if let Some(page) = process.memory.present.get_mut(&address) {
                        page.is_counted &= engine.space(space).is_mapped(address);
                    }
                    process.requested.remove(&address);
                    process.wake(address..address + PAGE_SIZE);
                }
            }
        }
        if process.order.is_some() {
            return;
        }
        while let Some(event) = self.processes[at].events.pop_front() {
            self.apply(at, event);
        }
        let budget = self.processes[at].budget;
        if let Err(error) = self.budgets[budget].engine.check_absences(space) {
            assert!(matches!(error, Error::Vanished(_)));
            self.end_for_loss(at);
        }
    }

    fn apply(&mut self, at: usize, event: Event) {
        let has_jobs = self
            .stores
            .jobs
            .iter()
            .any(|job| job.0 == self.processes[at].budget);
        let process = &mut self.processes[at];
        let (engine, space) = (&mut self.budgets[process.budget].engine, process.space);
        match event {
            Event::Unmap(range) => engine.unmap(space, range),
            Event::Remap(from, to) => {
                engine.remap(space, from.clone(), to);
                for range in [to..to + from.len(), from] {
                    // A page that was put and not reported is now one that the pager cannot know of.
                    for (address, page) in process.memory.present.iter_mut() {
                        page.is_counted &= engine.space(space).is_mapped(*address);
                    }
                    process.requested.retain(|address| !range.contains(address));
                    process.wake(range);
                }
                self.note("a remap during a store job", has_jobs);
            }
            Event::Drop { range, is_free } => {
                engine.forget_lazily(space, range.clone());
                process.memory.begin_drop(range, is_free);
                process.has_dropped = true;
                self.note("a drop during a store job", has_jobs);
            }
            Event::Fork(memory) => {
                let (inheritance, has_dropped) = (engine.fork(space), process.has_dropped);
                let mut budget = process.budget;
                if self.random.random() {
                    budget = self.add_budget();
                }
                let space = self.budgets[budget].engine.open_child(inheritance);
                let mut child = Process::new(budget, space, *memory);
                (child.has_started, child.has_dropped) = (false, has_dropped);
                self.note(
                    "a fork into the same budget",
                    budget == self.processes[at].budget,
                );
                self.note("a fork during a store job", has_jobs);
                self.processes.push(child);
            }
        }
    }
}
