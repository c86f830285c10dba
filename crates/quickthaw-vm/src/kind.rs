//! The VMMs that there are.

use serde::{Deserialize, Serialize};

/// A VMM together with the way in which it runs the guest's CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Firecracker,
    QemuKvm,
    QemuTcg,
}

impl Kind {
    /// Best first.
    pub const ALL: [Self; 3] = [Self::Firecracker, Self::QemuKvm, Self::QemuTcg];

    pub fn vmm_name(self) -> &'static str {
        if self == Self::Firecracker { "firecracker" } else { "qemu" }
    }

    pub fn is_emulated(self) -> bool {
        self == Self::QemuTcg
    }
}
