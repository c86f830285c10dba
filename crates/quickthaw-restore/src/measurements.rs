//! What a disk and KVM cost on this host. Each is measured once, and all snapshots share the result.
//!
//! A measurement competes with running guests, and no two give the same figures. Measuring for each
//! snapshot would slow those guests, and would give equal snapshots different plans.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use quickthaw_prefetch::disk::Disk;
use quickthaw_sys::envelope::Format;
use quickthaw_sys::{OrLog, create_private_dir, locate_home, path_of};
use quickthaw_vm::costs::Costs;

/// Only so many files are kept, since each new container or kernel adds some.
const MAX_FILES: usize = 128;

/// The folder of measurements. The default is none: each snapshot is then measured for itself.
#[derive(Clone, Debug, Default)]
pub struct Measurements {
    folder: Option<PathBuf>,
}

impl Measurements {
    pub fn in_home(home: &Path) -> Self {
        Self { folder: Some(home.join("measurements")) }
    }

    /// Those in the home that the environment names.
    pub fn locate() -> Self {
        let home = locate_home().or_log("find the stored measurements");
        home.map_or_else(Self::default, |home| Self::in_home(&home))
    }

    /// The disk that holds `memory`. The first call takes about 0.2 s.
    pub(crate) fn disk(&self, memory: &File) -> io::Result<Disk> {
        self.once(memory, "disk", || Disk::measure(&path_of(memory)))
    }

    /// What KVM charges for the pages of `memory`. The first call takes about 0.2 s.
    ///
    /// The probe needs a nameless file on the same file system, in `derived` or beside `memory`.
    pub(crate) fn costs(&self, memory: &File, derived: &Path) -> io::Result<Costs> {
        self.once(memory, "costs", || {
            let wanted = device_id(memory)?;
            let path = path_of(memory).read_link()?;
            let is_on_the_device = |folder: &&Path| {
                File::open(folder).and_then(|it| device_id(&it)).is_ok_and(|id| id == wanted)
            };
            let measured = [derived, path.parent().unwrap_or(derived)]
                .into_iter()
                .filter(is_on_the_device)
                .find_map(|folder| Costs::measure(folder).or_log("measure beside the snapshot"));
            match measured {
                Some(costs) => Ok(costs),
                None => Ok(Costs { has_huge_folios: false, ..Costs::measure(derived)? }),
            }
        })
    }

    fn once<T: Format + std::fmt::Debug>(
        &self,
        memory: &File,
        extension: &str,
        measure: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let Some(folder) = &self.folder else { return measure() };
        let path = folder.join(format!("{:016x}.{extension}", device_id(memory)?));
        // Two measurements at once would spoil each other.
        let _lock = lock(folder).or_log("lock the measurements");
        if let Some(stored) = T::load(&path).or_log("use a stored measurement") {
            return Ok(stored);
        }
        let measured = measure()?;
        tracing::debug!(?measured, "measured this host");
        measured.save(&path).or_log("store a measurement");
        remove_oldest(folder).or_log("remove old measurements");
        Ok(measured)
    }
}

/// Names the file system of `file` on this host. It differs on another machine, CPU or kernel.
pub(crate) fn device_id(file: &File) -> io::Result<u64> {
    let file_system = rustix::fs::fstatvfs(file)?.f_fsid;
    let device = file.metadata()?.dev();
    // A file system without a block device gets another number each time that it is mounted.
    let is_stable = rustix::fs::major(device) != 0 || file_system == 0;
    let mut hasher = blake3::Hasher::new();
    hasher.update(quickthaw_vm::host::identity());
    hasher.update(&file_system.to_le_bytes());
    hasher.update(&if is_stable { device } else { 0 }.to_le_bytes());
    let mut id = [0; 8];
    hasher.finalize_xof().fill(&mut id);
    Ok(u64::from_le_bytes(id))
}

/// Whether something that was `stored` with a [`device_id`] was made where `file` is now. The first
/// releases stored the device's number, which says nothing about the host.
pub(crate) fn is_same_device(stored: u64, file: &File) -> io::Result<bool> {
    Ok(stored == device_id(file)? || stored == file.metadata()?.dev())
}

fn lock(folder: &Path) -> io::Result<File> {
    create_private_dir(folder)?;
    let lock = File::open(folder)?;
    lock.lock()?;
    Ok(lock)
}

fn remove_oldest(folder: &Path) -> io::Result<()> {
    let mut files = Vec::new();
    for entry in folder.read_dir()? {
        let entry = entry?;
        files.push((entry.metadata()?.modified()?, entry.path()));
    }
    files.sort_unstable();
    files.iter().rev().skip(MAX_FILES).try_for_each(|(_, path)| fs::remove_file(path))
}
