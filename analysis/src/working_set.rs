//! The working set (Denning, 1968): the pages asked for in a span of consecutive requests.

use pagewarden_trace::Trace;

/// The size of the working set over every span of one length.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WorkingSet {
    /// Requests in a span.
    pub span: usize,
    /// Distinct pages in a span, on average.
    pub mean: f64,
    /// The most in any span.
    pub peak: usize,
}

impl WorkingSet {
    /// Slides a span over the trace. A longer span than the trace is cut to its length.
    pub fn new(trace: &Trace, span: usize) -> Self {
        let span = span.min(trace.requests.len());
        let (first, rest) = trace.requests.split_at(span);
        let mut inside = vec![0u32; trace.catalog.len()];
        let mut size = 0;
        for page in first {
            size += usize::from(inside[page.index()] == 0);
            inside[page.index()] += 1;
        }
        let (mut total, mut peak) = (size as u64, size);
        for (entering, leaving) in rest.iter().zip(&trace.requests) {
            size += usize::from(inside[entering.index()] == 0);
            inside[entering.index()] += 1;
            inside[leaving.index()] -= 1;
            size -= usize::from(inside[leaving.index()] == 0);
            total += size as u64;
            peak = peak.max(size);
        }
        Self {
            span,
            mean: total as f64 / (rest.len() + 1) as f64,
            peak,
        }
    }
}
