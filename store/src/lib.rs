//! Stores for the pages that pagewarden evicts.

mod store;

pub use store::{PAGE_SIZE, PageBytes, Store, StoreError};
