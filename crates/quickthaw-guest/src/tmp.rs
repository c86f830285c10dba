//! `/tmp`, in a region of guest memory that the kernel takes for a disk.
//!
//! So it does not count against the function's memory, and yet a snapshot holds it and each clone has
//! its own. What no file has used stays a hole in the snapshot.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use quickthaw_protocol::TMP_BLOCK_BYTES;
use rustix::mount::{MountFlags, mount};

const DEVICE: &str = "/dev/pmem0";

/// `blocks` are those of an empty file system, each after its offset.
pub fn mount_region(blocks: &[u8]) -> io::Result<()> {
    let device = open_device()?;
    for record in blocks.chunks_exact(8 + TMP_BLOCK_BYTES) {
        if let Some((offset, block)) = record.split_first_chunk() {
            device.write_all_at(block, u64::from_le_bytes(*offset))?;
        }
    }
    device.sync_all()?;
    let flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOATIME;
    mount(DEVICE, "/tmp", "ext4", flags, c"")?;
    fs::remove_dir("/tmp/lost+found")?;
    fs::set_permissions("/tmp", Permissions::from_mode(0o1777))
}

/// The driver adds the device a moment after it is loaded. A user's own kernel may have no driver.
fn open_device() -> io::Result<File> {
    let tries = if Path::new("/sys/bus/nd/drivers/nd_pmem").exists() { 2500 } else { 0 };
    let open = || File::options().write(true).open(DEVICE);
    for _ in 0..tries {
        match open() {
            Ok(device) => return Ok(device),
            Err(_) => std::thread::sleep(Duration::from_millis(2)),
        }
    }
    open()
}
