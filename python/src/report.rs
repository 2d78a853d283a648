//! Results, which Python keeps as JSON, in the other formats.

use std::path::PathBuf;

use pagewarden::{Message, ReportFormat, Results, write_report};
use pagewarden_results::{Missing, Saved, merge};
use pagewarden_trace::Output;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

pub fn written(results: &Results, format: ReportFormat) -> std::io::Result<String> {
    let mut bytes = Vec::new();
    write_report(results, format, &mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn parse(json: &str, format: &str) -> PyResult<(Results, ReportFormat)> {
    let format = match format {
        "txt" => ReportFormat::Text,
        "details" => ReportFormat::DetailedText,
        "json" => ReportFormat::Json,
        "csv" => ReportFormat::Csv,
        "html" => ReportFormat::Html,
        "hlog" => ReportFormat::Hlog,
        _ => {
            let remedy = "end the file's name in .json, .csv, .html, .hlog or .txt";
            return Err(PyValueError::new_err(remedy));
        }
    };
    let refuse = |cause: Message| PyValueError::new_err(cause.to_string());
    let saved = Saved::parse("the results", json).map_err(refuse)?;
    Ok((merge(saved, Missing::Refuse).map_err(refuse)?, format))
}

#[pyfunction]
pub fn render(py: Python<'_>, json: &str, format: &str) -> PyResult<String> {
    py.detach(|| {
        let (results, format) = parse(json, format)?;
        Ok(written(&results, format)?)
    })
}

/// An older file is replaced only by a whole one.
#[pyfunction]
pub fn save(py: Python<'_>, json: &str, format: &str, path: PathBuf) -> PyResult<()> {
    py.detach(|| {
        let (results, format) = parse(json, format)?;
        Ok(Output::create(path)?.fill(|out| write_report(&results, format, out))?)
    })
}
