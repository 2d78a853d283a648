//! An optimal schedule, as a policy that knows its trace.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use pagewarden_policy::{Host, Page, PerPage, Policy, Recipe};

use super::Future;
use crate::Counted;

/// A policy that reaches the least cost on this one trace with `k` pages.
///
/// Without weights it is Belady's rule. Among pages that are never needed again, the one that
/// was first requested goes first.
pub fn optimum_recipe(counted: Counted<'_>, k: usize) -> Recipe {
    let future = Future::new(counted);
    let catalog = &counted.trace.catalog;
    let flow = catalog.is_weighted().then(|| {
        let mut flow = future.frames();
        for _ in 1..k.min(catalog.len()) {
            flow.add_frame(&|| true);
        }
        flow
    });
    let rank = |(at, &next)| Rank {
        dropped: flow.as_ref().is_none_or(|flow| !flow.keeps(at)),
        next,
    };
    let ranks: Arc<[Rank]> = future.next.iter().enumerate().map(rank).collect();
    Recipe::new("optimum", move |_| Clairvoyant {
        ranks: Arc::clone(&ranks),
        now: 0,
        resident: BTreeSet::new(),
        latest: PerPage::default(),
    })
}

/// How ready the page of a request is to go; the greatest goes first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    dropped: bool,
    next: u32,
}

struct Clairvoyant {
    ranks: Arc<[Rank]>,
    now: usize,
    resident: BTreeSet<(Rank, Reverse<Page>)>,
    latest: PerPage<Rank>,
}

impl Policy for Clairvoyant {
    fn hit(&mut self, page: Page, host: &mut Host<'_>) {
        self.resident.remove(&(self.latest[page], Reverse(page)));
        self.loaded(page, host);
    }

    fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
        let (_, Reverse(page)) = self.resident.pop_last().expect("a full cache holds a page");
        page
    }

    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        self.latest[page] = self.ranks[self.now];
        self.resident.insert((self.latest[page], Reverse(page)));
        self.now += 1;
    }
}

/// Whether this is one of the names that the offline optimum goes by.
pub fn names_the_optimum(name: &str) -> bool {
    let names = ["optimum", "optimal", "opt", "belady", "min"];
    names.iter().any(|known| known.eq_ignore_ascii_case(name))
}
