//! Traces in memory, from files and from Python's own data.

use std::io::{self, Cursor, Read};
use std::path::PathBuf;
use std::sync::Arc;

use pagewarden::{Format, ReadError, ReadOptions, Reading};
use pagewarden_trace::MAX_HEAVY_COST;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::{PyBytes, PyDict, PyIterator};

use crate::job::Job;
use crate::options::Options;

#[pyclass(frozen, module = "pagewarden._native")]
pub struct Trace(pub Arc<pagewarden::Trace>);

/// A trace, and its reader's warnings.
type Warned = (Trace, Vec<String>);

#[pymethods]
impl Trace {
    fn __len__(&self) -> usize {
        self.0.requests.len()
    }

    fn distinct_pages(&self) -> usize {
        self.0.catalog.len()
    }

    fn page_size(&self) -> Option<u64> {
        self.0.circumstances.page_size
    }

    /// The page number of each request, in 8 bytes.
    fn numbers<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        PyBytes::new_with(py, 8 * self.0.requests.len(), |bytes| {
            for (slot, &page) in bytes.as_chunks_mut().0.iter_mut().zip(&self.0.requests) {
                *slot = self.0.catalog.number(page).to_ne_bytes();
            }
            Ok(())
        })
    }

    /// The number and label of each page.
    fn labels(&self) -> Vec<(u64, String)> {
        let pair = |page| (self.0.catalog.number(page), self.0.label(page));
        self.0.catalog.pages().map(pair).collect()
    }

    /// The bytes of a `.pwt` file.
    fn pack(&self, py: Python<'_>) -> PyResult<Vec<u8>> {
        let mut bytes = Vec::new();
        let written = py.detach(|| pagewarden_trace::write(&self.0, Format::Pwt, &mut bytes));
        written.map_err(|cause| PyValueError::new_err(cause.to_string()))?;
        Ok(bytes)
    }

    /// A copy in which pages, each given by its label, have these weights.
    fn weighed(&self, weights: Vec<(String, String)>) -> PyResult<Self> {
        let (mut trace, finder) = ((*self.0).clone(), self.0.finder());
        for (label, weight) in weights {
            let pages = finder.find(&label);
            if pages.is_empty() {
                let text = format!("weights: the trace has no page {label}");
                return Err(PyValueError::new_err(text));
            }
            let Ok(weight @ 1..=MAX_HEAVY_COST) = weight.parse() else {
                return Err(PyValueError::new_err(format!(
                    "weights: page {label} has {weight}; give a whole number from 1 to {MAX_HEAVY_COST}"
                )));
            };
            for page in pages {
                trace.catalog.set_weight(page, weight);
            }
        }
        Ok(Self(Arc::new(trace)))
    }
}

fn warned(reading: Reading, page_size: Option<u64>) -> Warned {
    let mut trace = reading.trace;
    trace.circumstances.page_size = page_size;
    (Trace(Arc::new(trace)), reading.warnings)
}

#[pyfunction]
pub fn read_file(py: Python<'_>, path: PathBuf, keywords: &Bound<'_, PyDict>) -> PyResult<Warned> {
    let page_size = Options::new(keywords)?.page_size()?;
    let file = Options::new(keywords)?.file(path)?;
    Job::new(false).carry_out(py, move |job| Ok(warned(file.read(job)?, page_size)))
}

/// The pieces of a file that Python makes up as it is read.
struct Chunks {
    rest: Py<PyIterator>,
    chunk: Cursor<PyBackedBytes>,
    raised: Option<PyErr>,
}

impl Chunks {
    fn next(&self, py: Python<'_>) -> PyResult<Option<PyBackedBytes>> {
        py.check_signals()?;
        let next = self.rest.bind(py).clone().next();
        next.map(|chunk| Ok(chunk?.extract()?)).transpose()
    }
}

impl Read for Chunks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.chunk.read(buffer)?;
            if count > 0 || buffer.is_empty() {
                return Ok(count);
            }
            let more = Python::attach(|py| {
                let next = self.next(py)?;
                Ok(next.map(|chunk| self.chunk = Cursor::new(chunk)).is_some())
            });
            match more {
                Ok(true) => {}
                Ok(false) => return Ok(0),
                Err(raised) => {
                    self.raised = Some(raised);
                    return Err(io::ErrorKind::Other.into());
                }
            }
        }
    }
}

/// Reads a list or an array as the file that it would be saved as, so that the same rules hold.
#[pyfunction]
pub fn read_chunks(
    name: &str,
    format: &str,
    chunks: Bound<'_, PyIterator>,
    keywords: &Bound<'_, PyDict>,
) -> PyResult<Warned> {
    let (py, options) = (chunks.py(), Options::new(keywords)?);
    let (column, page_size) = (options.text("column")?, options.page_size()?);
    options.finish("reading a list or an array")?;
    let format = format.parse().map_err(PyValueError::new_err)?;
    let mut chunks = Chunks {
        rest: chunks.unbind(),
        chunk: Cursor::new(PyBytes::new(py, b"").into()),
        raised: None,
    };
    let reading = py.detach(|| {
        let options = ReadOptions {
            format: Some(format),
            column: column.as_deref(),
            page_size: page_size.filter(|_| format == Format::Npy),
            names: format == Format::Csv,
            ..Default::default()
        };
        pagewarden_trace::read_from(&mut chunks, name, &options)
    });
    match chunks.raised {
        Some(raised) => Err(raised),
        None => Ok(warned(reading.map_err(without_format)?, page_size)),
    }
}

/// The user chose no format, so that advice would mislead.
fn without_format(error: ReadError) -> PyErr {
    let text = error.to_string();
    let lines = text.lines().filter(|line| !line.contains("`format`"));
    PyValueError::new_err(Vec::from_iter(lines).join("\n"))
}
