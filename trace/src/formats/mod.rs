//! A file for each format that others define.

pub(crate) mod address;
pub(crate) mod arc;
pub(crate) mod blkparse;
pub(crate) mod block;
mod classroom;
mod columns;
pub(crate) mod csv;
mod extent;
pub(crate) mod integers;
pub(crate) mod lackey;
pub(crate) mod lcs;
mod left_out;
pub(crate) mod npy;
pub(crate) mod oracle_general;
mod records;
mod runs;
mod sizes;
pub(crate) mod text;
mod units;
pub(crate) mod vscsi;
