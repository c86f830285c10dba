//! A cgroup of the test's own, in either version of the hierarchy.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::*;

/// Dropping it waits until it is empty.
pub struct Cgroup(PathBuf);

impl Cgroup {
    pub fn with_memory(bytes: u64) -> Self {
        Self::with("memory", ["memory.limit_in_bytes", "memory.max"], bytes)
    }

    pub fn with_threads(count: u64) -> Self {
        Self::with("pids", ["pids.max"; 2], count)
    }

    pub fn with(controller: &str, [file_v1, file_v2]: [&str; 2], limit: u64) -> Self {
        let root = Path::new("/sys/fs/cgroup");
        let is_v2 = root.join("cgroup.controllers").exists();
        if is_v2 {
            fs::write(root.join("cgroup.subtree_control"), format!("+{controller}")).unwrap();
        }
        let tree = if is_v2 { root.into() } else { root.join(controller) };
        let group = Self(tree.join(format!("quickthaw-test-{}", std::process::id())));
        fs::create_dir(&group.0).unwrap();
        fs::write(group.0.join(if is_v2 { file_v2 } else { file_v1 }), limit.to_string()).unwrap();
        group
    }

    /// A shell command that moves itself into the group, and becomes its arguments.
    pub fn enter(&self) -> String {
        format!("echo $$ >'{}/cgroup.procs' && exec \"$@\"", self.0.display())
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        eventually("the cgroup is empty", || fs::remove_dir(&self.0).ok());
    }
}
