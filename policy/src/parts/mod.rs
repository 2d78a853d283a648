//! The data structures that the policies are made of.

mod chain;
mod layers;
mod marks;
mod page_set;
mod queues;

pub use chain::Chain;
pub use layers::Layers;
pub use marks::Marks;
pub use page_set::PageSet;
pub use queues::Queues;
