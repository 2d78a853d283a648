//! `swap` changes a running program's policy and k.

use crate::harness::{Stage, finish, pid};
use crate::support::{self, fails, has_program_pager, pagewarden, succeeds, text};

#[test]
fn a_swap_loses_no_page_and_replays() {
    if !has_program_pager() {
        return;
    }
    let stage = Stage::new();
    let (run, program) = stage.start("-k 64 --policy fifo");
    let said = succeeds(&mut pagewarden(&format!(
        "swap {} --policy marking -k 20",
        pid(&run)
    )));
    assert!(text(&said.stdout).starts_with(&format!("process {program}: marking with k = 20")));
    assert!(fails(&mut pagewarden(&format!("swap {program} -k 3")), 1).contains("-k 16"));
    fails(&mut pagewarden(&format!("swap {program} --policy lur")), 2);
    succeeds(&mut pagewarden(&format!("swap {program} --policy arc")));
    succeeds(&mut pagewarden(&format!("swap {program} -k 80")));
    let output = finish(run);
    assert!(output.status.success(), "{}", text(&output.stderr));

    let row = &stage.rows()[0];
    assert_eq!(row["live"]["changes"].as_array().unwrap().len(), 3);
    assert_eq!(row["live"]["overrides"], 0);
    assert_eq!(row["policy"], "fifo then marking then arc");
    assert_eq!(
        support::rows(pagewarden("compare").arg(stage.path("trace.pwt")))[0]["misses"],
        row["misses"]
    );
}

#[test]
fn only_the_user_who_started_a_run_can_change_it() {
    let Some(stranger) = has_program_pager().then(support::Nobody::new).flatten() else {
        return;
    };
    let stage = Stage::new();
    let (run, _) = stage.start("-k 64");
    let message = fails(
        &mut stranger.pagewarden(&format!("swap {} -k 16", pid(&run))),
        1,
    );
    assert!(message.contains("only the user who started"), "{message}");

    assert!(finish(run).status.success());
    assert_eq!(stage.rows()[0]["live"]["changes"], serde_json::json!([]));
    assert!(
        fails(
            &mut pagewarden(&format!("swap {} -k 16", std::process::id())),
            1
        )
        .contains("not under")
    );
}
