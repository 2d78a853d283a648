//! Outputs appear whole or not at all.

use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};
use std::path::Path;

use pagewarden_trace::Output;
use tempfile::tempdir;

fn put(path: impl AsRef<Path>, text: &str) {
    let mut output = Output::create(path).unwrap();
    output.write_all(text.as_bytes()).unwrap();
    output.commit().unwrap();
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[test]
fn an_old_file_stays_until_the_commit_and_keeps_its_mode_after() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("out");
    fs::write(&path, "old").unwrap();
    fs::set_permissions(&path, Permissions::from_mode(0o640)).unwrap();
    let mut abandoned = Output::create(&path).unwrap();
    abandoned.write_all(&[0; 1 << 20]).unwrap();
    drop(abandoned);
    assert_eq!(fs::read_to_string(&path).unwrap(), "old");
    put(&path, "new");
    assert_eq!(fs::read_to_string(&path).unwrap(), "new");
    assert_eq!(mode(&path), 0o640);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn a_new_file_has_the_permissions_of_any_other() {
    let folder = tempdir().unwrap();
    let [ours, plain] = ["ours", "plain"].map(|name| folder.path().join(name));
    put(&ours, "");
    fs::write(&plain, "").unwrap();
    assert_eq!(mode(&ours), mode(&plain));
}

#[test]
fn a_bad_path_is_found_before_the_work() {
    let folder = tempdir().unwrap();
    let missing = Output::create(folder.path().join("no/out.json")).unwrap_err();
    assert!(missing.to_string().contains("no/out.json"));
    assert!(missing.to_string().contains("create its folder"));
    for path in [folder.path().to_owned(), folder.path().join("new/")] {
        assert_eq!(
            Output::create(path).unwrap_err().kind(),
            ErrorKind::IsADirectory
        );
    }
    assert!(Output::create("").is_err());
    assert!(Output::create(folder.path().join("x".repeat(300))).is_err());
}

#[test]
fn a_link_stays_a_link_whether_or_not_its_target_exists() {
    let folder = tempdir().unwrap();
    let link = folder.path().join("link");
    symlink("target", &link).unwrap();
    for text in ["first", "second"] {
        put(&link, text);
        assert!(link.is_symlink());
        assert_eq!(
            fs::read_to_string(folder.path().join("target")).unwrap(),
            text
        );
    }
}

#[test]
fn a_pipe_is_written_and_not_replaced() {
    let folder = tempdir().unwrap();
    let pipe = folder.path().join("pipe");
    nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| put(&pipe, "through"));
        assert_eq!(fs::read_to_string(&pipe).unwrap(), "through");
    });
    assert!(fs::metadata(&pipe).unwrap().file_type().is_fifo());
}

#[test]
fn a_descriptor_is_appended_to_as_the_shell_arranged() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("log");
    let mut log = File::create(&path).unwrap();
    log.write_all(b"before ").unwrap();
    put(format!("/dev/fd/{}", log.as_raw_fd()), "after");
    assert_eq!(fs::read_to_string(&path).unwrap(), "before after");
}

#[test]
fn a_full_device_is_an_error_that_names_it() {
    let mut output = Output::create("/dev/full").unwrap();
    output.write_all(b"x").unwrap();
    let error = output.flush().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    assert!(error.to_string().contains("/dev/full"));
}
