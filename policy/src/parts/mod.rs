//! The data structures that the policies are made of.

mod layers;
mod marks;
mod queues;

pub use layers::Layers;
pub use marks::Marks;
pub use queues::Queues;
