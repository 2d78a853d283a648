//! Workloads that are a sequence of page requests: `scan`, `loop`, `zipf`, and any trace.

use pagewarden_policy::Page;
use pagewarden_trace::{Bits, Trace};

use crate::data::{Data, mix};
use crate::popularity::Popularity;
use crate::spec::Spec;
use crate::words::{PAGE, Words};
use crate::workload::{Built, Job, MAX_COUNT, MAX_PAGES};
use crate::{Probe, WrongAnswer};

/// What a page holds after `writes` writes. It is never 0, and no two are alike.
fn stamp(page: usize, writes: u32) -> u64 {
    mix((page as u64 + 1) << 32 | u64::from(writes))
}

/// The page's first stamp, then noise up to its middle, so that it compresses to about half.
pub(crate) fn initial(page: usize, bytes: &mut [u8]) {
    let (noise, zeros) = bytes.split_at_mut(bytes.len() / 2);
    let data = Data::new(page as u64, 0);
    for (at, word) in noise.as_chunks_mut().0.iter_mut().enumerate() {
        *word = if at == 0 { stamp(page, 0) } else { data.at(at) }.to_ne_bytes();
    }
    zeros.fill(0);
}

/// Stamps go to the page's first and last word in turn. So a write can be the first access, which
/// makes its fault a write fault, and still leave the stamp before it to be checked.
fn place(page: usize, writes: u32) -> usize {
    page * PAGE + writes as usize % 2 * (PAGE - 1)
}

/// Makes each request, a page and whether to write it, and checks what the page held.
fn serve(
    requests: impl Iterator<Item = (usize, bool)>,
    mut memory: Words,
    probe: &mut dyn Probe,
) -> Result<(), WrongAnswer> {
    let mut writes = vec![0_u32; memory.len() / PAGE];
    for (at, (page, write)) in requests.enumerate() {
        let so_far = writes[page];
        probe.before(page);
        if write {
            let next = so_far.wrapping_add(1);
            writes[page] = next;
            memory.set(place(page, next), stamp(page, next));
        }
        let found = memory.get(place(page, so_far));
        probe.after(page);
        let expected = stamp(page, so_far);
        if found != expected {
            return Err(WrongAnswer(format!(
                "request {} found {found:#x} in page {page}, which should hold {expected:#x}",
                at + 1
            )));
        }
    }
    Ok(())
}

struct Pattern {
    pages: usize,
    requests: usize,
    /// `None` goes through the pages in order.
    popularity: Option<Popularity>,
    write_share: f64,
    coins: Data,
}

pub(crate) fn scan(spec: &Spec, seed: u64) -> Built {
    in_order(spec, seed, (1024, 32, 0.0))
}

pub(crate) fn cycle(spec: &Spec, seed: u64) -> Built {
    in_order(spec, seed, (80, 250, 0.1))
}

fn in_order(spec: &Spec, seed: u64, (pages, passes, write): (usize, usize, f64)) -> Built {
    let pages = spec.count("pages", pages, MAX_PAGES)?;
    Ok(Box::new(Pattern {
        pages,
        requests: pages * spec.count("passes", passes, MAX_COUNT / pages)?,
        popularity: None,
        write_share: spec.real("write", write, 0.0..=1.0)?,
        coins: Data::new(seed, 0),
    }))
}

pub(crate) fn zipf(spec: &Spec, seed: u64) -> Built {
    let pages = spec.count("pages", 512, MAX_PAGES)?;
    Ok(Box::new(Pattern {
        pages,
        requests: spec.count("requests", 50_000, MAX_COUNT)?,
        popularity: Some(Popularity::new(spec, pages, seed)?),
        write_share: spec.real("write", 0.1, 0.0..=1.0)?,
        coins: Data::new(seed, 0),
    }))
}

impl Job for Pattern {
    fn pages(&self) -> usize {
        self.pages
    }

    fn run(&self, memory: Words, probe: &mut dyn Probe) -> Result<(), WrongAnswer> {
        const SIDES: usize = 1 << 32;
        let heads = (self.write_share * SIDES as f64) as usize;
        let writes = (0..self.requests).map(|at| self.coins.below(at, SIDES) < heads);
        match &self.popularity {
            Some(popularity) => serve(popularity.draws().zip(writes), memory, probe),
            None => serve((0..self.pages).cycle().zip(writes), memory, probe),
        }
    }

    fn is_pattern(&self) -> bool {
        true
    }
}

pub(crate) struct Replay {
    pages: usize,
    requests: Vec<Page>,
    writes: Bits,
}

impl Replay {
    pub(crate) fn new(trace: &Trace) -> Self {
        Self {
            pages: trace.catalog.len(),
            requests: trace.requests.clone(),
            writes: trace.writes.clone().unwrap_or_default(),
        }
    }
}

impl Job for Replay {
    fn pages(&self) -> usize {
        self.pages
    }

    fn run(&self, memory: Words, probe: &mut dyn Probe) -> Result<(), WrongAnswer> {
        let requests = self.requests.iter().enumerate();
        let requests = requests.map(|(at, page)| (page.index(), self.writes.get(at)));
        serve(requests, memory, probe)
    }

    fn is_pattern(&self) -> bool {
        true
    }
}
