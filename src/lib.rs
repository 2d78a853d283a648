//! A userspace pager that scores paging policies against the offline optimum.

pub use pagewarden_policy::{Hits, Host, Page, PerPage, Policy, PolicyError, Recipe, Setup};
pub use pagewarden_store::{PAGE_SIZE, PageBytes, Store, StoreError};
