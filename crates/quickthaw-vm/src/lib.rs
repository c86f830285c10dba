//! One interface to unmodified VMMs, and the two ways to take charge of their guest memory:
//! layered mappings ([`layout`], [`inject`]) and userfaultfd ([`uffd`]).
//!
//! This crate is internal to Quickthaw and has no stable API.

mod backing;
pub mod choice;
mod cpu;
pub mod firecracker;
pub mod inject;
pub mod layout;
pub mod network;
pub mod platform;
pub mod prefault;
pub mod process;
mod qemu;
pub mod socket;
pub mod uffd;

use std::fmt::Debug;
use std::fs::File;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::layout::{Layout, Region};
use crate::platform::Platform;
use crate::process::Process;
use crate::uffd::{Pager, Paging};

/// How long a VMM may take to answer a command.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(120);

/// The same for writing a snapshot, which copies all of memory.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(1200);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// This host cannot run that VMM.
    #[error("{reason}")]
    Unavailable { reason: String, fix: String },
    #[error("{vmm} failed: {cause}{}", quickthaw_sys::quote(.output))]
    Vmm { vmm: &'static str, cause: String, output: String },
    #[error("this host does not allow changing the VMM's mappings with ptrace: {0}")]
    PtraceForbidden(io::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl quickthaw_sys::Hinted for Error {
    fn hint(&self) -> Option<quickthaw_sys::Hint> {
        match self {
            Self::Unavailable { fix, .. } => Some(quickthaw_sys::Hint::new(fix.clone())),
            _ => None,
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;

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

    /// Finds the VMM on this host. It may keep files for running VMs in `scratch`.
    ///
    /// If the binary is still the one of `known`, it is not run to ask for its version.
    pub fn locate(self, scratch: &Path, known: Option<&Platform>) -> Result<Arc<dyn Vmm>> {
        Ok(match self {
            Self::Firecracker => Arc::new(firecracker::Firecracker::locate(scratch, known)?),
            Self::QemuKvm | Self::QemuTcg => Arc::new(qemu::Qemu::locate(self, known)?),
        })
    }
}

/// The virtual hardware. A restore needs the same as the boot had.
#[derive(Clone, Debug)]
pub struct Machine {
    pub memory_mib: u32,
    pub vcpus: u32,
    /// All read-only, so that clones can share them.
    pub drives: Vec<Arc<File>>,
    pub network: Option<network::Network>,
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
#[derive(Debug)]
pub enum Memory<'a> {
    /// The VMM's own private mapping of the memory file.
    Mapped,
    Layered(&'a Layout),
    /// Like `Layered`, but `Mapped` will do where the host forbids that.
    PreferLayered(&'a Layout),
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
    fn restore(self: Box<Self>, memory: Memory<'_>) -> Result<Restored>;
}

#[derive(Debug)]
pub struct Restored {
    pub vm: Box<dyn Vm>,
    /// Where guest memory lies in the process. Empty unless a layout was applied.
    pub regions: Vec<Region>,
    /// The time spent attached to the process, and the part of it that made the mappings.
    pub layering: inject::Cost,
    pub pager: Option<Pager>,
}

/// A running guest. Dropping it ends the process.
pub trait Vm: Debug + Send {
    fn process(&self) -> &Process;

    /// The stream to the guest agent. Call it once, and again after each [`Self::resume`].
    fn connect(&mut self, timeout: Duration) -> Result<UnixStream>;

    /// Writes the VM's state and its memory, sparse, into two empty files. The guest stays stopped.
    fn snapshot(&mut self, files: &SnapshotFiles) -> Result<()>;

    /// Lets the guest run on after [`Self::snapshot`], whether or not that has succeeded.
    fn resume(&mut self) -> Result<()>;
}

impl Memory<'_> {
    /// Attaches to `process` if there is a layout to apply.
    fn attach(&self, process: &Process) -> Result<Option<(inject::Tracee, &Layout)>> {
        let (Self::Layered(layout) | Self::PreferLayered(layout)) = self else { return Ok(None) };
        match inject::Tracee::attach(process.id()) {
            Ok(tracee) => Ok(Some((tracee, layout))),
            Err(_) if matches!(self, Self::PreferLayered(_)) => Ok(None),
            Err(error) => Err(Error::PtraceForbidden(error)),
        }
    }
}
