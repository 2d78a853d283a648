//! The table of built-in policies.

mod fifo;

use crate::{PolicyError, Recipe};

pub fn recipe(spec: &str) -> Result<Recipe, PolicyError> {
    match spec {
        "fifo" => Ok(Recipe::new(spec, |_| fifo::Fifo::default())),
        _ => Err(PolicyError::Usage(format!("there is no policy `{spec}`"))),
    }
}
