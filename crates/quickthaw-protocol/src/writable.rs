//! Where a server may write.

use std::path::Path;

use serde::{Deserialize, Serialize};

/// The kernel's and the agent's own. Nothing may be mounted on them, or inside them.
const RESERVED: [&str; 5] = ["/.quickthaw", "/dev", "/proc", "/sys", "/var/runtime"];

/// A volume would keep one version's system under all later ones. It may lie inside these.
const SYSTEM: [&str; 9] =
    ["/bin", "/etc", "/lib", "/lib64", "/sbin", "/usr/bin", "/usr/lib", "/usr/sbin", "/var/lang"];

/// Absolute paths of directories, without `.` or `..`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Writable {
    /// What is written here ends with the guest.
    pub scratch: Vec<String>,
    /// What is written here goes to the function's volume.
    pub volumes: Vec<String>,
}

impl Writable {
    /// Whether `path` is scratch in every guest, and can be nothing else.
    pub fn is_temporary(path: &Path) -> bool {
        ["/dev/shm", "/run", "/tmp", "/var/run"].iter().any(|dir| path.starts_with(dir))
    }

    pub fn suits_scratch(path: &Path) -> bool {
        Self::is_temporary(path) || !RESERVED.iter().any(|dir| path.starts_with(dir))
    }

    pub fn suits_volume(path: &Path) -> bool {
        let hides_one = RESERVED.iter().chain(&SYSTEM).any(|dir| Path::new(dir).starts_with(path));
        Self::suits_scratch(path) && !Self::is_temporary(path) && !hides_one
    }
}
