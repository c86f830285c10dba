//! Adding a run to a snapshot's profile, and the marker of a recording by hand.

use std::fs::File;
use std::io::Write;

use quickthaw_prefetch::profile::Profile;
use quickthaw_restore::{Choice, MEMORY, Recording, record};
use quickthaw_sys::{OrLog, create_private_dir};

use crate::error::other;
use crate::ledger::StoredPath;
use crate::observe::Observed;
use crate::{ErrorKind, Result, Snapshot};

/// Locked for as long as a recording runs. It grows by a byte for each restore that has no readahead.
const MARKER: &str = "recording";

impl Snapshot {
    pub(crate) fn mark_as_being_recorded(&self) -> Result<File> {
        create_private_dir(&self.dir)?;
        let marker = File::options().append(true).create(true).open(self.dir.join(MARKER))?;
        marker.try_lock().map_err(|_| {
            other(format_args!("{} is being recorded already", self.memory_path.display()))
        })?;
        marker.set_len(0)?;
        Ok(marker)
    }

    pub(crate) fn is_being_recorded(&self) -> bool {
        File::open(self.dir.join(MARKER)).is_ok_and(|marker| marker.try_lock_shared().is_err())
    }

    /// If this returns true, the caller must restore without the kernel's readahead, and load nothing.
    pub(crate) fn join_recording(&self) -> bool {
        let is_recorded = self.is_being_recorded();
        if is_recorded {
            let marker = File::options().append(true).open(self.dir.join(MARKER));
            marker.and_then(|mut marker| marker.write_all(b".")).or_log("join the recording");
        }
        is_recorded
    }

    /// Merges one run into the profile. A profile of another snapshot is replaced.
    pub(crate) fn save_run(&self, recorder: &str, observed: &Observed) -> Result<Profile> {
        let run = observed.to_profile(recorder, &self.files.state)?;
        // Opening a snapshot reads one page of it, and a restore writes to more than that.
        if run.pages_of(MEMORY).pages() <= 1 {
            let memory = self.memory_path.display();
            return Err(
                ErrorKind::Vmm.because(format_args!("no VM used {memory} during the recording"))
            );
        }
        self.update_ledger(|ledger| {
            ledger.is_built = false;
            ledger.drives = observed.drives.iter().map(|path| StoredPath::new(path)).collect();
        })?;
        let _lock = self.lock()?;
        let runs = self.profile().or_log("add to the earlier profile").into_iter().chain([run]);
        record::save(&self.engine_unsurveyed()?, Recording::Exact, runs).map_err(other)
    }

    /// Measures this host, and decides how the profile is to be loaded on it.
    pub(crate) fn choose_for(&self, profile: &Profile) -> Result<()> {
        let _lock = self.lock()?;
        let engine = self.engine_with(self.survey()?.memory);
        Choice::decide(&engine, profile).and_then(|choice| choice.store(&engine)).map_err(other)
    }
}
