//! The oblivious adversary from the lower bound of Fiat, Karp, Luby, McGeoch, Sleator and Young
//! (1991). It marks k + 1 pages as a marking policy would. While u are unmarked, it makes the
//! policy expect 1/u of a miss before it marks another, so a phase costs the policy H_k and the
//! optimum 1.
//!
//! A page's chance of being absent is the share of the policy's copies that lack it. All chances
//! and costs here are counts of copies.

use std::collections::BTreeSet;

use pagewarden_policy::{Cache, Catalog, Outcome, Page, PolicyError, Random, Recipe, Setup};

/// Pages by their chance of being absent.
type Ranking = BTreeSet<(u64, Page)>;

/// An attack on the marked pages, before the next unmarked one is requested.
#[derive(Clone, Copy)]
struct Attack {
    /// The chance that the first page of the attack was absent: the proof's ε.
    first: u64,
    cost: u64,
}

pub struct Constructive {
    k: usize,
    copies: Vec<Cache>,
    catalog: Catalog,
    absent: Vec<u64>,
    marked: Ranking,
    unmarked: Ranking,
    /// The sum of `absent` over the marked pages.
    marked_absent: u64,
    attack: Option<Attack>,
}

impl Constructive {
    pub fn new(
        policy: &Recipe,
        k: usize,
        copies: usize,
        random: &mut Random,
    ) -> Result<Self, PolicyError> {
        let copies = if policy.is_randomized() { copies } else { 1 };
        let copy = |_| Cache::new(policy, &Setup::new(k).seed(random.bits()));
        Ok(Self {
            k,
            copies: (0..copies).map(copy).collect::<Result<_, _>>()?,
            catalog: Catalog::new(1),
            absent: Vec::new(),
            marked: Ranking::new(),
            unmarked: Ranking::new(),
            marked_absent: 0,
            attack: None,
        })
    }

    pub fn request(&mut self) -> Result<u64, PolicyError> {
        let known = self.catalog.len();
        let page = if known <= self.k {
            let page = self.catalog.add(known as u64 + 1, false);
            self.absent.push(0);
            self.mark(page, known == self.k);
            page
        } else if let Some(page) = self.marked_target() {
            page
        } else {
            let (_, page) = self
                .unmarked
                .pop_last()
                .expect("a phase ends at its last page");
            self.mark(page, self.unmarked.is_empty());
            page
        };
        self.serve(page)?;
        Ok(self.catalog.number(page))
    }

    /// The marked page to request, unless those have cost enough or are all but surely resident.
    fn marked_target(&mut self) -> Option<Page> {
        let &(chance, page) = self.marked.last()?;
        let owed = (self.copies.len() as u64).div_ceil(self.unmarked.len() as u64);
        self.attack = match self.attack {
            None if chance > 0 => Some(Attack {
                first: chance,
                cost: chance,
            }),
            Some(Attack { first, cost }) if self.marked_absent > first && cost < owed => {
                Some(Attack {
                    first,
                    cost: cost + chance,
                })
            }
            _ => None,
        };
        self.attack.map(|_| page)
    }

    fn mark(&mut self, page: Page, begins_phase: bool) {
        if begins_phase {
            self.unmarked = std::mem::take(&mut self.marked);
            self.marked_absent = 0;
        }
        self.marked.insert((self.absent[page.index()], page));
        self.marked_absent += self.absent[page.index()];
    }

    fn serve(&mut self, page: Page) -> Result<(), PolicyError> {
        let mut victims = Vec::new();
        for copy in &mut self.copies {
            if let Outcome::Miss { victim } = copy.request(page, &self.catalog, None)? {
                victims.extend(victim.iter().chain(copy.extra_victims()));
            }
        }
        self.set_absent(page, 0);
        for victim in victims {
            self.set_absent(victim, self.absent[victim.index()] + 1);
        }
        Ok(())
    }

    fn set_absent(&mut self, page: Page, chance: u64) {
        let before = std::mem::replace(&mut self.absent[page.index()], chance);
        if self.marked.remove(&(before, page)) {
            self.marked.insert((chance, page));
            self.marked_absent = self.marked_absent + chance - before;
        } else {
            self.unmarked.remove(&(before, page));
            self.unmarked.insert((chance, page));
        }
    }
}
