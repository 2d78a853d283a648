//! `pagewarden._native`: turns Python's values into the library's, and back.
//!
//! The package beside it has the public names and their documentation.

mod commands;
mod error;
mod job;
mod options;
mod policy;
mod process;
mod report;
mod setup;
mod threads;
mod trace;

#[pyo3::pymodule(gil_used = true)]
mod _native {
    #[pymodule_export]
    use crate::commands::{check, compare, record, run, size};
    #[pymodule_export]
    use crate::job::stop_policies;
    #[pymodule_export]
    use crate::process::{command, note_inheritance, work_for};
    #[pymodule_export]
    use crate::report::{render, save};
    #[pymodule_export]
    use crate::setup::Setup;
    #[pymodule_export]
    use crate::trace::{Trace, read_chunks, read_file};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
