//! Each way that the docs give an ordinary user to page a program.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::harness::{AS_NOBODY, SOURCES, Stage, cases};
use crate::support::{BINARY, fails, is_guest, skip, succeeds, text};
use crate::trees::processes;

const AMBIENT: &str = "--inh-caps=+sys_ptrace --ambient-caps=+sys_ptrace";

/// Runs the binary as an ordinary user, in a folder that such a user can read.
struct User {
    folder: TempDir,
    /// Commands for root, which see mounts of their own.
    preparation: &'static str,
    flags: &'static str,
}

impl User {
    fn new(preparation: &'static str, flags: &'static str) -> Option<Self> {
        Stage::for_root(&["setpriv", "unshare"])?;
        if !Path::new("/dev/userfaultfd").exists() {
            skip("/dev/userfaultfd");
            return None;
        }
        let folder = tempfile::tempdir().unwrap();
        std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o755)).unwrap();
        Some(Self {
            folder,
            preparation,
            flags,
        })
    }

    /// Runs a line as root. Unless the preparation opens the device, it is root's alone.
    fn prepared(&self, line: &str) -> Command {
        let script = format!(
            r#"mount -t tmpfs -o mode=755 none "$1"; cd "$1"; cp "$2" "$3" .
            cp -a /dev/userfaultfd .; chmod 600 userfaultfd; mount --bind userfaultfd /dev/userfaultfd
            {}
            exec {line}"#,
            self.preparation
        );
        let mut command = Command::new("unshare");
        command.args(["-m", "sh", "-ec", &script, "sh"]);
        command.arg(self.folder.path()).args([BINARY, cases()]);
        command
    }

    fn pagewarden(&self, words: &str) -> Command {
        self.prepared(&format!("{AS_NOBODY} {} ./pagewarden {words}", self.flags))
    }

    /// Children are paged across fork and exec, and the program can use no capability.
    fn pages_programs(&self) {
        for way in ["", "--no-move"] {
            for case in [
                "children_are_paged_however_they_start",
                "forks_twice_over",
                "is_not_dumpable",
                "cannot_take_up_a_capability",
            ] {
                let output =
                    succeeds(&mut self.pagewarden(&format!("run -k 16 {way} -- ./cases {case}")));
                assert!(!text(&output.stderr).contains("cases: not paged"), "{case}");
            }
        }
        let show = "run -k 16 -- sh -c 'grep -hE \"^Cap(Inh|Eff|Amb)\" /proc/$$/task/*/status /proc/self/status; :'";
        let sets = text(&succeeds(&mut self.pagewarden(show)).stdout);
        assert_eq!(sets.matches("\t0000000000000000\n").count(), 9, "{sets}");
        let advice = text(&succeeds(&mut self.pagewarden("doctor")).stdout);
        assert!(advice.contains("yes  programs"), "{advice}");
    }
}

/// A machine-wide setting, for as long as this lives.
struct Setting(String, String);

impl Setting {
    fn new(name: &str, value: &str) -> Self {
        assert!(is_guest(), "only `tests/guest/run` may run this test");
        let path = format!("/proc/sys/{name}");
        let before = std::fs::read_to_string(&path).unwrap();
        std::fs::write(&path, value).unwrap();
        Self(path, before)
    }
}

impl Drop for Setting {
    fn drop(&mut self) {
        std::fs::write(&self.0, &self.1).unwrap();
    }
}

#[test]
fn the_device() {
    if let Some(user) = User::new("chmod 666 userfaultfd", "") {
        user.pages_programs();
    }
}

#[test]
fn an_ambient_capability() {
    if let Some(user) = User::new("", AMBIENT) {
        user.pages_programs();
    }
}

#[test]
fn a_capability_on_the_file() {
    let user = User::new("setcap cap_sys_ptrace+ep pagewarden", "");
    if let Some(user) = Stage::for_root(&["setcap"]).and(user) {
        user.pages_programs();
    }
}

#[test]
#[ignore = "it changes a machine-wide setting, so only the guests run it"]
fn the_sysctl() {
    let _open = Setting::new("vm/unprivileged_userfaultfd", "1");
    User::new("", "").unwrap().pages_programs();
}

#[test]
#[ignore = "it changes a machine-wide setting, so only the guests run it"]
fn yama_is_named_where_it_is_in_the_way() {
    let user = User::new("chmod 666 userfaultfd", "").unwrap();
    let _relaxed = Setting::new("kernel/yama/ptrace_scope", "1");
    succeeds(&mut user.pagewarden("run -k 16 -- ./cases forks_twice_over"));
    let _strict = Setting::new("kernel/yama/ptrace_scope", "2");
    let advice = text(&succeeds(&mut user.pagewarden("doctor")).stdout);
    for said in [
        advice,
        fails(&mut user.pagewarden("run -k 16 -- true"), 125),
    ] {
        assert!(said.contains("kernel.yama.ptrace_scope=1"), "{said}");
    }
}

#[test]
fn a_program_that_root_starts_as_another_user_is_paged() {
    if let Some(stage) = Stage::for_root(&[]) {
        succeeds(&mut stage.paged("-k 16", &[cases(), "runs_a_program_as_another_user"]));
    }
}

#[test]
fn a_setuid_program_keeps_its_privilege_or_is_named_with_a_way_round() {
    let preparation = "chmod 666 userfaultfd; cp $(command -v id) .; chmod u+s id";
    let Some(user) = User::new(preparation, "") else {
        return;
    };
    let refusal = fails(&mut user.pagewarden("run -k 16 -- ./id -u"), 125);
    let child = succeeds(&mut user.pagewarden("run -k 16 -- env ./id -u"));
    for said in [refusal, text(&child.stderr)] {
        assert!(
            said.contains("setuid") && said.contains("runuser"),
            "{said}"
        );
    }
    assert_eq!(text(&child.stdout), "65534\n");

    let round = format!("./pagewarden run -k 16 -- {AS_NOBODY} ./id -u");
    assert_eq!(text(&succeeds(&mut user.prepared(&round)).stdout), "0\n");
}

#[test]
fn postgresql_has_one_curve_with_its_buffers_in_it() {
    let versions = Path::new("/usr/lib/postgresql").read_dir().into_iter();
    let Some(version) = versions.flatten().flatten().next() else {
        return skip("PostgreSQL");
    };
    let Some(user) = User::new("chmod 666 userfaultfd; chown 65534 .", "") else {
        return;
    };
    let mut command = user.prepared(&format!(
        r#"{AS_NOBODY} sh -ec 'initdb -N -A trust data >&2
        ./pagewarden size --json size.json -- sh -ec "$SCRIPT"; cat size.json'"#
    ));
    let script = std::fs::read_to_string(format!("{SOURCES}/pgbench.sh")).unwrap();
    let path = format!("{}/bin:/usr/bin:/bin", version.path().display());
    let output = succeeds(command.env("PATH", path).env("SCRIPT", script));
    let said = text(&output.stderr);
    assert!(said.contains("actually processed: 600/600"), "{said}");
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(processes(&report, "postgres") > 8, "{said}");
    // The table alone fills 26 MiB of the shared buffers.
    let seen = report["coverage"]["paged_bytes"].as_u64().unwrap();
    assert!(seen > 30 << 20 && !said.contains("Most of"), "{said}");
}
