//! Which VMMs a function may be snapshotted on.

use std::sync::Arc;

use quickthaw_vm::platform::Platform;
use quickthaw_vm::{Kind, Vmm};
use serde::{Deserialize, Serialize};

use crate::{Result, Store};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum VmmChoice {
    #[default]
    Auto,
    Firecracker,
    Qemu,
}

/// The VMMs worth trying, best first. Never empty.
pub(crate) fn usable_vmms(store: &Store, choice: VmmChoice) -> Result<Vec<Arc<dyn Vmm>>> {
    let kinds = match choice {
        // Whoever asks for a jail must not get a VM without one.
        VmmChoice::Auto if quickthaw_vm::firecracker::jail_is_requested() => &[Kind::Firecracker],
        VmmChoice::Auto => &Kind::ALL[..],
        VmmChoice::Firecracker => &[Kind::Firecracker],
        VmmChoice::Qemu => &[Kind::QemuKvm, Kind::QemuTcg],
    };
    let (mut vmms, mut last_lack) = (Vec::new(), None);
    for kind in kinds {
        match kind.locate(&store.scratch(), None) {
            Ok(vmm) => vmms.push(vmm),
            Err(lack) => last_lack = Some(lack),
        }
    }
    last_lack.filter(|_| vmms.is_empty()).map_or(Ok(vmms), |lack| Err(lack.into()))
}

/// What a deploy on this host would try first. `known` may spare asking the VMM for its version.
pub fn best_platform(store: &Store, vmm: VmmChoice, known: Option<&Platform>) -> Result<Platform> {
    match known.and_then(|known| known.kind.locate(&store.scratch(), Some(known)).ok()) {
        Some(located) => Ok(located.platform().clone()),
        None => Ok(usable_vmms(store, vmm)?[0].platform().clone()),
    }
}
