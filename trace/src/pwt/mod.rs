//! `.pwt`, the pager's own trace format. `docs/formats.md` specifies it.

mod block;
mod reader;
mod record;
mod writer;

use serde::{Deserialize, Serialize};

use crate::Summary;

pub(crate) use block::MAGIC;
pub(crate) use reader::load;
pub use reader::{Reader, read};
pub use writer::Writer;
pub(crate) use writer::write_trace;

/// The first block of a trace that no live run made.
#[derive(Serialize, Deserialize)]
struct Info {
    heavy_cost: u64,
    writes: bool,
    hexadecimal: bool,
    units: Vec<String>,
}

/// The last block.
#[derive(Serialize, Deserialize)]
struct End {
    requests: u64,
    summary: Option<Summary>,
}
