//! A trace's future, for the policies that may ask for it: libCacheSim's plugins.

use std::sync::Arc;

use crate::{Page, Recipe};

/// Each request's next use, as a position from 1.
#[derive(Debug, Default)]
pub struct Foresight {
    /// For each page, its first request.
    pub first: Vec<u32>,
    /// For each request, the next for the same page.
    pub next: Vec<u32>,
    /// What to falsify, to find out whether the policy reads it.
    pub decoy: Option<Decoy>,
}

/// A part of a request that is given false values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decoy {
    /// No page is ever used again.
    NextUse,
    /// The fields that are otherwise 0 vary.
    Unfilled,
}

pub(crate) type Foreseer = dyn Fn(Arc<Foresight>) -> Recipe + Send + Sync;

impl Foresight {
    /// Stands for a use that never comes.
    pub const NEVER: u32 = 0;

    /// The future of these requests, whose ids are below `pages`.
    pub fn of(requests: &[Page], pages: usize) -> Self {
        let (mut first, mut next) = (vec![Self::NEVER; pages], vec![Self::NEVER; requests.len()]);
        for (at, page) in requests.iter().enumerate().rev() {
            next[at] = std::mem::replace(&mut first[page.index()], at as u32 + 1);
        }
        Self {
            first,
            next,
            decoy: None,
        }
    }

    /// `blind`, marked as a policy that `foreseer` can build for a known trace.
    pub fn offer(
        blind: Recipe,
        foreseer: impl Fn(Arc<Self>) -> Recipe + Send + Sync + 'static,
    ) -> Recipe {
        let mut recipe = blind;
        recipe.foreseer = Some(Arc::new(foreseer));
        recipe
    }

    /// Whether the policy can be given a future.
    pub fn suits(recipe: &Recipe) -> bool {
        recipe.foreseer.is_some()
    }

    /// The policy for one trace, served from its start. `future` is called only if it can be used.
    pub fn grant(recipe: &Recipe, future: impl FnOnce() -> Arc<Self>) -> Recipe {
        let Some(foreseer) = &recipe.foreseer else {
            return recipe.clone();
        };
        let mut granted = foreseer(future());
        granted.foreseer = Some(Arc::clone(foreseer));
        granted
    }
}
