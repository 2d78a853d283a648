//! One trace of the suite, and the ways in which it is served.

use std::collections::HashMap;

use super::{Failure, Rule};
use crate::{Cache, Catalog, Hits, Outcome, Page, PerPage, PolicyError, Recipe, Setup};

const REPEATS: usize = 32;

#[derive(Clone, PartialEq, Eq)]
pub struct Case {
    pub k: usize,
    pub seed: u64,
    pub heavy_cost: u64,
    /// Sorted.
    pub heavy: Vec<u64>,
    pub trace: Vec<u64>,
}

/// A broken rule, and what happened.
pub type Breach = (Rule, String);

/// The index of a request, and the number of a page that it evicted.
type Eviction = (usize, u64);

/// How a host shows the trace to the policy.
#[derive(Clone, Copy)]
struct View {
    seed: u64,
    /// Whether a page gets its id at its first request, as in a live run.
    growing: bool,
    /// Whether the request at an index is hidden if it is a hit that was not asked for.
    hides: fn(usize) -> bool,
}

impl Case {
    pub fn failure(self, policy: &str, (rule, cause): Breach) -> Failure {
        let Self {
            k,
            seed,
            heavy_cost,
            heavy,
            trace,
        } = self;
        let policy = policy.to_owned();
        Failure {
            policy,
            rule,
            cause,
            k,
            seed,
            heavy_cost,
            heavy,
            trace,
        }
    }

    pub fn judge(&self, recipe: &Recipe) -> Result<(), Breach> {
        let replay = View {
            seed: self.seed,
            growing: false,
            hides: |_| false,
        };
        let (expected, hits) = self
            .serve(recipe, replay)
            .map_err(|e| (Rule::ValidVictims, e))?;
        let compare = |rule, view, how: &str| match self.serve(recipe, view) {
            Ok((found, _)) if found == expected => Ok(()),
            Ok((found, _)) => Err((rule, difference(&expected, &found, how))),
            Err(cause) => Err((rule, format!("{how}, {cause}"))),
        };
        let repeats = || compare(Rule::SameSeed, replay, "in a second run");
        repeats()?;
        // A policy with chance of its own may have repeated itself by luck.
        let agrees = |rule, view, how: &str| {
            compare(rule, view, how)
                .or_else(|breach| (0..REPEATS).try_for_each(|_| repeats()).and(Err(breach)))
        };
        if !recipe.is_randomized() {
            let view = View {
                seed: !self.seed,
                ..replay
            };
            agrees(Rule::DeclaredRandomness, view, "with another seed")?;
        }
        let live = View {
            growing: true,
            ..replay
        };
        agrees(
            Rule::NoForesight,
            live,
            "when pages become known one by one",
        )?;
        if hits == Hits::Watched {
            let view = View {
                hides: |_| true,
                ..live
            };
            agrees(Rule::HiddenHits, view, "with unasked hits hidden")?;
            // A window shows some of them.
            let view = View {
                hides: |at| at % 3 != 0,
                ..live
            };
            agrees(Rule::HiddenHits, view, "with some unasked hits hidden")?;
        }
        Ok(())
    }

    fn serve(&self, recipe: &Recipe, view: View) -> Result<(Vec<Eviction>, Hits), String> {
        let setup = Setup::new(self.k)
            .seed(view.seed)
            .heavy_cost(self.heavy_cost);
        let mut cache = Cache::new(recipe, &setup)
            .map_err(|error| format!("it could not be built: {}", cause(error)))?;
        let hits = cache.hits();
        let (mut catalog, mut ids) = (Catalog::new(self.heavy_cost), HashMap::new());
        let mut id = |number: u64, catalog: &mut Catalog| -> Page {
            let add = || catalog.add(number, self.heavy.binary_search(&number).is_ok());
            *ids.entry(number).or_insert_with(add)
        };
        if !view.growing {
            self.trace
                .iter()
                .for_each(|&number| _ = id(number, &mut catalog));
        }
        let (mut watched, mut asked) = (PerPage::<bool>::default(), Vec::new());
        let mut evictions = Vec::new();
        for (at, &number) in self.trace.iter().enumerate() {
            let page = id(number, &mut catalog);
            let was_watched = std::mem::take(&mut watched[page]);
            if cache.is_resident(page) && !was_watched && (view.hides)(at) {
                continue;
            }
            let outcome = cache
                .request(page, &catalog, Some(&mut asked))
                .map_err(|error| format!("at request {}, {}", at + 1, cause(error)))?;
            if let Outcome::Miss { victim } = outcome {
                let victims = victim.iter().chain(cache.extra_victims());
                evictions.extend(victims.map(|&victim| (at, catalog.number(victim))));
            }
            asked.drain(..).for_each(|page| watched[page] = true);
        }
        Ok((evictions, hits))
    }
}

fn cause(error: PolicyError) -> String {
    match error {
        PolicyError::Usage(cause)
        | PolicyError::Failed { cause, .. }
        | PolicyError::Prefetcher { cause, .. } => cause,
    }
}

/// Describes the first request at which two different runs part.
fn difference(expected: &[Eviction], found: &[Eviction], how: &str) -> String {
    let same = expected
        .iter()
        .zip(found)
        .take_while(|(a, b)| a == b)
        .count();
    let next = [expected.get(same), found.get(same)];
    let at = next.iter().flatten().map(|&&(at, _)| at).min().unwrap_or(0);
    let [first, second] = next.map(|eviction| match eviction {
        Some(&(when, page)) if when == at => format!("page {page}"),
        _ => "no further page".to_owned(),
    });
    format!("request {} evicts {first}, but {second} {how}", at + 1)
}
