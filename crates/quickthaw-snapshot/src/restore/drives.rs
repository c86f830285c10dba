//! The guest's drives, which only its Firecracker knows.
//!
//! A profile numbers them in the order in which Firecracker has opened them. So it also suits clones
//! that each have their own copy, under another name.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use quickthaw_prefetch::cache::Residency;
use quickthaw_prefetch::loader::{Source, Sources};
use quickthaw_prefetch::page_table::Entry;
use quickthaw_prefetch::{FileId, PageRange, PageSet};
use quickthaw_restore::written::GuestMemory;
use quickthaw_restore::{MAX_FOREIGN_DRIVES, STATE};
use quickthaw_sys::procfs::{self, Descriptor};
use quickthaw_sys::{OrLog, PrivateDir, path_of};
use quickthaw_vm::foreign::ForeignVmm;
use quickthaw_vm::layout::Region;
use rustix::fs::{Mode, OFlags};

/// A loader waits this long for Firecracker to open its drives.
const LOAD_TIMEOUT: Duration = Duration::from_secs(2);

pub const FIRST_DRIVE: usize = STATE.index() + 1;

/// Those of a Firecracker that has loaded its snapshot. Its `memory` file and the files in `data` are none.
pub fn list(pid: u32, memory: &File, data: &PrivateDir) -> io::Result<Vec<Descriptor>> {
    let ours = data
        .path()
        .and_then(std::fs::read_dir)
        .into_iter()
        .flatten()
        .flatten()
        .flat_map(|entry| entry.metadata());
    let ours: Vec<_> = ours.chain([memory.metadata()?]).map(|m| (m.dev(), m.ino())).collect();
    let is_drive = |descriptor: &Descriptor| {
        // Logs and metrics are opened without blocking, and what was inherited stays open on exec.
        let is_plain = |flags: i32| {
            flags & (libc::O_CLOEXEC | libc::O_NONBLOCK | libc::O_WRONLY) == libc::O_CLOEXEC
        };
        descriptor
            .link
            .metadata()
            .is_ok_and(|m| can_be_drive(&m) && !ours.contains(&(m.dev(), m.ino())))
            && descriptor.flags().is_some_and(is_plain)
    };
    let opened = procfs::descriptors(pid)?.into_iter().filter(is_drive);
    Ok(opened.chain(pmem_drives(pid)?).take(MAX_FOREIGN_DRIVES).collect())
}

/// Firecracker maps a virtio-pmem drive `MAP_SHARED`, and closes it. So its number is that of no descriptor.
fn pmem_drives(pid: u32) -> io::Result<Vec<Descriptor>> {
    let mappings = procfs::file_mappings(pid)?;
    let is_program =
        |path: &PathBuf| mappings.iter().any(|it| it.is_executable && it.path == *path);
    let shared = mappings.iter().filter(|it| !it.is_copy_on_write && !is_program(&it.path));
    let in_its_root = |mapping: &procfs::Mapping| {
        let link =
            Path::new(&format!("/proc/{pid}/root")).join(mapping.path.strip_prefix("/").ok()?);
        let is_it = link.metadata().is_ok_and(|it| it.is_file() && mapping.has_inode(it.ino()));
        is_it.then_some(Descriptor { number: -1, link })
    };
    Ok(shared.filter_map(in_its_root).collect())
}

fn can_be_drive(metadata: &std::fs::Metadata) -> bool {
    metadata.is_file() || metadata.file_type().is_block_device()
}

/// Anything else in its place is never opened for I/O.
pub fn open(path: &Path) -> io::Result<File> {
    let handle = File::from(rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?);
    match can_be_drive(&handle.metadata()?) {
        true => File::open(path_of(&handle)),
        false => Err(io::Error::other("it is neither a file nor a block device")),
    }
}

/// Tells which pages of a drive were used so far, without tracing, and also after the VMM has closed it.
pub type Usage = Box<dyn Fn() -> io::Result<PageSet>>;

/// What enters the page cache from now on, the kernel's readahead and other VMs' reads included.
pub fn cache_fills(drive: &Descriptor) -> io::Result<Usage> {
    let residency = Residency::of(&open(&drive.link)?)?;
    let before = residency.all()?;
    Ok(Box::new(move || Ok(residency.all()?.difference(&before))))
}

/// The page tables of a virtio-pmem drive, which Firecracker maps and never reads. `None` for others.
pub fn page_tables(pid: u32, drive: &Descriptor) -> Option<Usage> {
    let regions = regions_of(pid, drive.link.metadata().ok()?.ino(), false);
    let mapping = (!regions.is_empty()).then(|| GuestMemory::open(pid, regions))?;
    let mapping = mapping.or_log("open the page tables of a virtio-pmem drive")?;
    Some(Box::new(move || mapping.find(Entry::is_present)))
}

/// Where the process maps the file with this inode: `MAP_PRIVATE` and writable, or else otherwise.
pub fn regions_of(pid: u32, inode: u64, is_copy_on_write: bool) -> Vec<Region> {
    let mut mappings = procfs::file_mappings(pid).unwrap_or_default();
    mappings.retain(|mapping| mapping.has_inode(inode));
    // A program on another file system may have the same inode number.
    let is_program = mappings.iter().any(|mapping| mapping.is_executable);
    mappings.retain(|mapping| !is_program && mapping.is_copy_on_write == is_copy_on_write);
    let region = |procfs::Mapping { addresses, offset, .. }| Region {
        address: addresses.start,
        pages: PageRange::covering(offset, addresses.end - addresses.start),
    };
    mappings.into_iter().map(region).collect()
}

/// Opens the drives when a loader first needs one.
#[derive(Debug)]
pub struct LateDrives {
    origin: Origin,
    sources: OnceLock<Vec<Option<Arc<Source>>>>,
}

#[derive(Debug)]
enum Origin {
    Paths(Vec<PathBuf>),
    Vmm { pid: u32, memory: Arc<File>, data: Arc<PrivateDir> },
}

impl LateDrives {
    pub fn at(paths: Vec<PathBuf>) -> Self {
        Self { origin: Origin::Paths(paths), sources: OnceLock::new() }
    }

    pub fn of_vmm(pid: u32, memory: Arc<File>, data: Arc<PrivateDir>) -> Self {
        Self { origin: Origin::Vmm { pid, memory, data }, sources: OnceLock::new() }
    }

    fn paths(&self) -> io::Result<Vec<PathBuf>> {
        match &self.origin {
            Origin::Paths(paths) => Ok(paths.clone()),
            Origin::Vmm { pid, memory, data } => {
                let deadline = Instant::now() + LOAD_TIMEOUT;
                ForeignVmm::open(*pid)?.wait_for_vcpus(&|| Instant::now() > deadline);
                Ok(list(*pid, memory, data)?.into_iter().map(|drive| drive.link).collect())
            }
        }
    }
}

impl Sources for LateDrives {
    fn open(&self, file: FileId) -> Option<Arc<Source>> {
        let source = |path: PathBuf| {
            let mut file = open(&path).or_log("open a drive")?;
            // A block device tells its size in no other way.
            let size = file.seek(SeekFrom::End(0)).or_log("size a drive")?;
            Some(Arc::new(Source::unchecked(file, size)))
        };
        let open_all =
            || self.paths().or_log("find the drives").into_iter().flatten().map(source).collect();
        self.sources.get_or_init(open_all).get(file.index().checked_sub(FIRST_DRIVE)?)?.clone()
    }
}
