//! The table of built-in policies. Each file holds one policy and its entry.

mod arc;
mod clock;
mod fifo;
mod fwf;
mod greedy_dual;
mod lfu;
mod linux_lru;
mod lirs;
mod lru;
mod marking;
mod mglru;
mod mru;
mod online_min;
pub mod randcache;
mod random;
mod s3fifo;
mod sieve;
mod two_q;
mod w_tinylfu;

use crate::Builtin;

pub static TABLE: &[Builtin] = &[
    lru::ENTRY,
    fifo::ENTRY,
    marking::ENTRY,
    randcache::ENTRY,
    online_min::ENTRY,
    greedy_dual::ENTRY,
    fwf::ENTRY,
    random::ENTRY,
    lfu::ENTRY,
    mru::ENTRY,
    clock::ENTRY,
    sieve::ENTRY,
    s3fifo::ENTRY,
    arc::ENTRY,
    lirs::ENTRY,
    two_q::ENTRY,
    w_tinylfu::ENTRY,
    linux_lru::ENTRY,
    mglru::ENTRY,
];
