//! Dense page ids, and what is known about each page.

use std::ops::{Index, IndexMut};

use crate::Grades;
use crate::hint::prefetch;

/// A page's dense id. Hosts count from 0 in order of first request, so ids can index arrays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Page(pub u32);

impl Page {
    /// The id as an array index.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// The number and weight of every page that has an id.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Catalog {
    numbers: Vec<u64>,
    heavy: Vec<bool>,
    heavy_cost: u64,
    /// Empty while every weight is 1 or M.
    weights: Vec<u64>,
}

impl Catalog {
    /// An empty catalog in which a heavy page costs `heavy_cost`, the M of the model.
    pub fn new(heavy_cost: u64) -> Self {
        Self {
            numbers: Vec::new(),
            heavy: Vec::new(),
            heavy_cost: heavy_cost.max(1),
            weights: Vec::new(),
        }
    }

    /// Gives the next id to the page that its trace or region calls `number`.
    #[inline]
    pub fn add(&mut self, number: u64, heavy: bool) -> Page {
        let page = Page(u32::try_from(self.numbers.len()).expect("hosts limit distinct pages"));
        self.numbers.push(number);
        self.heavy.push(heavy);
        if !self.weights.is_empty() {
            self.weights.push(if heavy { self.heavy_cost } else { 1 });
        }
        page
    }

    /// Gives one page any weight from 1 up. M becomes the greatest that any page has had.
    pub fn set_weight(&mut self, page: Page, weight: u64) {
        let weight = weight.max(1);
        if self.weights.is_empty() && weight != 1 && weight != self.heavy_cost {
            if self.is_weighted() {
                self.weights = self.pages().map(|page| self.weight(page)).collect();
            } else {
                self.reweigh(weight, |_| false);
            }
        }
        self.heavy_cost = self.heavy_cost.max(weight);
        self.heavy[page.index()] = weight > 1;
        if let Some(own) = self.weights.get_mut(page.index()) {
            *own = weight;
        }
    }

    /// Whether pages have been given other weights than 1 and M.
    pub fn has_other_weights(&self) -> bool {
        !self.weights.is_empty()
    }

    #[doc(hidden)]
    pub fn grades(&self) -> Grades {
        match self.has_other_weights() {
            true => Grades::of(&self.weights),
            false => Grades::of_two(self.heavy_cost),
        }
    }

    /// Replaces all weights.
    pub fn reweigh(&mut self, heavy_cost: u64, is_heavy: impl FnMut(Page) -> bool) {
        self.heavy_cost = heavy_cost.max(1);
        self.heavy = self.pages().map(is_heavy).collect();
        self.weights = Vec::new();
    }

    /// How many pages have an id.
    #[inline]
    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    /// Whether no page has an id.
    pub fn is_empty(&self) -> bool {
        self.numbers.is_empty()
    }

    /// Every id, in order.
    pub fn pages(&self) -> impl ExactSizeIterator<Item = Page> + use<> {
        (0..self.numbers.len() as u32).map(Page)
    }

    /// The page's number in its trace or region.
    #[inline]
    pub fn number(&self, page: Page) -> u64 {
        self.numbers[page.index()]
    }

    /// Whether the page's weight exceeds 1. With M = 1 every page is light.
    #[inline]
    pub fn is_heavy(&self, page: Page) -> bool {
        self.heavy_cost > 1 && self.heavy[page.index()]
    }

    /// The cost of a miss on the page.
    #[inline]
    pub fn weight(&self, page: Page) -> u64 {
        if self.is_heavy(page) {
            *self.weights.get(page.index()).unwrap_or(&self.heavy_cost)
        } else {
            1
        }
    }

    /// M, the cost of a miss on a heavy page, or on the heaviest if they differ.
    #[inline]
    pub fn heavy_cost(&self) -> u64 {
        self.heavy_cost
    }

    /// Whether any page is heavy.
    pub fn is_weighted(&self) -> bool {
        self.heavy_cost > 1 && self.heavy.contains(&true)
    }
}

/// A flat array with one value per page. It grows on a write; other pages read as the default.
#[derive(Clone, Debug, Default)]
pub struct PerPage<T> {
    values: Vec<T>,
    unset: T,
}

impl<T: Clone> PerPage<T> {
    #[cold]
    fn grow(&mut self, page: Page) {
        self.values
            .resize((page.index() + 1).next_multiple_of(64), self.unset.clone());
    }
}

impl<T> PerPage<T> {
    /// The values by index, up to the last page that was written or further.
    #[inline]
    pub(crate) fn written_mut(&mut self) -> &mut [T] {
        &mut self.values
    }

    #[inline]
    pub(crate) fn prefetch(&self, page: Page) {
        prefetch(&self.values, page.index());
    }
}

impl<T> Index<Page> for PerPage<T> {
    type Output = T;

    #[inline]
    fn index(&self, page: Page) -> &T {
        self.values.get(page.index()).unwrap_or(&self.unset)
    }
}

impl<T: Clone> IndexMut<Page> for PerPage<T> {
    #[inline]
    fn index_mut(&mut self, page: Page) -> &mut T {
        if page.index() >= self.values.len() {
            self.grow(page);
        }
        &mut self.values[page.index()]
    }
}
