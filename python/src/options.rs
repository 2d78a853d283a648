//! Keyword arguments as the library's settings. Each is read from its text, as a flag would be.

use std::fmt::Display;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use pagewarden::{Policies, Scoring, Sizes, TraceFile, Weights, cli};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::error::exception;
use crate::job::Job;
use crate::policy::{self, Description};

const MOST_TRIALS: u64 = 1_000_000;

/// The keywords that are still to be read. One whose value is `None` was not given.
pub struct Options<'py>(Bound<'py, PyDict>);

fn refusal(name: &str, text: &str, cause: impl Display) -> PyErr {
    PyValueError::new_err(format!("{name}={text:.60}: {cause}"))
}

impl<'py> Options<'py> {
    pub fn new(keywords: &Bound<'py, PyDict>) -> PyResult<Self> {
        keywords.copy().map(Self)
    }

    pub fn take(&self, name: &str) -> PyResult<Option<Bound<'py, PyAny>>> {
        let value = self.0.call_method1("pop", (name, self.0.py().None()))?;
        Ok(Some(value).filter(|value| !value.is_none()))
    }

    pub fn text(&self, name: &str) -> PyResult<Option<String>> {
        self.take(name)?.map(|it| it.str()?.extract()).transpose()
    }

    pub fn path(&self, name: &str) -> PyResult<Option<PathBuf>> {
        self.take(name)?.map(|it| it.extract()).transpose()
    }

    pub fn flag(&self, name: &str, default: bool) -> PyResult<bool> {
        self.take(name)?.map_or(Ok(default), |it| it.is_truthy())
    }

    fn read<T, E: Display>(
        &self,
        name: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> PyResult<Option<T>> {
        let parse = |text: String| parse(&text).map_err(|cause| refusal(name, &text, cause));
        self.text(name)?.map(parse).transpose()
    }

    pub fn parsed<T: FromStr<Err: Display>>(&self, name: &str) -> PyResult<Option<T>> {
        self.read(name, str::parse)
    }

    /// As [`parsed`](Self::parsed), for a value that may hold a password.
    pub fn secret<T: FromStr<Err: Display>>(&self, name: &str) -> PyResult<Option<T>> {
        let refuse = |cause| PyValueError::new_err(format!("{name}: {cause}"));
        let parse = |text: String| text.parse().map_err(refuse);
        self.text(name)?.map(parse).transpose()
    }

    pub fn whole(&self, name: &str, least: u64, most: u64) -> PyResult<Option<u64>> {
        self.read(name, |text| {
            let number = text.parse().ok().filter(|it| (least..=most).contains(it));
            number.ok_or_else(|| format!("give a whole number from {least} to {most}"))
        })
    }

    /// Seconds, or a time with its unit.
    pub fn time(&self, name: &str) -> PyResult<Option<Duration>> {
        self.read(name, |text| match text.parse::<f64>() {
            Ok(_) => cli::duration(&format!("{text}s")),
            Err(_) => cli::duration(text),
        })
    }

    /// A share of 1, or a percentage.
    pub fn share(&self, name: &str) -> PyResult<Option<f64>> {
        self.read(name, |text| match text.parse() {
            Ok(share @ 0.0..=1.0) => Ok(share),
            _ => cli::share(text),
        })
    }

    pub fn sizes(&self) -> PyResult<Vec<Sizes>> {
        let texts: Vec<String> = self.take("k")?.map_or(Ok(Vec::new()), |it| it.extract())?;
        let parse = |text: &String| text.parse().map_err(|cause| refusal("k", text, cause));
        texts.iter().map(parse).collect()
    }

    pub fn seed(&self) -> PyResult<Option<u64>> {
        self.whole("seed", 0, u64::MAX)
    }

    pub fn policies(&self, job: &Arc<Job>) -> PyResult<Policies> {
        let (py, mut policies) = (self.0.py(), Policies::new());
        let given = self.take("policy")?.map(|it| it.extract()).transpose()?;
        let given: Vec<Bound<'_, PyAny>> = given.unwrap_or_default();
        for policy in given {
            policies = policies.with(match policy.extract::<String>() {
                Ok(name) if name.starts_with("python:") => {
                    policy::load(py, &name, job).map_err(|error| job.exception(py, error))?
                }
                Ok(name) => Policies::named([name]).map_err(exception)?.recipes()[0].clone(),
                Err(_) => policy.extract::<Description>()?.recipe(job),
            });
        }
        let trials = self.whole("trials", 1, MOST_TRIALS)?;
        Ok(policies
            .seed(self.seed()?)
            .trials(trials.map(|it| it as u32)))
    }

    pub fn weights(&self) -> PyResult<Weights> {
        let weights = Weights::new().heavy(self.parsed("heavy")?);
        Ok(weights.heavy_cost(self.parsed("heavy_cost")?))
    }

    pub fn scoring(&self) -> PyResult<Scoring> {
        Ok(Scoring::new()
            .warmup(self.whole("warmup", 0, u64::MAX)?.unwrap_or(0) as usize)
            .optimum(self.flag("optimum", true)?)
            .time_budget(self.time("time_budget")?)
            .exceeds(self.whole("exceeds", 0, u64::MAX)?)
            .map(self.flag("map", true)?))
    }

    pub fn page_size(&self) -> PyResult<Option<u64>> {
        self.whole("page_size", 1, u64::MAX)
    }

    /// The file at `path`, to be read as the keywords say. They may say nothing else.
    pub fn file(self, path: PathBuf) -> PyResult<TraceFile> {
        let file = TraceFile::from(path)
            .format(self.parsed("format")?)
            .column(self.text("column")?.as_deref())
            .cost_column(self.text("cost_column")?.as_deref())
            .unit_column(self.text("unit_column")?.as_deref())
            .length_column(self.text("length_column")?.as_deref())
            .count_column(self.text("count_column")?.as_deref())
            .sector_size(self.whole("sector_size", 1, u64::MAX)?)
            .names(self.flag("names", false)?)
            .page_size(self.page_size()?);
        self.finish("reading a file")?;
        Ok(file)
    }

    /// Refuses a keyword that nothing has read, so that a slip cannot pass unnoticed.
    pub fn finish(self, what: &str) -> PyResult<()> {
        match self.0.iter().find(|(_, value)| !value.is_none()) {
            None => Ok(()),
            Some((name, _)) => Err(PyTypeError::new_err(format!("{what} takes no `{name}`"))),
        }
    }
}
