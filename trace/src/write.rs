//! Writes a trace in a chosen format.

use std::io::{self, BufWriter, Write};

use crate::formats::oracle_general;
use crate::{Compression, Format, Output, Trace, pwt};

/// Writes `trace` to `out`, which needs no buffer. `format` must be [writable](Format::is_writable).
pub fn write(trace: &Trace, format: Format, out: impl Write) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(64 << 10, out);
    match format {
        Format::Pwt => pwt::write_trace(trace, &mut out)?,
        Format::OracleGeneral => oracle_general::write(trace, &mut out)?,
        Format::Text | Format::Csv => {
            if format == Format::Csv {
                writeln!(out, "page")?;
            }
            for &page in &trace.requests {
                writeln!(out, "{}", trace.label(page))?;
            }
        }
        _ => {
            let what = format!("`{format}` can be read but not written");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, what));
        }
    }
    out.into_inner()?;
    Ok(())
}

/// Writes `trace`, compressed if the output's name ends in `.gz`, `.zst` or `.xz`, and commits it.
pub fn save(trace: &Trace, format: Format, mut output: Output) -> io::Result<()> {
    match Compression::of_path(output.path()) {
        Some(compression) => compression.encode(&mut output, |out| write(trace, format, out))?,
        None => write(trace, format, &mut output)?,
    }
    output.commit()
}
