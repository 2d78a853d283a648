//! The two lists with which Linux 6.12 reclaims a cgroup's anonymous memory (`mm/vmscan.c` and
//! `mm/workingset.c`). A page that is found used on two visits to the end of the inactive list
//! becomes active, and so does one that returns soon after its eviction. The active list is only
//! a delay: its oldest pages become inactive whether or not they were used.

use crate::parts::{Accessed, Queues};
use crate::{Builtin, Hits, Host, Page, PerPage, Policy, Setup};

pub const ENTRY: Builtin = Builtin {
    name: "linux-lru",
    summary: "The active and inactive lists of Linux 6.12",
    options: &[],
    randomized: false,
    guarantee: |_| None,
    build: |setup, _| Box::new(LinuxLru::new(setup)),
};

const INACTIVE: usize = 0;
const ACTIVE: usize = 1;

/// The pages that a reclaim wants, and that one scan of a list looks at.
const BATCH: usize = 32;
/// A reclaim first scans this power of two less than a list, and then twice as much each round.
pub(super) const FIRST_PRIORITY: usize = 12;
/// The part of that which falls to anonymous memory, at the default swappiness.
const SHARE: (usize, usize) = (60, 200);
const PAGES_IN_GIB: usize = 1 << 18;

#[derive(Default)]
struct LinuxLru {
    scale: usize,
    batch: usize,
    lists: Queues<2>,
    accessed: Accessed,
    /// Whether a page was found used at its last visit to the end of the inactive list.
    referenced: PerPage<bool>,
    /// Counts evictions and activations.
    age: u64,
    /// The age just after a page's eviction, or 0.
    shadows: PerPage<u64>,
    has_refault: bool,
    victims: Vec<Page>,
}

impl LinuxLru {
    fn new(setup: &Setup) -> Self {
        Self {
            scale: setup.scale,
            batch: BATCH.div_ceil(setup.scale),
            ..Self::default()
        }
    }

    fn is_inactive_low(&self) -> bool {
        let (inactive, active) = (self.lists.len(INACTIVE), self.lists.len(ACTIVE));
        let gib = (inactive + active) * self.scale / PAGES_IN_GIB;
        inactive * (10 * gib).isqrt().max(1) < active
    }

    fn scan_inactive(&mut self, count: usize, host: &mut Host<'_>) {
        for _ in 0..count.min(self.lists.len(INACTIVE)) {
            let page = self.lists.pop(INACTIVE);
            if !self.accessed.clear(page, host) {
                self.age += 1;
                self.shadows[page] = self.age;
                self.victims.push(page);
            } else if std::mem::replace(&mut self.referenced[page], true) {
                self.age += 1;
                self.lists.push(ACTIVE, page);
            } else {
                self.lists.push(INACTIVE, page);
            }
        }
    }

    fn scan_active(&mut self, count: usize, host: &mut Host<'_>) {
        for _ in 0..count.min(self.lists.len(ACTIVE)) {
            let page = self.lists.pop(ACTIVE);
            self.accessed.clear(page, host);
            self.lists.push(INACTIVE, page);
        }
    }

    fn round(&mut self, priority: usize, host: &mut Host<'_>) {
        let may_deactivate = self.has_refault || self.is_inactive_low();
        let [mut inactive, mut active] = [INACTIVE, ACTIVE].map(|list| match priority {
            0 => self.lists.len(list),
            _ => (self.lists.len(list) >> priority) * SHARE.0 / SHARE.1,
        });
        let enough = self.victims.len() + self.batch;
        while inactive > 0 && self.victims.len() < enough {
            self.scan_inactive(inactive.min(self.batch), host);
            if may_deactivate {
                self.scan_active(active.min(self.batch), host);
            }
            [inactive, active] = [inactive, active].map(|it| it.saturating_sub(self.batch));
        }
        if self.is_inactive_low() {
            self.scan_active(self.batch, host);
        }
    }
}

impl Policy for LinuxLru {
    #[inline(always)]
    fn hit(&mut self, page: Page, _host: &mut Host<'_>) {
        self.accessed.set(page);
    }

    fn victim(&mut self, _incoming: Page, host: &mut Host<'_>) -> Page {
        while self.victims.is_empty() {
            for priority in (0..=FIRST_PRIORITY).rev() {
                if self.victims.len() < self.batch {
                    self.round(priority, host);
                }
            }
            // A reclaim that frees nothing is tried again, and may then deactivate.
            self.has_refault = self.victims.is_empty();
        }
        self.victims.swap_remove(0)
    }

    #[inline(always)]
    fn extra_victim(&mut self, _host: &mut Host<'_>) -> Option<Page> {
        self.victims.pop()
    }

    #[inline(always)]
    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        let shadow = std::mem::take(&mut self.shadows[page]);
        let is_refault = shadow > 0 && self.age - shadow <= self.lists.len(ACTIVE) as u64;
        self.age += u64::from(is_refault);
        self.has_refault |= is_refault;
        self.accessed.set(page);
        self.referenced[page] = false;
        (self.lists).push(if is_refault { ACTIVE } else { INACTIVE }, page);
    }

    fn freed(&mut self, page: Page, _host: &mut Host<'_>) -> bool {
        self.lists.remove(page);
        true
    }

    fn hits(&self) -> Hits {
        Hits::Watched
    }

    fn is_marked(&self, page: Page) -> Option<bool> {
        Some(self.accessed.is_set(page))
    }

    fn counters(&self) -> Vec<(&'static str, i64)> {
        vec![("active", self.lists.len(ACTIVE) as i64)]
    }

    #[inline(always)]
    fn prefetch(&self, page: Page) {
        self.accessed.prefetch(page);
    }
}
