//! Workloads that compute something.
//!
//! Each treats what it reads from its memory as unproven: a wrong word must end in a
//! [`WrongAnswer`](crate::WrongAnswer), not in a panic or an endless loop.

pub(crate) mod btree;
pub(crate) mod graph;
pub(crate) mod hash_join;
pub(crate) mod matmul;
pub(crate) mod sort;
mod sort_lines;
