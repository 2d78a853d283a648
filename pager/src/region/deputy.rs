//! A thread that serves faults on behalf of signal handlers, which must not run a user's code.

use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};

use pagewarden_engine::Access;

use super::core::{Core, Verdict};
use crate::error::Doing;
use crate::{Error, deferrable_signals, lock};

#[derive(Clone, Copy, Default)]
enum Turn {
    #[default]
    Free,
    Asked(Access),
    Serving,
    Answered(Verdict),
    Dismissed,
}

/// Takes one fault at a time. Handing over uses no thread-local and allocates nothing.
#[derive(Default)]
pub struct Deputy {
    turn: Mutex<Turn>,
    asked: Condvar,
    answered: Condvar,
    /// Held by the handler whose turn it is.
    queue: Mutex<()>,
}

impl Deputy {
    pub fn start(core: Weak<Core>) -> Result<Arc<Self>, Error> {
        let deputy = Arc::new(Self::default());
        let (own, thread) = (Arc::clone(&deputy), std::thread::Builder::new());
        let thread = thread.name("pagewarden".into()).stack_size(8 << 20);
        thread
            .spawn(move || own.work(&core))
            .doing("start a thread")?;
        Ok(deputy)
    }

    /// As [`Core::fault`].
    pub fn fault(&self, access: Access) -> Verdict {
        let (_first_in_line, mut turn) = (lock(&self.queue), lock(&self.turn));
        *turn = Turn::Asked(access);
        self.asked.notify_one();
        loop {
            if let Turn::Answered(verdict) = *turn {
                *turn = Turn::Free;
                return verdict;
            }
            turn = (self.answered.wait(turn)).unwrap_or_else(PoisonError::into_inner);
        }
    }

    /// Ends the thread. No fault may be under way.
    pub fn dismiss(&self) {
        *lock(&self.turn) = Turn::Dismissed;
        self.asked.notify_one();
    }

    fn work(&self, core: &Weak<Core>) {
        let _ = deferrable_signals().thread_block();
        let mut turn = lock(&self.turn);
        loop {
            match *turn {
                Turn::Asked(access) => {
                    *turn = Turn::Serving;
                    drop(turn);
                    let verdict = core.upgrade().map(|core| core.fault(access));
                    turn = lock(&self.turn);
                    *turn = Turn::Answered(verdict.unwrap_or(Verdict::Stopped));
                    self.answered.notify_one();
                }
                Turn::Dismissed => return,
                _ => turn = (self.asked.wait(turn)).unwrap_or_else(PoisonError::into_inner),
            }
        }
    }
}
