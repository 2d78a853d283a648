//! What every instance of a plugin runs within, whichever interface it has.

use std::sync::Arc;

use pagewarden_policy::{PolicyError, Setup};

use crate::library::{Library, Plugin};
use crate::random::RandStream;
use crate::watchdog::{Call, Watch};

pub(crate) struct Instance {
    watch: Watch,
    rand: Option<RandStream>,
    /// Keeps the instance's code loaded.
    pub library: Arc<Library>,
}

impl Instance {
    pub fn new(plugin: &Plugin, library: Arc<Library>, setup: &Setup) -> Result<Self, PolicyError> {
        let rand = plugin.uses_rand().then(|| RandStream::new(setup.seed));
        Ok(Self {
            watch: Watch::new(&plugin.spec, Some(*setup))?,
            rand,
            library,
        })
    }

    /// Runs plugin code.
    #[inline(always)]
    pub fn call<T>(&mut self, call: Call, code: impl FnOnce() -> T) -> T {
        match &mut self.rand {
            None => self.watch.during(call, code),
            Some(rand) => rand.during(|| self.watch.during(call, code)),
        }
    }
}
