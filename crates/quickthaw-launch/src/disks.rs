//! What is known about the disk that a program lives on. Each file system is measured once.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use quickthaw_prefetch::disk::Disk;
use quickthaw_prefetch::envelope::Format;
use quickthaw_prefetch::profile::Profile;

use crate::store::Store;

/// One arm cannot serve more random reads than this, however deep its queue is.
const SPINNING_READS_PER_SECOND: u64 = 1000;

/// The measurement of the disk behind `profile`, if one was made on this machine.
pub fn measured(store: &Store, profile: &Profile) -> Option<Disk> {
    Disk::load(&record_path(store, largest_file(profile)?)?).ok()
}

/// Takes about 0.1 s of direct reads, the first time.
pub fn measure_once(store: &Store, profile: &Profile) -> Option<Disk> {
    measured(store, profile).or_else(|| {
        // A small file would measure the disk's own cache.
        let is_large = |file: &&Path| file.metadata().is_ok_and(|status| status.len() >= 4 << 20);
        let file = largest_file(profile).filter(is_large)?;
        store.create().ok()?;
        let disk = Disk::measure(file).ok()?;
        disk.save(&record_path(store, file)?).ok();
        Some(disk)
    })
}

/// Virtual disks often claim to rotate, so the claim counts only if the disk is that slow.
pub fn spins(profile: &Profile, disk: &Disk) -> bool {
    let claims_to_rotate = || {
        let device = largest_file(profile)?.metadata().ok()?.dev();
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        // A partition has its queue one level up.
        let flag = |up| fs::read(format!("/sys/dev/block/{major}:{minor}/{up}queue/rotational"));
        flag("").or_else(|_| flag("../")).ok()
    };
    disk.reads_per_second < SPINNING_READS_PER_SECOND
        && claims_to_rotate().is_some_and(|flag| flag.starts_with(b"1"))
}

fn largest_file(profile: &Profile) -> Option<&Path> {
    Some(profile.files.iter().max_by_key(|record| record.identity.size)?.name())
}

fn record_path(store: &Store, file: &Path) -> Option<PathBuf> {
    let file_system = rustix::fs::statvfs(file).ok()?.f_fsid;
    Some(store.folder().join(format!("{file_system:016x}.disk")))
}
