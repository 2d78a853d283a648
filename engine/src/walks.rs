//! Finds faults that walk through memory, and says how many pages may be presumed ahead of them.
//!
//! A run stops short of a page that will fault, its *witness*. If that page is touched, the run is
//! believed. Until then its pages are *doubtful*, and runs shrink so that those stay within an
//! allowance. Lengths are random, so a walk that skips pages touches a witness only as often as it
//! touches any page. Its doubtful pages then stand for those that it never used.
//!
//! A wrong page that was resident adds no miss, so the loads among the pages have a smaller
//! allowance of their own.

use pagewarden_page::PAGE_SIZE;

use crate::SpaceId;
use crate::space::Location;

const WALKS: usize = 32;
/// Allocators touch new pages a little out of order. A fault this many pages from the front of a
/// walk belongs to it.
const NEAR: usize = 12;
/// A walk needs this many faults, and as many again for each page that it has left out so far.
const EVIDENCE: usize = 4;
/// A run has at most this many pages for each fault of its walk.
const GROWTH: usize = 3;
/// A walk that passes a witness is known to skip pages, and earlier runs may have been believed by
/// luck. So that run costs this many times its length, besides its doubt.
const FORFEIT: u64 = 2;

/// A number of pages, and how many of them are loads.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub pages: u64,
    pub loads: u64,
}

impl Tally {
    pub fn one_page(is_load: bool) -> Self {
        let (pages, loads) = (1, is_load.into());
        Self { pages, loads }
    }

    pub fn add(&mut self, times: u64, other: Self) {
        self.pages += times * other.pages;
        self.loads += times * other.loads;
    }

    pub fn remove(&mut self, other: Self) {
        self.pages -= other.pages;
        self.loads -= other.loads;
    }
}

/// A run that is not believed yet.
#[derive(Clone, Copy)]
struct Pledge {
    witness: usize,
    run: Tally,
}

#[derive(Clone, Copy)]
struct Walk {
    space: SpaceId,
    /// Its furthest page, faulted or presumed.
    front: usize,
    /// From one address to the next, or 0 before its second fault.
    step: isize,
    /// Since it last proved to leave pages out.
    faults: usize,
    holes: usize,
    /// The latest run, and the one before.
    pledges: [Option<Pledge>; 2],
    /// The misses so far, of any page, when it began.
    began: u64,
    /// When it last went on.
    clock: u64,
}

impl Walk {
    fn is_witness(&self, address: usize) -> bool {
        (self.pledges.iter().flatten()).any(|pledge| pledge.witness == address)
    }

    /// Takes in a fault. If that moves the front, it gives the pages of the runs whose witnesses
    /// were left behind.
    fn go_to(&mut self, address: usize) -> Option<Tally> {
        let distance = address.wrapping_sub(self.front) as isize;
        if self.step == 0 {
            self.step = distance.signum() * PAGE_SIZE as isize;
        }
        self.faults += 1;
        let ahead = distance.checked_div(self.step).unwrap_or(0);
        if ahead <= 0 {
            self.holes = self.holes.saturating_sub(1);
            return None;
        }
        (self.front, self.holes) = (address, self.holes + ahead as usize - 1);
        let is_passed = |it: &mut Pledge| it.witness.abs_diff(address) > NEAR * PAGE_SIZE;
        let passed = self
            .pledges
            .iter_mut()
            .filter_map(|it| it.take_if(is_passed));
        let mut broken = Tally::default();
        passed.for_each(|it| broken.add(1, it.run));
        if self.holes > NEAR || broken.pages > 0 {
            (self.faults, self.holes) = (0, 0);
        }
        Some(broken)
    }
}

/// The walks over one sort of page.
#[derive(Default)]
pub(crate) struct Walks {
    walks: Vec<Walk>,
    /// That of the latest fault.
    current: usize,
    clock: u64,
    pub doubtful: Tally,
    /// What has been taken off the allowance for good.
    pub forfeit: Tally,
}

impl Walks {
    /// Takes in a fault after so many `misses`, and gives the most that a run after it may have.
    pub fn follow(
        &mut self,
        at: Location,
        misses: u64,
        allowance: Tally,
        most: usize,
    ) -> Option<Tally> {
        self.clock += 1;
        let is_its = |walk: &Walk| {
            let is_near = walk.front.abs_diff(at.address) <= NEAR * PAGE_SIZE;
            walk.space == at.space && (is_near || walk.is_witness(at.address))
        };
        let Some(index) = self.walks.iter().position(is_its) else {
            self.begin(at, misses);
            return None;
        };
        let walk = &mut self.walks[index];
        (self.current, walk.clock) = (index, self.clock);
        for pledge in &mut walk.pledges {
            if let Some(kept) = pledge.take_if(|it| it.witness == at.address) {
                self.doubtful.remove(kept.run);
            }
        }
        self.forfeit.add(FORFEIT, walk.go_to(at.address)?);
        if walk.faults < EVIDENCE * (1 + walk.holes) {
            return None;
        }
        match walk.pledges {
            [Some(_), Some(_)] => return None,
            [latest, older] => walk.pledges = [None, latest.or(older)],
        }
        let chance = self.clock.wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let chance = (chance ^ chance >> 29).wrapping_mul(0xD6E8_FEB8_6659_FD93) >> 40;
        let length = |allowance: u64, spent: u64| {
            // A short walk is the likelier to end soon, so it gets less of what is left.
            let share = allowance.saturating_sub(spent) * walk.faults.min(24) as u64 / 32;
            let longest = share.min((GROWTH * walk.faults).min(most) as u64);
            longest - chance % (longest / 2 + 2).min(longest + 1)
        };
        Some(Tally {
            pages: length(allowance.pages, self.doubtful.pages + self.forfeit.pages),
            loads: length(allowance.loads, self.doubtful.loads + self.forfeit.loads),
        })
    }

    fn begin(&mut self, at: Location, began: u64) {
        let walk = Walk {
            space: at.space,
            front: at.address,
            step: 0,
            faults: 1,
            holes: 0,
            pledges: [None; 2],
            began,
            clock: self.clock,
        };
        // Scattered faults take each other's places, and leave those of walks with a run open.
        let worth = |it: &&mut Walk| it.clock + it.pledges[0].map_or(0, |it| it.run.pages * 1024);
        match self.walks.len() {
            WALKS => {
                (self.walks.iter_mut().min_by_key(worth).into_iter()).for_each(|it| *it = walk)
            }
            _ => self.walks.push(walk),
        }
    }

    /// The next page of the current walk, and the one after it.
    pub fn ahead(&self) -> Option<(Location, Location)> {
        let &Walk {
            space, front, step, ..
        } = self.walks.get(self.current)?;
        let address = front.checked_add_signed(step)?;
        let at = |address| Location { space, address };
        Some((at(address), at(address.checked_add_signed(step)?)))
    }

    /// The current walk's next page joins its run.
    pub fn presume(&mut self, page: Tally) {
        let walk = &mut self.walks[self.current];
        let mut run = walk.pledges[0].map_or(Tally::default(), |it| it.run);
        run.add(1, page);
        walk.front = walk.front.wrapping_add_signed(walk.step);
        walk.pledges[0] = Some(Pledge {
            witness: walk.front.wrapping_add_signed(walk.step),
            run,
        });
        self.doubtful.add(1, page);
    }

    /// The misses so far when the current walk began.
    pub fn began(&self) -> u64 {
        self.walks[self.current].began
    }

    /// Whether the latest fault has presumed a page.
    pub fn has_presumed(&self) -> bool {
        self.walks[self.current].pledges[0].is_some()
    }
}
