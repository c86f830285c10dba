//! What the kernel has counted outside the VMMs: for the stage's disk, and of memory.

use std::fs::read_to_string;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Context;
use quickthaw_sys::procfs::field;
use rustix::fs::{major, minor};

/// A block device, by its folder in sysfs.
#[derive(Debug)]
pub struct Device(PathBuf);

impl Device {
    /// `None` on a file system that does not name its device, such as btrfs.
    pub fn holding(path: &Path) -> Option<Self> {
        let device = path.metadata().ok()?.dev();
        let folder = PathBuf::from(format!("/sys/dev/block/{}:{}", major(device), minor(device)));
        folder.exists().then_some(Self(folder))
    }

    /// Of all reads that have completed, whoever asked for them.
    pub fn read_bytes(&self) -> anyhow::Result<u64> {
        Ok(self.number("stat", 2)? * 512)
    }

    /// A restore's reads outlive it, and would delay the next one's. Others may use the device too, so
    /// the wait has a limit.
    pub fn wait_until_idle(&self) -> anyhow::Result<()> {
        let deadline = Instant::now() + Duration::from_secs(5);
        while self.number("inflight", 0)? > 0 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    fn number(&self, file: &str, index: usize) -> anyhow::Result<u64> {
        let text = read_to_string(self.0.join(file))?;
        Ok(text.split_whitespace().nth(index).context("the kernel's line is too short")?.parse()?)
    }
}

/// Memory that a strategy could hold outside its VMMs, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Memory {
    /// The anonymous memory of this process, in which loaders and fault handlers run.
    pub own: u64,
    /// On the whole host.
    pub shared: u64,
    pub locked: u64,
}

impl Memory {
    pub fn now() -> anyhow::Result<Self> {
        let own = read_to_string("/proc/self/smaps_rollup")?;
        let host = read_to_string("/proc/meminfo")?;
        let bytes = |text, key| field(text, key).unwrap_or(0) * 1024;
        Ok(Self {
            own: bytes(&own, "Anonymous:"),
            shared: bytes(&host, "Shmem:"),
            locked: bytes(&host, "Mlocked:"),
        })
    }

    pub fn since(self, before: Self) -> Self {
        Self {
            own: self.own.saturating_sub(before.own),
            shared: self.shared.saturating_sub(before.shared),
            locked: self.locked.saturating_sub(before.locked),
        }
    }
}
