//! The conformance suite: what every policy must do to be trusted, replayed or live.

mod case;
mod cases;
mod quiet;
mod shrink;

use std::fmt;

use pagewarden_text::{Message, message};

use self::case::Case;
use crate::Recipe;

/// Runs a policy through the suite that the built-in ones pass.
///
/// It tries every short trace, shortest first, and then seeded long ones, from k = 1 and with
/// and without weights. Each must keep every [`Rule`]. A long trace that fails is shrunk.
///
/// The policy's panics become failures. To keep them off the terminal, the first call wraps the
/// panic hook in one that is silent on a thread while it is checking.
///
/// ```
/// use pagewarden_policy::{Recipe, check};
///
/// let passed = check(&Recipe::builtin("sieve")?)?;
/// assert!(passed.traces > 1000);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[allow(
    clippy::result_large_err,
    reason = "it is returned once, after a whole suite"
)]
pub fn check(recipe: &Recipe) -> Result<Passed, Failure> {
    check_observed(recipe, &|_| {})
}

/// As [`check`]. `trying` gets each case before it is tried, for a policy that may end the process.
#[allow(
    clippy::result_large_err,
    reason = "it is returned once, after a whole suite"
)]
pub fn check_observed(recipe: &Recipe, trying: &dyn Fn(Failure)) -> Result<Passed, Failure> {
    let _quiet = quiet::Panics::silence();
    let judge = |case: &Case| {
        trying(
            case.clone()
                .failure(recipe.name(), (Rule::ValidVictims, String::new())),
        );
        case.judge(recipe)
    };
    let mut passed = Passed {
        traces: 0,
        requests: 0,
    };
    for case in cases::all() {
        if let Err(breach) = judge(&case) {
            let (case, breach) = shrink::shrink(&judge, case, breach);
            return Err(case.failure(recipe.name(), breach));
        }
        passed.traces += 1;
        passed.requests += case.trace.len() as u64;
    }
    Ok(passed)
}

/// The smallest case found, from `failure` down, that still `fails`.
pub fn shrink_failure(failure: Failure, fails: &dyn Fn(&Failure) -> bool) -> Failure {
    let Failure {
        policy,
        rule,
        cause,
        k,
        seed,
        heavy_cost,
        heavy,
        trace,
    } = failure;
    let breach = (rule, cause);
    let judge = |case: &Case| match fails(&case.clone().failure(&policy, breach.clone())) {
        true => Err(breach.clone()),
        false => Ok(()),
    };
    let case = Case {
        k,
        seed,
        heavy_cost,
        heavy,
        trace,
    };
    let (case, breach) = shrink::shrink(&judge, case, breach.clone());
    case.failure(&policy, breach)
}

/// The size of a suite that was passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Passed {
    /// The traces tried, each several times over.
    pub traces: u64,
    /// The sum of their lengths.
    pub requests: u64,
}

/// A part of the contract. It displays as a sentence that says what must hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// The policy builds, does not panic or fail, and names only resident victims.
    ValidVictims,
    /// The same seed gives the same victims.
    SameSeed,
    /// A policy that is not declared randomized ignores the seed.
    DeclaredRandomness,
    /// The victims are the same when pages get their ids only as they are first requested.
    NoForesight,
    /// The victims are the same when hits that were not asked for are hidden.
    HiddenHits,
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ValidVictims => "a policy must serve every request and name resident victims",
            Self::SameSeed => "the same seed must give the same victims",
            Self::DeclaredRandomness => "a policy that uses the seed must be declared randomized",
            Self::NoForesight => "victims must not depend on pages that are not yet requested",
            Self::HiddenHits => "hits that the policy did not ask for must not change its victims",
        })
    }
}

/// The shortest trace found on which a policy breaks a rule.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure {
    /// The policy's name.
    pub policy: String,
    /// The rule that it broke.
    pub rule: Rule,
    /// What happened, and at which request.
    pub cause: String,
    /// The size of the cache.
    pub k: usize,
    /// The policy's seed.
    pub seed: u64,
    /// M.
    pub heavy_cost: u64,
    /// The numbers of the heavy pages.
    pub heavy: Vec<u64>,
    /// The page number of each request. Empty if the policy could not be built.
    pub trace: Vec<u64>,
}

impl Failure {
    /// What it prints, with the settings that repeat it.
    pub fn message(&self) -> Message {
        let list = |pages: &[u64], between| {
            let pages: Vec<String> = pages.iter().map(u64::to_string).collect();
            pages.join(between)
        };
        let (policy, rule, cause) = (&self.policy, self.rule, &self.cause);
        let mut text = format!("policy `{policy}` breaks a rule: {rule}\n  {cause}\n");
        if !self.trace.is_empty() {
            text += &format!("  shortest failing trace: {}\n", list(&self.trace, " "));
        }
        let (k, seed) = (self.k.to_string(), self.seed.to_string());
        let mut message = message!(text, "  with {k} ", k, " {seed} ", seed);
        if !self.heavy.is_empty() {
            message = message + " {heavy} " + list(&self.heavy, ",");
        }
        if self.heavy_cost > 1 {
            message = message + " {heavy_cost} " + self.heavy_cost.to_string();
        }
        message
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.message().fmt(f)
    }
}

impl std::error::Error for Failure {}
