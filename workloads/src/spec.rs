//! The options of a workload, as in `matmul:n=128,block=32`.

use std::fmt::Display;
use std::ops::RangeInclusive;

use pagewarden_trace::printable;

use crate::WorkloadError;

pub(crate) struct Spec<'a> {
    name: &'static str,
    options: Vec<(&'static str, &'a str)>,
}

/// The start of an error for a word that is none of `known`.
pub(crate) fn unknown(what: &str, word: &str, known: &[&str]) -> String {
    let lower = word.to_lowercase();
    let distance = |name: &&&str| match name.contains(&lower) || lower.starts_with(**name) {
        true if lower.len() > 1 => 0,
        _ => strsim::osa_distance(name, &lower),
    };
    let nearest = known.iter().min_by_key(distance);
    let hint = nearest
        .filter(|name| distance(name) <= name.len().div_ceil(3))
        .map_or(String::new(), |name| format!("; did you mean `{name}`?"));
    format!("unknown {what} `{}`{hint}", printable(word))
}

impl<'a> Spec<'a> {
    /// Splits `text`, the part after the colon, into options with these names.
    pub(crate) fn parse(
        name: &'static str,
        known: &'static [&'static str],
        mut text: &'a str,
    ) -> Result<Self, WorkloadError> {
        let mut spec = Self {
            name,
            options: Vec::new(),
        };
        while !text.trim().is_empty() {
            // A path may hold commas, so it runs to the end.
            let split = text.split_once(',').filter(|_| !text.starts_with("file="));
            let (option, rest) = split.unwrap_or((text, ""));
            text = rest;
            let (key, value) = option.split_once('=').unwrap_or((option, ""));
            let Some(&key) = known
                .iter()
                .find(|known| key.trim().eq_ignore_ascii_case(known))
            else {
                let (problem, all) = (unknown("option", key, known), known.join(", "));
                return Err(spec.refuse(format!("{problem}\n  its options are {all}")));
            };
            if value.is_empty() {
                return Err(spec.refuse(format!("`{key}` needs a value, as in {name}:{key}=...")));
            }
            if spec.text(key).is_some() {
                return Err(spec.refuse(format!("`{key}` is given twice")));
            }
            spec.options.push((key, value));
        }
        Ok(spec)
    }

    pub(crate) fn refuse(&self, why: impl Display) -> WorkloadError {
        WorkloadError::Usage(format!("--workload {}: {why}", self.name))
    }

    pub(crate) fn must_be(&self, key: &str, wanted: impl Display) -> WorkloadError {
        let given = printable(self.text(key).unwrap_or_default());
        self.refuse(format!("`{key}` must be {wanted}, not `{given}`"))
    }

    pub(crate) fn text(&self, key: &str) -> Option<&'a str> {
        let found = self.options.iter().find(|(known, _)| *known == key);
        found.map(|&(_, value)| value)
    }

    /// A whole number from 1 to `most`.
    pub(crate) fn count(
        &self,
        key: &str,
        default: usize,
        most: usize,
    ) -> Result<usize, WorkloadError> {
        let given = self.text(key).map(|text| text.trim().replace('_', ""));
        given
            .map_or(Some(default), |text| text.parse().ok())
            .filter(|count| (1..=most).contains(count))
            .ok_or_else(|| self.must_be(key, format!("a whole number from 1 to {most}")))
    }

    pub(crate) fn real(
        &self,
        key: &str,
        default: f64,
        range: RangeInclusive<f64>,
    ) -> Result<f64, WorkloadError> {
        let (least, most) = (range.start(), range.end());
        self.text(key)
            .map_or(Some(default), |text| text.trim().parse().ok())
            .filter(|value| range.contains(value))
            .ok_or_else(|| self.must_be(key, format!("a number from {least} to {most}")))
    }
}
