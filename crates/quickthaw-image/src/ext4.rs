//! Turns a directory into a read-only drive, and formats `/tmp`. Every guest kernel has ext4.

use std::io::{BufReader, Read};
use std::path::Path;

use quickthaw_protocol::{TMP_BLOCK_BYTES, TMP_MIB};

use crate::job::Job;
use crate::{Result, tool};

const BLOCK: u64 = TMP_BLOCK_BYTES as u64;
const TMP_FILES: u64 = 16_384;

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
    let mut job = format(image, blocks, inodes + inodes / 8)?;
    job.sandbox.allow_reading([tree]);
    job.command.args(["-L", label, "-d"]).args([tree, image]).arg(blocks.to_string());
    job.run()
}

/// The blocks of an empty `/tmp` that are not zero, each after its offset. `scratch` is a new file.
pub fn empty_tmp(scratch: &Path) -> Result<Vec<u8>> {
    let blocks = (u64::from(TMP_MIB) << 20) / BLOCK;
    let mut job = format(scratch, blocks, TMP_FILES)?;
    job.command.arg(scratch).arg(blocks.to_string());
    job.run()?;
    let mut image = BufReader::with_capacity(1 << 20, fs_err::File::open(scratch)?);
    let mut records = Vec::new();
    let mut block = [0; TMP_BLOCK_BYTES];
    for offset in (0..blocks).map(|number| number * BLOCK) {
        image.read_exact(&mut block)?;
        if block != [0; TMP_BLOCK_BYTES] {
            records.extend(offset.to_le_bytes().iter().chain(&block));
        }
    }
    Ok(records)
}

fn format(image: &Path, blocks: u64, inodes: u64) -> Result<Job<'static>> {
    // The file is made here, so that mke2fs needs no access to its directory.
    fs_err::File::create_new(image)?.set_len(blocks * BLOCK)?;
    let mut job = tool::MKE2FS.job("writing a disk image")?;
    job.sandbox.allow_reading(["/etc/mke2fs.conf"]);
    job.sandbox.allow_writing(image);
    job.command
        .args(["-q", "-t", "ext4", "-b", "4096", "-m", "0", "-N", &inodes.to_string()])
        .args(["-O", "^has_journal,^resize_inode,^metadata_csum"])
        .args(["-E", "root_owner=0:0,no_copy_xattrs"]);
    Ok(job)
}
