//! The table of built-in policies. Each file holds one policy and its entry.

mod fifo;
mod fwf;
mod lru;
mod marking;
pub mod randcache;

use crate::Builtin;

pub static TABLE: &[Builtin] = &[
    lru::ENTRY,
    fifo::ENTRY,
    marking::ENTRY,
    randcache::ENTRY,
    fwf::ENTRY,
];
