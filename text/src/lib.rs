//! The text that users of pagewarden type and read: options, slips and messages.
//!
//! Plugins depend on this through `pagewarden-policy`, so it must stay light.

pub mod file;
mod message;
mod nearest;
pub mod options;
mod program;
mod redact;
mod show;

pub use message::Message;
pub use nearest::nearest;
pub use program::{from_program_on, program_of};
pub use redact::redact;
pub use show::{bytes, count, printable};
