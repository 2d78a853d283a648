//! `--policy`, `--seed` and `--trials`: which policies run, and how often.

use pagewarden_policy::Recipe;

use super::usage;

/// What runs when `--policy` is left out, but for a program.
pub const USUAL_POLICIES: &[&str] = &["lru", "fifo", "marking", "randcache"];

#[derive(clap::Args, Clone, Debug, Default)]
pub struct Selection {
    /// Policies, with options after a colon: lru,clock:initial=1,plugin:PATH. `pagewarden
    /// policies` lists them [default: lru,fifo,marking,randcache; for a program, lru]
    #[arg(
        long,
        value_name = "A,B",
        value_delimiter = ',',
        help_heading = "Policies"
    )]
    pub policy: Vec<String>,

    /// The seed of a randomized policy's first trial [default: 1]
    #[arg(long, value_name = "N", help_heading = "Policies")]
    pub seed: Option<u64>,

    /// Runs of each randomized policy, with seeds from --seed upward [default: 1 live, 10
    /// replayed]
    #[arg(
        long,
        value_name = "N",
        value_parser = clap::value_parser!(u32).range(1..=1_000_000),
        help_heading = "Policies"
    )]
    pub trials: Option<u32>,
}

impl Selection {
    /// The policies that were named, or else `default`, in order and each once.
    pub fn recipes(&self, default: &[&str]) -> anyhow::Result<Vec<Recipe>> {
        let named: Vec<&str> = self.policy.iter().map(|name| name.trim()).collect();
        let mut recipes: Vec<Recipe> = Vec::new();
        for &name in if named.is_empty() { default } else { &named } {
            if names_the_optimum(name) {
                return Err(usage(format!(
                    "`{name}` needs the future, so it is not a --policy\n  \
                     the optimum is shown beside every policy"
                )));
            }
            if recipes.iter().all(|known| known.name() != name) {
                recipes.push(pagewarden_plugin::resolve(name)?);
            }
        }
        Ok(recipes)
    }

    /// The seed of the first trial.
    pub fn seed(&self) -> u64 {
        self.seed.unwrap_or(1)
    }

    /// How often to run a policy. One that ignores its seed runs once.
    pub fn trials(&self, recipe: &Recipe, default: u32) -> u32 {
        if recipe.is_randomized() {
            self.trials.unwrap_or(default)
        } else {
            1
        }
    }
}

/// Whether this is one of the names that the offline optimum goes by.
pub fn names_the_optimum(name: &str) -> bool {
    let names = ["optimum", "optimal", "opt", "belady", "min"];
    names.iter().any(|known| known.eq_ignore_ascii_case(name))
}
