//! FAST's metadata prefetch: ext4 keeps inodes and folders in the page cache of its block device.
//! Read through the device they all arrive at once, where lookups fetch one after the other.

use rustix::fs::{self, FileType};

use crate::files::{Opener, bytes_of, handle, start_reading};
use crate::plan::Device;

/// At most so many pages are read, whatever a plan says.
const MAX_PAGES: usize = 8192;

/// Does nothing unless the device still holds the recorded file system, and this user may read it.
pub fn start_reading_blocks(device: &Device<'_>, opener: &Opener) -> Option<()> {
    let (mount, mounted) = handle(device.mount)?;
    let (node, status) = handle(device.path)?;
    let is_the_same = FileType::from_raw_mode(status.st_mode).is_block_device()
        && status.st_rdev == mounted.st_dev
        && fs::fstatvfs(mount).ok()?.f_fsid == device.file_system;
    let file = is_the_same.then(|| opener.reopen(&node))??;
    let mut left = MAX_PAGES;
    for pages in &device.pages {
        left = left.checked_sub(pages.len())?;
        start_reading(&file, bytes_of(pages));
    }
    Some(())
}
