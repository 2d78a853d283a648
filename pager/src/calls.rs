//! Shows another thread whether a call of a policy or a store is still under way.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

const IDLE: u32 = 0;
/// The observer adds one at each look, so finding more than this means the same call.
const BEGUN: u32 = 1;

/// The calls into one policy, or into the handles of one store. Each takes one call at a time.
#[derive(Clone)]
pub struct Calls {
    ages: Arc<[AtomicU32]>,
    /// The handle that had the oldest call at the observer's last look.
    followed: Arc<AtomicU32>,
}

impl Default for Calls {
    fn default() -> Self {
        Self::of_handles(1)
    }
}

impl Calls {
    pub fn of_handles(count: usize) -> Self {
        Self {
            ages: (0..count).map(|_| AtomicU32::new(IDLE)).collect(),
            followed: Arc::default(),
        }
    }

    #[inline]
    pub fn during<T>(&self, call: impl FnOnce() -> T) -> T {
        self.on_handle(0, call)
    }

    #[inline]
    pub fn on_handle<T>(&self, handle: usize, call: impl FnOnce() -> T) -> T {
        struct Ending<'a>(&'a AtomicU32);

        impl Drop for Ending<'_> {
            fn drop(&mut self) {
                self.0.store(IDLE, Relaxed);
            }
        }

        let age = &self.ages[handle];
        age.store(BEGUN, Relaxed);
        let _even_in_a_panic = Ending(age);
        call()
    }

    /// Whether the oldest call that was under way at the last look still is.
    pub fn is_same_call(&self) -> bool {
        let older = |age: u32| (age != IDLE).then(|| age.saturating_add(1));
        let ages =
            (self.ages.iter()).map(|age| age.fetch_update(Relaxed, Relaxed, older).unwrap_or(IDLE));
        let (age, handle) = ages.zip(0..).max().unwrap_or_default();
        self.followed.swap(handle, Relaxed) == handle && age > BEGUN
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stuck_call_shows_among_others_that_come_and_go() {
        let calls = Calls::of_handles(3);
        calls.on_handle(1, || {
            assert!(!calls.is_same_call());
            for other in [0, 2, 0, 2] {
                assert!(calls.on_handle(other, || calls.is_same_call()));
            }
        });
        assert!(!calls.is_same_call());
    }

    #[test]
    fn calls_that_overlap_are_not_taken_for_one() {
        let calls = Calls::of_handles(2);
        calls.ages[0].store(BEGUN, Relaxed);
        assert!(!calls.is_same_call());
        for handle in [1, 0, 1, 0] {
            calls.ages[handle].store(BEGUN, Relaxed);
            assert!(calls.is_same_call());
            calls.ages[1 - handle].store(IDLE, Relaxed);
            assert!(!calls.is_same_call());
        }
    }
}
