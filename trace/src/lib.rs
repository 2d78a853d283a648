//! Page traces and their file formats, for pagewarden.

mod capture;
mod trace;

pub use capture::{Capture, Change, Fault, Header, Summary, Window};
pub use trace::{Bits, Trace};
