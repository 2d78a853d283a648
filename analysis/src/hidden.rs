//! Replay of a capture, with a guess at the hits that its window hid.
//!
//! A live host would show a policy some of them: those on pages that it asks to watch, and as
//! misses those on pages that it evicts while they are in the window.

use pagewarden_policy::{Cache, Outcome, Page, PerPage, PolicyError, Recipe, Setup};

use crate::fetching::Fetching;
use crate::{Counted, Tally};

/// A guess: after each fault, the program uses the pages of some latest faults again.
#[derive(Clone, Copy, Debug)]
pub struct Reuse {
    /// Those of so many faults, if they are resident.
    pub resident: usize,
    /// Those of so many, if they have been evicted.
    pub evicted: usize,
}

/// A policy that adds this many misses for each captured request evicts the pages in use.
const THRASHING: u64 = 2;

impl Counted<'_> {
    /// Serves the trace and the guessed requests. `None` if those keep the policy missing.
    pub fn replay_guessing(
        &self,
        recipe: &Recipe,
        setup: &Setup,
        reuse: Reuse,
    ) -> Result<Option<Tally>, PolicyError> {
        let (trace, catalog) = (self.trace, &self.trace.catalog);
        let setup = setup.weights_of(catalog).sampled(self.trace().scale());
        let mut cache = Cache::new(recipe, &setup)?;
        let mut fetching = Fetching::new(self, setup.k)?;
        // One more than the position of each page's last request, or 0.
        let mut latest = PerPage::<u32>::default();
        let (mut due, mut later) = (Vec::<Page>::new(), Vec::new());
        let (mut uncounted, mut added) = (cache.counts(), 0);
        for (freed, stretch) in trace.stretches().take_while(|_| !self.is_stopped()) {
            if let Some(page) = freed {
                cache.free(page, catalog)?;
                latest[page] = 0;
                if let Some(fetching) = &mut fetching {
                    fetching.free(stretch.start, page);
                }
            }
            for now in stretch {
                if now == self.warmup {
                    uncounted = cache.counts();
                }
                let page = trace.requests[now];
                latest[page] = now as u32 + 1;
                let mut serve = |cache: &mut Cache, page, unmapped: &mut Vec<Page>| {
                    if let Some(fetching) = &mut fetching {
                        fetching.before(now, page, cache, unmapped)?;
                    }
                    request(cache, page, self, unmapped)
                };
                serve(&mut cache, page, &mut due)?;
                for other in due.drain(..) {
                    let is_resident = cache.is_resident(other);
                    let reach = if is_resident {
                        reuse.resident
                    } else {
                        reuse.evicted
                    };
                    if latest[other] == 0 || now + 1 - latest[other] as usize >= reach {
                        continue;
                    }
                    // The page of the fault stays mapped until the next one.
                    if other == page && is_resident {
                        later.push(other);
                    } else {
                        added += u64::from(!is_resident);
                        serve(&mut cache, other, &mut later)?;
                    }
                }
                later.sort_unstable();
                later.dedup();
                std::mem::swap(&mut due, &mut later);
                if added > THRASHING * trace.requests.len() as u64 {
                    return Ok(None);
                }
            }
        }
        let counts = cache.counts();
        if self.warmup == trace.requests.len() {
            uncounted = counts;
        }
        let tally = Tally {
            misses: counts.misses - uncounted.misses,
            cost: counts.cost - uncounted.cost,
            ..Tally::default()
        };
        Ok(Some(fetching.map_or(tally, |it| it.split(tally))))
    }
}

/// Serves a request, and notes the pages whose next use would be a fault.
fn request(
    cache: &mut Cache,
    page: Page,
    counted: &Counted<'_>,
    unmapped: &mut Vec<Page>,
) -> Result<(), PolicyError> {
    if let Outcome::Miss { victim } = cache.request(page, &counted.trace.catalog, Some(unmapped))? {
        unmapped.extend(victim.iter().chain(cache.extra_victims()));
    }
    Ok(())
}
