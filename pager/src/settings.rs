//! What regions and programs are both set up with.

use pagewarden_engine::{Heavy, Rules};
use pagewarden_page::PAGE_SIZE;
use pagewarden_policy::{Prefetch, Recipe, Setup};
use pagewarden_trace::{Header, Window};

use crate::Error;

/// How one address space is paged.
#[derive(Clone)]
pub struct Settings {
    /// k and the policy. `None` records without evicting.
    pub limit: Option<(usize, Recipe)>,
    /// The policy's seed.
    pub seed: u64,
    /// Which hits are seen.
    pub window: Window,
    /// Names the pages to load along with one that missed.
    pub prefetch: Prefetch,
    /// Which pages are heavy.
    pub heavy: Heavy,
    /// M.
    pub heavy_cost: u64,
    /// Whether to use `UFFDIO_MOVE` if the kernel has it.
    pub use_move: bool,
}

impl Settings {
    /// Builds the policy once, and refuses what no run could start with.
    pub fn check(&self) -> Result<(), Error> {
        Ok(self.rules().check()?)
    }

    pub(crate) fn rules(&self) -> Rules {
        let setup = |k| Setup::new(k).seed(self.seed).heavy_cost(self.heavy_cost);
        Rules {
            limit: self.limit.clone().map(|(k, policy)| (policy, setup(k))),
            window: self.window,
            thrift: None,
            prefetch: self.prefetch.clone(),
            heavy: self.heavy.clone(),
            heavy_cost: self.heavy_cost,
            numbering: None,
            is_stepped: false,
        }
    }

    /// Replaces what is given, unless this is a recording.
    pub(crate) fn change(&mut self, k: Option<usize>, policy: Option<Recipe>) {
        if let Some((old_k, old_policy)) = self.limit.take() {
            self.limit = Some((k.unwrap_or(old_k), policy.unwrap_or(old_policy)));
        }
    }

    pub(crate) fn header(&self, source: &str) -> Header {
        Header {
            source: source.to_owned(),
            k: self.limit.as_ref().map(|(k, _)| *k),
            policy: self
                .limit
                .as_ref()
                .map(|(_, policy)| policy.name().to_owned()),
            seed: self.seed,
            window: self.window,
            heavy_cost: self.heavy_cost,
            page_size: PAGE_SIZE as u64,
        }
    }
}
