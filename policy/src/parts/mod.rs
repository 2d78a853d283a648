//! The data structures that several policies are made of.

mod marks;
mod queues;

pub use marks::Marks;
pub use queues::Queues;
