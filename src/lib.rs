//! A userspace pager that scores paging policies against the offline optimum.
//!
//! A [`Comparison`] replays traces under several policies and sizes. An [`Experiment`] does the
//! same with real faults, for a workload, a trace or a program. Both give [`Results`], which
//! [`write_report`] renders, and tell an [`Observer`] how far they are. A [`Sizer`]
//! finds how much memory a program or a trace needs.
//!
//! A [`Region`] is memory of which at most k pages are resident. A [`Policy`] names each victim
//! and a [`Store`] keeps it. The trace that a region captures can be [`replay`]ed under any
//! policy, and set beside its [`optimum`].
//!
//! ```
//! use pagewarden::{PAGE_SIZE, Recipe, Region, Setup, Window, optimum, read_trace, replay};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # if let Err(lack @ pagewarden::Error::Unsupported(_)) = Region::new(1, 1) {
//! #     assert!(std::env::var_os("CI").is_none(), "{lack}");
//! #     eprintln!("skipped: {lack}");
//! #     return Ok(());
//! # }
//! let file = tempfile::NamedTempFile::new()?;
//! let mut region = Region::builder(100, 10)
//!     .policy(Recipe::builtin("fifo")?)
//!     .window(Window::Pages(1))
//!     .trace(file.reopen()?)
//!     .build()?;
//! for _ in 0..3 {
//!     region.chunks_mut(PAGE_SIZE).for_each(|page| page[0] += 1);
//!     std::hint::black_box(&mut region);
//! }
//! let live = region.finish()?;
//! assert_eq!((live.misses, live.peak_resident), (300, 10));
//!
//! let trace = read_trace(file.path(), &Default::default())?.trace;
//! assert_eq!(replay(&trace, &Recipe::builtin("fifo")?, &Setup::new(10))?.misses, 300);
//! assert_eq!(optimum(&trace, 10)?.misses, 280);
//! # Ok(())
//! # }
//! ```
//!
//! A policy of your own serves regions and replay alike, and [`check`] holds it to the contract:
//!
//! ```
//! use pagewarden::{Host, Page, Policy, Recipe, Setup, Trace, check, replay};
//!
//! /// Evicts the page that was loaded last.
//! #[derive(Default)]
//! struct Lifo(Vec<Page>);
//!
//! impl Policy for Lifo {
//!     fn hit(&mut self, _page: Page, _host: &mut Host<'_>) {}
//!
//!     fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
//!         self.0.pop().expect("the cache is full")
//!     }
//!
//!     fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
//!         self.0.push(page);
//!     }
//! }
//!
//! let lifo = Recipe::new("lifo", |_| Lifo::default());
//! assert!(check(&lifo).is_ok());
//! let trace = Trace::from_numbers([1, 2, 3, 1, 2, 3]);
//! assert_eq!(replay(&trace, &lifo, &Setup::new(2))?.misses, 5);
//! # Ok::<(), pagewarden::AnalysisError>(())
//! ```

mod blame;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod comparison;
mod error;
#[cfg(feature = "region")]
mod experiment;
mod foresight;
mod observer;
mod policies;
mod row;
mod scoring;
mod size;
mod sizer;
mod source;
mod weights;

pub use hdrhistogram::Histogram;
pub use pagewarden_analysis::{AnalysisError, Optimum, Tally, optimum, replay};
pub use pagewarden_page::{PAGE_SIZE, PageBytes};
#[cfg(feature = "region")]
pub use pagewarden_pager::{
    Control, Delivery, Error, FaultKind, Region, RegionBuilder, Stats, StoreStats,
};
pub use pagewarden_policy::{
    Catalog, Failure, Hits, Host, Page, Passed, PerPage, PluginOptions, Policy, PolicyError,
    Prefetch, Prefetcher, Recipe, Rule, Setup, check, export_policy,
};
pub use pagewarden_report::{ReportFormat, write_report};
pub use pagewarden_results::{
    Blame, Coverage, Expected, Guarantee, Latency, Live, PageMap, ProgramShare, Provenance, Remark,
    Results, Row, RowOptimum, RowPrefetch, ShardLabel, Site, Sizing, Spread, StoreUse, Tail,
    Timeline, Total,
};
#[cfg(feature = "region")]
pub use pagewarden_store::{Store, StoreError, StoreSpec};
pub use pagewarden_text::Message;
pub use pagewarden_trace::{
    Bits, Compression, Finder, Format, Options as ReadOptions, Progress as ReadProgress, ReadError,
    Reading, Trace, Window, read as read_trace,
};

pub use self::comparison::{Comparison, Shard};
pub use self::error::{RunError, RunErrorKind};
#[cfg(feature = "region")]
pub use self::experiment::{Experiment, Outcome, SavedTrace};
#[cfg(feature = "programs")]
pub use self::experiment::{Sample, Scope};
pub use self::observer::{Event, Observer};
#[doc(hidden)]
pub use self::policies::offer_python;
pub use self::policies::{Policies, resolve};
pub use self::scoring::Scoring;
pub use self::size::{Size, Sizes};
pub use self::sizer::Sizer;
pub use self::source::TraceFile;
pub use self::weights::{HeavyCost, HeavyPages, Weights};
