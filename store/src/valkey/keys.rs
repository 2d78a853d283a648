//! The names of one store's keys: `pagewarden:{RANDOM:GROUP}:SLOT`.

use std::sync::atomic::{AtomicU32, Ordering};

/// Slots in a group. A cluster places keys by the part in braces, so a group stays on one node
/// and can be renewed or deleted in one request, while the groups spread over all nodes.
const GROUP: u32 = 256;

pub(super) struct Keys {
    random: String,
    /// The highest slot that may have been written.
    last: AtomicU32,
}

impl Keys {
    pub fn new() -> Result<Self, getrandom::Error> {
        let random = format!("{:016x}{:016x}", getrandom::u64()?, getrandom::u64()?);
        Ok(Self {
            random,
            last: AtomicU32::new(0),
        })
    }

    pub fn name(&self, slot: u32) -> String {
        format!("pagewarden:{{{}:{}}}:{slot}", self.random, slot / GROUP)
    }

    /// The name of a slot that is about to be written.
    pub fn claim(&self, slot: u32) -> String {
        self.last.fetch_max(slot, Ordering::Relaxed);
        self.name(slot)
    }

    /// The names of all slots that may have been written, a group at a time.
    pub fn groups(&self) -> impl Iterator<Item = Vec<String>> {
        let last = self.last.load(Ordering::Relaxed);
        (0..=last).step_by(GROUP as usize).map(move |first| {
            (first..=last.min(first + (GROUP - 1)))
                .map(|slot| self.name(slot))
                .collect()
        })
    }
}
