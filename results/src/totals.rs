//! Sums over several traces.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use crate::Row;

/// One policy at one size, over every trace.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Total {
    /// The size as it was given, such as `256`, `64MiB` or `10%`.
    pub size: String,
    /// The policy as it was named.
    pub policy: String,
    /// The prefetcher, if there was one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefetch: Option<String>,
    /// How many traces there are.
    pub traces: u64,
    /// The sum of their counted requests.
    pub requests: u64,
    /// The sum of their mean misses.
    pub misses: f64,
    /// The sum of their mean costs.
    pub cost: f64,
    /// The sum of their least costs, if all are known.
    pub optimum_cost: Option<u64>,
    /// `cost / optimum_cost`.
    pub ratio: Option<f64>,
    /// `misses / requests`, unless a trace is a capture.
    pub miss_ratio: Option<f64>,
    /// How the traces' own ratios to the optimum are spread.
    pub ratio_spread: Option<Spread>,
    /// How the traces' own miss ratios are spread.
    pub miss_ratio_spread: Option<Spread>,
    /// Whether any trace's misses are an estimate.
    pub estimate: bool,
    /// Whether any trace was cut short.
    pub incomplete: bool,
}

/// A figure across traces, each of which counts the same. Percentiles are interpolated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say all")]
pub struct Spread {
    pub min: f64,
    pub p10: f64,
    pub median: f64,
    pub p90: f64,
    pub max: f64,
    pub mean: f64,
}

impl Spread {
    /// `None` unless every trace has the figure.
    fn of(values: impl Iterator<Item = Option<f64>>) -> Option<Self> {
        let mut values: Vec<f64> = values.collect::<Option<_>>()?;
        values.sort_by(f64::total_cmp);
        let last = values.len().checked_sub(1)?;
        let at = |share: f64| {
            let place = share * last as f64;
            let (below, above) = (values[place as usize], values[place.ceil() as usize]);
            below + (above - below) * place.fract()
        };
        Some(Self {
            min: values[0],
            p10: at(0.1),
            median: at(0.5),
            p90: at(0.9),
            max: values[last],
            mean: values.iter().sum::<f64>() / values.len() as f64,
        })
    }
}

/// The totals of replays of several traces, in the order given.
///
/// A size and policy get one only if each trace has exactly one row for them, since sums over
/// different traces cannot be compared.
pub fn totals(rows: &[Row]) -> Vec<Total> {
    let replays = || rows.iter().filter(|row| row.live.is_none());
    let traces = replays()
        .map(|row| &row.source)
        .collect::<HashSet<_>>()
        .len();
    if traces < 2 || replays().count() < rows.len() {
        return Vec::new();
    }
    let (mut groups, mut places) = (Vec::<(Total, Vec<&Row>)>::new(), HashMap::new());
    let mut sizes = HashMap::new();
    for row in rows {
        let in_pages = row.sizes_given.is_empty().then(|| row.k.to_string());
        for size in row.sizes_given.iter().cloned().chain(in_pages) {
            let policy = row.policy_over_time.as_ref().unwrap_or(&row.policy);
            let prefetch = row.prefetch.as_ref().map(|it| &it.name);
            let known = sizes.len();
            sizes.entry(size.clone()).or_insert(known);
            let at = *places
                .entry((size.clone(), policy, prefetch))
                .or_insert_with(|| {
                    let (policy, prefetch) = (policy.clone(), prefetch.cloned());
                    groups.push((
                        Total {
                            size,
                            policy,
                            prefetch,
                            ..Total::default()
                        },
                        Vec::new(),
                    ));
                    groups.len() - 1
                });
            groups[at].1.push(row);
        }
    }
    groups.retain(|(_, rows)| {
        let sources: HashSet<_> = rows.iter().map(|row| &row.source).collect();
        rows.len() == traces && sources.len() == traces
    });
    // Sizes that share a row in the first trace would otherwise take turns.
    groups.sort_by_key(|(total, _)| sizes[&total.size]);
    groups
        .into_iter()
        .map(|(named, rows)| sum(named, &rows))
        .collect()
}

fn sum(named: Total, rows: &[&Row]) -> Total {
    let each = || rows.iter().copied();
    let requests = each().fold(0_u64, |all, row| all.saturating_add(row.requests));
    let (misses, cost) = (
        each().map(|row| row.misses).sum(),
        each().map(|row| row.cost).sum(),
    );
    let optimum_cost = each().try_fold(0_u64, |all, row| all.checked_add(row.optimum.cost?));
    let miss_ratio_spread = Spread::of(each().map(|row| row.miss_ratio));
    Total {
        traces: rows.len() as u64,
        requests,
        misses,
        cost,
        optimum_cost,
        ratio: optimum_cost
            .filter(|&least| least > 0)
            .map(|least| cost / least as f64),
        miss_ratio: miss_ratio_spread
            .filter(|_| requests > 0)
            .map(|_| misses / requests as f64),
        ratio_spread: Spread::of(each().map(|row| row.ratio)),
        miss_ratio_spread,
        estimate: each().any(|row| row.estimate || row.misses_range.is_some()),
        incomplete: each().any(|row| row.incomplete),
        ..named
    }
}
