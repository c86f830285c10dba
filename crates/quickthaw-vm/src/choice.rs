//! Which VMMs a function may be snapshotted on.

use std::path::Path;
use std::sync::Arc;

use quickthaw_sys::{Hinted, Problem, find_program};
use serde::{Deserialize, Serialize};

use crate::firecracker::jail_is_requested;
use crate::{Error, Kind, Result, Vmm, cpu};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum VmmChoice {
    #[default]
    Auto,
    Firecracker,
    Qemu,
}

#[derive(Debug)]
pub struct Candidates {
    /// Best first. Never empty.
    pub vmms: Vec<Arc<dyn Vmm>>,
    /// Why each better one is not among them, if the user could have expected it to be.
    pub passed_over: Vec<Problem>,
}

impl VmmChoice {
    /// The choice that allows the VMM of `kind` and no other.
    pub fn narrowest(kind: Kind) -> Self {
        if kind == Kind::Firecracker { Self::Firecracker } else { Self::Qemu }
    }

    /// The VMMs that are worth trying here. They may keep files for running VMs in `scratch`.
    pub fn candidates(self, scratch: &Path) -> Result<Candidates> {
        let kinds = match self {
            // Whoever asks for a jail must not get a VM without one.
            Self::Auto if jail_is_requested() => &[Kind::Firecracker],
            Self::Auto => &Kind::ALL[..],
            Self::Firecracker => &[Kind::Firecracker],
            Self::Qemu => &[Kind::QemuKvm, Kind::QemuTcg],
        };
        let mut vmms = Vec::new();
        let mut lacks = Vec::new();
        for &kind in kinds {
            match kind.locate(scratch, None) {
                Ok(vmm) => vmms.push(vmm),
                Err(lack @ Error::Unavailable { .. }) => {
                    tracing::debug!(?kind, %lack, "this VMM is unavailable");
                    if vmms.is_empty() {
                        lacks.push((kind, lack));
                    }
                }
                // A passing failure must not decide how a function is isolated.
                Err(error) => return Err(error),
            }
        }
        if vmms.is_empty() {
            return Err(none_usable(lacks));
        }
        lacks.retain(|&(kind, _)| is_expected(kind));
        let passed_over = lacks.iter().map(|(kind, lack)| passing_over(*kind, lack)).collect();
        Ok(Candidates { vmms, passed_over })
    }
}

/// A Firecracker that nobody installed, or KVM on a CPU without it, surprises no one.
fn is_expected(kind: Kind) -> bool {
    match kind {
        Kind::Firecracker => {
            std::env::var_os("FIRECRACKER").is_some_and(|path| !path.is_empty())
                || find_program("firecracker").is_some()
        }
        Kind::QemuKvm | Kind::QemuTcg => cpu::kvm_module().is_some(),
    }
}

fn passing_over(kind: Kind, lack: &Error) -> Problem {
    let name = if kind == Kind::Firecracker { "Firecracker" } else { "QEMU with KVM" };
    Problem::of(lack).after(format_args!("{name} is passed over"))
}

/// Names every reason once. The fix is that of a VMM which the user expected, if there is one.
fn none_usable(mut lacks: Vec<(Kind, Error)>) -> Error {
    let mut reasons: Vec<_> = lacks.iter().map(|(_, lack)| lack.to_string()).collect();
    reasons.dedup();
    let telling = lacks.iter().position(|&(kind, _)| is_expected(kind)).unwrap_or(lacks.len() - 1);
    let fix = lacks.swap_remove(telling).1.hint().map(|hint| hint.to_string()).unwrap_or_default();
    Error::Unavailable { reason: reasons.join("; "), fix }
}
