//! Turns a folder into a read-only drive. Every guest kernel has ext4.

use std::path::Path;

use crate::{Result, tool};

const BLOCK: u64 = 4096;

pub fn write(tree: &Path, label: &str, image: &Path) -> Result<()> {
    let (mut inodes, mut blocks) = (64, 1024);
    for entry in walkdir::WalkDir::new(tree) {
        let metadata = entry.and_then(|entry| entry.metadata()).map_err(std::io::Error::from)?;
        inodes += 1;
        // The extra block covers an inode, a folder entry and an extent tree. Spare ones stay holes.
        blocks += metadata.len().div_ceil(BLOCK) + 1;
    }
    let mut command = tool::MKE2FS.command()?;
    command.args([
        "-q",
        "-t",
        "ext4",
        "-b",
        "4096",
        "-m",
        "0",
        "-L",
        label,
        "-N",
        &(inodes + inodes / 8).to_string(),
    ]);
    command.args([
        "-O",
        "^has_journal,^resize_inode,^metadata_csum",
        "-E",
        "root_owner=0:0,no_copy_xattrs",
    ]);
    command.arg("-d").arg(tree).arg(image).arg((blocks + blocks / 16).to_string());
    tool::run("writing a disk image", command.env("LC_ALL", "C"))
}
