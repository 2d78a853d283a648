//! The prefetchers on worked cases, and what their host lets through.

use pagewarden_policy::{
    Ahead, Cache, Catalog, Page, PolicyError, Prefetch, Prefetcher, Recipe, Setup, Spot,
};

const PAGES: u32 = 1024;

/// An empty cache, after each page has been used once. A page's position is its id.
struct Bench {
    ahead: Ahead,
    cache: Cache,
    catalog: Catalog,
}

impl Bench {
    fn new(prefetch: &Prefetch, k: usize) -> Self {
        let mut bench = Self {
            ahead: Ahead::new(prefetch, k).unwrap(),
            cache: Cache::new(&Recipe::builtin("lru").unwrap(), &Setup::new(k)).unwrap(),
            catalog: Catalog::new(1),
        };
        for position in 0..PAGES.into() {
            let (page, mapping) = (bench.catalog.add(position, false), 0);
            bench.ahead.place(page, Spot { mapping, position });
            let mut wanted = Vec::new();
            bench.ahead.before(page, &bench.cache, &mut wanted).unwrap();
            assert_eq!(wanted, [], "a cold miss prefetches nothing");
        }
        bench
    }

    fn of(name: &str) -> Self {
        Self::new(&name.parse().unwrap(), 512)
    }

    fn try_request(&mut self, id: u32) -> Result<Vec<u32>, PolicyError> {
        let mut wanted = Vec::new();
        self.ahead.before(Page(id), &self.cache, &mut wanted)?;
        for &page in wanted.iter().chain([&Page(id)]) {
            self.cache.request(page, &self.catalog, None)?;
        }
        Ok(wanted.iter().map(|page| page.0).collect())
    }

    /// Requests each page in turn. Only the last prefetches, and it prefetches `expected`.
    #[track_caller]
    fn expect(&mut self, ids: &[u32], expected: impl IntoIterator<Item = u32>) {
        let (&last, earlier) = ids.split_last().unwrap();
        for &id in earlier {
            assert_eq!(self.try_request(id).unwrap(), [], "at {id}");
        }
        assert_eq!(self.try_request(last).unwrap(), Vec::from_iter(expected));
    }
}

#[test]
fn readahead_doubles_while_its_pages_are_used_and_halves_when_they_are_not() {
    let mut bench = Bench::of("readahead");
    bench.expect(&[100, 101], [102]);
    bench.expect(&[102, 103], 104..=106);
    bench.expect(&[104, 105, 106, 107], 108..=114);
    bench.expect(&Vec::from_iter(108..=115), 116..=122);
    bench.expect(&[300], [301, 302, 299]);
    bench.expect(&[400], [401]);
    bench.expect(&[450], []);
    assert_eq!((bench.ahead.prefetched(), bench.ahead.used()), (22, 11));
}

#[test]
fn readahead_follows_a_scan_down_and_keeps_to_its_pages_and_its_block() {
    let mut bench = Bench::of("readahead");
    bench.expect(&[200, 199], [198]);
    bench.expect(&[198, 197], [196, 195, 194]);

    let mut bench = Bench::of("readahead:pages=3");
    bench.expect(&[0, 1], [2]);
    bench.expect(&[2, 3], [4, 5]);

    let mut bench = Bench::of("readahead");
    bench.expect(&[507, 508], [509]);
    bench.expect(&[509, 510], [511]);
}

#[test]
fn leap_needs_a_majority_and_keeps_its_stride_past_a_stray_request() {
    let mut bench = Bench::of("leap");
    bench.expect(&[0, 3, 6, 9, 12, 15], [18]);
    bench.expect(&[18, 21], [24, 27, 30]);
    bench.expect(&[24, 27, 30, 500], (503..=521).step_by(3));

    Bench::of("leap").expect(&[900, 890, 880, 870, 860, 850], [840]);
    let in_turn = [0, 2, 7, 9, 14, 16, 21, 23, 28, 30, 35, 37];
    Bench::of("leap").expect(&in_turn, []);
}

struct Always(Vec<u64>);

impl Prefetcher for Always {
    fn missed(&mut self, position: u64, guesses: &mut Vec<u64>) {
        assert_ne!(position, 13, "unlucky");
        guesses.extend(&self.0);
    }
}

#[test]
fn the_host_loads_only_absent_pages_of_the_same_mapping_up_to_a_quarter_of_k() {
    let guesses = || Always(vec![1, 2, 2, 3, 4, u64::MAX, 5, 6, 7, 8]);
    let mut bench = Bench::new(&Prefetch::new("always", guesses), 12);
    bench.ahead.free(Page(3));
    let (mapping, position) = (1, 4);
    bench.ahead.place(Page(4), Spot { mapping, position });
    bench.expect(&[1], [2, 5, 6]);
    bench.expect(&[9], [7, 8]);
}

#[test]
fn a_panic_in_a_prefetcher_is_an_error_that_names_it() {
    let mut bench = Bench::new(&Prefetch::new("always", || Always(Vec::new())), 8);
    let error = bench.try_request(13).unwrap_err().to_string();
    assert!(error.starts_with("prefetcher `always`: it panicked") && error.contains("unlucky"));
}

#[test]
fn a_name_keeps_only_the_options_that_are_not_the_default() {
    for (given, name) in [
        ("NONE", "none"),
        ("Readahead:pages=8", "readahead"),
        ("leap:pages=032", "leap:pages=32"),
    ] {
        assert_eq!(given.parse::<Prefetch>().unwrap().to_string(), name);
    }
}
