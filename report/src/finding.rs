//! The result in a sentence: which policy is best, and how far it is from the optimum.

use std::borrow::Cow;

use pagewarden_results::{Expected, Results, Row, only_lacks_traces};

use crate::figures::Figures;
use crate::study::Study;
use crate::text::{bytes, clipped, count, counted, listed, mean, percent, ratio_range};
use crate::{coverage, prefetch, sizing};

/// The rows of one source at one size.
type Contest<'a> = &'a [Cow<'a, Row>];

const NOT_RANKED: &str = "the run was killed or its trace is cut short, so no policy is ranked.";

/// Whether the rows are all that was asked for, so that policies can be ranked.
pub(crate) fn is_whole(results: &Results) -> bool {
    only_lacks_traces(results) && results.shard.is_none()
}

/// The finding over all of `results`, whose studies these are.
pub(crate) fn overall(results: &Results, studies: &[Study]) -> String {
    if !only_lacks_traces(results) {
        return "These results are incomplete, so no policy is ranked.".to_owned();
    }
    if let Some(shard) = &results.shard {
        return format!(
            "This is only shard {} of {}; merge them all with `pagewarden report` for the finding.",
            shard.index, shard.count
        );
    }
    if let Some(sizing) = sizing::of(results, studies) {
        let escape = results.coverage.as_ref().and_then(coverage::escape);
        return escape.map_or(String::new(), |it| it + " ") + &sizing::finding(sizing);
    }
    opening(studies)
        + &match studies {
            [] => "There are no results.".to_owned(),
            [study] => {
                let first = study.first();
                let source = clipped(without_folders(&first.source), 60);
                match study.sizes.len() {
                    1 => format!("On {source} at k = {}, {}", first.size(), verdict(study)),
                    _ => format!("On {source}, {}", verdict(study)),
                }
            }
            _ => {
                let rows = studies.iter().flat_map(|study| study.sizes.values());
                format!("Over all sources and sizes, {}", judge(rows, "in", "case"))
            }
        }
        + &match results.left_out.len() {
            0 => String::new(),
            traces => format!(
                " That leaves out {} that could not be used.",
                counted(traces, "trace")
            ),
        }
}

/// The file's name, if the source is a plain path and not a command or a workload's options.
fn without_folders(source: &str) -> &str {
    match source.rsplit_once('/') {
        Some((_, name)) if !name.is_empty() && !source.contains([' ', ':']) => name,
        _ => source,
    }
}

/// What must be said before anything else, with a space after it.
fn opening<'a>(studies: impl IntoIterator<Item = &'a Study<'a>>) -> String {
    let mut escapes = studies
        .into_iter()
        .filter_map(|it| coverage::escape(it.coverage.as_ref()?));
    escapes
        .next()
        .map(|sentence| sentence + " ")
        .unwrap_or_default()
}

/// The finding of one study, after `lead` unless something must come before that.
pub(crate) fn of(study: &Study, lead: &str) -> String {
    match opening([study]) {
        first if first.is_empty() => format!("{lead}{}", verdict(study)),
        first => format!("{first}On that part, {}", verdict(study)),
    }
}

/// It begins with a policy's name or a small letter.
fn verdict(study: &Study) -> String {
    judge(study.sizes.values(), "at", "size")
}

fn judge<'a>(
    all: impl Iterator<Item = &'a Vec<Cow<'a, Row>>>,
    preposition: &str,
    noun: &str,
) -> String {
    let (mut whole, mut left_out) = (Vec::new(), 0);
    for rows in all {
        let complete = rows.iter().filter(|row| !row.incomplete);
        let complete: Vec<Cow<Row>> = complete.map(|row| Cow::Borrowed(row.as_ref())).collect();
        left_out += rows.len() - complete.len();
        whole.extend(Some(complete).filter(|rows| !rows.is_empty()));
    }
    let contests: Vec<Contest> = whole.iter().map(Vec::as_slice).collect();
    let fitting = contests
        .iter()
        .all(|rows| rows.iter().all(|row| row.fits()));
    let sentence = match contests[..] {
        [] => return NOT_RANKED.to_owned(),
        [only] if fitting => fits(&only[0]),
        _ if fitting => format!(
            "it fits {preposition} all {}: nothing was evicted.",
            counted(contests.len(), noun)
        ),
        [only] => of_one(only),
        _ => of_many(&contests, preposition, noun),
    };
    let rows = whole.iter().flatten().map(AsRef::as_ref);
    let sentence = match prefetch::finding(rows).filter(|_| !fitting) {
        Some(prefetching) => format!("{sentence} {prefetching}"),
        None => sentence,
    };
    match left_out {
        0 => sentence,
        _ => format!(
            "{sentence} That leaves out {}.",
            counted(left_out, "incomplete row")
        ),
    }
}

fn fits(row: &Row) -> String {
    let pages = row.footprint.unwrap_or(0);
    let used = match row.k_bytes {
        Some(size) => bytes((size / row.k.max(1)).saturating_mul(pages)),
        None => counted(pages as usize, "page"),
    };
    let about = if row.estimate { "about" } else { "at most" };
    format!("it fits: {about} {used} were in use at once, and nothing was evicted.")
}

fn cheapest<'a>(contest: Contest<'a>) -> &'a Row {
    let best = contest.iter().min_by(|a, b| a.cost.total_cmp(&b.cost));
    best.expect("a contest begins with a row")
}

/// Whether trials, a sample or hidden hits leave it open that `row` is as good as `best`.
pub(crate) fn is_level(row: &Row, best: &Row) -> bool {
    row.doubt()[0] <= best.doubt()[1]
}

fn is_one_draw(row: &Row) -> bool {
    row.randomized && row.trials <= 1
}

/// Whether `row`, which ran with one seed, could well beat `best` with another.
fn may_beat(row: &Row, best: &Row) -> bool {
    const DEVIATIONS: f64 = 5.0;
    let in_reach = |exact: &Expected| exact.cost - DEVIATIONS * exact.std_dev <= best.cost;
    is_one_draw(row) && row.expected.as_ref().is_none_or(in_reach)
}

/// The ratio to the optimum of the full reference stream, or the bounds on it.
fn true_ratio(row: &Row) -> Option<[f64; 2]> {
    match row.live.as_ref().and_then(|live| live.true_optimum_cost) {
        Some(range) => row.ratio_to(range),
        None => row.ratio_range(),
    }
}

/// How far `rows` are estimated to be from the optimum, if each has an estimate or needs none.
fn estimated_distance(rows: &[&Row]) -> Option<String> {
    rows.iter().find_map(|row| row.estimated_ratio())?;
    let exact = |row| true_ratio(row).filter(|[low, high]| low == high);
    let ratio = |&row| Row::estimated_ratio(row).or_else(|| Some(exact(row)?[0]));
    let ratios: Vec<f64> = rows.iter().map(ratio).collect::<Option<_>>()?;
    let ends = [f64::min, f64::max].map(|pick| ratios.iter().copied().fold(ratios[0], pick));
    let [low, high] = ends.map(|end| format!("{end:.2}"));
    let ratio = match low == high {
        true => low,
        false => format!("{low} to {high}"),
    };
    Some(format!("an estimated {ratio} × the optimum's cost"))
}

/// How far `rows` are from the optimum, to follow `at`.
fn distance(rows: &[&Row]) -> Option<String> {
    let ranges: Vec<[f64; 2]> = rows.iter().filter_map(|row| true_ratio(row)).collect();
    let low = ranges.iter().map(|range| range[0]).reduce(f64::min)?;
    let high = ranges.iter().map(|range| range[1]).reduce(f64::max)?;
    if let Some(estimate) = estimated_distance(rows) {
        let bounds = ratio_range([low, high], 2, " to ");
        return Some(format!("{estimate} (bounds: {bounds})"));
    }
    let mut words = match (low, high) {
        (1.0, 1.0) => "exactly the optimum's cost".to_owned(),
        (1.0.., ..1.005) => "under 1.01 × the optimum's cost".to_owned(),
        _ => format!(
            "{} × the optimum's cost",
            ratio_range([low, high], 2, " to ")
        ),
    };
    if rows.iter().any(|row| row.misses_range.is_some()) {
        words = format!(
            "an estimated {}",
            words.replace("exactly", "1.00 ×").replace("under ", "")
        );
    }
    if ranges.iter().any(|[low, high]| low < high) {
        words += match rows.iter().all(|row| row.optimum.cost.is_some()) {
            true => " (bounds, as some hits go unseen)",
            false => " (the optimum is only bounded)",
        };
    }
    if ranges.len() < rows.len() {
        words += " where that is known";
    }
    Some(words)
}

pub(crate) fn of_one(contest: Contest) -> String {
    ranking(contest) + &beside_linux(contest).unwrap_or_default()
}

/// What the best policy and the optimum would save, if the model of Linux is in the contest.
fn beside_linux(contest: Contest) -> Option<String> {
    let linux = contest.iter().find(|row| row.policy == "linux-lru")?;
    let less = |cost: f64| (cost < linux.cost).then(|| percent(1.0 - cost / linux.cost));
    let best = cheapest(contest);
    let policy =
        less(best.cost).map(|it| format!("{} would cost {it} less", listed(&[&best.policy])));
    let optimum = linux
        .optimum_range()
        .and_then(|[least, _]| less(least as f64));
    let savings = match (policy, optimum) {
        (Some(policy), Some(it)) => format!("{policy}, and the optimum up to {it} less"),
        (None, Some(it)) => format!("the optimum would cost up to {it} less"),
        (policy, None) => policy?,
    };
    Some(format!(" Beside Linux, as linux-lru models it, {savings}."))
}

fn ranking(contest: Contest) -> String {
    let best = cheapest(contest);
    let rows = || contest.iter().map(AsRef::as_ref);
    let level = rows().filter(|row| is_level(row, best));
    let (tied, close): (Vec<&Row>, Vec<&Row>) = level.partition(|row| row.cost == best.cost);
    let names = |rows: &[&Row]| listed(&rows.iter().map(|row| &row.policy).collect::<Vec<_>>());
    let at = distance(&tied).unwrap_or_else(|| {
        let why = match best.optimum_range() {
            Some([_, 0]) => "the optimum costs nothing",
            Some(_) => "the optimum may cost nothing",
            None => "the optimum was not computed",
        };
        format!("a cost of {} ({why})", mean(best.cost))
    });
    let leaders = names(&tied);
    let mut sentence = match (tied.len(), contest.len()) {
        (_, 1) => format!("{leaders} runs at {at}"),
        (1, _) if close.is_empty() => format!("{leaders} is best, at {at}"),
        _ if !close.is_empty() && rows().any(|row| row.misses_range.is_some()) => {
            let runs = if tied.len() == 1 { "runs" } else { "run" };
            return format!(
                "{leaders} {runs} at {at}, but the ranges of the misses are too wide to rank that above {}.",
                names(&close)
            );
        }
        (1, _) => format!("{leaders} is ahead, at {at}"),
        (all, policies) if all == policies && all > 2 => format!("all {all} policies tie, at {at}"),
        _ => format!("{leaders} tie for best, at {at}"),
    };
    if !close.is_empty() {
        sentence += &format!(
            ", but the lead over {} is within the 95% intervals",
            names(&close)
        );
    }
    let behind = rows().filter(|row| row.cost > best.cost);
    let second = behind.min_by(|a, b| a.cost.total_cmp(&b.cost));
    if tied.iter().copied().any(is_one_draw) || second.is_some_and(|row| may_beat(row, best)) {
        sentence += "; that is for one seed, and another may differ";
    }
    sentence + "."
}

/// One policy's standing over many contests.
struct Standing<'a> {
    policy: &'a str,
    rows: Vec<&'a Row>,
    leads: usize,
    shared_leads: usize,
}

fn standings<'a>(contests: &[Contest<'a>]) -> Vec<Standing<'a>> {
    let mut standings: Vec<Standing> = Vec::new();
    for &contest in contests {
        let best = cheapest(contest);
        let leaders = contest.iter().filter(|row| is_level(row, best)).count();
        for row in contest {
            let known = standings
                .iter()
                .position(|standing| standing.policy == row.policy);
            let at = known.unwrap_or_else(|| {
                standings.push(Standing {
                    policy: &row.policy,
                    rows: Vec::new(),
                    leads: 0,
                    shared_leads: 0,
                });
                standings.len() - 1
            });
            let leads = is_level(row, best);
            standings[at].rows.push(row);
            standings[at].leads += usize::from(leads);
            standings[at].shared_leads += usize::from(leads && leaders > 1);
        }
    }
    standings
}

fn of_many(all: &[Contest], preposition: &str, noun: &str) -> String {
    // A policy that ran alone has beaten nobody.
    let contested: Vec<Contest> = all.iter().copied().filter(|rows| rows.len() > 1).collect();
    let mut top = standings(if contested.is_empty() {
        all
    } else {
        &contested
    });
    let policies = top.len();
    let most = top.iter().map(|standing| standing.leads).max().unwrap_or(0);
    top.retain(|standing| contested.is_empty() || standing.leads == most);

    let names = listed(
        &top.iter()
            .map(|standing| standing.policy)
            .collect::<Vec<_>>(),
    );
    let rows: Vec<&Row> = top
        .iter()
        .flat_map(|standing| &standing.rows)
        .copied()
        .collect();
    let (is, runs) = if top.len() == 1 {
        ("is", "runs")
    } else {
        ("are each", "run")
    };
    let runs = match distance(&rows) {
        Some(distance) => format!("{runs} at {distance}"),
        None => format!("{runs} with no optimum to compare with"),
    };
    if contested.is_empty() {
        let alone = if policies > 1 {
            "; no two policies meet, so none is ranked"
        } else {
            ""
        };
        return format!(
            "{names} {runs} {preposition} {}{alone}.",
            counted(all.len(), noun)
        );
    }
    let is_in_doubt = |rows: &&Contest| {
        let level = rows.iter().filter(|row| is_level(row, cheapest(rows)));
        level.clone().any(|row| row.cost != cheapest(rows).cost)
            && level.clone().any(|row| row.misses_range.is_some())
    };
    if let doubtful @ 1.. = contested.iter().filter(is_in_doubt).count() {
        let clear: Vec<Contest> = contested
            .iter()
            .filter(|rows| !is_in_doubt(rows))
            .copied()
            .collect();
        let doubt = format!(
            "the ranges of the misses are too wide to rank a policy first {preposition} {} of {}",
            count(doubtful as u64),
            counted(contested.len(), noun)
        );
        return match clear.iter().all(|rows| rows.iter().all(|row| row.fits())) {
            true => format!("{doubt}."),
            false => format!(
                "{doubt}; of the rest, {}",
                of_many(&clear, preposition, noun)
            ),
        };
    }
    let shared = top.iter().any(|standing| standing.shared_leads > 0);
    let best = if shared {
        "best or level with the best"
    } else {
        "best"
    };
    let cases = counted(contested.len(), noun);
    let share = match most {
        2.. if most == contested.len() => format!("all {cases}"),
        _ => format!("{} of {cases}", count(most as u64)),
    };
    let draw = if rows.iter().copied().any(is_one_draw) {
        "; that is for one seed"
    } else {
        ""
    };
    format!("{names} {is} {best} {preposition} {share}, and {runs} across them{draw}.")
}
