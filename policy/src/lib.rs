//! The paging policy trait of pagewarden, and its built-in policies.
//!
//! The host owns residency and counting; a [`Policy`] only names victims. The same policy
//! object serves the live pager and the replay loop, both through a [`Cache`].

#[doc(hidden)]
pub mod abi;
mod builtin;
mod cache;
mod conformance;
mod error;
mod page;
mod parts;
mod policies;
mod policy;
mod prefetch;
mod random;
mod recipe;
#[doc(hidden)]
pub mod theory;

pub use abi::PluginOptions;
pub use builtin::{Builtin, BuiltinOption};
pub use cache::{Cache, Counts, Outcome};
pub use conformance::{Failure, Passed, Rule, check};
pub use error::PolicyError;
pub use page::{Catalog, Page, PerPage};
pub use policy::{Hits, Host, Policy, Setup};
#[doc(hidden)]
pub use random::Random;
pub use recipe::Recipe;
