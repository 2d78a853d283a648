//! How the spaces of one budget wait for each other.
//!
//! A fault in one space may evict a page of another, which then *owes* it. Puts go on while the
//! others owe only a few pages, so that takes come in batches, and beyond that they are *held up*.
//! A space that cannot pay is *excused*: nobody waits for it, and k does not hold until it has paid.

use crate::faults::Waiter;
use crate::{Engine, SpaceId};

/// The other spaces may owe this many pages, and no more than this part of k.
const MOST_SLACK: usize = 64;
const SLACKS_IN_K: usize = 16;

impl Engine {
    pub(crate) fn slack(&self) -> usize {
        MOST_SLACK.min(self.budget.residency.k() / SLACKS_IN_K)
    }

    /// Whether a put in `space` must heed this waiter.
    pub(crate) fn is_in_line(&self, waiter: &Waiter, space: SpaceId) -> bool {
        let own = waiter.at.space;
        !waiter.is_late && (own == space || !self.spaces[own].is_excused)
    }

    /// The waiter that must be served first, if there is one. A page that was evicted on its way in
    /// must come and go before the one that evicted it.
    pub(crate) fn head_of_line(&self, space: SpaceId) -> Option<&Waiter> {
        let mut line = self.waiters.iter().filter(|it| self.is_in_line(it, space));
        let is_ordered = line.clone().any(|waiter| waiter.is_victim);
        line.next().filter(|_| is_ordered)
    }

    /// Whether no page can be put in a space until others have done their part.
    #[inline]
    pub fn is_held_up(&self, space: SpaceId) -> bool {
        if self.spaces.count() == 1 {
            return false;
        }
        let others = (self.spaces.iter()).filter(|&(id, it)| id != space && !it.is_excused);
        let debts: usize = others.map(|(_, other)| other.debts()).sum();
        debts > self.slack() && !self.is_halted
            || (self.head_of_line(space)).is_some_and(|head| head.at.space != space)
    }

    /// Whether a space has a take to do, or a page that waits only for its driver.
    pub fn has_work(&self, space: SpaceId) -> bool {
        let is_at_hand =
            |it: &Waiter| it.at.space == space && !self.spaces[space].is_being_read(it.at.address);
        self.owes(space) || self.waiters.iter().any(is_at_hand) && !self.is_held_up(space)
    }

    /// Excuses the spaces that hold one up.
    pub fn lose_patience(&mut self, space: SpaceId) {
        while let Some(head) = self.head_of_line(space).filter(|it| it.at.space != space) {
            let other = head.at.space;
            self.spaces[other].is_excused = true;
        }
        let was_excused = self.spaces[space].is_excused;
        (self.spaces.iter_mut()).for_each(|it| it.is_excused |= it.debts() > 0);
        self.spaces[space].is_excused = was_excused;
    }

    /// Nobody waits for a space from now on.
    pub fn excuse(&mut self, space: SpaceId) {
        self.spaces[space].is_excused = true;
    }

    /// Ends a space's excuse, if it has paid.
    #[inline]
    pub fn recall(&mut self, space: SpaceId) {
        let own = &mut self.spaces[space];
        own.is_excused &= own.debts() > 0;
    }

    /// Notes how many pages may stay mapped in other spaces that should not.
    pub(crate) fn note_debts(&mut self, space: SpaceId) {
        let others = (self.spaces.iter()).filter(|&(id, it)| id != space && it.can_take);
        let debts = others.map(|(_, it)| it.debts().min(it.mapped_pages()));
        self.peak_debts = self.peak_debts.max(debts.sum());
    }
}
