//! A file for each format that others define.

pub(crate) mod oracle_general;
pub(crate) mod text;
