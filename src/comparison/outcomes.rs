//! Each request's hit or miss, as CSV.

use std::io::{self, Write};

use pagewarden_report::csv_cell;
use pagewarden_results::Row;
use pagewarden_trace::{Bits, Trace};

pub const HEADER: &[u8] = b"source,k,policy,request,page,outcome\n";

/// Writes a line for each request of a row, from `first` on.
pub fn write(
    row: &Row,
    trace: &Trace,
    first: usize,
    missed: &Bits,
    out: &mut dyn Write,
) -> io::Result<()> {
    let (source, policy) = (csv_cell(&row.source), csv_cell(&row.policy));
    let (start, mut lines) = (format!("{source},{},{policy}", row.k), Vec::new());
    for (at, &page) in trace.requests.iter().enumerate().skip(first) {
        let mut label = trace.label(page);
        if !label.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            label = csv_cell(&label);
        }
        let outcome = if missed.get(at) { "miss" } else { "hit" };
        writeln!(lines, "{start},{},{label},{outcome}", at + 1)?;
        if lines.len() > 60_000 {
            out.write_all(&lines)?;
            lines.clear();
        }
    }
    out.write_all(&lines)
}
