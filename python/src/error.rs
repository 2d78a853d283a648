//! The library's errors as exceptions.

use std::io;

use pagewarden::{RunError, RunErrorKind};
use pyo3::PyErr;
use pyo3::exceptions::PyValueError;

pyo3::import_exception!(pagewarden, Error);

pub fn exception(error: impl Into<RunError>) -> PyErr {
    let error = error.into();
    let text = error.to_string();
    let of_system = |kind| io::Error::new(kind, text.clone()).into();
    match error.kind() {
        RunErrorKind::Usage | RunErrorKind::Input => PyValueError::new_err(text),
        RunErrorKind::Io(kind) => of_system(kind),
        RunErrorKind::ProgramNotFound => of_system(io::ErrorKind::NotFound),
        RunErrorKind::ProgramNotExecutable => of_system(io::ErrorKind::PermissionDenied),
        _ => Error::new_err(text),
    }
}
