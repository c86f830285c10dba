//! From a kind of VMM to the one that is installed.

use std::path::Path;
use std::sync::Arc;

use crate::firecracker::Firecracker;
use crate::platform::Platform;
use crate::qemu::Qemu;
use crate::{Kind, Result, Vmm};

impl Kind {
    /// Finds the VMM on this host. It may keep files for running VMs in `scratch`.
    ///
    /// `known` is the platform of a snapshot that will be restored. It spares running the binary to
    /// ask for its version, and measuring the host. Pass `None` before a boot.
    pub fn locate(self, scratch: &Path, known: Option<&Platform>) -> Result<Arc<dyn Vmm>> {
        Ok(match self {
            Self::Firecracker => Arc::new(Firecracker::locate(scratch, known)?),
            Self::QemuKvm | Self::QemuTcg => Arc::new(Qemu::locate(self, known)?),
        })
    }
}
