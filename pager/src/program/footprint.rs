//! Sets the kernel's figures for a process's memory beside ours.

use pagewarden_sys::PAGE;

use super::findings::Finding;
use super::process::Process;
use super::procfs;
use crate::lock;

/// Less unpaged memory than this is what any program has in its stacks and static data.
const NOTABLE_ESCAPE: u64 = 8 << 20;

impl Process {
    pub fn sample_memory(&mut self) {
        let Ok(agent) = self.agent() else { return };
        // The agent's file, since the first thread may have exited, or exec'd by now.
        let Some(status) = procfs::status(agent.pid, agent.thread) else {
            return;
        };
        let bytes = |name| Some(procfs::status_field(&status, name)?.parse::<u64>().ok()? << 10);
        let (Some(peak), Some(anonymous)) = (bytes("VmHWM"), bytes("RssAnon")) else {
            return;
        };
        lock(&self.record.facts).peak_rss = Some(peak);
        let escaped = anonymous.saturating_sub((self.engine.table().mapped() * PAGE) as u64);
        self.escaped_bytes = self.escaped_bytes.max(escaped);
    }

    /// Warns if, over its whole life, most of the process's memory was not paged.
    pub fn note_escape(&self) {
        let paged = (self.engine.table().capacity() * PAGE) as u64;
        if self.escaped_bytes >= NOTABLE_ESCAPE && self.escaped_bytes > paged {
            let text = format!(
                "most of its anonymous memory, about {} MiB, was not paged and is not in these \
                 figures: stacks, static data, or an allocator of its own that avoids `mmap` in libc",
                self.escaped_bytes >> 20
            );
            self.run
                .findings
                .note(Finding::Escaped, &self.record.command, text);
        }
    }
}
