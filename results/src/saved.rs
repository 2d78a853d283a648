//! Reads results back from JSON.

use pagewarden_text::{Message, message};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;
use serde_json::error::Category;

use crate::fit::clipped;
use crate::json::is_whole;

use crate::{Results, Row, SCHEMA, census};

/// A second reading holds every value, at up to 32 times the size of its text.
const MOST_MENDED: usize = 16 << 20;
const REMEDY: &str = "give a file that `run {json}` or `compare {json}` wrote";

/// Results and where they were read from.
#[derive(Clone, Debug)]
pub struct Saved {
    pub(crate) name: String,
    pub(crate) results: Results,
}

/// As much as tells results from other JSON, whatever their version.
#[derive(Deserialize)]
#[serde(expecting = "an object with `schema` and `results`")]
struct Head {
    schema: Option<f64>,
    results: Option<IgnoredAny>,
}

impl Saved {
    /// The results in the text of the file called `name`. Several may follow one another, as
    /// when jobs share a pipe.
    pub fn parse(name: &str, text: &str) -> Result<Vec<Self>, Message> {
        let refuse = |problem: String, remedy| refusal(name, &problem, remedy);
        if !text.trim().is_empty() && !text.trim_start().starts_with('{') {
            let problem = "it does not begin with `{`, as saved results do".to_owned();
            return Err(refuse(
                problem,
                "give a file that {json} wrote; a trace goes to `compare`",
            ));
        }
        let documents = || serde_json::Deserializer::from_str(text);
        for head in documents().into_iter::<Head>() {
            let head = head.map_err(|error| misread(name, &error))?;
            match (head.schema, head.results) {
                (Some(schema), _) if schema > f64::from(SCHEMA) => {
                    let problem =
                        format!("it has schema {schema}, and this version reads {SCHEMA}");
                    return Err(refuse(problem, "read it with a newer pagewarden"));
                }
                (Some(schema), Some(_)) if schema == f64::from(SCHEMA) => {}
                _ => {
                    let problem = format!("it lacks `\"schema\": {SCHEMA}` or `results`");
                    return Err(refuse(problem, REMEDY));
                }
            }
        }
        // To run out of memory in the middle of reading would abort the process.
        let lists = census::bytes_of_lists(text).map_err(|error| misread(name, &error))?;
        let needed = lists + text.len();
        if Vec::<u8>::new().try_reserve_exact(needed).is_err() {
            let problem = format!("reading it may take {} MiB, which is refused", needed >> 20);
            return Err(refuse(problem, "allow more memory, or give a smaller file"));
        }
        let all: Result<Vec<Results>, _> = documents().into_iter().collect();
        let all = all.or_else(|error| {
            if text.len() > MOST_MENDED {
                return Err(misread(name, &error));
            }
            // Only the first reading knows the line, so its error is the one to show.
            let values = documents().into_iter::<Value>();
            let again = values.map(|value| serde_json::from_value(with_integers(value?)));
            again
                .collect::<Result<_, _>>()
                .map_err(|_| misread(name, &error))
        })?;
        if all.is_empty() {
            return Err(refuse(
                "it is empty".to_owned(),
                "run the command that wrote it again",
            ));
        }
        if let Some(problem) = all.iter().find_map(nonsense) {
            return Err(refuse(problem, REMEDY));
        }
        let several = all.len() > 1;
        let named = |(part, results)| Self {
            name: if several {
                format!("{name} (part {part})")
            } else {
                name.to_owned()
            },
            results,
        };
        Ok((1..).zip(all).map(named).collect())
    }
}

/// JSON does not tell `256.0` from `256`, and tools such as pandas write the first.
fn with_integers(value: Value) -> Value {
    match value {
        Value::Array(items) => items.into_iter().map(with_integers).collect(),
        Value::Object(fields) => fields
            .into_iter()
            .map(|(name, value)| (name, with_integers(value)))
            .collect(),
        _ => match value.as_f64() {
            Some(number) if value.is_f64() && is_whole(number) => (number as i64).into(),
            _ => value,
        },
    }
}

fn misread(name: &str, error: &serde_json::Error) -> Message {
    let message = error.to_string();
    let message = message
        .rsplit_once(" at line ")
        .map_or(&*message, |(what, _)| what);
    let (problem, remedy) = match error.classify() {
        Category::Eof => (
            "the JSON is cut short".to_owned(),
            "run the command that wrote it again",
        ),
        Category::Data => (clipped(&crate::secrets::hidden(message), 200), REMEDY),
        Category::Syntax | Category::Io => (format!("this is not JSON: {message}"), REMEDY),
    };
    let place = format!("{name}:{}:{}", error.line(), error.column());
    refusal(&place, &problem, remedy)
}

fn refusal(place: &str, problem: &str, remedy: &'static str) -> Message {
    message!(format!("{place}: {problem}\n  "), remedy)
}

/// The first thing in `results` that no run could have given.
fn nonsense(results: &Results) -> Option<String> {
    if let Some(shard) = &results.shard
        && !(1..=shard.count).contains(&shard.index)
    {
        return Some(format!(
            "there is no shard {} of {}",
            shard.index, shard.count
        ));
    }
    let recommended = results.sizing.iter().flat_map(|it| &it.rows);
    (1..)
        .zip(results.results.iter().chain(recommended))
        .find_map(|(number, row)| {
            let field = impossible_field(row)?;
            Some(format!("row {number} has an impossible `{field}`"))
        })
}

fn impossible_field(row: &Row) -> Option<&'static str> {
    let is_amount = |value: f64| (0.0..=u64::MAX as f64).contains(&value);
    let is_range = |range: Option<[u64; 2]>| range.is_none_or(|[low, high]| low <= high);
    // The interval of a mean of few trials may reach below zero.
    let is_interval =
        |[low, high]: [f64; 2]| low <= high && is_amount(low.abs()) && is_amount(high);
    let (live, expected) = (row.live.as_ref(), row.expected.as_ref());
    let times = live.into_iter().flat_map(|live| {
        [
            live.wall_seconds,
            live.miss_seconds,
            live.optimum_miss_seconds_estimate.unwrap_or(0.0),
        ]
    });
    let checks = [
        ("k", row.k > 0),
        ("misses", is_amount(row.misses)),
        ("miss_ratio", row.miss_ratio.is_none_or(is_amount)),
        ("cost", is_amount(row.cost)),
        (
            "prefetch",
            (row.prefetch.as_ref()).is_none_or(|it| is_amount(it.loads) && is_amount(it.used)),
        ),
        ("misses_range", is_range(row.misses_range)),
        ("cost_ci95", row.cost_ci95.is_none_or(is_interval)),
        ("write_backs", row.write_backs.is_none_or(is_amount)),
        ("cost_bounds", is_range(row.optimum.cost_bounds)),
        (
            "guarantee",
            row.guarantee
                .as_ref()
                .is_none_or(|proven| is_amount(proven.ratio)),
        ),
        (
            "expected",
            expected.is_none_or(|exact| is_amount(exact.cost) && is_amount(exact.std_dev)),
        ),
        (
            "true_optimum_cost",
            is_range(live.and_then(|live| live.true_optimum_cost)),
        ),
        ("live", times.into_iter().all(is_amount)),
    ];
    checks
        .into_iter()
        .find(|(_, possible)| !possible)
        .map(|(field, _)| field)
}
