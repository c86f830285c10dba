//! Restores a snapshot from a cold cache and notes what the guest touches.

use std::io;

use quickthaw_prefetch::page_table::{Entry, PageTable};
use quickthaw_prefetch::profile::{FileRecord, Profile};
use quickthaw_prefetch::record::mincore::Scanner;
use quickthaw_prefetch::record::{Recorder, start_best};
use quickthaw_prefetch::{FileId, PageRange, PageSet, cache};
use quickthaw_sys::envelope::Format;
use quickthaw_vm::layout::{Layout, Region};
use quickthaw_vm::uffd::Paging;
use quickthaw_vm::{IdleVmm, Memory, Restored, Vm};

use crate::{MEMORY, Recording, Result, Snapshot};

/// One recorded restore. Use the guest, then call [`Self::finish`].
#[derive(Debug)]
pub struct Session {
    restored: Restored,
    recorder: Option<Box<dyn Recorder>>,
    files: usize,
    warnings: Vec<String>,
}

impl Session {
    /// No other clone of the snapshot may be running: its pages could not be evicted.
    pub fn start(
        snapshot: &Snapshot,
        recording: Recording,
        spawn: impl FnOnce() -> quickthaw_vm::Result<Box<dyn IdleVmm>>,
    ) -> Result<Self> {
        let (files, mut warnings) = (snapshot.reopen_files()?, Vec::new());
        // Drives may be in use by other functions. What those read is harmless noise.
        files.iter().try_for_each(cache::release)?;
        if recording != Recording::Faults {
            cache::evict(&files[MEMORY])
                .map_err(|error| io::Error::other(format!("cannot record: {error}")))?;
        }
        let (recorder, restored, files): (Option<Box<dyn Recorder>>, _, _) = match recording {
            Recording::Exact => {
                let recorder = start_best(&files)?;
                let layout = Layout { no_readahead: true, ..Layout::default() };
                let restored = spawn()?.restore(Memory::PreferLayered(&layout))?;
                if restored.regions.is_empty() {
                    warnings.push("ptrace is not allowed here, so the profile includes the kernel's readahead".into());
                }
                (Some(recorder), restored, files.len())
            }
            Recording::HostPages { group } => {
                // A fresh mapping drops QEMU's huge-page advice, which the paper's VMM does not give.
                let file_backed = Some(snapshot.memory_seal.all_pages().into());
                let (layout, mut blank) = (Layout { file_backed, ..Layout::default() }, spawn()?);
                blank.wait_until_idle()?;
                let recorder = Scanner::grouped(&files[..1], blank.process().id(), group)?;
                (Some(Box::new(recorder)), blank.restore(Memory::PreferLayered(&layout))?, 1)
            }
            Recording::Faults => {
                let paging = Paging {
                    memory: snapshot.files.memory.clone(),
                    working_set: None,
                    record: true,
                };
                (None, spawn()?.restore(Memory::Faulted(paging))?, 1)
            }
        };
        Ok(Self { restored, recorder, files, warnings })
    }

    pub fn vm(&mut self) -> &mut dyn Vm {
        &mut *self.restored.vm
    }

    /// Ends the guest. Returns the run's profile, and warnings about its quality.
    pub fn finish(mut self) -> Result<(Profile, Vec<String>)> {
        let mut files = file_records(self.files);
        files[MEMORY].written =
            written_pages(self.restored.vm.process().id(), &self.restored.regions);
        let (name, touches) = match (self.recorder, self.restored.pager.take()) {
            (Some(recorder), _) => {
                let (name, trace) = (recorder.name(), recorder.finish()?);
                if trace.lost > 0 {
                    self.warnings.push(format!("the {name} recorder lost {} events", trace.lost));
                }
                (name, trace.touches)
            }
            (None, pager) => {
                let touches =
                    pager.map(|mut pager| pager.recording_after(std::time::Duration::ZERO));
                ("userfaultfd", touches.unwrap_or_default())
            }
        };
        Ok((Profile::from_run(name, files, touches), self.warnings))
    }
}

/// Records for the first `count` of a snapshot's files.
pub fn file_records(count: usize) -> Vec<FileRecord> {
    let names = ["memory".to_owned(), "state".to_owned()].into_iter();
    names
        .chain((0..).map(|index| format!("drive{index}")))
        .take(count)
        .map(FileRecord::named)
        .collect()
}

/// The pages of which the VMM has its own copies. Empty if it has ended.
fn written_pages(pid: u32, regions: &[Region]) -> PageSet {
    let Ok(table) = PageTable::of(pid) else { return PageSet::default() };
    let in_region = |&Region { address, pages }| {
        let private = table
            .find(PageRange::covering(address, pages.bytes()), Entry::is_private)
            .unwrap_or_default();
        let shifted =
            |range: PageRange| PageRange::new(range.start + pages.start, range.end + pages.start);
        private.iter().map(shifted).collect::<Vec<_>>()
    };
    regions.iter().flat_map(in_region).collect()
}

/// Merges `runs`, oldest first, into the snapshot's profile of that kind.
pub fn save(
    snapshot: &Snapshot,
    recording: Recording,
    runs: impl IntoIterator<Item = Profile>,
) -> Result<Profile> {
    let merged = runs.into_iter().reduce(|merged, run| merged.merged(&run));
    let mut profile = merged.ok_or_else(|| io::Error::other("no run was recorded"))?;
    for (index, file) in FileId::enumerate(snapshot.all_files()).take(profile.files.len()) {
        profile.identify(index, file)?;
    }
    profile.save(&snapshot.profile_path(recording))?;
    Ok(profile)
}
