//! What this host's checkouts and running VMs need, so that no collection removes it.
//!
//! A lease ends by itself, with its checkout's file or with its process. That of a VM also tells a
//! later save what the VM was restored from, and where its memory lies.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use quickthaw_pages::cache::write_whole;
use quickthaw_pages::index::IndexId;
use quickthaw_prefetch::PageRange;
use quickthaw_sys::envelope::Format;
use quickthaw_sys::{OrLog, open_regular};
use quickthaw_vm::layout::Region;
use serde::{Deserialize, Serialize};

use super::manifest::Drive;
use super::store::Store;

/// A snapshot, and what it was called.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Parent {
    pub overlay: IndexId,
    pub name: String,
    pub generation: u64,
}

/// A checkout's `memory` file. It is far too short for a Firecracker that loads it without us.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stub {
    pub home: PathBuf,
    pub store_url: Option<String>,
    pub snapshot: Parent,
    /// The drives beside it are not synced, so they are void after a restart.
    pub boot: String,
    /// The modification time of each drive that has a file beside it, in nanoseconds.
    pub drive_times: Vec<Option<i128>>,
}

impl Format for Stub {
    const NAME: &'static str = "checkout";
    const MAGIC: [u8; 8] = *b"QTCHKOUT";
    const VERSION: u32 = 1;

    fn validate(&self) -> Result<(), String> {
        super::name::is_valid(&self.snapshot.name).then_some(()).ok_or("it holds no name".into())
    }
}

impl Stub {
    /// `None` for any other file. One that has a guest's size is not even read.
    pub fn at(path: &Path) -> Option<Result<Self, quickthaw_sys::envelope::Error>> {
        let file = open_regular(path).ok()?;
        file.metadata().ok().filter(|metadata| (8..16 << 10).contains(&metadata.len()))?;
        Some(Self::decode(file))
            .filter(|read| !matches!(read, Err(quickthaw_sys::envelope::Error::Magic(_))))
    }
}

/// The file that a VM got in place of the one that its state names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Given {
    pub drive: Drive,
    /// Whether it is the base's, which all sandboxes share and none changes.
    pub is_of_base: bool,
    device: u64,
    inode: u64,
}

impl Given {
    pub fn new(drive: Drive, file: &File, is_of_base: bool) -> io::Result<Self> {
        file.metadata().map(|it| Self { drive, is_of_base, device: it.dev(), inode: it.ino() })
    }

    pub fn is(&self, file: &Metadata) -> bool {
        (self.device, self.inode) == (file.dev(), file.ino())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Holder {
    /// The path of its [`Stub`].
    Checkout(PathBuf),
    Vm {
        pid: u32,
        restored_from: Option<IndexId>,
        /// The address and the pages of each region. Empty unless we have mapped its memory.
        regions: Vec<(u64, PageRange)>,
        drives: Vec<Given>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lease {
    /// For a VM, its last save, or else what it was restored from.
    pub snapshot: Parent,
    pub holder: Holder,
}

impl Format for Lease {
    const NAME: &'static str = "lease";
    const MAGIC: [u8; 8] = *b"QTLEASE\0";
    const VERSION: u32 = 1;
}

pub fn boot_id() -> io::Result<String> {
    Ok(std::fs::read_to_string("/proc/sys/kernel/random/boot_id")?.trim().into())
}

/// Names a process for all time, on any host.
pub fn process_key(pid: u32) -> io::Result<String> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let started = stat.rsplit(')').next().and_then(|rest| rest.split_whitespace().nth(19));
    Ok(format!("vm-{}-{pid}-{}", boot_id()?, started.ok_or(io::ErrorKind::InvalidData)?))
}

impl Lease {
    pub fn of_restored(snapshot: Parent, pid: u32, regions: &[Region], drives: Vec<Given>) -> Self {
        let regions = regions.iter().map(|region| (region.address, region.pages)).collect();
        Self {
            holder: Holder::Vm { pid, restored_from: Some(snapshot.overlay), regions, drives },
            snapshot,
        }
    }

    pub fn of_vm(store: &Store, pid: u32) -> Option<Self> {
        let path = store.root.join("leases").join(process_key(pid).ok()?);
        Self::load(&path).or_log("find what a VM was restored from")
    }

    fn key(&self) -> io::Result<String> {
        match &self.holder {
            Holder::Vm { pid, .. } => process_key(*pid),
            Holder::Checkout(path) => {
                let hash = blake3::hash(path.as_os_str().as_encoded_bytes()).to_hex();
                Ok(format!("checkout-{hash:.32}"))
            }
        }
    }

    pub fn take(&self, store: &Store) -> io::Result<()> {
        write_whole(&store.root.join("leases").join(self.key()?), &self.encode()?)
    }

    /// In doubt, it has not.
    fn has_ended(&self, key: &str) -> bool {
        let is_gone = |error: io::Error| error.kind() == io::ErrorKind::NotFound;
        match &self.holder {
            Holder::Vm { .. } => self.key().map_or_else(is_gone, |now| now != key),
            Holder::Checkout(path) => {
                path.metadata().map_or_else(is_gone, |it| it.len() >= 1 << 20)
            }
        }
    }
}

/// The overlays that are leased. It removes the leases that have ended.
pub fn leased(store: &Store) -> io::Result<Vec<IndexId>> {
    let mut leased = Vec::new();
    for entry in store.root.join("leases").read_dir()? {
        let (path, key) = entry.map(|entry| (entry.path(), entry.file_name()))?;
        let is_old = || {
            path.metadata()
                .and_then(|it| it.modified())
                .is_ok_and(|at| at.elapsed().is_ok_and(|age| age.as_secs() > 3600))
        };
        match Lease::load(&path) {
            Err(error) if error.is_not_found() => {}
            Err(quickthaw_sys::envelope::Error::Io(error)) => return Err(error),
            // It is still being written, or else a crash has cut it short.
            _ if key.as_encoded_bytes().starts_with(b".") && !is_old() => {}
            Ok(lease) if !lease.has_ended(&key.to_string_lossy()) => {
                leased.push(lease.snapshot.overlay)
            }
            _ => _ = std::fs::remove_file(&path).or_log("remove a lease"),
        }
    }
    Ok(leased)
}
