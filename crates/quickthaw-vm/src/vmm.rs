//! What every VMM can do, and what it is given.

use std::fmt::Debug;
use std::fs::File;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use crate::layout::{Layered, Layout};
use crate::platform::Platform;
use crate::process::Process;
use crate::uffd::{Pager, Paging};
use crate::{Result, network};

/// The virtual hardware. A restore needs the same as the boot had.
#[derive(Clone, Debug, Default)]
pub struct Machine {
    pub memory_mib: u32,
    pub vcpus: u32,
    /// All read-only, so that clones can share them.
    pub drives: Vec<Arc<File>>,
    /// A disk that the guest may write to. It follows the drives, and the guest's flushes reach
    /// the host's storage.
    pub volume: Option<Arc<File>>,
    pub network: Option<network::Network>,
    /// The guest has its network device, but nothing is at the other end.
    pub is_unplugged: bool,
    /// The time for which a snapshot has lain passes for its clones too. Under KVM that is up to the
    /// guest, so this matters only to an emulated one.
    pub catches_up: bool,
    /// This much passes on top of that.
    pub extra_age: Duration,
}

impl Machine {
    pub fn memory_bytes(&self) -> u64 {
        u64::from(self.memory_mib) << 20
    }
}

#[derive(Debug)]
pub struct Kernel<'a> {
    /// An uncompressed ELF image.
    pub image: &'a File,
    pub initramfs: &'a File,
    pub arguments: &'a str,
}

#[derive(Clone, Debug)]
pub struct SnapshotFiles {
    pub state: Arc<File>,
    /// Guest memory, region after region, with no header.
    pub memory: Arc<File>,
}

/// Where a restored guest's memory comes from.
#[derive(Debug, Default)]
pub enum Memory {
    /// The VMM's own private mapping of the memory file.
    #[default]
    Mapped,
    Layered(Layout),
    /// Like `Layered`, but `Mapped` will do where the host forbids that.
    PreferLayered(Layout),
    /// The working set is installed before the guest runs.
    Faulted(Paging),
}

pub trait Vmm: Debug + Send + Sync {
    fn platform(&self) -> &Platform;

    fn boot(&self, machine: &Machine, kernel: &Kernel<'_>) -> Result<Box<dyn Vm>>;

    /// Starts a process for one restore, and does not wait for it. It reads no guest memory yet.
    fn spawn(&self, machine: &Machine, snapshot: &SnapshotFiles) -> Result<Box<dyn IdleVmm>>;
}

/// A VMM process that has no guest yet. Dropping it ends the process.
pub trait IdleVmm: Debug + Send {
    fn process(&self) -> &Process;

    /// Blocks until the process has finished starting.
    fn wait_until_idle(&mut self) -> Result<()>;

    /// Loads the snapshot and lets the guest run.
    fn restore(self: Box<Self>, memory: Memory) -> Result<Restored>;
}

#[derive(Debug)]
pub struct Restored {
    pub vm: Box<dyn Vm>,
    /// It has no regions unless a layout was applied.
    pub layered: Layered,
    pub pager: Option<Pager>,
}

/// A running guest. Dropping it ends the process.
pub trait Vm: Debug + Send {
    fn process(&self) -> &Process;

    /// The stream to the guest agent. Call it once, and again after each [`Self::resume`].
    fn connect(&mut self, timeout: Duration) -> Result<UnixStream>;

    /// Stops the guest, and writes the VM's state and its memory, sparse, into two empty files.
    /// The volume then has every write of that same instant, and no later one.
    fn snapshot(&mut self, files: &SnapshotFiles) -> Result<()>;

    /// Lets the guest run on after [`Self::snapshot`], whether or not that has succeeded.
    fn resume(&mut self) -> Result<()>;
}
