//! Adding a run to a snapshot's profile.

use quickthaw_prefetch::profile::Profile;
use quickthaw_restore::{Choice, MEMORY, Recording, record};
use quickthaw_sys::OrLog;

use crate::error::other;
use crate::ledger::StoredPath;
use crate::observe::Observed;
use crate::{ErrorKind, Result, Snapshot};

impl Snapshot {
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
