//! Finds the shared memory that a recorded process maps, and has it watched.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::sync::LazyLock;

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use pagewarden_sys::arch::Registers;

use super::task::{Flow, Task};
use crate::places::Object;
use crate::program::desk::{Call, Desk, Mail, Pause};
use crate::program::layout::Shared;
use crate::program::procfs;

/// The device of anonymous and System V memory, unless its pages are huge, as `maps` shows it.
static PLAIN_DEVICE: LazyLock<Option<String>> = LazyLock::new(|| {
    let file = fs::File::from(memfd_create("probe", MFdFlags::MFD_CLOEXEC).ok()?);
    let device = file.metadata().ok()?.dev();
    Some(format!(
        "{:02x}:{:02x}",
        libc::major(device),
        libc::minor(device)
    ))
});

/// Shared memory that a call is about to map.
pub struct Offer {
    id: String,
    path: String,
    inode: Option<u64>,
    offset: usize,
}

impl Task {
    /// `None` unless the call maps shared memory, as against a file or a device, in a recording.
    pub fn offer(&self, call: Registers) -> Option<Offer> {
        let [_, _, _, flags, file, offset] = call.args();
        let has = |flag: i32| flags as i32 & flag != 0;
        if !self.tracer.run.records_only
            || call.call() != libc::SYS_mmap
            || !has(libc::MAP_SHARED)
            || has(libc::MAP_HUGETLB)
        {
            return None;
        }
        let anonymous = || Offer {
            id: format!(
                "anonymous:{}",
                self.tracer.segments.replace(self.tracer.segments.get() + 1)
            ),
            path: String::new(),
            inode: None,
            offset: 0,
        };
        if has(libc::MAP_ANONYMOUS) {
            return Some(anonymous());
        }
        let link = format!("/proc/{}/fd/{}", self.id(), file as i32);
        let about = fs::metadata(&link).ok()?;
        if about.file_type().is_char_device() && about.rdev() == libc::makedev(1, 5) {
            return Some(anonymous());
        }
        let is_memory = about.is_file() && statfs(&*link).ok()?.filesystem_type() == TMPFS_MAGIC;
        let path = fs::read_link(&link)
            .ok()
            .filter(|_| is_memory)?
            .display()
            .to_string();
        Some(Offer {
            id: format!("file:{}:{}", about.dev(), about.ino()),
            path: path.trim_end_matches(" (deleted)").to_owned(),
            inode: Some(about.ino()),
            offset,
        })
    }

    /// Has a new mapping watched.
    pub fn share(&self, desk: &Desk, range: Range<usize>, offer: Offer) {
        let registered =
            (desk.state().registrar.as_ref()).map(|it| it.register_shared(range.clone()));
        let is_registered = registered == Some(Ok(()));
        if !is_registered && !self.is_plain(&range, offer.inode) {
            return;
        }
        let object = Object {
            id: offer.id.into(),
            path: offer.path.into(),
            base: range.start.wrapping_sub(offer.offset),
        };
        let layout = &mut desk.state().layout;
        layout.remove(range.clone());
        layout.paged.extend(is_registered.then(|| range.clone()));
        layout.shared.insert(
            range,
            Shared {
                object,
                is_registered,
            },
        );
        if !is_registered {
            let _ = desk.bell.write(1);
        }
    }

    /// Whether the kernel agrees that a range is shared memory, with pages of the usual size.
    fn is_plain(&self, range: &Range<usize>, inode: Option<u64>) -> bool {
        let mut is_plain = false;
        procfs::mappings(self.id(), |own, words| {
            if let [rights, _, device, number, ..] = words
                && own.start <= range.start
                && range.end <= own.end
            {
                let is_same = match inode {
                    Some(inode) => number.parse() == Ok(inode),
                    None => PLAIN_DEVICE.as_deref() == Some(device),
                };
                is_plain = rights.ends_with('s') && is_same;
            }
        });
        is_plain
    }

    /// Has the server look at the memory that sends no faults, for the last time if it is to go.
    pub async fn look_at_silent_memory(&self) {
        let space = self.space();
        if (space.paged()).is_some_and(|desk| !desk.state().layout.silent().is_empty()) {
            space.ask(|done| Mail::Look(self.id(), done)).await;
        }
    }

    /// Pauses the server for a call that may unmap these ranges. No event tells of memory that
    /// sends no faults, so it is given up first, whatever comes of the call.
    pub async fn pause_to_unmap(
        &self,
        desk: &std::sync::Arc<Desk>,
        ranges: &[Range<usize>],
    ) -> Option<Pause> {
        let silent = desk.state().layout.silent().into_iter();
        let clip =
            |own: &Range<usize>, it: &Range<usize>| own.start.max(it.start)..own.end.min(it.end);
        let parts = silent.flat_map(|(own, _)| ranges.iter().map(move |it| clip(&own, it)));
        let parts: Vec<_> = parts.filter(|it| !it.is_empty()).collect();
        if !parts.is_empty() {
            self.look_at_silent_memory().await;
        }
        let pause = desk.pause(Call::Reshaping).await;
        for part in parts {
            desk.state().layout.remove(part.clone());
            desk.ask(|done| Mail::Unmap(part, done)).await;
        }
        pause
    }

    /// `shmat` can replace paged memory, and the kernel sends no event for that.
    pub async fn attach_segment(&self, call: Registers) -> Flow {
        let space = self.space();
        if let Some(desk) = space.paged() {
            let _turn = space.turn.lock().await;
            let _pause = desk.pause(Call::Reshaping).await;
            let start = self.make(call, call).await.ok();
            if let Some(range) = start.and_then(|start| procfs::mapping_at(self.id(), start)) {
                desk.state().layout.remove(range.clone());
                desk.ask(|done| Mail::Unmap(range.clone(), done)).await;
                let offer = Offer {
                    id: format!("sysv:{}", call.args()[0] as i32),
                    path: String::new(),
                    inode: None,
                    offset: 0,
                };
                if self.tracer.run.records_only {
                    self.share(desk, range, offer);
                }
            }
        }
        Ok(())
    }

    pub async fn detach_segment(&self, call: Registers) -> Flow {
        let space = self.space();
        if let Some(desk) = space.paged() {
            let _turn = space.turn.lock().await;
            let silent = desk.state().layout.silent().into_iter();
            let own = silent.filter(|it| it.1.object.base == call.args()[0]);
            let _pause = self
                .pause_to_unmap(desk, &own.map(|it| it.0).collect::<Vec<_>>())
                .await;
            self.finish_call().await?;
        }
        Ok(())
    }
}
