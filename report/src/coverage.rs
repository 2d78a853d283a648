//! How much of a program's memory the figures are about.

use pagewarden_results::Coverage;

use crate::text::{bytes, percent};

/// Even a program that does nothing has about half this much in libraries and stacks.
const NOTABLE_ESCAPE: u64 = 4 << 20;

fn share(coverage: &Coverage) -> String {
    percent(coverage.paged_bytes as f64 / coverage.peak_rss_bytes.max(1) as f64)
}

/// As one of a study's facts.
pub(crate) fn fact(coverage: &Coverage) -> String {
    if coverage.peak_rss_bytes == 0 {
        return "covering an unknown share of the footprint".into();
    }
    format!(
        "covering {} of a footprint of {} ({})",
        bytes(coverage.paged_bytes),
        bytes(coverage.peak_rss_bytes),
        share(coverage)
    )
}

/// The sentence that must come first if most of the memory escaped.
pub(crate) fn escape(coverage: &Coverage) -> Option<String> {
    let Coverage {
        paged_bytes,
        peak_rss_bytes,
        shared_bytes,
        file_bytes,
        ..
    } = *coverage;
    let unseen = peak_rss_bytes.saturating_sub(paged_bytes);
    let private = unseen.saturating_sub(shared_bytes.saturating_add(file_bytes));
    let kinds = [
        (shared_bytes, "shared memory"),
        (file_bytes, "mapped files"),
        (private, "stacks and private copies of files"),
    ];
    let (_, kind) = kinds.into_iter().max()?;
    (unseen > paged_bytes.max(NOTABLE_ESCAPE)).then(|| {
        format!(
            "Most of the memory was not seen: this covers only {} of {} ({}), and the largest other part is {kind}.",
            bytes(paged_bytes), bytes(peak_rss_bytes), share(coverage))
    })
}
