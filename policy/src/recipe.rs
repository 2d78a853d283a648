//! A named way to build a policy, once per run, size and seed.

use std::fmt;
use std::sync::Arc;

use crate::builtin::Spec;
use crate::foresight::Foreseer;
use crate::{Policy, PolicyError, Setup};

type Build = dyn Fn(&Setup) -> Result<Box<dyn Policy>, PolicyError> + Send + Sync;

/// Calls its argument once, with whatever a policy needs in place for a long run of calls.
type Surround = fn(&mut (dyn FnMut() + '_));

/// A policy's name and the means to build it.
#[derive(Clone)]
pub struct Recipe {
    name: String,
    randomized: bool,
    build: Arc<Build>,
    /// `None` unless the policy is built in, whatever its name.
    pub(crate) spec: Option<Spec>,
    pub(crate) foreseer: Option<Arc<Foreseer>>,
    surround: Surround,
}

impl Recipe {
    /// A built-in policy, with each option after a colon: `lru`, `clock:initial=1`.
    pub fn builtin(spec: &str) -> Result<Self, PolicyError> {
        let parsed = Spec::parse(spec)?;
        let built = parsed.clone();
        Ok(Self {
            name: spec.to_owned(),
            randomized: parsed.builtin.randomized,
            build: Arc::new(move |setup| Ok((built.builtin.build)(setup, &built))),
            spec: Some(parsed),
            foreseer: None,
            surround: |work| work(),
        })
    }

    /// A policy of your own.
    pub fn new<P: Policy + 'static>(
        name: impl Into<String>,
        build: impl Fn(&Setup) -> P + Send + Sync + 'static,
    ) -> Self {
        Self::fallible(name, move |setup| Ok(Box::new(build(setup))))
    }

    /// A policy of your own that can fail to build.
    pub fn fallible(
        name: impl Into<String>,
        build: impl Fn(&Setup) -> Result<Box<dyn Policy>, PolicyError> + Send + Sync + 'static,
    ) -> Self {
        Self {
            name: name.into(),
            randomized: false,
            build: Arc::new(build),
            spec: None,
            foreseer: None,
            surround: |work| work(),
        }
    }

    /// Says whether the policy's choices depend on the seed, so that trials differ.
    #[must_use]
    pub fn randomized(self, randomized: bool) -> Self {
        Self { randomized, ..self }
    }

    /// The name as it was given.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the policy's choices depend on the seed.
    pub fn is_randomized(&self) -> bool {
        self.randomized
    }

    /// Builds the policy, for an empty cache.
    pub fn build(&self, setup: &Setup) -> Result<Box<dyn Policy>, PolicyError> {
        (self.build)(setup)
    }
}

/// Whether the policy is one of this crate's own, whatever its name.
#[doc(hidden)]
pub fn is_builtin(recipe: &Recipe) -> bool {
    recipe.spec.is_some()
}

/// `recipe`, with each of its replays inside `surround`. An interpreter's lock can then be taken
/// once, and not for every call.
#[doc(hidden)]
pub fn with_surround(recipe: Recipe, surround: Surround) -> Recipe {
    Recipe { surround, ..recipe }
}

/// Does `work`, which calls the policy often and waits for no other thread.
#[doc(hidden)]
pub fn surrounded<T>(recipe: &Recipe, work: impl FnOnce() -> T) -> T {
    let (mut work, mut value) = (Some(work), None);
    (recipe.surround)(&mut || value = work.take().map(|work| work()));
    value.expect("a surround calls its argument once")
}

impl fmt::Debug for Recipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Recipe").field(&self.name).finish()
    }
}
