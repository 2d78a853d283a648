//! A file for each format that others define.

pub(crate) mod address;
pub(crate) mod arc;
pub(crate) mod block;
mod columns;
pub(crate) mod csv;
pub(crate) mod lackey;
pub(crate) mod oracle_general;
mod records;
mod runs;
pub(crate) mod text;
pub(crate) mod vscsi;
