//! Loads pagewarden policies from shared libraries.
//!
//! A plugin is trusted native code. What is guarded against here is its bugs: a call that
//! never returns, a crash, and state in globals. Policies in Python share the [`Spec`] and the
//! [`Watch`].

mod crash;
mod elf;
mod hooks;
mod instance;
mod library;
mod native;
mod random;
mod request;
mod spec;
mod watchdog;

use std::sync::Arc;

use pagewarden_policy::{PolicyError, Recipe};

pub use spec::Spec;
pub use watchdog::{Call, Watch, on_fatal};

use library::Plugin;

/// The policy with this name: a built-in one, or `plugin:PATH[:option=value...]`.
///
/// A plugin is trusted native code, and loading it runs that code. If it crashes, or a call to
/// it outlasts its time-out, the process ends with a message that names it; see [`on_fatal`].
pub fn resolve(spec: &str) -> Result<Recipe, PolicyError> {
    if let Some(rest) = spec.strip_prefix("plugin:") {
        let plugin = Arc::new(Plugin::load(Spec::parse(spec, rest)?)?);
        return match native::recipe(&plugin)? {
            Some(recipe) => Ok(recipe),
            None => hooks::recipe(&plugin),
        };
    }
    if spec == "plugin" || spec.ends_with(".so") {
        let path = if spec == "plugin" { "PATH" } else { spec }.escape_debug();
        return Err(PolicyError::Usage(format!(
            "to load a plugin, write `plugin:{path}`"
        )));
    }
    Recipe::builtin(spec)
}
