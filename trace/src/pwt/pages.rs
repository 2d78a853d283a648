//! Gives page ids to the frees and places of a file, once its requests have theirs.

use std::cell::LazyCell;
use std::collections::HashMap;

use pagewarden_policy::{Page, Spot};

use crate::{Free, Placing, Trace};

/// A [`Placing`] as the file has it.
#[derive(Clone, Copy)]
pub(super) struct Placed {
    pub at: u32,
    /// It counts those that will be dropped too.
    pub frees: u32,
    pub number: u64,
    pub spot: Spot,
}

/// Keeps the frees of pages that were in use, and the places of pages that are requested. Each of
/// `frees` is a page's number, after so many requests.
pub(super) fn identify(
    trace: &Trace,
    frees: &[(u32, u64)],
    places: Vec<Placed>,
) -> (Vec<Free>, Vec<Placing>) {
    let (catalog, requests) = (&trace.catalog, &trace.requests);
    let ids = LazyCell::new(|| -> HashMap<u64, Page> {
        let pages = catalog.pages();
        pages.map(|page| (catalog.number(page), page)).collect()
    });

    let (mut real, mut real_before) = (Vec::new(), vec![0]);
    let (mut is_in_use, mut now) = (vec![false; catalog.len()], 0);
    // What no request follows changes no count.
    let is_followed = |at: u32| (at as usize) < requests.len();
    for &(at, number) in frees.iter().take_while(|free| is_followed(free.0)) {
        for page in &requests[std::mem::replace(&mut now, at as usize)..at as usize] {
            is_in_use[page.index()] = true;
        }
        let page = ids.get(&number).copied();
        let page = page.filter(|page| std::mem::take(&mut is_in_use[page.index()]));
        real.extend(page.map(|page| Free { at, page }));
        real_before.push(real.len() as u32);
    }

    let placing = |placed: Placed| {
        // Nearly every place is that of the next request's page, which saves the look-up.
        let next = *requests.get(placed.at as usize)?;
        let page = match catalog.number(next) == placed.number {
            true => next,
            false => *ids.get(&placed.number)?,
        };
        Some(Placing {
            at: placed.at,
            frees: real_before[placed.frees as usize],
            page,
            spot: placed.spot,
        })
    };
    (real, places.into_iter().filter_map(placing).collect())
}
