//! An ordered set of positions in a trace, at a bit each.

/// A 64-way tree of bits. A bit above the leaves says that the word below it is not zero.
pub struct TimeSet {
    /// Leaves first. The last level is one word.
    levels: Vec<Vec<u64>>,
}

impl TimeSet {
    /// An empty set with room for `0..=limit`.
    pub fn new(limit: usize) -> Self {
        let mut words = limit / 64 + 1;
        let mut levels = vec![vec![0; words]];
        while words > 1 {
            words = words.div_ceil(64);
            levels.push(vec![0; words]);
        }
        Self { levels }
    }

    #[inline]
    pub fn contains(&self, time: usize) -> bool {
        self.levels[0][time / 64] >> (time % 64) & 1 == 1
    }

    /// The members from `64 * word` on, as bits.
    #[inline]
    pub fn word(&self, word: usize) -> u64 {
        self.levels[0][word]
    }

    #[inline]
    pub fn insert(&mut self, mut time: usize) {
        for level in &mut self.levels {
            level[time / 64] |= 1 << (time % 64);
            time /= 64;
        }
    }

    #[inline]
    pub fn remove(&mut self, mut time: usize) {
        let mut emptied = true;
        for level in &mut self.levels {
            let word = &mut level[time / 64];
            *word &= !(u64::from(emptied) << (time % 64));
            emptied = *word == 0;
            time /= 64;
        }
    }

    /// The greatest member.
    #[inline]
    pub fn last(&self) -> Option<usize> {
        self.levels.iter().rev().try_fold(0, |word, level| {
            Some(word * 64 + level[word].checked_ilog2()? as usize)
        })
    }

    /// The greatest member that is at most `time`.
    #[inline]
    pub fn at_or_before(&self, mut time: usize) -> Option<usize> {
        for (height, level) in self.levels.iter().enumerate() {
            let earlier = level[time / 64] << (63 - time % 64);
            if earlier != 0 {
                let found = time - earlier.leading_zeros() as usize;
                let below = self.levels[..height].iter().rev();
                return Some(below.fold(found, |at, level| at * 64 + level[at].ilog2() as usize));
            }
            time = (time / 64).checked_sub(1)?;
        }
        None
    }

    /// The least member that is at least `time`.
    #[inline]
    pub fn at_or_after(&self, mut time: usize) -> Option<usize> {
        for (height, level) in self.levels.iter().enumerate() {
            let later = level.get(time / 64)? >> (time % 64);
            if later != 0 {
                let found = time + later.trailing_zeros() as usize;
                let below = self.levels[..height].iter().rev();
                return Some(below.fold(found, |at, level| {
                    at * 64 + level[at].trailing_zeros() as usize
                }));
            }
            time = time / 64 + 1;
        }
        None
    }
}
