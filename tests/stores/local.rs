//! The stores that need no server.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use pagewarden_store::PAGE_SIZE;

use crate::assert_says;
use crate::contract::{assert_keeps_pages, open, page, try_open};
use crate::support::skip;

pub fn is_tmpfs(folder: &str) -> bool {
    statfs(folder).is_ok_and(|found| found.filesystem_type() == TMPFS_MAGIC)
}

/// The link in /proc to this process's one open file in `folder`, and the file's flags.
fn open_file_in(folder: &Path) -> Option<(PathBuf, OFlag)> {
    let folder = folder.canonicalize().unwrap();
    let mut links = fs::read_dir("/proc/self/fd")
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let link =
        links.find(|link| fs::read_link(link).is_ok_and(|file| file.starts_with(&folder)))?;
    let info = fs::read_to_string(Path::new("/proc/self/fdinfo").join(link.file_name()?)).unwrap();
    let flags = info.lines().find_map(|line| line.strip_prefix("flags:"))?;
    Some((
        link,
        OFlag::from_bits_retain(i32::from_str_radix(flags.trim(), 8).unwrap()),
    ))
}

#[test]
fn each_store_returns_what_it_was_given() {
    // The memory store's third chunk starts at slot 8704.
    for (name, slots) in [("memory", 9000), ("compressed", 2000), ("file", 2000)] {
        assert_keeps_pages(&mut *open(name), slots);
    }
}

#[test]
fn the_file_is_private_nameless_and_closed_with_its_store() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = open(&format!("file:{}", folder.path().display()));
    store.write(0, &page(4)).unwrap();
    let (link, flags) = open_file_in(folder.path()).unwrap();
    let file = fs::metadata(link).unwrap();
    assert_eq!(
        (file.permissions().mode() & 0o777, file.nlink(), file.len()),
        (0o600, 0, 4096)
    );
    assert_eq!(
        flags & (OFlag::O_CLOEXEC | OFlag::O_DIRECT),
        OFlag::O_CLOEXEC
    );
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    drop(store);
    assert_eq!(open_file_in(folder.path()), None);
}

#[test]
fn direct_io_goes_past_the_page_cache() {
    if is_tmpfs(env!("CARGO_TARGET_TMPDIR")) {
        return skip("a target folder on a disk");
    }
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let mut store = open(&format!("file:{}:direct=1", folder.path().display()));
    assert!(
        open_file_in(folder.path())
            .unwrap()
            .1
            .contains(OFlag::O_DIRECT)
    );
    assert_keeps_pages(&mut *store, 100);
}

#[test]
fn a_file_on_tmpfs_says_so_and_cannot_be_direct() {
    if !is_tmpfs("/dev/shm") {
        return skip("tmpfs on /dev/shm");
    }
    assert_eq!(open("file:/dev/shm").name(), "file:/dev/shm (tmpfs)");
    assert_says(
        try_open("file:/dev/shm:direct=1").err().unwrap(),
        "has no direct I/O",
    );
}

#[test]
fn a_directory_that_is_not_there_is_found_at_once() {
    let error = try_open("file:/no/such/place").err().unwrap();
    assert_says(
        error,
        "cannot make a file in /no/such/place: No such file or directory",
    );
    assert_says(try_open("file:direct").err().unwrap(), "`direct=1`");
}

#[test]
fn zero_pages_are_free_and_noise_does_not_grow_when_compressed() {
    let mut store = open("compressed");
    assert_eq!(store.compression_ratio(), None);
    store.write(0, &page(4)).unwrap();
    assert_eq!(store.compression_ratio(), Some(1.0));
    for slot in 1..4 {
        store.write(slot, &[0; PAGE_SIZE]).unwrap();
    }
    assert_eq!(store.compression_ratio(), Some(4.0));

    let mut store = open("compressed");
    store.write(0, &[7; PAGE_SIZE]).unwrap();
    assert!(store.compression_ratio().unwrap() > 100.0);
    assert_eq!(open("memory").compression_ratio(), None);
}
