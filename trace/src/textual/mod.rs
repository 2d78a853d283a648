//! What the text formats share: files as people save them become clean lines and cells.

pub(crate) mod cells;
pub(crate) mod encoding;
pub(crate) mod header;
pub(crate) mod lines;
pub(crate) mod operation;
pub(crate) mod pages;
pub(crate) mod sample;
pub(crate) mod table;
