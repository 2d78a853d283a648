//! A profile as text for people.

use pagewarden_analysis::profile::{PhaseProfile, Profile, Run};
use pagewarden_analysis::steps::{Step, Steps};
use pagewarden_report::Align::{Left, Right};
use pagewarden_report::columns;
use pagewarden_results::fit::width;
use pagewarden_text::{count, printable};

const INDENT: &str = "  ";
const SHOWN_PHASES: usize = 20;
const BAR_WIDTH: u64 = 24;

/// With `--steps` the distributions are left out: the trace is short and the steps are the point.
pub fn render(profile: &Profile) -> String {
    let mut sections = vec![facts(profile)];
    if profile.steps.is_empty() {
        sections.extend([reuse_distances(profile), working_sets(profile)]);
    }
    sections.extend(profile.phases.as_ref().map(phases));
    let weighted = profile.heavy_cost.is_some();
    sections.extend(profile.steps.iter().map(|it| steps(it, weighted)));
    sections.join("\n")
}

fn facts(profile: &Profile) -> String {
    let mut lines = vec![
        ("requests", count(profile.requests)),
        ("distinct pages", count(profile.distinct_pages)),
    ];
    match (profile.reads, profile.writes) {
        (Some(reads), Some(writes)) => {
            lines.extend([("reads", count(reads)), ("writes", count(writes))]);
        }
        _ => lines.push(("reads and writes", "not told apart in this trace".into())),
    }
    if let Some(cost) = profile.heavy_cost {
        let (pages, cost) = (count(profile.heavy_pages), count(cost));
        lines.push(match profile.distinct_weights {
            Some(weights) => ("weights", format!("{}, up to {cost}", count(weights))),
            None => ("heavy pages", format!("{pages}, at a cost of {cost}")),
        });
    }
    lines.extend(profile.capture.iter().flat_map(run));
    lines.extend(profile.sample.map(|n| {
        (
            "sample",
            format!(
                "one page in {0}; multiply each count and size below by {0}",
                count(n)
            ),
        )
    }));
    if profile.frees > 0 {
        lines.push((
            "frees",
            format!(
                "{}, which distances, sets and phases take no account of",
                number(profile.frees)
            ),
        ));
    }
    if profile.start_up_requests > 0 {
        lines.push((
            "start-up",
            format!(
                "{} requests, counted here",
                number(profile.start_up_requests)
            ),
        ));
    }
    let lines = lines
        .into_iter()
        .map(|(name, value)| vec![name.into(), printable(&value)]);
    format!(
        "{}\n{}",
        profile.source,
        columns(INDENT, &[Left, Left], &lines.collect::<Vec<_>>())
    )
}

fn run(run: &Run) -> Vec<(&'static str, String)> {
    let under = match (&run.policy, run.k) {
        (Some(policy), Some(k)) => format!("{policy}, k = {k}, seed {}", run.seed),
        _ => "no limit".to_owned(),
    };
    let widest = run.widest_window.filter(|_| run.window == "auto");
    let widest = widest.map_or(String::new(), |pages| format!(", at most {pages} pages"));
    let (misses, hits) = (count(run.misses), count(run.observed_hits));
    let mut lines = vec![
        ("captured from", run.source.clone()),
        ("ran under", under),
        (
            "window",
            format!("{}{widest}; the requests are only the faults", run.window),
        ),
        ("faults", format!("{misses} misses, {hits} observed hits")),
    ];
    if run.changes > 0 {
        lines.push(("changes", format!("{} of policy or k", run.changes)));
    }
    if let Some(overrides @ 1..) = run.overrides {
        lines.push(("overrides", count(overrides)));
    }
    lines.extend(run.failure.clone().map(|cause| ("stopped early", cause)));
    lines
}

fn reuse_distances(profile: &Profile) -> String {
    let reuse = &profile.reuse_distances;
    let [Some(p50), Some(p90), Some(p99), Some(max)] =
        [reuse.p50, reuse.p90, reuse.p99, reuse.max].map(|it| it.map(number))
    else {
        return "Reuse distance: no page is requested twice\n".into();
    };
    let buckets = reuse.buckets.iter().map(|bucket| bucket.requests);
    let tallest = buckets.fold(profile.distinct_pages, u64::max);
    let bar = |requests: u64| "#".repeat((requests * BAR_WIDTH).div_ceil(tallest) as usize);
    let share = |part: u64| format!("{:.1}%", 100.0 * part as f64 / profile.requests as f64);
    let mut lines = vec![titles(&["distance", "requests", "share", "LRU hits", ""])];
    let mut hits = 0;
    for bucket in &reuse.buckets {
        hits += bucket.requests;
        let distances = match bucket.from == bucket.to {
            true => number(bucket.to),
            false => format!("{}-{}", number(bucket.from), number(bucket.to)),
        };
        let requests = bucket.requests;
        lines.push(vec![
            distances,
            count(requests),
            share(requests),
            share(hits),
            bar(requests),
        ]);
    }
    let first = profile.distinct_pages;
    let name = "first request".into();
    lines.push(vec![
        name,
        count(first),
        share(first),
        String::new(),
        bar(first),
    ]);
    format!(
        "Reuse distance: the least k at which LRU hits\n{}  \
         median {p50}, p90 {p90}, p99 {p99}, max {max}\n",
        columns(INDENT, &[Right, Right, Right, Right, Left], &lines)
    )
}

fn working_sets(profile: &Profile) -> String {
    let mut lines = vec![titles(&["span", "mean", "peak"])];
    lines.extend(profile.working_sets.iter().map(|span| {
        vec![
            number(span.requests),
            tenths(span.mean_pages),
            number(span.peak_pages),
        ]
    }));
    format!(
        "Working set: distinct pages in a span of requests\n{}",
        columns(INDENT, &[], &lines)
    )
}

fn phases(phases: &PhaseProfile) -> String {
    let mut lines = vec![titles(&[
        "phase",
        "first request",
        "requests",
        "pages",
        "clean",
    ])];
    for (at, it) in phases.list.iter().take(SHOWN_PHASES).enumerate() {
        let cells = [
            at + 1,
            it.first_request,
            it.requests,
            it.pages,
            it.clean_pages,
        ];
        lines.push(cells.map(number).into());
    }
    let more = match phases.count.saturating_sub(SHOWN_PHASES as u64) {
        0 => String::new(),
        more => format!("  and {} more; --json lists them\n", count(more)),
    };
    let per_phase = tenths(phases.clean_pages as f64 / phases.count as f64);
    let marking = tenths((phases.marking_misses_upper_bound * 10.0).ceil() / 10.0);
    let totals = [
        ("phases", count(phases.count), String::new()),
        (
            "clean pages",
            count(phases.clean_pages),
            format!("{per_phase} a phase"),
        ),
        (
            "lower bound on misses",
            count(phases.misses_lower_bound),
            "half the clean pages".into(),
        ),
        (
            "fewest misses",
            count(phases.fewest_misses),
            "exact, by Belady's rule".into(),
        ),
        (
            "marking expects at most",
            marking,
            "H_k times the clean pages".into(),
        ),
    ];
    let totals = totals.map(|(name, value, remark)| vec![name.into(), value, remark]);
    format!(
        "Phases at k = {}: a page is clean if the phase before did not ask for it\n{}{more}\n{}",
        number(phases.k),
        columns(INDENT, &[], &lines),
        columns(INDENT, &[Left, Right, Left], &totals)
    )
}

fn steps(steps: &Steps, weighted: bool) -> String {
    let seed = steps
        .seed
        .map_or(String::new(), |seed| format!(", seed {seed}"));
    let has_marks = steps.requests.iter().any(|step| step.marks.is_some());
    let legend = if has_marks { "; * is a mark" } else { "" };
    let labels = steps.requests.iter().map(|step| width(&step.page));
    let frame_width = labels.max().unwrap_or(1) + usize::from(has_marks);

    let mut heading = titles(&["step", "request", "result", "frames", "victim"]);
    heading.extend(weighted.then(|| "cost".into()));
    let counters = steps
        .requests
        .iter()
        .take(1)
        .flat_map(|step| &step.counters);
    heading.extend(counters.map(|&(name, _)| printable(name)));
    let mut lines = vec![heading];
    for (at, step) in steps.requests.iter().enumerate() {
        let result = if step.hit { "hit" } else { "miss" };
        let mut cells = vec![number(at + 1), step.page.clone(), result.into()];
        cells.extend([frames(step, frame_width), step.victims.join(" ")]);
        cells.extend(weighted.then(|| count(step.cost)));
        cells.extend(step.counters.iter().map(|(_, value)| value.to_string()));
        lines.push(cells);
    }
    format!(
        "Steps of {} at k = {}{seed}: the frames after each request{legend}\n{}  \
         misses {}, cost {}\n",
        printable(&steps.policy),
        number(steps.k),
        columns(INDENT, &[Right, Left, Left, Left, Left], &lines),
        count(steps.misses),
        count(steps.cost)
    )
}

fn frames(step: &Step, each: usize) -> String {
    let frame = |(at, page): (usize, &Option<String>)| {
        let marked = step.marks.as_ref().is_some_and(|marks| marks[at]);
        let text = format!(
            "{}{}",
            page.as_deref().unwrap_or("-"),
            if marked { "*" } else { "" }
        );
        let padding = " ".repeat(each.saturating_sub(width(&text)));
        text + &padding
    };
    let frames: Vec<String> = step.frames.iter().enumerate().map(frame).collect();
    frames.join(" ")
}

fn titles(titles: &[&str]) -> Vec<String> {
    titles.iter().map(|&title| title.to_owned()).collect()
}

fn number(number: usize) -> String {
    count(number as u64)
}

fn tenths(value: f64) -> String {
    let tenths = (value * 10.0).round() as u64;
    format!("{}.{}", count(tenths / 10), tenths % 10)
}
