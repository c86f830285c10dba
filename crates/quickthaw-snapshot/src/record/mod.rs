//! Learning a profile while someone else restores and uses the snapshot.
//!
//! The memory file is evicted, and each page is noted as it comes back. That is exact on any kernel, if
//! the restore has no readahead: [`intercept`] sees to that. [`observer`] adds what the page cache
//! does not show.

mod intercept;
mod observer;

use std::fs::File;
use std::time::Instant;

use quickthaw_prefetch::cache;
use quickthaw_prefetch::record::{Recorder, start_best};
use quickthaw_sys::OrLog;

use self::intercept::Interceptor;
use self::observer::Observer;
use crate::error::other;
use crate::observe::pages::drop_sweep_of_all;
use crate::{Report, Result, Snapshot};

/// A recording in progress. Dropping it keeps nothing.
#[derive(Debug)]
#[must_use = "nothing is kept unless `finish` is called"]
pub struct Recording {
    snapshot: Snapshot,
    recorder: Box<dyn Recorder>,
    interceptor: Interceptor,
    observer: Observer,
    marker: File,
}

impl Snapshot {
    /// Evicts the snapshot from the page cache, and starts watching it come back.
    ///
    /// Restore it next, and use the VM as its first request would. The profile is exact if the restore
    /// has an [`Attachment`](crate::Attachment), if this process can trace the Firecracker and is not its
    /// parent, or if [`serve_faults`](Self::serve_faults) serves it. Otherwise the report has a warning.
    ///
    /// # Errors
    /// If a VM still maps the memory file, or another recording of it is running.
    pub fn record(&self) -> Result<Recording> {
        let marker = self.mark_as_being_recorded()?;
        self.lock().and_then(|_lock| self.survey())?;
        cache::evict(&self.files.memory).map_err(|error| {
            other(format_args!("cannot record {}: {error}", self.memory_path.display()))
        })?;
        let recorder = start_best(&[self.files.memory.try_clone()?])?;
        Ok(Recording {
            observer: Observer::start(self.clone(), Instant::now())?,
            interceptor: Interceptor::start(self.clone())?,
            snapshot: self.clone(),
            recorder,
            marker,
        })
    }

    /// The single pages that a recording leaves in the page cache would keep huge folios from forming.
    pub(crate) fn release_small_pages(&self) {
        cache::release(&self.files.memory).or_log("drop the memory file's cached pages");
    }
}

impl Recording {
    /// Stops recording, and merges this run with the earlier ones.
    ///
    /// # Errors
    /// [`ErrorKind::Vmm`](crate::ErrorKind::Vmm) if no VM used the memory file. The profile then stays
    /// as it was.
    pub fn finish(self) -> Result<Report> {
        let name = self.recorder.name();
        let mut trace = self.recorder.finish()?;
        drop_sweep_of_all(&mut trace.touches, &self.snapshot.files.memory)?;
        let mut observed = self.observer.finish();
        observed.touches.extend(trace.touches);
        let failure = self.interceptor.finish();
        if failure.is_some() || self.marker.metadata()?.len() == 0 {
            let reason = failure.unwrap_or("no restore could be intercepted".into());
            observed.caveats.push(format!(
                "the profile also holds the kernel's readahead, because {reason}; \
                 restore through `quickthaw snapshot exec` to make it exact"
            ));
        }
        observed.caveats.extend(
            (trace.lost > 0).then(|| format!("the {name} recorder lost {} events", trace.lost)),
        );
        self.snapshot.choose_for(&self.snapshot.save_run(name, &observed)?)?;
        let mut report = self.snapshot.inspect()?;
        self.snapshot.release_small_pages();
        report.warnings.extend(observed.caveats);
        Ok(report)
    }
}
