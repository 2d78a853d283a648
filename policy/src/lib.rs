//! The paging policy trait of pagewarden, and its built-in policies.
//!
//! The host owns residency and counting; a [`Policy`] only names victims. The same policy
//! object serves the live pager and the replay loop, both through a [`Cache`].
//!
//! ```
//! use pagewarden_policy::{Cache, Catalog, Host, Page, Policy, Recipe, Setup, check};
//!
//! /// Last in, first out.
//! struct Lifo(Vec<Page>);
//!
//! impl Policy for Lifo {
//!     fn hit(&mut self, _page: Page, _host: &mut Host<'_>) {}
//!
//!     fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
//!         self.0.pop().expect("a full cache holds a page")
//!     }
//!
//!     fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
//!         self.0.push(page);
//!     }
//! }
//!
//! let lifo = Recipe::new("lifo", |_| Lifo(Vec::new()));
//! check(&lifo)?;
//!
//! let mut catalog = Catalog::new(1);
//! let [a, b, c] = [10, 20, 30].map(|number| catalog.add(number, false));
//! for (recipe, misses) in [(lifo, 5), (Recipe::builtin("lru")?, 6)] {
//!     let mut cache = Cache::new(&recipe, &Setup::new(2))?;
//!     cache.replay(&[a, b, c, a, b, c], &catalog)?;
//!     assert_eq!(cache.counts().misses, misses);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[doc(hidden)]
pub mod abi;
mod builtin;
mod cache;
mod conformance;
mod error;
mod foresight;
mod hint;
mod page;
mod parts;
mod policies;
mod policy;
mod prefetch;
mod random;
mod recipe;
#[doc(hidden)]
pub mod theory;
mod weights;

pub use abi::PluginOptions;
pub use builtin::{Builtin, BuiltinOption};
pub use cache::{Cache, Counts, Outcome};
pub use conformance::{Failure, Passed, Rule, check};
#[doc(hidden)]
pub use conformance::{check_observed, shrink_failure};
pub use error::PolicyError;
#[doc(hidden)]
pub use foresight::{Decoy, Foresight};
pub use page::{Catalog, Page, PerPage};
pub use pagewarden_text::Message;
pub use policy::{Hits, Host, Policy, Setup};
#[doc(hidden)]
pub use prefetch::{Ahead, Spot};
pub use prefetch::{Prefetch, Prefetcher};
#[doc(hidden)]
pub use random::Random;
pub use recipe::{Recipe, is_builtin, surrounded, with_surround};
#[doc(hidden)]
pub use weights::Grades;
