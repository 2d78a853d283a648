//! Makes a failing case as small as it will go.

use super::case::{Breach, Case};

/// The requests that shrinking may try, which bounds its time.
const BUDGET: usize = 5_000_000;

type Judge<'a> = &'a dyn Fn(&Case) -> Result<(), Breach>;

struct Shrinker<'a> {
    judge: Judge<'a>,
    case: Case,
    breach: Breach,
    budget: usize,
}

/// Returns a case that breaks the same rule and, within the budget, needs all its requests.
pub fn shrink(judge: Judge<'_>, case: Case, breach: Breach) -> (Case, Breach) {
    let mut shrinker = Shrinker {
        judge,
        case,
        breach,
        budget: BUDGET,
    };
    loop {
        let before = shrinker.case.clone();
        shrinker.lower_k();
        shrinker.drop_requests();
        shrinker.drop_pages();
        shrinker.drop_weights();
        if shrinker.case == before {
            shrinker.renumber();
            return (shrinker.case, shrinker.breach);
        }
    }
}

impl Shrinker<'_> {
    /// Keeps the change if the case still fails.
    fn attempt(&mut self, change: impl FnOnce(&mut Case)) -> bool {
        let mut case = self.case.clone();
        change(&mut case);
        if case == self.case || self.budget == 0 {
            return false;
        }
        self.budget = self.budget.saturating_sub(case.trace.len() + 1);
        match (self.judge)(&case) {
            Err(breach) if breach.0 == self.breach.0 => {
                (self.case, self.breach) = (case, breach);
                true
            }
            _ => false,
        }
    }

    fn lower_k(&mut self) {
        (1..self.case.k).any(|k| self.attempt(|case| case.k = k));
    }

    /// Cuts out runs of requests, from half the trace down to single ones.
    fn drop_requests(&mut self) {
        let mut run = self.case.trace.len();
        while run > 1 {
            run = run.div_ceil(2);
            let mut end = self.case.trace.len();
            while end > 0 {
                let start = end.saturating_sub(run);
                self.attempt(|case| _ = case.trace.drain(start..end));
                end = start;
            }
        }
    }

    /// Removes all requests for a page, alone or with the frame that it took up.
    fn drop_pages(&mut self) {
        for page in self.pages() {
            for k in [self.case.k, (self.case.k - 1).max(1)] {
                self.attempt(|case| {
                    case.trace.retain(|&other| other != page);
                    case.k = k;
                });
            }
        }
    }

    fn drop_weights(&mut self) {
        self.attempt(|case| (case.heavy_cost, case.heavy) = (1, Vec::new()));
        self.attempt(|case| case.heavy_cost = case.heavy_cost.min(2));
        for page in self.case.heavy.clone() {
            self.attempt(|case| case.heavy.retain(|&other| other != page));
        }
    }

    /// Numbers the pages in order of first request.
    fn renumber(&mut self) {
        let pages = self.pages();
        let rank = |page: &u64| Some(pages.iter().position(|other| other == page)? as u64 + 1);
        self.budget = self.budget.max(1);
        self.attempt(|case| {
            case.trace = case.trace.iter().filter_map(rank).collect();
            case.heavy = case.heavy.iter().filter_map(rank).collect();
            case.heavy.sort_unstable();
        });
    }

    /// The distinct pages, in order of first request.
    fn pages(&self) -> Vec<u64> {
        let mut seen = std::collections::HashSet::new();
        let pages = self.case.trace.iter().copied();
        pages.filter(|&page| seen.insert(page)).collect()
    }
}
