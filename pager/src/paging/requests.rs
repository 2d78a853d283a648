//! Counts and records each fault, with the pages that it prefetches and those that it presumes.

use std::time::Duration;

use pagewarden_engine::{
    self as engine, Access, Arrival, Engine, Put, PutOutcome, Request, SpaceId,
};
use pagewarden_page::PAGE_SIZE;
use pagewarden_policy::Spot;
use pagewarden_trace::Fault;
use pagewarden_trace::pwt::{Event, Origin, Place};

use super::Paging;
use crate::places::{Around, Site};
use crate::recorder::Item;
use crate::stats::record;
use crate::{FaultKind, Stats};

impl Paging {
    /// Takes in a fault, and says whether its page has to be put.
    pub fn fault(&mut self, access: Access, mapping: impl Fn() -> Around) -> bool {
        let site = self.site(access.address, &mapping);
        let spot = site.map(|site| spot(site, access.address));
        let arrival = self
            .policy_calls
            .during(|| self.engine.fault(self.space, access, spot));
        match arrival {
            Ok(Arrival::Mapped) => return false,
            Ok(Arrival::Uncounted) => {}
            Ok(Arrival::Request(request)) => {
                self.enter(access, request, site);
                if self.engine.has_run() {
                    self.presume(access, mapping());
                }
            }
            Err(error) => _ = self.fail_in_engine(error),
        }
        true
    }

    /// Requests again a page that was evicted while it was read, and says whether there was one.
    #[inline]
    pub fn renew_late_request(&mut self, mapping: impl Fn(usize) -> Around) -> bool {
        let late = self.engine.late_access(self.space);
        late.is_some_and(|access| self.fault(access, || mapping(access.address)))
    }

    fn presume(&mut self, access: Access, around: Around) {
        while let Some(address) = self.engine.next_in_run(&around.range) {
            let access = Access { address, ..access };
            self.enter_without_fault(access, || around.clone(), Engine::presume);
        }
    }

    #[inline]
    fn enter_without_fault(
        &mut self,
        access: Access,
        mapping: impl FnOnce() -> Around,
        request: impl FnOnce(
            &mut Engine,
            SpaceId,
            Access,
            Option<Spot>,
        ) -> Result<Request, engine::Error>,
    ) {
        let site = self.site(access.address, mapping);
        let spot = site.map(|site| spot(site, access.address));
        match (self.policy_calls).during(|| request(&mut self.engine, self.space, access, spot)) {
            Ok(request) => self.enter(access, request, site),
            Err(error) => _ = self.fail_in_engine(error),
        }
    }

    /// Enters the pages that a process of this `age` has touched unseen, as requests at its start.
    /// It may have inherited some, which are passed over.
    pub fn find(
        &mut self,
        addresses: &[usize],
        thread: u32,
        age: Duration,
        mapping: impl Fn(usize) -> Around,
    ) {
        self.started_ns = crate::now_ns().saturating_sub(age.as_nanos() as u64);
        for &address in addresses {
            if self.pages().is_mapped(address) {
                continue;
            }
            let access = Access {
                address,
                thread,
                mark: 0,
                write: true,
                began_ns: self.started_ns,
            };
            self.enter_without_fault(access, || mapping(address), Engine::find);
        }
        self.ledger.stats().update(self.engine.figures());
    }

    /// Where a page is, unless the trace knows that or has no use for it.
    #[inline]
    fn site(&mut self, address: usize, mapping: impl FnOnce() -> Around) -> Option<Site> {
        let is_placed = self.pages().is_placed(address);
        let places = self.places.as_mut().filter(|_| !is_placed)?;
        let (site, declared) = places.site(address, mapping);
        declared.into_iter().for_each(|it| self.note_entry(it));
        Some(site)
    }

    fn enter(&mut self, access: Access, request: Request, site: Option<Site>) {
        let (page, engine) = (request.page, &self.engine);
        let count = |stats: &mut Stats| {
            if request.is_hit {
                stats.observed_hits += 1;
            } else {
                stats.misses += 1;
                stats.cost += request.weight;
                stats.cold_misses += u64::from(request.is_cold);
            }
            for prefetched in engine.prefetched() {
                stats.prefetched += 1;
                stats.prefetch_cost += prefetched.weight;
            }
            stats.update(engine.figures());
        };
        let fault = Fault {
            page,
            time_ns: access.began_ns.saturating_sub(self.started_ns),
            thread: access.thread,
            write: access.write,
            hit: request.is_hit,
            heavy: request.is_heavy,
        };
        let lottery = self.lottery.filter(|_| request.is_new);
        let rank = lottery.map_or(0, |it| it.rank(access.address));
        let entered = self.ledger.enter(count, |recorder, ()| {
            if let Some(Site { mapping, offset }) = site {
                recorder.push(Item::Event(Event::Place(Place {
                    page,
                    mapping,
                    offset,
                })))?;
            }
            for prefetched in engine.prefetched() {
                recorder.push(Item::Event(Event::Prefetch {
                    page: prefetched.page,
                    origin: Origin::Store,
                    mapped: false,
                }))?;
            }
            recorder.push(Item::Fault(fault))?;
            match rank {
                0 => Ok(()),
                _ => recorder.push(Item::Event(Event::Rank { page, rank })),
            }
        });
        if let Err(error) = entered {
            self.fail(error);
        }
    }

    /// Gives a stack to the requests from position `first` on.
    pub fn blame(&mut self, first: u64, stack: u32, one_in: u32) {
        let end = self.stats().requests();
        for request in first..end {
            self.note(Item::Event(Event::Blame {
                request,
                stack,
                one_in,
            }));
        }
    }

    /// Takes in the outcome of a put that ended at `ended_ns`.
    pub fn finish_put(&mut self, put: Put, outcome: PutOutcome, ended_ns: u64) {
        let Some(served) = self.engine.finish_put(put, outcome) else {
            return;
        };
        if served.kind == FaultKind::StoreMiss {
            self.jobs.note_store_miss();
        }
        let (mut stats, time) = (
            self.ledger.stats(),
            ended_ns.saturating_sub(served.began_ns),
        );
        record(&mut stats.latencies[served.kind as usize], time);
        stats.fault_ns += time;
        if served.kind != FaultKind::Hit {
            stats.miss_time += Duration::from_nanos(time);
        }
        if let Some(store) = served.store {
            record(&mut stats.stores[store].misses, time);
        }
    }
}

fn spot(site: Site, address: usize) -> Spot {
    Spot {
        mapping: site.mapping,
        position: (address / PAGE_SIZE) as u64,
    }
}
