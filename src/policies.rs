//! Which policies run, and how often.

use std::sync::OnceLock;

use pagewarden_analysis::names_the_optimum;
use pagewarden_policy::{PolicyError, Recipe};
use pagewarden_text::message;

use crate::RunError;
use crate::error::{Result, usage};

/// What runs when no policy is named, but for a program.
pub(crate) const USUAL_POLICIES: &[&str] = &["lru", "fifo", "marking", "randcache"];

type Load = fn(&str) -> Result<Recipe, PolicyError>;

static PYTHON: OnceLock<Load> = OnceLock::new();

/// The policy with this name: a built-in one, or `plugin:PATH[:option=value...]`.
///
/// A plugin is trusted native code, and loading it runs that code. If it crashes, or a call to
/// it outlasts its time-out, the process ends with a message that names it. Plugins take the
/// feature `plugins`.
pub fn resolve(spec: &str) -> Result<Recipe, PolicyError> {
    if spec.starts_with("python:") {
        return PYTHON
            .get()
            .map_or_else(|| Err(no_python(spec)), |load| load(spec));
    }
    if spec.ends_with(".py") && !spec.starts_with("plugin:") {
        let advice = format!(
            "to load a Python policy, write `python:{}`",
            spec.escape_debug()
        );
        return Err(PolicyError::Usage(advice));
    }
    #[cfg(feature = "plugins")]
    return pagewarden_plugin::resolve(spec);
    #[cfg(not(feature = "plugins"))]
    match spec.starts_with("plugin:") {
        true => Err(PolicyError::Usage(
            "this build loads no plugins\n  turn on the Cargo feature `plugins`".into(),
        )),
        false => Recipe::builtin(spec),
    }
}

/// Lets [`resolve`] take `python:FILE`, in a process that has an interpreter.
#[doc(hidden)]
pub fn offer_python(load: Load) {
    PYTHON.get_or_init(|| load);
}

fn no_python(spec: &str) -> PolicyError {
    PolicyError::Usage(format!(
        "policy `{}`: this build has no Python in it\n  \
         `pip install` the project, and use the `pagewarden` command that comes with the package",
        spec.escape_debug()
    ))
}

/// The policies to run, in order and each name once, with their seeds.
///
/// With none, `lru`, `fifo`, `marking` and `randcache` run, and a program runs under `lru`.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Policies {
    recipes: Vec<Recipe>,
    pub(crate) seed: Option<u64>,
    pub(crate) trials: Option<u32>,
}

impl Policies {
    /// No policy yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// The policies with these names, as [`resolve`] takes them.
    pub fn named(names: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, RunError> {
        let mut policies = Self::new();
        for name in names {
            let name = name.as_ref().trim();
            if names_the_optimum(name) {
                return Err(usage(message!(
                    format!("`{name}` needs the future"),
                    ", so it is not a {policy}\n  the optimum is shown beside every policy"
                )));
            }
            // Loading a plugin runs its code, so it is not done twice.
            if !policies.has(name) {
                policies.recipes.push(resolve(name)?);
            }
        }
        Ok(policies)
    }

    /// Adds a policy, unless one of its name is there.
    pub fn with(mut self, policy: Recipe) -> Self {
        if !self.has(policy.name()) {
            self.recipes.push(policy);
        }
        self
    }

    /// The seed of the first trial, and of a workload. It is 1 by default, or that of a capture
    /// that is replayed as it ran.
    pub fn seed(mut self, seed: impl Into<Option<u64>>) -> Self {
        self.seed = seed.into();
        self
    }

    /// The runs of each randomized policy, at least 1, with seeds from the first upward. The
    /// default is 10 in replay and 1 live.
    pub fn trials(mut self, trials: impl Into<Option<u32>>) -> Self {
        self.trials = trials.into().map(|trials| trials.max(1));
        self
    }

    /// The policies that were given.
    pub fn recipes(&self) -> &[Recipe] {
        &self.recipes
    }

    fn has(&self, name: &str) -> bool {
        self.recipes.iter().any(|known| known.name() == name)
    }

    pub(crate) fn recipes_or(&self, usual: &[&str]) -> Result<Vec<Recipe>> {
        match self.recipes.is_empty() {
            true => Ok(Self::named(usual)?.recipes),
            false => Ok(self.recipes.clone()),
        }
    }

    /// These policies, with the same seeds.
    pub(crate) fn only(&self, recipes: &[Recipe]) -> Self {
        Self {
            recipes: recipes.to_vec(),
            ..*self
        }
    }

    pub(crate) fn first_seed(&self) -> u64 {
        self.seed.unwrap_or(1)
    }

    /// How often to run a policy. One that ignores its seed runs once.
    pub(crate) fn trials_of(&self, recipe: &Recipe, usual: u32) -> u32 {
        match recipe.is_randomized() {
            true => self.trials.unwrap_or(usual),
            false => 1,
        }
    }
}
