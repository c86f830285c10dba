//! What is known about the disk that a program lives on. Each file system is measured once.

use std::path::{Path, PathBuf};

use quickthaw_prefetch::disk::{Disk, queue_setting};
use quickthaw_prefetch::profile::Profile;
use quickthaw_sys::OrLog;
use quickthaw_sys::envelope::Format;

use crate::store::Store;

/// One arm cannot serve more random reads than this, however deep its queue is.
const SPINNING_READS_PER_SECOND: u64 = 1000;

/// The measurement of the disk behind `profile`, if one was made on this machine.
pub fn measured(store: &Store, profile: &Profile) -> Option<Disk> {
    Disk::load(&record_path(store, largest_file(profile)?)?).ok()
}

/// Takes about 0.1 s of direct reads, the first time.
pub(crate) fn measure_once(store: &Store, profile: &Profile) -> Option<Disk> {
    measured(store, profile).or_else(|| {
        // A small file would measure the disk's own cache.
        let is_large = |file: &&Path| file.metadata().is_ok_and(|status| status.len() >= 4 << 20);
        let file = largest_file(profile).filter(is_large)?;
        store.create().or_log("make the store")?;
        let disk = Disk::measure(file).or_log("measure the disk")?;
        tracing::debug!(%disk, "measured the disk");
        disk.save(&record_path(store, file)?).or_log("save the disk's measurement");
        Some(disk)
    })
}

/// Virtual disks often claim to rotate, so the claim counts only if the disk is that slow.
pub fn spins(profile: &Profile, disk: &Disk) -> bool {
    disk.reads_per_second < SPINNING_READS_PER_SECOND
        && largest_file(profile).and_then(|file| queue_setting(file, "rotational")) == Some(1)
}

fn largest_file(profile: &Profile) -> Option<&Path> {
    Some(profile.files.iter().max_by_key(|record| record.identity.size)?.name())
}

fn record_path(store: &Store, file: &Path) -> Option<PathBuf> {
    let file_system = rustix::fs::statvfs(file).ok()?.f_fsid;
    Some(store.dir().join(format!("{file_system:016x}.disk")))
}
