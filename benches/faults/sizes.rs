//! What `size` costs, and how near its sample comes to a complete capture.

use std::fmt::Write;

use rand::{Rng, SeedableRng};
use serde_json::Value;

use crate::bare::output;
use crate::commands::{FOLDER, command, ratio_of, wall_ns};

const SIZES: &str = "10%,25%,50%,75%";
const POLICIES: &str = "linux-lru,mglru,lru,fifo,clock,marking,arc";
const SEEDS: u64 = 3;

/// The first three are the jobs whose cost is measured.
const JOBS: [(&str, &str); 5] = [
    ("sort", "env LC_ALL=C.UTF-8 sort --parallel=1 sizes.lines"),
    ("Python", "env PYTHONHASHSEED=1 /usr/bin/python3 sizes.py"),
    ("sqlite", "sqlite3 -init sizes.sql :memory: .quit"),
    ("Perl", "env PERL_HASH_SEED=1 perl sizes.pl"),
    ("PHP", "php sizes.php"),
];

const SQL: &str = "create table t(a, b);
with recursive n(i) as (select 1 union all select i + 1 from n where i < 300000)
insert into t select i, printf('%08x%040d', i * 2654435761 % 4294967296, i) from n;
create index x on t(b);";
const PERL: &str = "$h{qq(k$_)} = [$_] for 1..40000; $s += $h{$_}[0] for sort keys %h;";
const PHP: &str =
    "<?php for ($i = 0; $i < 150000; $i++) $h[md5($i)] = str_repeat('x', $i % 200); ksort($h);";

/// Whether a job works here, or a skip.
pub fn can_run(name: &str, job: &str) -> bool {
    let runs = command(job).output().is_ok_and(|it| it.status.success());
    if !runs {
        println!("skipped {name}: it needs `{job}`");
    }
    runs
}

/// Writes the inputs, and gives those of the first `count` jobs that can run here.
pub fn jobs(count: usize) -> impl Iterator<Item = (&'static str, &'static str)> {
    let (mut random, mut lines) = (rand_pcg::Pcg64::seed_from_u64(1), String::new());
    for _ in 0..400_000 {
        let (number, word) = (random.random_range(0..100_000), random.random::<u32>());
        writeln!(lines, "{number} {word:x}").expect("it is a string");
    }
    let python = "table = {str(n): n for n in range(1_000_000)}";
    for (ending, text) in [
        ("lines", &*lines),
        ("py", python),
        ("sql", SQL),
        ("pl", PERL),
        ("php", PHP),
    ] {
        std::fs::write(format!("{FOLDER}/sizes.{ending}"), text)
            .expect("the target folder is writable");
    }
    (JOBS.into_iter().take(count)).filter(|(name, job)| can_run(name, job))
}

pub fn cost() {
    let beside_native = |rounds, name: &str, job: &str| {
        let sized = format!("pagewarden size -- {job}");
        ratio_of(
            rounds,
            &format!("size of {name}, to native"),
            || wall_ns(&sized),
            || wall_ns(job),
        );
    };
    jobs(3).for_each(|(name, job)| beside_native(9, name, job));
    let reads = crate::bare::number(&mut command("baseline random 262144 0"));
    beside_native(
        3,
        "1 GiB read at random",
        &format!("baseline random 262144 {reads}"),
    );
}

fn json(words: &str) -> Value {
    output(&mut command(&format!(
        "pagewarden {}",
        words.replace("OUT", "--json sizes.json")
    )));
    let bytes =
        std::fs::read(format!("{FOLDER}/sizes.json")).expect("the command wrote its results");
    serde_json::from_slice(&bytes).expect("they are JSON")
}

fn number(value: &Value) -> f64 {
    value.as_f64().expect("a number")
}

/// Each error's size, and whether the range held the complete capture's count.
#[derive(Default)]
struct Errors(Vec<(f64, Option<bool>)>);

impl Errors {
    fn print(&mut self, name: &str, more: &str) {
        self.0.sort_by(|a, b| a.0.total_cmp(&b.0));
        let [median, high] =
            [0.5, 0.9].map(|at| 100.0 * self.0[(at * self.0.len() as f64) as usize].0);
        let ranges: Vec<bool> = self.0.iter().filter_map(|it| it.1).collect();
        let held = 100 * ranges.iter().filter(|&&it| it).count() / ranges.len();
        println!("{name:<8}{median:>5.1}%{high:>6.1}%{held:>5}%  {more}");
    }
}

/// It takes a quarter of an hour, nearly all for the complete captures and the live runs.
pub fn accuracy() {
    println!(
        "\n{:<8}median    p90  held  N; at the recommended size, misses predicted and live",
        "Sample"
    );
    let mut all = Errors::default();
    for (name, job) in jobs(JOBS.len()) {
        json(&format!(
            "size --sample 1 --window 128 -o whole.pwt -k 100% --policy lru OUT -- {job}"
        ));
        let whole = json(&format!(
            "compare whole.pwt -k {SIZES} --policy {POLICIES} OUT"
        ));
        let whole = whole["results"].as_array().expect("rows");
        let sizes: Vec<String> = whole.iter().map(|row| row["k"].to_string()).collect();
        let (mut errors, mut sizing) = (Errors::default(), Value::Null);
        for seed in 1..=SEEDS {
            let mut sample = json(&format!(
                "size --seed {seed} -k {} OUT -- {job}",
                sizes.join(",")
            ));
            for (ours, truth) in sample["results"]
                .as_array()
                .expect("rows")
                .iter()
                .zip(whole)
            {
                let off = |ours: &Value, truth: &Value| (number(ours) / number(truth) - 1.0).abs();
                let range = number(&ours["misses_range"][0])..=number(&ours["misses_range"][1]);
                errors.0.push((
                    off(&ours["misses"], &truth["misses"]),
                    Some(range.contains(&number(&truth["misses"]))),
                ));
                if ours["policy"] == "lru" {
                    errors.0.push((
                        off(&ours["optimum"]["misses"], &truth["optimum"]["misses"]),
                        None,
                    ));
                }
            }
            sizing = sample["sizing"].take();
        }
        let predicted = &sizing["rows"][0];
        let live = json(&format!(
            "run -k {} --policy linux-lru --window 128 --store memory --no-optimum OUT -- {job}",
            predicted["k"]
        ));
        let again = |row: &Value| number(&row["misses"]) - number(&row["cold_misses"]);
        let allowed = number(&sizing["slowdown"]) * number(&sizing["own_seconds"])
            / number(&sizing["miss_seconds"]);
        errors.print(
            name,
            &format!(
                "{}; {} and {} beyond the cold ones, of {allowed:.0} allowed",
                predicted["sample"],
                again(predicted),
                again(&live["results"][0])
            ),
        );
        all.0.append(&mut errors.0);
    }
    all.print("all", "");
}
