//! Figures that follow from a row.

use pagewarden_results::{Latency, Row};

use crate::text::{bytes, count, count_range};

pub(crate) trait Figures {
    fn pid(&self) -> Option<u32>;

    /// The least cost twice over, or the bounds on it.
    fn optimum_range(&self) -> Option<[u64; 2]>;

    /// The bounds on this row's ratio to an optimum within the given range.
    fn ratio_to(&self, range: [u64; 2]) -> Option<[f64; 2]>;

    /// The ratio twice over, or the bounds on it.
    fn ratio_range(&self) -> Option<[f64; 2]> {
        self.ratio_to(self.optimum_range()?)
    }

    /// The ratio to the estimate of the true optimum, where that is known only as a range.
    fn estimated_ratio(&self) -> Option<f64>;

    /// The 95% interval of the mean cost, if it is more than a point.
    fn interval(&self) -> Option<[f64; 2]>;

    fn miss_latency(&self) -> Option<&Latency>;
    /// k, in the units that the user thinks in.
    fn size(&self) -> String;
    /// Where the cost may lie, for all the doubt of trials, samples and hidden hits.
    fn doubt(&self) -> [f64; 2];
    /// The range of the misses, if they have one.
    fn range_in_words(&self) -> Option<String>;
    /// Whether nothing was evicted.
    fn fits(&self) -> bool;
}

impl Figures for Row {
    fn pid(&self) -> Option<u32> {
        self.live.as_ref()?.pid
    }

    fn optimum_range(&self) -> Option<[u64; 2]> {
        let exact = self.optimum.cost.map(|cost| [cost; 2]);
        exact.or(self.optimum.cost_bounds)
    }

    fn ratio_to(&self, [low, high]: [u64; 2]) -> Option<[f64; 2]> {
        let [least, most] = [self.cost / high as f64, self.cost / low as f64];
        // The row is a schedule itself, so the optimum costs no more.
        let least = if most >= 1.0 { least.max(1.0) } else { least };
        (low > 0 && high >= low).then_some([least, most])
    }

    fn estimated_ratio(&self) -> Option<f64> {
        let live = self.live.as_ref()?;
        live.true_optimum_cost.filter(|[low, high]| low < high)?;
        Some(self.ratio_to([live.true_optimum_estimate?; 2])?[0])
    }

    fn interval(&self) -> Option<[f64; 2]> {
        self.cost_ci95.filter(|[low, high]| low < high)
    }

    fn size(&self) -> String {
        self.k_bytes.map_or_else(|| count(self.k), bytes)
    }

    fn doubt(&self) -> [f64; 2] {
        let [low, high] = self.interval().unwrap_or([self.cost; 2]);
        let weight = if self.misses > 0.0 {
            self.cost / self.misses
        } else {
            1.0
        };
        let range = self
            .misses_range
            .map(|ends| ends.map(|end| end as f64 * weight));
        let [least, most] = range.unwrap_or([self.cost; 2]);
        [low.min(least).min(self.cost), high.max(most).max(self.cost)]
    }

    fn range_in_words(&self) -> Option<String> {
        Some(match self.misses_range? {
            [low, high] if high >= Self::NO_LIMIT => format!("{} or more", count(low)),
            range => count_range(range),
        })
    }

    fn fits(&self) -> bool {
        let has_room = self.footprint.is_some_and(|pages| pages <= self.k);
        has_room && self.requests > 0 && self.misses == self.cold_misses as f64
    }

    fn miss_latency(&self) -> Option<&Latency> {
        let latency = self.live.as_ref()?.latency_ns.get("miss");
        latency.filter(|latency| latency.count > 0)
    }
}
