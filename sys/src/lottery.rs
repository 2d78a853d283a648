//! Chooses the pages of a sample by their addresses.
//!
//! One page wins in each aligned block of `base` pages. The winners of two neighbouring blocks then
//! toss a coin, and so on. So each sample has one page in every block of its size, and lies within
//! the one before it.

use pagewarden_page::PAGE_SIZE;

/// No rank is higher.
pub const HIGHEST_RANK: u64 = 1 << 24;

/// The densest sample, and the seed of all.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Lottery {
    /// From 1 to [`HIGHEST_RANK`].
    pub base: u64,
    /// Any number.
    pub seed: u64,
}

impl Lottery {
    fn draw(self, round: u64, block: u64) -> u64 {
        let mix = |word: u64| (word ^ word >> 31).wrapping_mul(0xD6E8_FEB8_6659_FD93);
        mix(mix(mix(block << 6 | round) ^ mix(self.seed))) >> 24
    }

    /// The greatest N whose sample has the page at an address, or 0. Each N is `base` times a power
    /// of two.
    pub fn rank(self, address: usize) -> u64 {
        let page = (address / PAGE_SIZE) as u64;
        let (mut block, mut rank) = (page / self.base, self.base);
        if page % self.base != self.draw(0, block) % self.base {
            return 0;
        }
        for round in 1.. {
            if 2 * rank > HIGHEST_RANK || (block ^ self.draw(round, block / 2)) & 1 == 1 {
                break;
            }
            (block, rank) = (block / 2, 2 * rank);
        }
        rank
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_aligned_block_has_one_page_of_its_sample_at_an_even_chance() {
        for (base, one_in) in [(1, 1), (1, 16), (8, 8), (8, 64), (10, 40)] {
            let (lottery, mut wins) = (Lottery { base, seed: 7 }, [0; 64]);
            for block in 1000..1000 + 200 * one_in {
                let is_in =
                    |at: &u64| lottery.rank((block * one_in + at) as usize * PAGE_SIZE) >= one_in;
                assert_eq!((0..one_in).filter(is_in).count(), 1);
                wins[(0..one_in).find(is_in).unwrap() as usize] += 1;
            }
            assert!(
                wins[..one_in as usize]
                    .iter()
                    .all(|it| (140..260).contains(it)),
                "{wins:?}"
            );
        }
    }
}
