//! Finds the traces that a program's further processes left beside the first one's.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use pagewarden_results::RemarkKind;

use crate::Remark;

/// `job.4242.pwt` and `job.4242-before-exec.pwt` are beside `job.pwt`, unless they are older, and so
/// of another recording.
fn beside(first: &Path) -> Option<Vec<PathBuf>> {
    let stem = first.file_stem()?.to_str()?;
    let saved = first
        .metadata()
        .ok()
        .filter(|it| it.is_file())?
        .modified()
        .ok()?;
    let is_sibling = |entry: &std::fs::DirEntry| {
        let name = entry.file_name().into_string().ok()?;
        let tag = name
            .strip_prefix(stem)?
            .strip_prefix('.')?
            .strip_suffix(".pwt")?;
        tag.split('-').next()?.parse::<u32>().ok()?;
        Some(entry.metadata().ok()?.modified().ok()? >= saved)
    };
    let entries = Path::new(".")
        .join(first.parent()?)
        .read_dir()
        .ok()?
        .flatten();
    let siblings = entries.filter(|it| is_sibling(it) == Some(true));
    Some(
        siblings
            .map(|it| first.with_file_name(it.file_name()))
            .collect(),
    )
}

/// A note for each trace whose siblings were not given with it.
pub fn notes(given: &[PathBuf]) -> Vec<Remark> {
    // A folder is listed for each, and a long list is no oversight.
    const MOST_GIVEN: usize = 16;
    let known: HashSet<_> = given.iter().flat_map(|it| it.canonicalize()).collect();
    let note = |first: &PathBuf| {
        let mut others = beside(first)?;
        others.retain(|it| it.canonicalize().is_ok_and(|it| !known.contains(&it)));
        let (more, example) = (others.len(), others.into_iter().min()?);
        let first = first.clone();
        Some(
            RemarkKind::TracesBeside {
                first,
                more,
                example,
            }
            .into(),
        )
    };
    given
        .iter()
        .filter(|_| given.len() <= MOST_GIVEN)
        .filter_map(note)
        .collect()
}
