//! Reads `plugin:PATH[:option=value...]`.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use pagewarden_policy::PolicyError;
use pagewarden_text::options::{self, Given};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// A policy in a file, and its options.
pub struct Spec {
    /// The whole text, which is the policy's name in results and errors.
    pub name: String,
    /// The file.
    pub path: PathBuf,
    /// Those for the plugin. The host keeps `timeout` for itself.
    pub options: Vec<(String, String)>,
    /// How long one call may take; zero for ever.
    pub timeout: Duration,
    /// How the user can allow more.
    pub for_longer: &'static str,
}

/// A shell leaves a `~` alone when it follows `plugin:`.
fn expand_home(path: &str) -> PathBuf {
    match (path.strip_prefix("~/"), std::env::home_dir()) {
        (Some(below), Some(home)) => home.join(below),
        _ => path.into(),
    }
}

impl Spec {
    /// `whole` is what follows `plugin:` or the like in `name`.
    pub fn parse(name: &str, whole: &str) -> Result<Self, PolicyError> {
        let (path, rest) = options::after_path(whole, Given::is_well_formed);
        let mut spec = Self {
            name: name.to_owned(),
            path: expand_home(path),
            options: Vec::new(),
            timeout: DEFAULT_TIMEOUT,
            for_longer: "add `:timeout=SECONDS` to its name",
        };
        let kind = name.strip_suffix(whole).unwrap_or_default();
        if path.is_empty() || name.contains(char::is_control) {
            return Err(spec.misuse(format_args!("write {kind}PATH or {kind}PATH:option=value")));
        }
        for given in options::split(rest, ':', None) {
            let (text, option) = (given.text, given.name);
            let Some(value) = given.value.filter(|_| given.is_well_formed()) else {
                return Err(spec.misuse(format_args!("`{text}` is not of the form option=value")));
            };
            if spec.options.iter().any(|(earlier, _)| earlier == option) {
                return Err(spec.misuse(format_args!("give `{option}` only once")));
            }
            spec.options.push((option.to_owned(), value.to_owned()));
        }
        if let Some(at) = spec
            .options
            .iter()
            .position(|(option, _)| option == "timeout")
        {
            let seconds = spec.options.remove(at).1.parse().ok();
            let timeout = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
            spec.timeout = timeout
                .ok_or_else(|| spec.misuse("`timeout` is a number of seconds, or 0 for none"))?;
        }
        Ok(spec)
    }

    /// Refuses an option that is not one of `declared`, so that a slip cannot pass unnoticed.
    pub(crate) fn allow_only(&self, declared: &[String]) -> Result<(), PolicyError> {
        let Some((option, _)) = self
            .options
            .iter()
            .find(|(name, _)| !declared.contains(name))
        else {
            return Ok(());
        };
        let known = [declared, &["timeout".to_owned()]].concat().join(", ");
        Err(self.misuse(format_args!(
            "it has no option `{option}`; it takes {known}"
        )))
    }

    /// An error in the way that it was named.
    pub fn misuse(&self, cause: impl Display) -> PolicyError {
        PolicyError::Usage(format!("policy `{}`: {cause}", self.name.escape_debug()))
    }

    /// An error of the policy itself.
    pub fn failure(&self, cause: impl Display) -> PolicyError {
        PolicyError::Failed {
            policy: self.name.clone(),
            cause: cause.to_string(),
        }
    }
}
