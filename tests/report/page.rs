//! The HTML page, as a browser sees it.

use std::process::Command;

use serde_json::{Value, json};

use crate::saved::{Folder, all_named, live_row, report, results, row, with};
use crate::support::{program, succeeds, text};

/// Loads each page into a frame as wide as a small phone, and prints what it finds there.
const PROBE: &str = r#"<!DOCTYPE html><meta charset="utf-8"><body><script>
const frames = PAGES.map(page => {
  const frame = Object.assign(document.createElement('iframe'), {srcdoc: page, width: 360, height: 700});
  return document.body.appendChild(frame);
});
const outside = (inner, outer) => inner.left < outer.left - 1 || inner.right > outer.right + 1;
onload = () => {
  const found = frames.map(({contentDocument: page, contentWindow: view}) => {
    const all = selector => [...page.querySelectorAll(selector)];
    const labels = all('figure text').filter(label => label.textContent.trim());
    return {
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      foreign: all('script, img, iframe, a, [src], [onerror]').length + view.performance.getEntriesByType('resource').length,
      first: page.body.innerText.split('\n')[0],
      titles: all('figcaption').map(title => title.textContent),
      headings: all('h2').map(heading => heading.textContent),
      footer: page.querySelector('footer').innerText,
      smallest: Math.min(...labels.map(label => label.getAttribute('font-size') * label.ownerSVGElement.getScreenCTM().a)),
      cut: labels.filter(label => outside(label.getBoundingClientRect(), label.ownerSVGElement.getBoundingClientRect())).map(label => label.textContent),
      shapes: all('.legend').map(legend => [...legend.querySelectorAll('polygon')].map(shape => shape.getAttribute('points'))),
    };
  });
  document.body.textContent = 'FOUND' + encodeURIComponent(JSON.stringify(found)).replaceAll('%', '=') + 'END';
};
</script>"#;

fn in_browser(pages: &[String]) -> Option<Vec<Value>> {
    let mut browser = Command::new(program("chromium")?);
    let folder = Folder::new();
    folder.write(
        "probe.html",
        PROBE.replace("PAGES", &json!(pages).to_string().replace('<', "\\u003c")),
    );
    browser.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--dump-dom",
    ]);
    // Chromium refuses to start its sandbox as root.
    if nix::unistd::geteuid().is_root() {
        browser.arg("--no-sandbox");
    }
    browser.arg(format!(
        "--user-data-dir={}",
        folder.path("profile").display()
    ));
    let dump = text(&succeeds(browser.arg(folder.path("probe.html"))).stdout);
    let found = dump
        .split_once("FOUND")
        .unwrap()
        .1
        .split_once("END</body>")
        .unwrap()
        .0;
    let mut parts = found.split('=');
    let mut bytes = parts.next().unwrap().as_bytes().to_vec();
    for part in parts {
        bytes.push(u8::from_str_radix(&part[..2], 16).unwrap());
        bytes.extend(part[2..].bytes());
    }
    Some(serde_json::from_slice(&bytes).unwrap())
}

#[test]
fn on_a_phone_every_chart_is_there_legible_and_safe() {
    let folder = Folder::new();
    folder.write(
        "t.txt",
        (0..2000)
            .map(|at| format!("{}\n", at * at / 7 % 97))
            .collect::<String>(),
    );
    let hostile = "</title></svg><img src=x onerror=alert(1)>\"'&amp;<script>";
    let live = results(["lru", "fifo"].map(|policy| live_row(policy, 1500, json!({}))));
    let pages = [
        folder.run("compare t.txt -k 4..64 --seed 7 --html -"),
        report(&live, "--html -"),
        report(&all_named(hostile), "--html -"),
    ];
    let Some(found) = in_browser(&pages) else {
        return;
    };
    for page in &found {
        assert_eq!(
            (&page["overflow"], &page["foreign"], &page["cut"]),
            (&json!(0), &json!(0), &json!([])),
            "{page}"
        );
        assert!(page["smallest"].as_f64().unwrap() >= 10.0, "{page}");
        for shapes in page["shapes"].as_array().unwrap() {
            let shapes = shapes.as_array().unwrap();
            assert!(
                (1..shapes.len()).all(|at| !shapes[..at].contains(&shapes[at])),
                "{page}"
            );
        }
    }
    let [sweep, live, named] = &found[..] else {
        panic!("three pages")
    };
    assert!(
        sweep["first"].as_str().unwrap().starts_with("On t.txt, "),
        "{sweep}"
    );
    assert_eq!(
        sweep["titles"],
        json!([
            "Misses against k",
            "Ratio to the optimum against k",
            "Miss ratio against k",
            "Misses over time, at k = 16",
            "Where lru misses at k = 16"
        ])
    );
    let footer = sweep["footer"].as_str().unwrap();
    for part in [
        "pagewarden compare t.txt -k 4..64 --seed 7",
        "Seed\n7",
        "Kernel\nLinux",
        std::env::consts::ARCH,
    ] {
        assert!(footer.contains(part), "{footer}");
    }
    let titles = [
        "Misses beside the optimum",
        "Ratio to the optimum",
        "Latency by kind of fault",
        "Latency by store",
        "Latency of a miss by policy",
        "Where lru misses at k = 256",
        "Where fifo misses at k = 256",
    ];
    assert_eq!(live["titles"], json!(titles));
    assert_eq!(named["headings"][0], hostile);
}

#[test]
fn the_page_stays_under_5_mb_whatever_the_results() {
    let noise: String = "0369".repeat(100);
    let map = json!({"requests": 100_000_000, "first_pages": (0..200).collect::<Vec<_>>(), "bands": vec![noise; 200]});
    let many_sources = (0..60).map(|source| {
        with(
            row("lru", 1500),
            json!({"source": source.to_string(), "map": map}),
        )
    });
    let many_rows = (1..=400).flat_map(|k| {
        (0..40).map(move |policy| {
            with(
                row(&format!("{policy}{}", "\"".repeat(80)), 1000 + k * policy),
                json!({"k": k}),
            )
        })
    });
    let remarks = vec!["\"".repeat(5000); 100];
    let runs: Vec<Value> = (0..100)
        .map(|seed| json!({"command": remarks[0], "kernel": remarks[0], "seed": seed}))
        .collect();
    let extra = json!({"warnings": remarks, "notes": remarks, "provenance": runs});
    let page = report(
        &with(results(many_rows.chain(many_sources)), extra),
        "--html -",
    );
    assert!(page.len() < 5_000_000, "{}", page.len());
    assert!(page.contains("of 61 sources") && page.contains("The first 18 of 40 policies"));
}

#[test]
fn extreme_figures_are_drawn_without_a_panic_or_a_stray_coordinate() {
    let extremes = [0, 1, u64::MAX];
    let mut rows = Vec::new();
    for (cost, optimum) in extremes
        .into_iter()
        .flat_map(|cost| extremes.map(|optimum| (cost, optimum)))
    {
        for sizes in [&[1][..], &[1, 2], &[1, u64::MAX], &[u64::MAX - 1, u64::MAX]] {
            let times = json!({"count": cost, "p50": optimum, "p90": 0, "p99": 0, "p999": 0, "max": optimum});
            let source = rows.len().to_string();
            rows.extend(sizes.iter().map(|k| {
                let row = with(
                    row("lru", cost),
                    json!({"live": {"latency_ns": {"miss": times}}}),
                );
                let map = json!({"requests": cost, "first_pages": [optimum], "bands": ["é9", ""]});
                with(
                    row,
                    json!({"source": source, "k": k, "optimum": {"cost": optimum}, "map": map}),
                )
            }));
        }
    }
    let folder = Folder::with(&results(rows));
    let all = folder.run("report r.json --html a.html") + &folder.read("a.html");
    assert!(!all.contains("NaN") && !all.contains("inf ") && !all.contains("2147483"));
}
