//! A policy in Rust, exported as a plugin: draw a few resident pages at random, and evict the
//! one that has been idle longest for its weight.
//!
//! ```text
//! cargo build --release --example sampled
//! pagewarden run -k 64 --workload sort --heavy 25% \
//!     --policy lru,plugin:target/release/examples/libsampled.so:samples=8
//! ```

use std::num::NonZeroU32;

use pagewarden_policy::{Host, Page, PerPage, Policy, export_policy};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

struct Sampled {
    samples: u32,
    rng: Pcg64Mcg,
    resident: Vec<Page>,
    last_used: PerPage<u64>,
    now: u64,
}

impl Policy for Sampled {
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        self.now += 1;
        self.last_used[page] = self.now;
    }

    fn victim(&mut self, _incoming: Page, host: &mut Host<'_>) -> Page {
        let drawn = (0..self.samples).map(|_| self.rng.random_range(0..self.resident.len()));
        let idlest = drawn.max_by_key(|&at| {
            let page = self.resident[at];
            (self.now - self.last_used[page]) / host.weight(page)
        });
        self.resident
            .swap_remove(idlest.expect("there is at least one sample"))
    }

    fn loaded(&mut self, page: Page, host: &mut Host<'_>) {
        self.resident.push(page);
        self.hit(page, host);
    }
}

export_policy! {
    options: ["samples"],
    randomized: true,
    build: |setup, options| {
        Ok(Sampled {
            samples: options.get("samples")?.map_or(5, NonZeroU32::get),
            rng: Pcg64Mcg::seed_from_u64(setup.seed),
            resident: Vec::new(),
            last_used: PerPage::default(),
            now: 0,
        })
    },
}
