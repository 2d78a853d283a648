//! Loads pagewarden policies from shared libraries.

use pagewarden_policy::{PolicyError, Recipe};

/// The policy that `--policy` names.
pub fn resolve(spec: &str) -> Result<Recipe, PolicyError> {
    Recipe::builtin(spec)
}
