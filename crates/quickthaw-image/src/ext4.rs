//! Turns a directory into a read-only drive, and formats `/tmp` and volumes. Every guest kernel has ext4.

use std::io::{BufReader, Read};
use std::path::Path;

use quickthaw_protocol::{TMP_BLOCK_BYTES, TMP_MIB, VOLUME_LABEL};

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

/// Writes the new file `image`, with the files of `tree` if there is one.
pub fn write_volume(image: &Path, bytes: u64, tree: Option<&Path>) -> Result<()> {
    let blocks = bytes / BLOCK;
    let mut job = mke2fs(image, blocks)?;
    // Named in full, since the host's defaults may have features that the guest's kernel lacks.
    let features = "none,64bit,dir_index,dir_nlink,ext_attr,extent,extra_isize,filetype,flex_bg,\
        has_journal,huge_file,large_file,metadata_csum,resize_inode,sparse_super";
    job.command.args(["-L", VOLUME_LABEL, "-I", "256", "-i", "16384", "-O", features]);
    if let Some(tree) = tree {
        job.sandbox.allow_reading([tree]);
        job.command.arg("-d").arg(tree);
    }
    job.command.arg(image).arg(blocks.to_string());
    job.run()
}

/// Without a journal, since the file system is read-only or ends with its guest.
fn format(image: &Path, blocks: u64, inodes: u64) -> Result<Job<'static>> {
    let mut job = mke2fs(image, blocks)?;
    job.command.args([
        "-N",
        &inodes.to_string(),
        "-O",
        "^has_journal,^resize_inode,^metadata_csum",
    ]);
    Ok(job)
}

fn mke2fs(image: &Path, blocks: u64) -> Result<Job<'static>> {
    // The file is made here, so that mke2fs needs no access to its directory.
    fs_err::File::create_new(image)?.set_len(blocks * BLOCK)?;
    let mut job = tool::MKE2FS.job("writing a disk image")?;
    job.sandbox.allow_reading(["/etc/mke2fs.conf"]);
    job.sandbox.allow_writing(image);
    job.command
        .args(["-q", "-t", "ext4", "-b", "4096", "-m", "0"])
        .args(["-E", "root_owner=0:0,no_copy_xattrs"]);
    Ok(job)
}
