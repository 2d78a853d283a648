//! Estimates the optimum of the full reference stream, from the pages that were watched closely.

use pagewarden_analysis::{Counted, Future};

use crate::Scoring;
use crate::error::Result;
use crate::observer::Watch;
use crate::scoring::is_open;

/// The cold cost of all the pages, and the rest of the sample's optimum scaled up to them. `None`
/// without a sample, if its share of k is under a page, or if time ran out.
pub fn from_sample(
    all: Counted<'_>,
    k: usize,
    scoring: &Scoring,
    watch: &Watch<'_>,
) -> Result<Option<u64>> {
    let trace = all.trace();
    let Some(sample) = trace.close_sample() else {
        return Ok(None);
    };
    // The lottery's rate is only near this, as mappings do not end where its blocks do.
    let scale = trace.catalog.len() as f64 / sample.catalog.len() as f64;
    let share = k as f64 / scale;
    if share < 1.0 {
        return Ok(None);
    }
    let is_sampled = |number| {
        let close = trace.circumstances.close_sample.as_ref();
        close.is_some_and(|close| close.pages.contains(&number))
    };
    let uncounted = trace.requests[..all.warmup()].iter();
    let warmup = uncounted.filter(|&&page| is_sampled(trace.catalog.number(page)));
    let counted = Counted::new(&sample, warmup.count())?.until(&watch.stopped);

    let sizes = [share.floor() as usize, share.ceil() as usize];
    let found = scoring.optima(&Future::new(counted), &sizes, watch)?;
    if found.iter().any(is_open) {
        return Ok(None);
    }
    let cold_cost = counted.facts().cold_cost;
    let [below, above] = [0, 1].map(|at| found[at].lower.saturating_sub(cold_cost) as f64);
    let reloads = scale * (below + (above - below) * share.fract());
    Ok(Some(all.facts().cold_cost + reloads.round() as u64))
}
