//! Takes charge of the guest memory of an idle process that has mapped it and not yet touched it.

use std::io;

use crate::inject::{FileMapping, Layering, Tracee};
use crate::layout::{Layered, Layout, Region};
use crate::process::Process;
use crate::uffd::{FaultSource, Pager, Paging, Userfaultfd};
use crate::{Error, Memory, Restored, Result, Vm};

/// What [`Memory::back`] did.
#[derive(Debug, Default)]
pub struct Backed {
    layered: Layered,
    pager: Option<Pager>,
}

impl Backed {
    pub fn running(self, vm: Box<dyn Vm>) -> Restored {
        Restored { vm, layered: self.layered, pager: self.pager }
    }
}

impl Memory {
    /// Returns when the guest may run. `find` is not called if the mapping stays as it is.
    pub fn back(
        self,
        process: &Process,
        find: impl FnOnce() -> io::Result<FileMapping>,
    ) -> Result<Backed> {
        let failed = |error| process.failure(error);
        if let Self::Faulted(paging) = self {
            let tracee = Tracee::attach(process.id()).map_err(Error::PtraceForbidden)?;
            let pager = find().and_then(|mapping| page(process, tracee, mapping.region, paging));
            let pager = pager.map_err(failed)?;
            pager.wait_until_installed();
            return Ok(Backed { pager: Some(pager), ..Backed::default() });
        }
        let Some((tracee, layout)) = self.attach(process)? else {
            return Ok(Backed::default());
        };
        let mapping = find().map_err(failed)?;
        let mut layering = Layering::start(tracee, layout);
        layering.apply_from(mapping, mapping.region.pages.end);
        let layered = layering.finish_now().map_err(failed)?;
        self.check(&layered)?;
        Ok(Backed { layered, pager: None })
    }

    /// Fails if the layers were required, and could not be applied.
    pub(crate) fn check(&self, layered: &Layered) -> Result<()> {
        match &layered.withheld {
            Some(reason) if matches!(self, Self::Layered(_)) && layered.regions.is_empty() => {
                Err(Error::PtraceForbidden(io::Error::other(reason.clone())))
            }
            _ => Ok(()),
        }
    }

    /// Attaches to `process` if there is a layout to apply.
    pub(crate) fn attach(&self, process: &Process) -> Result<Option<(Tracee, &Layout)>> {
        let (Self::Layered(layout) | Self::PreferLayered(layout)) = self else { return Ok(None) };
        match Tracee::attach(process.id()) {
            Ok(tracee) => Ok(Some((tracee, layout))),
            Err(cause) if matches!(self, Self::PreferLayered(_)) => {
                tracing::debug!(%cause, "ptrace is refused, so the VMM keeps its own mapping");
                Ok(None)
            }
            Err(cause) => Err(Error::PtraceForbidden(cause)),
        }
    }
}

fn page(
    process: &Process,
    mut tracee: Tracee,
    region: Region,
    paging: Paging,
) -> io::Result<Pager> {
    let descriptor = Userfaultfd::register(tracee.userfaultfd_over(region)?, region)?;
    tracee.detach()?;
    let source = FaultSource {
        pid: process.id(),
        lifeline: None,
        descriptor,
        regions: vec![region],
        granule: 1,
    };
    Pager::start(source, paging)
}
