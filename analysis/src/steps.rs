//! The textbook table: what one policy does at each request.
#![allow(missing_docs, reason = "the manual describes the JSON")]

use pagewarden_policy::{Cache, Outcome, Page, PolicyError, Recipe, Setup};
use pagewarden_text::{Message, message};
use pagewarden_trace::Trace;
use serde::{Serialize, Serializer};

/// The most requests times frames in a table.
const MAX_CELLS: usize = 1_000_000;
const MAX_REQUESTS: usize = 10_000;

#[derive(Serialize)]
pub struct Steps {
    pub policy: String,
    pub k: usize,
    /// `None` if the policy does not use it.
    pub seed: Option<u64>,
    pub misses: u64,
    pub cost: u64,
    pub requests: Vec<Step>,
}

/// One request, and the state after it.
#[derive(Serialize)]
pub struct Step {
    pub page: String,
    pub hit: bool,
    pub cost: u64,
    pub victims: Vec<String>,
    /// A page keeps its frame until it is evicted. Frames that the trace cannot fill are left out.
    pub frames: Vec<Option<String>>,
    /// Whether each frame's page is marked; `None` if the policy keeps no marks.
    pub marks: Option<Vec<bool>>,
    #[serde(serialize_with = "as_map")]
    pub counters: Vec<(&'static str, i64)>,
}

fn as_map<S: Serializer>(counters: &[(&str, i64)], to: S) -> Result<S::Ok, S::Error> {
    to.collect_map(counters.iter().copied())
}

pub fn refuse_if_long(trace: &Trace, k: usize) -> Result<(), Message> {
    let (requests, frames) = (trace.requests.len(), k.min(trace.catalog.len()));
    let most = MAX_REQUESTS.min(MAX_CELLS / frames.max(1));
    if requests > most {
        return Err(message!(
            format!("it has {requests} requests"),
            ", and {steps} shows at most ",
            format!("{most} at this k\n  "),
            "take its start: `pagewarden convert` it to text and keep the first lines"
        ));
    }
    Ok(())
}

impl Steps {
    pub fn new(trace: &Trace, recipe: &Recipe, setup: Setup) -> Result<Self, PolicyError> {
        let catalog = &trace.catalog;
        let mut cache = Cache::new(recipe, &setup.weights_of(catalog))?;
        let mut frames: Vec<Option<Page>> = vec![None; setup.k.min(catalog.len())];
        let mut requests = Vec::new();
        let mut frees = trace.circumstances.frees.iter().peekable();
        for (at, &page) in (0..).zip(&trace.requests) {
            while let Some(free) = frees.next_if(|free| free.at <= at) {
                cache.free(free.page, catalog)?;
                frames
                    .iter_mut()
                    .for_each(|frame| _ = frame.take_if(|held| *held == free.page));
            }
            let outcome = cache.request(page, catalog, None)?;
            let mut victims = Vec::new();
            if let Outcome::Miss { victim } = outcome {
                victims.extend(victim.iter().chain(cache.extra_victims()));
                for frame in &mut frames {
                    frame.take_if(|held| !cache.is_resident(*held));
                }
                let empty = frames.iter_mut().find(|frame| frame.is_none());
                *empty.expect("the cache holds no more pages than there are frames") = Some(page);
            }
            let hit = outcome == Outcome::Hit;
            let is_marked = |frame: &Option<Page>| frame.and_then(|it| cache.is_marked(it));
            let marks = frames.iter().map(|frame| is_marked(frame) == Some(true));
            requests.push(Step {
                page: trace.label(page),
                hit,
                cost: if hit { 0 } else { catalog.weight(page) },
                victims: victims.into_iter().map(|it| trace.label(it)).collect(),
                frames: frames.iter().map(|it| Some(trace.label((*it)?))).collect(),
                marks: cache.is_marked(page).map(|_| marks.collect()),
                counters: cache.counters(),
            });
        }
        Ok(Self {
            policy: recipe.name().to_owned(),
            k: setup.k,
            seed: recipe.is_randomized().then_some(setup.seed),
            misses: cache.counts().misses,
            cost: cache.counts().cost,
            requests,
        })
    }
}
