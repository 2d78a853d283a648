//! How much of a process's memory the pager saw.

use pagewarden_trace::pwt::figure;

use super::ProcessReport;
use super::findings::{Finding, Findings};
use super::procfs::Usage;

/// Less unpaged memory than this is what any program has in its stacks and static data.
const NOTABLE_ESCAPE: u64 = 8 << 20;

/// The peaks of each kind of memory, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Coverage {
    /// What the pager saw in use.
    pub paged: u64,
    /// Other anonymous memory: stacks, and private copies of a file's pages.
    pub private: u64,
    /// Shared memory that it did not see.
    pub shared: u64,
    /// Mapped files, programs and libraries among them.
    pub file: u64,
}

impl Coverage {
    /// Each process counts with its peak for as long as it lives. Files and shared memory count once.
    pub fn of_all(processes: &[ProcessReport]) -> Self {
        let steps = processes.iter().flat_map(|it| {
            [
                (it.started, true, it.coverage),
                (it.started + it.wall, false, it.coverage),
            ]
        });
        let mut steps: Vec<_> = steps.collect();
        steps.sort_by_key(|&(time, begins, _)| (time, !begins));
        let (mut peak, mut paged, mut private) = (Self::default(), 0, 0);
        for (_, begins, own) in steps {
            (paged, private) = match begins {
                true => (paged + own.paged, private + own.private),
                false => (paged - own.paged, private - own.private),
            };
            peak = Self {
                paged: peak.paged.max(paged),
                private: peak.private.max(private),
                shared: peak.shared.max(own.shared),
                file: peak.file.max(own.file),
            };
        }
        peak
    }

    /// Takes in the kernel's figures, of whose anonymous memory so many bytes are paged.
    pub(super) fn note(&mut self, usage: Usage, paged: u64) {
        self.private = self.private.max(usage.anonymous.saturating_sub(paged));
        self.shared = self.shared.max(usage.shared);
        self.file = self.file.max(usage.file);
    }

    /// A file that was mapped only between two looks still shows in the kernel's `peak`, of which
    /// so many bytes were `mapped` by the pager.
    pub(super) fn allow_for_peak(&mut self, peak: u64, mapped: u64) {
        let least = peak.saturating_sub(mapped.min(self.paged) + self.private + self.shared);
        self.file = self.file.max(least);
    }

    /// Warns if most of a process's memory was not paged.
    pub(super) fn warn_of_escape(&self, findings: &Findings, command: &str) {
        if self.private >= NOTABLE_ESCAPE && self.private > self.paged {
            let text = format!(
                "most of its anonymous memory, about {} MiB, was not paged and is not in these \
                 figures: stacks, or private copies of a file's pages",
                self.private >> 20
            );
            findings.note(Finding::Escaped, command, text);
        }
    }

    /// The whole footprint.
    pub fn whole(&self) -> u64 {
        self.paged + self.private + self.shared + self.file
    }

    /// As a trace has it.
    pub fn figures(&self) -> [(&'static str, u64); 4] {
        [
            (figure::PAGED_BYTES, self.paged),
            (figure::PEAK_RSS_BYTES, self.whole()),
            (figure::SHARED_BYTES, self.shared),
            (figure::FILE_BYTES, self.file),
        ]
    }
}
