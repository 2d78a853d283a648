//! The data structures of the policies and their host.

mod accessed;
mod chain;
mod layers;
mod line;
mod marks;
mod page_set;
mod queues;

pub use accessed::Accessed;
pub use chain::Chain;
pub use layers::Layers;
pub use line::Line;
pub use marks::Marks;
pub use page_set::PageSet;
pub use queues::Queues;
