//! Finds out which parts of a request one of libCacheSim's plugins reads.
//!
//! Its file does not say, so it is run on a short trace with true and with false values.

use std::sync::Arc;

use pagewarden_analysis::Counted;
use pagewarden_policy::{Decoy, Foresight, Random, Recipe, Setup};
use pagewarden_results::{Remark, RemarkKind};
use pagewarden_trace::{Bits, Trace};

/// Large enough for any policy's queues, and quick.
const MOST_K: u64 = 256;

/// The warnings about a policy that has just run at size `k`, with or without the trace's future.
pub(crate) fn warnings(recipe: &Recipe, k: u64, foresaw: bool) -> Vec<Remark> {
    if !Foresight::suits(recipe) {
        return Vec::new();
    }
    let (k, mut random) = (k.clamp(1, MOST_K), Random::new(1));
    let pages = 4 * k + 4;
    let trace = Trace::from_numbers(
        (0..20 * pages).map(|_| 1 + random.below(pages) * random.below(pages) / pages),
    );
    let missed = |decoy| {
        let future = Foresight {
            decoy,
            ..Foresight::of(&trace.requests, trace.catalog.len())
        };
        let (recipe, mut missed) = (
            Foresight::grant(recipe, || Arc::new(future)),
            Bits::default(),
        );
        let (counted, setup) = (Counted::new(&trace, 0).ok()?, Setup::new(k as usize));
        counted
            .replay(&recipe, &setup, &[], Some(&mut missed), &|_| {})
            .ok()?;
        Some(missed)
    };
    let truth = missed(None);
    // A policy that does not repeat itself would seem to read everything.
    let reads = |decoy| missed(Some(decoy)) != truth && missed(None) == truth;
    let policy = || recipe.name().to_owned();
    let found = [
        reads(Decoy::NextUse).then(|| RemarkKind::ReadsNextUse {
            policy: policy(),
            foresaw,
        }),
        reads(Decoy::Unfilled).then(|| RemarkKind::ReadsUnfilled(policy())),
    ];
    found.into_iter().flatten().map(Remark::from).collect()
}
