//! Turns a directory into a read-only drive. Every guest kernel has ext4.

use std::path::Path;

use crate::{Result, tool};

const BLOCK: u64 = 4096;

pub fn write(tree: &Path, label: &str, image: &Path) -> Result<()> {
    let mut inodes = 64;
    let mut blocks = 1024;
    for entry in walkdir::WalkDir::new(tree) {
        let metadata = entry.and_then(|entry| entry.metadata()).map_err(std::io::Error::from)?;
        inodes += 1;
        // The extra block covers an inode, a directory entry and an extent tree. Spare ones stay holes.
        blocks += metadata.len().div_ceil(BLOCK) + 1;
    }
    let blocks = blocks + blocks / 16;
    // The file is made here, so that mke2fs needs no access to its directory.
    fs_err::File::create_new(image)?.set_len(blocks * BLOCK)?;
    let mut job = tool::MKE2FS.job("writing a disk image")?;
    job.sandbox.allow_reading([tree, Path::new("/etc/mke2fs.conf")]);
    job.sandbox.allow_writing(image);
    job.command
        .args(["-q", "-t", "ext4", "-b", "4096", "-m", "0", "-L", label])
        .args(["-N", &(inodes + inodes / 8).to_string()])
        .args(["-O", "^has_journal,^resize_inode,^metadata_csum"])
        .args(["-E", "root_owner=0:0,no_copy_xattrs", "-d"])
        .args([tree, image])
        .arg(blocks.to_string());
    job.run()
}
