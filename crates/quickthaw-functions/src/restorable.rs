//! Whether this host can restore a version's snapshot.

use std::sync::Arc;
use std::time::Duration;

use quickthaw_restore::Snapshot;
use quickthaw_store::{Manifest, Version};
use quickthaw_vm::{IdleVmm, Machine, Vmm};

use crate::error::{Error, Result};

/// A version whose snapshot is checked, and fits this host.
#[derive(Clone, Debug)]
pub struct Restorable {
    pub snapshot: Snapshot,
    pub(crate) manifest: Arc<Manifest>,
    pub(crate) vmm: Arc<dyn Vmm>,
}

impl Restorable {
    pub fn check(version: &Version) -> Result<Self> {
        let vmm = fitting_vmm(version)?;
        Ok(Self { vmm, snapshot: version.snapshot()?, manifest: version.manifest.clone() })
    }

    /// Starts a VMM process for one restore.
    pub(crate) fn spawn(&self) -> quickthaw_vm::Result<Box<dyn IdleVmm>> {
        self.spawn_with(&self.snapshot, Duration::ZERO)
    }

    /// Like [`Self::spawn`], with the files of a copy of the snapshot, which seems `extra_age` older.
    pub(crate) fn spawn_with(
        &self,
        copy: &Snapshot,
        extra_age: Duration,
    ) -> quickthaw_vm::Result<Box<dyn IdleVmm>> {
        let machine = Machine { extra_age, ..self.manifest.machine(copy.drives.clone()) };
        self.vmm.spawn(&machine, &copy.files)
    }
}

/// The kind of VMM that made the snapshot, if this host has it and is like the one that made it.
pub(crate) fn fitting_vmm(version: &Version) -> Result<Arc<dyn Vmm>> {
    let manifest = &version.manifest;
    let vmm = manifest.platform.kind.locate(&version.home().scratch(), Some(&manifest.platform))?;
    let newer_agent = (manifest.protocol > quickthaw_protocol::VERSION)
        .then(|| "a newer Quickthaw made it".into());
    match manifest.platform.difference(vmm.platform()).or(newer_agent) {
        Some(difference) => Err(Error::Incompatible { name: manifest.name.clone(), difference }),
        None => Ok(vmm),
    }
}
