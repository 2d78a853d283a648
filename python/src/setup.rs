//! What a policy in Python knows of its host.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;
use pagewarden::{Host, Page};
use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;

use crate::job::lock;

/// What a policy is built for.
#[pyclass(frozen, module = "pagewarden")]
pub struct Setup {
    /// The most pages that may be resident. It can far exceed the pages in use.
    #[pyo3(get)]
    k: usize,
    /// The only source of randomness that a policy may use.
    #[pyo3(get)]
    seed: u64,
    /// The greatest weight of a page.
    #[pyo3(get)]
    heavy_cost: u64,
    /// The id and weight of each page that the policy has heard of, by its number.
    pages: Mutex<HashMap<u64, (Page, u64)>>,
    watched: Mutex<Vec<u64>>,
    has_watched: AtomicBool,
}

#[pymethods]
impl Setup {
    #[new]
    #[pyo3(signature = (k, seed = 1, heavy_cost = 1))]
    pub fn new(k: usize, seed: u64, heavy_cost: u64) -> Self {
        Self {
            k,
            seed,
            heavy_cost,
            pages: Mutex::default(),
            watched: Mutex::default(),
            has_watched: AtomicBool::new(false),
        }
    }

    fn __getnewargs__(&self) -> (usize, u64, u64) {
        (self.k, self.seed, self.heavy_cost)
    }

    /// A copy of a policy has the same host.
    fn __deepcopy__(this: Py<Self>, _memo: Py<PyAny>) -> Py<Self> {
        this
    }

    fn _weight(&self, page: u64) -> PyResult<u64> {
        let weight = lock(&self.pages).get(&page).map(|known| known.1);
        weight.ok_or_else(|| PyKeyError::new_err(format!("page {page} has not been requested")))
    }

    fn _watch(&self, pages: &Bound<'_, PyAny>) -> PyResult<()> {
        for page in pages.try_iter()? {
            let page = page?.extract()?;
            lock(&self.watched).push(page);
            self.has_watched.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    fn __repr__(&self) -> String {
        let (k, seed, cost) = (self.k, self.seed, self.heavy_cost);
        format!("Setup(k={k}, seed={seed}, heavy_cost={cost})")
    }
}

impl Setup {
    pub fn introduce(&self, page: Page, host: &Host<'_>) {
        lock(&self.pages).insert(host.number(page), (page, host.weight(page)));
    }

    #[inline]
    pub fn id(&self, number: u64) -> Option<Page> {
        lock(&self.pages).get(&number).map(|known| known.0)
    }

    /// Tells the host of the pages that the last call asked to watch.
    #[inline]
    pub fn pass_on(&self, host: &mut Host<'_>) {
        if self.has_watched.load(Ordering::Relaxed) {
            self.has_watched.store(false, Ordering::Relaxed);
            host.watch(lock(&self.watched).drain(..).filter_map(|it| self.id(it)));
        }
    }
}
