//! Keeps the credentials in URLs out of every output.

use pagewarden_text::redact;

use crate::Results;

/// Running text with the credentials of each URL hidden.
pub(crate) fn hidden(text: &str) -> String {
    let hide = |piece: &str| {
        let url = piece.trim_end().trim_end_matches(['\'', '"', '`']);
        redact(url) + &piece[url.len()..]
    };
    text.split_inclusive(char::is_whitespace)
        .map(hide)
        .collect()
}

fn hide_in_text(text: &mut String) {
    if text.contains("://") {
        *text = hidden(text);
    }
}

/// A copy that is safe to show, whichever field a URL has reached.
pub fn without_secrets(results: &Results) -> Results {
    let mut safe = results.clone();
    for remark in safe.warnings.iter_mut().chain(&mut safe.notes) {
        let mut text = remark.to_string();
        hide_in_text(&mut text);
        *remark = text.into();
    }
    let commands = safe.provenance.iter_mut().map(|run| &mut run.command);
    commands.chain(&mut safe.failure).for_each(hide_in_text);
    safe.left_out.iter_mut().for_each(hide_in_text);
    for total in &mut safe.totals {
        hide_in_text(&mut total.policy);
        total.prefetch.iter_mut().for_each(hide_in_text);
    }
    let recommended = safe.sizing.iter_mut().flat_map(|it| &mut it.rows);
    for row in safe.results.iter_mut().chain(recommended) {
        hide_in_text(&mut row.source);
        hide_in_text(&mut row.policy);
        row.policy_over_time.iter_mut().for_each(hide_in_text);
        if let Some(prefetch) = &mut row.prefetch {
            hide_in_text(&mut prefetch.name);
        }
        if let Some(live) = &mut row.live {
            live.changes.iter_mut().for_each(hide_in_text);
            for store in &mut live.stores {
                store.name = redact(&store.name);
            }
        }
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_go_and_the_rest_of_the_text_stays() {
        for (given, shown) in [
            ("valkey://u:p@h:1 is down", "valkey://***@h:1 is down"),
            ("valkey://:p@ss@h", "valkey://***@h"),
            (
                "redis://secret@h and valkey://a:b@i",
                "redis://***@h and valkey://***@i",
            ),
            (
                "'valkey://h?db=1&Password=ab' x",
                "'valkey://h?db=1&Password=***' x",
            ),
            ("valkey://h:1 --heavy @pages", "valkey://h:1 --heavy @pages"),
            ("me@example.org", "me@example.org"),
        ] {
            let mut text = given.to_owned();
            for _ in 0..2 {
                hide_in_text(&mut text);
                assert_eq!(text, shown);
            }
        }
    }
}
