//! Handles that watch and steer a region while other threads use its bytes.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::Duration;

use pagewarden_policy::{Recipe, is_builtin};

use super::core::Core;
use crate::ledger::Ledger;
use crate::{Error, Stats, lock};

/// Reads a region's figures and changes its policy or k, from any thread.
///
/// It does not keep the region's memory alive. The figures stay readable after the region is gone.
#[derive(Clone)]
pub struct Control {
    core: Weak<Core>,
    pub(super) ledger: Arc<Ledger>,
}

impl Control {
    pub(super) fn new(core: &Arc<Core>) -> Self {
        Self {
            core: Arc::downgrade(core),
            ledger: Arc::clone(&core.ledger),
        }
    }

    /// The counts and latencies so far.
    pub fn stats(&self) -> Stats {
        let mut stats = self.ledger.stats().clone();
        if let Some(core) = self.core.upgrade() {
            core.stores.report(Duration::from_millis(10), &mut stats);
        }
        stats
    }

    /// The first failure of the policy, a store or the trace, if there was one.
    ///
    /// After a failure nothing more is evicted or counted, so that no more pages are at risk.
    pub fn check(&self) -> Result<(), Error> {
        self.ledger.check()
    }

    /// Hands the resident pages to another policy. The trace records the change.
    pub fn set_policy(&self, policy: Recipe) -> Result<(), Error> {
        self.change(None, Some(policy))
    }

    /// Changes k, and evicts what no longer fits. The policy starts afresh with the resident
    /// pages. The trace records the change.
    pub fn set_k(&self, k: usize) -> Result<(), Error> {
        self.change(Some(k), None)
    }

    fn change(&self, k: Option<usize>, policy: Option<Recipe>) -> Result<(), Error> {
        let gone = || Error::Settings("the region is gone".into());
        let core = self.core.upgrade().ok_or_else(gone)?;
        let _steering = lock(&core.steering);
        if core.is_dropped.load(SeqCst) {
            return Err(gone());
        }
        let mut state = lock(&core.state);
        if !policy.iter().all(is_builtin) {
            core.admit_user_code(&mut state)?;
        }
        state.guarded(|state| {
            state.paging.change(k, policy)?;
            state.settle();
            state.paging.flush();
            state.paging.check()
        })
    }

    /// Ends the trace and closes the stores of a region whose work will never finish.
    pub(super) fn abandon(&self, cause: Error) -> Result<Stats, Error> {
        // Threads may still be faulting, so the figures are taken at the trace's last fault.
        self.ledger.fail(cause);
        let (mut stats, closed) = self.ledger.close();
        if let Some(core) = self.core.upgrade() {
            let patience = Duration::from_secs(2);
            core.stores.report(patience, &mut stats);
            core.stores.close(patience);
        }
        closed.map(|()| stats)
    }
}
