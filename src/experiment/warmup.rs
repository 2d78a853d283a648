//! Leaves a warm-up out of what a live run paid.

use std::collections::HashSet;
use std::io::Read;

use pagewarden_pager::{Settings, Stats};
use pagewarden_trace::ReadError;
use pagewarden_trace::pwt::{Entry, Event, Reader};

use super::Trial;
use crate::error::Result;

impl Trial {
    /// Counts the misses and the prefetches again, from after the first `warmup` requests.
    pub(super) fn discount(&mut self, warmup: usize, settings: &Settings) -> Result<()> {
        if warmup > 0 {
            let stats = &mut self.stats;
            (self.trace).read(|bytes| recount(Reader::new(bytes)?, warmup, settings, stats))??;
        }
        Ok(())
    }
}

fn recount(
    mut reader: Reader<impl Read>,
    warmup: usize,
    settings: &Settings,
    stats: &mut Stats,
) -> Result<(), ReadError> {
    let weight = |is_heavy| if is_heavy { settings.heavy_cost } else { 1 };
    (stats.misses, stats.cost) = (0, 0);
    (stats.prefetched, stats.prefetches_used, stats.prefetch_cost) = (0, 0, 0);
    reader
        .by_ref()
        .take(warmup)
        .try_for_each(|it| it.map(drop))?;
    let mut unused = HashSet::new();
    while let Some(entry) = reader.next_entry()? {
        match entry {
            Entry::Event(Event::Prefetch { page, .. }) => {
                unused.insert(page);
                stats.prefetched += 1;
                stats.prefetch_cost += weight((settings.heavy)(page));
            }
            Entry::Event(Event::Fault(fault)) => {
                stats.prefetches_used += u64::from(unused.remove(&fault.page) && fault.hit);
                stats.misses += u64::from(!fault.hit);
                stats.cost += u64::from(!fault.hit) * weight(fault.heavy);
            }
            _ => {}
        }
    }
    Ok(())
}
