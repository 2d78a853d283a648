//! The paging policy trait of pagewarden, and its built-in policies.
//!
//! The host owns residency and counting; a [`Policy`] only names victims. The same policy
//! object serves the live pager and the replay loop, both through a [`Cache`].

mod cache;
mod error;
mod page;
mod policies;
mod policy;
mod recipe;

pub use cache::{Cache, Counts, Outcome};
pub use error::PolicyError;
pub use page::{Catalog, Page, PerPage};
pub use policy::{Hits, Host, Policy, Setup};
pub use recipe::Recipe;
