//! Online algorithms. They only place the servers; [`cost`] does the counting.

mod double_coverage;
mod greedy;
mod lazy;
mod work_function;

use std::fmt;
use std::str::FromStr;

pub use lazy::Lazy;

use crate::{Point, Space};

/// An online algorithm for the k-server problem.
pub trait Algorithm {
    /// Moves any of `servers`, so that one is on `request`. They are where it last left them.
    fn serve(&mut self, servers: &mut [Point], request: Point);
}

/// The distance that an algorithm moves its servers from `starts` to serve `requests`.
///
/// # Panics
/// If the algorithm leaves a request unserved.
pub fn cost(
    space: &Space,
    starts: &[Point],
    requests: &[Point],
    algorithm: &mut dyn Algorithm,
) -> f64 {
    let mut servers = starts.to_vec();
    let mut cost = 0.0;
    for &request in requests {
        let before = servers.clone();
        algorithm.serve(&mut servers, request);
        assert!(
            servers.contains(&request),
            "an algorithm must serve each request"
        );
        cost += before
            .iter()
            .zip(&servers)
            .map(|(&from, &to)| space.distance(from, to))
            .sum::<f64>();
    }
    cost
}

/// The server nearest to a point; of equals, the first.
fn nearest(space: &Space, servers: &[Point], point: Point) -> usize {
    let distance = |server: usize| space.distance(servers[server], point);
    let nearest = (0..servers.len()).min_by(|&a, &b| distance(a).total_cmp(&distance(b)));
    nearest.expect("there is a server")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rule {
    Greedy,
    WorkFunction,
    DoubleCoverage,
}

const RULES: [(&str, Rule); 3] = [
    ("greedy", Rule::Greedy),
    ("wfa", Rule::WorkFunction),
    ("double-coverage", Rule::DoubleCoverage),
];

/// A built-in algorithm by name, such as `wfa` or `lazy:double-coverage`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind {
    rule: Rule,
    lazy: bool,
}

impl Kind {
    /// Each algorithm that works in a space, and the lazy form of any that is not lazy already.
    pub fn all_for(space: &Space) -> Vec<Self> {
        let plain = RULES.map(|(_, rule)| Self { rule, lazy: false });
        let lazy = Self {
            rule: Rule::DoubleCoverage,
            lazy: true,
        };
        plain
            .into_iter()
            .chain([lazy])
            .filter(|kind| kind.works_in(space))
            .collect()
    }

    /// Whether the algorithm is defined in a space.
    pub fn works_in(self, space: &Space) -> bool {
        self.rule != Rule::DoubleCoverage || *space == Space::Line
    }

    /// The most requests that it takes. At worst, the work function's time grows with their cube.
    pub fn most_requests(self) -> usize {
        match self.rule {
            Rule::WorkFunction => 2_000,
            Rule::Greedy | Rule::DoubleCoverage => crate::MOST_REQUESTS,
        }
    }

    /// The proven bound on cost over optimum with k servers, up to an additive constant.
    pub fn proven_ratio(self, k: usize) -> Option<usize> {
        match self.rule {
            Rule::Greedy => None,
            Rule::WorkFunction => Some(2 * k - 1),
            Rule::DoubleCoverage => Some(k),
        }
    }

    /// The algorithm, for servers at `starts` in a space that it [works in](Self::works_in).
    pub fn build<'a>(self, space: &'a Space, starts: &[Point]) -> Box<dyn Algorithm + 'a> {
        let algorithm: Box<dyn Algorithm> = match self.rule {
            Rule::Greedy => Box::new(greedy::Greedy(space)),
            Rule::WorkFunction => Box::new(crate::work::WorkFunction::new(space, starts)),
            Rule::DoubleCoverage => Box::new(double_coverage::DoubleCoverage),
        };
        if self.lazy {
            Box::new(Lazy::new(algorithm, starts))
        } else {
            algorithm
        }
    }
}

impl FromStr for Kind {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let name = name.trim().to_ascii_lowercase().replace('_', "-");
        let (lazy, name) = name
            .strip_prefix("lazy:")
            .map_or((false, &*name), |name| (true, name));
        let name = if name == "work-function" { "wfa" } else { name };
        let rule = RULES
            .into_iter()
            .find_map(|(known, rule)| (known == name).then_some(rule));
        let rule = rule.ok_or(
            "choose greedy, wfa or double-coverage, or lazy:NAME for the lazy form of one",
        )?;
        Ok(Self { rule, lazy })
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = RULES
            .into_iter()
            .find_map(|(name, rule)| (rule == self.rule).then_some(name));
        write!(
            f,
            "{}{}",
            if self.lazy { "lazy:" } else { "" },
            name.unwrap_or_default()
        )
    }
}
