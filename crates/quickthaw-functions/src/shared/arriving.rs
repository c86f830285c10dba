//! A version from a shared store, whose files may not all be here yet.

use std::sync::Arc;
use std::time::Instant;

use quickthaw_vm::layout::{Layout, file_backed};
use quickthaw_vm::{Machine, Memory};

use super::{Streamed, Supply};
use crate::lease::Lease;
use crate::manifest::Manifest;
use crate::{Error, Function, Instance, Phase, Result, Store};

impl Function {
    pub fn supplied(store: &Store, manifest: Arc<Manifest>, supply: Arc<dyn Supply>) -> Self {
        let lease = Lease::supplied(store, &manifest.name, manifest.version, supply);
        Self { manifest, lease }
    }

    pub fn store(&self) -> &Store {
        &self.lease.store
    }

    /// The source of the files, while some of them are missing.
    pub(crate) fn arriving(&self) -> Option<&Arc<dyn Supply>> {
        self.lease.supply().filter(|supply| !supply.is_whole())
    }

    /// Blocks until all of the files are on this host.
    pub fn complete(&self) -> Result<()> {
        self.arriving().map_or(Ok(()), |supply| supply.complete())
    }

    /// Restores a clone without waiting for that. `None` if it is needless, or impossible here.
    pub(crate) fn restore_arriving(&self, phases: &mut Vec<Phase>) -> Result<Option<Instance>> {
        let Some(supply) = self.arriving() else { return Ok(None) };
        let began = Instant::now();
        let vmm = self.fitting_vmm()?;
        let Some(Streamed { files, drives, nonzero, tether }) = supply.clone().stream()? else {
            return Ok(None);
        };
        let check = Phase::since("check", began);

        let config = &self.manifest.config;
        let (memory_mib, vcpus, network) =
            (config.memory_mib, config.vcpus, config.network.clone());
        let mut blank = vmm.spawn(&Machine { memory_mib, vcpus, drives, network }, &files)?;
        tether.guard(blank.process())?;
        let blame = |error: Error| tether.trouble().map_or(error, Error::Shared);
        blank.wait_until_idle().map_err(|error| blame(error.into()))?;
        let started = Phase::since("vmm", check.end);

        tether.await_state()?;
        // Reading around a miss would fetch what the guest may never touch.
        let file_backed = Some(file_backed(&nonzero));
        let layout = Layout { file_backed, no_readahead: true, ..Layout::default() };
        let restored = blank.restore(Memory::PreferLayered(&layout));
        let mut vm = restored.map_err(|error| blame(error.into()))?.vm;
        let load = Phase::since("load", started.end);
        let guest = Instance::reconnect(&mut *vm).map_err(blame)?;
        phases.extend([check, started, load, Phase::since("connect", load.end)]);
        Ok(Some(Instance::tethered(vm, guest, tether, self.manifest.clone())))
    }
}
