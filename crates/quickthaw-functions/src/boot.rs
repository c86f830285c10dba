//! Boots images that have never run, on the best VMM that works.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use quickthaw_prefetch::seals::Seals;
use quickthaw_store::Manifest;
use quickthaw_sys::{Hinted, Observer};
use quickthaw_vm::Vmm;

use crate::agent::CONNECT_TIMEOUT;
use crate::error::{Error, Result};
use crate::instance::Instance;
use crate::start::boot_kernel;

/// A working KVM boots in a second or two. If another VMM is left to try, this is long enough.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(45);

pub const EMULATION_NOTICE: &str = "there is no working KVM, so the guest's CPU is emulated. That is much slower, and it is no \
     security boundary: run only code that you trust";

/// KVM counts as working only once a guest has booted on it.
pub fn on_first_that_works(
    vmms: &[Arc<dyn Vmm>],
    manifest: &Manifest,
    seals: &mut Seals,
    volume: Option<&Arc<File>>,
    observer: &dyn Observer,
) -> Result<Instance> {
    let mut boot = |vmm: &dyn Vmm, timeout| {
        let platform = vmm.platform();
        if platform.kind.is_emulated() {
            observer.warn(EMULATION_NOTICE);
        }
        observer.step(&format!("Booting on {} {}", platform.kind.vmm_name(), platform.vmm_version));
        boot_kernel(vmm, manifest, seals, volume.cloned(), timeout)
    };
    let (last, better) = vmms.split_last().expect("there is always a candidate");
    for vmm in better {
        match boot(&**vmm, TRIAL_TIMEOUT) {
            // Any other failure is this host's, and no reason to isolate the function less well.
            Err(error @ (Error::Guest(_) | Error::Vm(quickthaw_vm::Error::Vmm { .. }))) => {
                observer.warn(&format!("trying another VMM, because {}", error.with_hint()));
            }
            booted => return booted,
        }
    }
    boot(&**last, CONNECT_TIMEOUT)
}
