//! A snapshot that is ready to restore, and recording its restores.

use std::sync::Arc;
use std::time::Duration;

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::sparse;
use quickthaw_restore::record::{self, Session};
use quickthaw_restore::{Choice, Recording, Snapshot, Strategy, thaw};
use quickthaw_vm::{IdleVmm, Machine, Vmm};

use crate::guest::{Exchange, Guest};
use crate::input::Event;
use crate::instance::BOOT_TIMEOUT;
use crate::manifest::Manifest;
use crate::{Instance, Observer, Request, Result};

/// A version whose snapshot is checked, and fits this host.
#[derive(Clone, Debug)]
pub struct Restorable {
    pub snapshot: Snapshot,
    pub(crate) manifest: Arc<Manifest>,
    pub(crate) machine: Machine,
    pub(crate) vmm: Arc<dyn Vmm>,
}

impl Restorable {
    /// Starts a VMM process ahead of a restore.
    pub fn spawn(&self) -> quickthaw_vm::Result<Box<dyn IdleVmm>> {
        self.vmm.spawn(&self.machine, &self.snapshot.files)
    }

    /// Restores a clone, in `blank` if there is one.
    pub fn restore(
        &self,
        strategy: &Strategy,
        blank: Option<Box<dyn IdleVmm>>,
        observer: &dyn Observer,
    ) -> Result<Instance> {
        let thawed =
            thaw(|| strategy.recipe(&self.snapshot), || blank.map_or_else(|| self.spawn(), Ok))
                .map_err(|error| strategy.blame(error))?;
        thawed.warnings.iter().for_each(|warning| observer.warn(warning));
        Instance::resume(thawed, self.manifest.clone())
    }

    /// The same with a private copy of the memory file, whose pages no other clone keeps cached.
    pub(crate) fn isolated(&self) -> Result<Self> {
        let copy = tempfile::tempfile_in(&self.snapshot.derived)?;
        sparse::copy_sparse(&self.snapshot.files.memory, &copy)?;
        let mut isolated = self.clone();
        isolated.snapshot.files.memory = Arc::new(copy);
        Ok(isolated)
    }

    /// One run for each event, or for `{}` if there are none. How the function fares is ignored.
    pub(crate) fn record(
        &self,
        recording: Recording,
        events: &[Event],
        observer: &dyn Observer,
    ) -> Result<Vec<Profile>> {
        // Each page is read on its own while recording, which the function's timeout does not allow for.
        let disk = Choice::of(&self.snapshot).map_or(Disk::ASSUMED, |choice| choice.disk);
        let paging =
            Duration::from_micros(self.snapshot.memory_seal.nonzero.pages() * disk.latency_us);
        let timeout = self.manifest.config.timeout() + paging;
        let run = |event: &Event| {
            let mut session = Session::start(&self.snapshot, recording, || self.spawn())?;
            let mut guest = Guest::new(session.vm().connect(BOOT_TIMEOUT)?)?;
            guest.resume()?;
            let exchange = Exchange { process: session.vm().process(), timeout, observer: &() };
            let _answer = guest.invoke(&self.manifest.name, &Request::new(event.clone()), exchange);
            let (profile, warnings) = session.finish()?;
            warnings.iter().for_each(|warning| observer.warn(warning));
            Ok(profile)
        };
        if events.is_empty() {
            [Event::default()].iter().map(run).collect()
        } else {
            events.iter().map(run).collect()
        }
    }

    /// Merges `runs` into the main profile, and lets `auto` choose anew.
    pub(crate) fn adopt(&self, runs: impl IntoIterator<Item = Profile>) -> Result<()> {
        let profile = record::save(&self.snapshot, Recording::Exact, runs)?;
        Choice::make(&self.snapshot, &profile)?;
        Ok(())
    }
}
