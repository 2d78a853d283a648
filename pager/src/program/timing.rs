//! Tells a program's own time from the time that it waits for the pager.

use pagewarden_trace::pwt::figure;

/// The pager sees a fault only from its message to its page. With the kernel's part and the two
/// changes of thread, the program waits about this many times as long.
const WAIT_PER_SEEN: f64 = 2.0;
/// A server that spins has the message before the first change of thread.
const WAIT_PER_SEEN_SPINNING: f64 = 1.6;

/// Times so far, in nanoseconds.
#[derive(Clone, Copy, Default)]
pub struct Times {
    pub wall: u64,
    pub stalled: u64,
    pub user: u64,
}

pub struct Timing {
    /// When start-up ends, until it has.
    warm_ns: Option<u64>,
    /// The times at which counting began.
    start: Times,
    seen_ns: u64,
    pub spins: bool,
    /// All the time that had been seen when `spins` last changed, and the wait that it stood for.
    settled_ns: (u64, u64),
}

impl Timing {
    pub fn new(start: Times, warm_ns: u64) -> Self {
        Self {
            warm_ns: Some(warm_ns).filter(|&it| it > start.wall),
            start,
            seen_ns: 0,
            spins: false,
            settled_ns: (0, 0),
        }
    }

    /// Adds time that the pager spent on a fault.
    pub fn add_stall(&mut self, ns: u64) {
        self.seen_ns += ns;
    }

    /// An estimate of the program's wait, given any time in faults that was not added.
    pub fn stalled_ns(&self, more_seen_ns: u64) -> u64 {
        let factor = match self.spins {
            true => WAIT_PER_SEEN_SPINNING,
            false => WAIT_PER_SEEN,
        };
        let (seen_before, stalled_before) = self.settled_ns;
        let since = (self.seen_ns + more_seen_ns).saturating_sub(seen_before);
        stalled_before + (since as f64 * factor) as u64
    }

    /// The server has begun or ceased to spin.
    pub fn turn(&mut self, more_seen_ns: u64) {
        self.settled_ns = (self.seen_ns + more_seen_ns, self.stalled_ns(more_seen_ns));
        self.spins = !self.spins;
    }

    pub fn is_start_up(&self) -> bool {
        self.warm_ns.is_some()
    }

    /// Whether start-up is over, and [`warm_up`](Self::warm_up) has yet to be called.
    pub fn is_due(&self, now_ns: u64) -> bool {
        self.warm_ns.is_some_and(|it| it <= now_ns)
    }

    pub fn warm_up(&mut self, now: Times) {
        (self.warm_ns, self.start) = (None, now);
    }

    /// The trace's figures, for the time since start-up.
    pub fn figures(&self, end: Times) -> [(&'static str, u64); 3] {
        [
            (figure::COUNTED_NS, end.wall.saturating_sub(self.start.wall)),
            (
                figure::STALLED_NS,
                end.stalled.saturating_sub(self.start.stalled),
            ),
            (figure::USER_NS, end.user.saturating_sub(self.start.user)),
        ]
    }
}

#[test]
fn each_stretch_of_faults_keeps_the_factor_of_its_own_way_of_waiting() {
    let mut timing = Timing::new(Times::default(), 0);
    timing.add_stall(100);
    timing.turn(900);
    assert_eq!(timing.stalled_ns(1900), 2000 + 1600);
    timing.turn(1900);
    assert_eq!(timing.stalled_ns(2900), 2000 + 1600 + 2000);
}
