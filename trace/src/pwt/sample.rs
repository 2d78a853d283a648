//! Narrows a trace to the pages of its last sample.

use pagewarden_policy::{Catalog, Page};

use super::Event;
use super::load::Item;
use crate::{Bits, Layout, Trace};

impl Trace {
    /// The requests of the pages that were watched closely, if the trace has the others too.
    #[doc(hidden)]
    pub fn close_sample(&self) -> Option<Self> {
        let close = self.circumstances.close_sample.as_ref()?;
        let mut sample = Self::new(self.requests.clone(), self.catalog.clone());
        let run = &mut sample.circumstances;
        run.frees.clone_from(&self.circumstances.frees);
        (run.one_in, run.start_up) = (Some(close.one_in), self.circumstances.start_up);
        narrow(&mut sample, |number| close.pages.contains(&number));
        Some(sample)
    }
}

/// The bits of the requests that stay.
fn narrowed(bits: &Bits, stays: &Bits, requests: usize) -> Bits {
    let mut kept = Bits::default();
    let positions = (0..requests).filter(|&at| stays.get(at)).enumerate();
    positions
        .filter(|&(_, old)| bits.get(old))
        .for_each(|(new, _)| kept.set(new));
    kept
}

/// Drops every request and entry about a page whose number is not `is_sampled`.
pub(super) fn narrow(trace: &mut Trace, is_sampled: impl Fn(u64) -> bool) {
    let (old, requests) = (&trace.catalog, trace.requests.len());
    let mut catalog = Catalog::new(old.heavy_cost());
    let rename = |page| {
        let number = old.number(page);
        let new = is_sampled(number).then(|| catalog.add(number, false))?;
        catalog.set_weight(new, old.weight(page));
        Some(new)
    };
    let ids: Vec<Option<Page>> = old.pages().map(rename).collect();
    // For each position, how many requests before it stay.
    let (mut stays, mut before) = (Bits::default(), vec![0u32]);
    for (at, page) in trace.requests.iter().enumerate() {
        ids[page.index()].inspect(|_| stays.set(at));
        before.push(before[at] + u32::from(stays.get(at)));
    }
    let moved = |at: u64| before[requests.min(at as usize)];

    trace.requests = (trace.requests.iter())
        .filter_map(|page| ids[page.index()])
        .collect();
    trace.catalog = catalog;
    let mut positions = 0..;
    trace
        .times
        .retain(|_| positions.next().is_some_and(|at| stays.get(at)));
    if let Some(writes) = &mut trace.writes {
        *writes = narrowed(writes, &stays, requests);
    }
    if let Some(capture) = &mut trace.capture {
        capture.misses = narrowed(&capture.misses, &stays, requests);
        capture
            .changes
            .iter_mut()
            .for_each(|change| change.at = moved(change.at).into());
    }
    let run = &mut trace.circumstances;
    run.layout = Layout::Unknown;
    run.start_up = moved(run.start_up as u64) as usize;
    run.frees.retain_mut(|free| {
        free.at = moved(free.at.into());
        ids[free.page.index()]
            .inspect(|&page| free.page = page)
            .is_some()
    });
    trace.kept.items.retain_mut(|(at, item)| {
        *at = moved(*at).into();
        match item {
            Item::Event(Event::Blame { request, .. }) => {
                stays.get(std::mem::replace(request, moved(*request).into()) as usize)
            }
            Item::Event(event) => event.page().is_none_or(&is_sampled),
            _ => true,
        }
    });
}

impl Event {
    /// The number of the page that it is about.
    fn page(&self) -> Option<u64> {
        match *self {
            Self::Fault(fault) => Some(fault.page),
            Self::Place(place) => Some(place.page),
            Self::Free { page }
            | Self::Prefetch { page, .. }
            | Self::Used { page, .. }
            | Self::Weight { page, .. }
            | Self::Rank { page, .. }
            | Self::Override { page } => Some(page),
            Self::Window { .. } | Self::Blame { .. } => None,
        }
    }
}
