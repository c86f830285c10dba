//! Learning a profile while someone else restores and uses the snapshot.

use std::fs::File;

use quickthaw_prefetch::cache;
use quickthaw_prefetch::profile::{Extent, Profile};
use quickthaw_prefetch::record::{Recorder, start_best};
use quickthaw_restore::record::{self, file_records};
use quickthaw_restore::written::Watcher;
use quickthaw_restore::{Choice, MEMORY};
use quickthaw_sys::{OrLog, create_private_dir};

use crate::error::other;
use crate::{ErrorKind, Report, Result, Snapshot};

/// Locked for as long as a recording runs.
const MARKER: &str = "recording";

/// A recording in progress. Dropping it keeps nothing.
#[derive(Debug)]
#[must_use = "nothing is kept unless `finish` is called"]
pub struct Recording {
    snapshot: Snapshot,
    recorder: Box<dyn Recorder>,
    writes: Watcher,
    _marker: File,
}

impl Snapshot {
    /// Evicts the snapshot from the page cache, and starts watching it come back.
    ///
    /// Restore it with the `File` back end next, and use the VM as its first request would. The
    /// profile then includes the kernel's readahead. It is exact if the restore has an
    /// [`Attachment`](crate::Attachment).
    ///
    /// # Errors
    /// If a VM still maps the memory file, or another recording of it is running.
    pub fn record(&self) -> Result<Recording> {
        create_private_dir(&self.dir)?;
        let marker = File::create(self.dir.join(MARKER))?;
        marker.try_lock().map_err(|_| {
            other(format_args!("{} is being recorded already", self.memory_path.display()))
        })?;
        // By this, an attachment finds the state file from the memory file.
        self.lock().and_then(|_lock| self.survey())?;
        let files = [self.files.memory.try_clone()?, self.files.state.try_clone()?];
        let evicted = files.iter().try_for_each(cache::evict);
        evicted.map_err(|error| {
            other(format_args!("cannot record {}: {error}", self.memory_path.display()))
        })?;
        let recorder = start_best(&files)?;
        let writes = Watcher::start(self.files.memory.try_clone()?)?;
        Ok(Recording { snapshot: self.clone(), recorder, writes, _marker: marker })
    }

    pub(crate) fn is_being_recorded(&self) -> bool {
        File::open(self.dir.join(MARKER)).is_ok_and(|marker| marker.try_lock_shared().is_err())
    }

    /// The single pages that a recording leaves in the page cache would keep huge folios from forming.
    pub(crate) fn release_small_pages(&self) {
        cache::release(&self.files.memory).or_log("drop the memory file's cached pages");
    }

    /// Merges one run into the profile. A profile of another snapshot is replaced.
    pub(crate) fn learn(
        &self,
        recorder: &str,
        touches: Vec<Extent>,
        writes: Option<Watcher>,
    ) -> Result<()> {
        let mut run = Profile::from_run(recorder, file_records(2), touches);
        if let Some(writes) = writes {
            run.files[MEMORY].written = writes.finish(&run.pages_of(MEMORY));
        }
        // Opening a snapshot reads one page of it, and a restore writes to more than that.
        if run.pages_of(MEMORY).pages() <= 1 {
            let memory = self.memory_path.display();
            return Err(
                ErrorKind::Vmm.because(format_args!("no VM used {memory} during the recording"))
            );
        }
        let _lock = self.lock()?;
        let engine = self.engine_with(self.survey()?.memory);
        let runs = self.profile().or_log("add to the earlier profile").into_iter().chain([run]);
        let profile =
            record::save(&engine, quickthaw_restore::Recording::Exact, runs).map_err(other)?;
        Choice::decide(&engine, &profile).and_then(|choice| choice.store(&engine)).map_err(other)
    }
}

impl Recording {
    /// Stops recording, and merges this run with the earlier ones.
    ///
    /// # Errors
    /// [`ErrorKind::Vmm`] if no VM used the memory file. The profile then stays as it was.
    pub fn finish(self) -> Result<Report> {
        let name = self.recorder.name();
        let trace = self.recorder.finish()?;
        self.snapshot.learn(name, trace.touches, Some(self.writes))?;
        let mut report = self.snapshot.inspect()?;
        self.snapshot.release_small_pages();
        report.warnings.extend(
            (trace.lost > 0).then(|| format!("the {name} recorder lost {} events", trace.lost)),
        );
        Ok(report)
    }
}
