//! The call by which a program's agent maps a run, on memory that has seams and holes.
#![allow(unsafe_code)]

use std::os::fd::{FromRawFd, OwnedFd};

use nix::libc;
use pagewarden::PAGE_SIZE;
use pagewarden_sys::Errno;
use pagewarden_sys::uffd::{USER_MODE_ONLY, Uffd};

use crate::harness::present;
use crate::support::has_pager;

#[test]
fn a_run_crosses_mappings_and_stops_at_a_page_that_is_there_or_cannot_be() {
    const PAGES: usize = 16;
    if !has_pager() {
        return;
    }
    let pages: Vec<_> = (1..=PAGES as u8).map(|it| [it; PAGE_SIZE]).collect();
    let (bytes, flags) = (PAGES * PAGE_SIZE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the mapping and the descriptor are this test's own, and it reads only filled pages.
    unsafe {
        let uffd = Uffd::create(None, USER_MODE_ONLY).unwrap();
        let _owner = OwnedFd::from_raw_fd(uffd.as_raw());
        uffd.enable(0).unwrap();
        let rights = libc::PROT_READ | libc::PROT_WRITE;
        let start = libc::mmap(std::ptr::null_mut(), bytes, rights, flags, -1, 0) as usize;
        let at = |page: usize| start + page * PAGE_SIZE;
        let view = |count: usize| std::slice::from_raw_parts(start as *const u8, count * PAGE_SIZE);
        assert_eq!(libc::madvise(at(3) as _, PAGE_SIZE, libc::MADV_DONTDUMP), 0);
        uffd.register(at(0)..at(14)).unwrap();
        uffd.zero(at(8)).unwrap();

        assert_eq!(uffd.fill_all(at(0), &pages[..6]), (5, Ok(true)));
        assert_eq!(uffd.fill_all(at(6), &pages[6..11]), (2, Ok(false)));
        assert_eq!(present(view(PAGES)), 9);
        let unpaged = Err(Errno(libc::ENOENT));
        assert_eq!(uffd.fill_all(at(9), &pages[9..]), (5, unpaged));
        assert_eq!(present(view(PAGES)), 14);
        for (index, page) in view(14).chunks(PAGE_SIZE).enumerate() {
            let expected = if index == 8 { 0 } else { index as u8 + 1 };
            assert_eq!(page, [expected; PAGE_SIZE], "page {index}");
        }
        libc::munmap(start as _, bytes);
    }
}
