//! The exact law of the cost of marking and RandCache, in one pass.
//!
//! Their marks and counters do not depend on their random choices. The unmarked resident pages
//! of a class are a uniform sample of its *old* pages, those that the last phase requested and
//! this one has not, whatever hit or missed before. So every miss is an independent coin toss.

use super::tail::{Chance, Tally};
use crate::policies::randcache::{Counters, End};
use crate::{Catalog, Page, PerPage, Recipe};

/// The mean and variance of a sum of independent tosses.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Moments {
    /// The expected value.
    pub mean: f64,
    /// The expected square of the distance from the mean.
    pub variance: f64,
}

impl Moments {
    /// The standard deviation.
    pub fn std_dev(self) -> f64 {
        self.variance.sqrt()
    }

    pub(super) fn toss(&mut self, chance: f64) {
        self.mean += chance;
        self.variance += chance * (1.0 - chance);
    }

    fn plus(self, other: Self, weight: f64) -> Self {
        Self {
            mean: self.mean + weight * other.mean,
            variance: self.variance + weight * weight * other.variance,
        }
    }
}

/// What a randomized policy does on one trace, over all seeds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Expectation {
    /// The number of misses.
    pub misses: Moments,
    /// The sum of their weights.
    pub cost: Moments,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Model {
    Marking,
    EagerMarking,
    RandCache,
}

/// A run whose misses are independent tosses.
#[derive(Clone, Copy)]
pub struct Tosses<'a> {
    model: Model,
    k: usize,
    requests: &'a [Page],
    catalog: &'a Catalog,
    warmup: usize,
}

impl<'a> Tosses<'a> {
    /// `None` unless the policy is marking or RandCache, k is at least 1 and each weight is 1 or M.
    /// The first `warmup` requests are served but not counted.
    pub fn new(
        recipe: &Recipe,
        k: usize,
        requests: &'a [Page],
        catalog: &'a Catalog,
        warmup: usize,
    ) -> Option<Self> {
        let spec = recipe.spec.as_ref()?;
        let model = match spec.builtin.name {
            "marking" if spec.is("unmark", "eager") => Model::EagerMarking,
            "marking" => Model::Marking,
            "randcache" => Model::RandCache,
            _ => return None,
        };
        (k > 0 && !catalog.has_other_weights()).then_some(Self {
            model,
            k,
            requests,
            catalog,
            warmup,
        })
    }

    /// The exact mean and variance.
    pub fn expectation(&self) -> Expectation {
        let mut classes = [Moments::default(); 2];
        self.for_each(|heavy, chance| classes[usize::from(heavy)].toss(chance));
        let [light, heavy] = classes;
        Expectation {
            misses: light.plus(heavy, 1.0),
            cost: light.plus(heavy, self.catalog.heavy_cost() as f64),
        }
    }

    /// The chance that one run costs more than `cost`.
    pub fn chance_above(&self, cost: u64) -> Chance {
        let mut classes = [Tally::default(), Tally::default()];
        self.for_each(|heavy, chance| classes[usize::from(heavy)].toss(chance));
        let [light, heavy] = classes;
        Chance::above(cost, light, heavy, self.catalog.heavy_cost())
    }

    /// Gives `toss` each counted request for an unmarked page: whether it is heavy, and its
    /// chance of a miss.
    fn for_each(&self, mut toss: impl FnMut(bool, f64)) {
        // With one class of pages and M = 1, RandCache is marking.
        let weighted = self.model == Model::RandCache;
        let mut counters = Counters::new(if weighted {
            self.catalog.heavy_cost()
        } else {
            1
        });
        let mut classes = [Class::new(self.k), Class::new(0)];
        let mut marked_in = PerPage::<u64>::default();
        for (at, &page) in self.requests.iter().enumerate() {
            let heavy = weighted && self.catalog.is_heavy(page);
            let class = usize::from(heavy);
            let was_marked = marked_in[page] == classes[class].round;
            if was_marked && (self.model != Model::EagerMarking || classes[LIGHT].spare > 0) {
                continue;
            }
            if classes[LIGHT].spare == 0 {
                let (heavy_unmarked, any_light) =
                    (classes[HEAVY].spare > 0, classes[LIGHT].marked > 0);
                match counters.boundary(heavy, heavy_unmarked, any_light) {
                    Some(End::Phase) => classes.iter_mut().for_each(Class::unmark_all),
                    Some(End::Subphase) => classes[LIGHT].unmark_all(),
                    None => {}
                }
            }
            let own = &mut classes[class];
            let is_old = marked_in[page] + 1 == own.round;
            let mut chance = 1.0;
            if is_old {
                chance = (own.old - own.spare) as f64 / own.old as f64;
                own.old -= 1;
            } else if !heavy {
                counters.new_light_page();
            }
            own.marked += 1;
            marked_in[page] = own.round;
            // Hit or miss, the page takes a frame from an unmarked one.
            let from = if own.spare > 0 { class } else { 1 - class };
            classes[from].spare -= 1;
            if !heavy && from == HEAVY {
                counters.light_replaced_heavy();
            }
            if at >= self.warmup {
                toss(self.catalog.is_heavy(page), chance);
            }
        }
    }
}

const LIGHT: usize = 0;
const HEAVY: usize = 1;

/// The pages of one weight, by number alone.
struct Class {
    /// Counts unmarkings. It starts at 2, so that an unseen page is neither marked nor old.
    round: u64,
    marked: usize,
    old: usize,
    /// Unmarked resident pages. Empty frames count as light ones.
    spare: usize,
}

impl Class {
    fn new(empty_frames: usize) -> Self {
        Self {
            round: 2,
            marked: 0,
            old: 0,
            spare: empty_frames,
        }
    }

    fn unmark_all(&mut self) {
        *self = Self {
            round: self.round + 1,
            marked: 0,
            old: self.marked,
            spare: self.marked,
        };
    }
}
