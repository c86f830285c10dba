//! The archive that a guest starts from: the agent, and the drivers for its devices.

use std::io::{self, BufWriter, Write};
use std::path::Path;

use cpio::NewcBuilder;
use quickthaw_prefetch::seals::Seals;

use crate::Result;
use crate::kernel::MODULES;

static AGENT: &[u8] = include_bytes!(env!("QUICKTHAW_GUEST_AGENT"));

pub fn write(kernel: &Seals, path: &Path) -> Result<()> {
    let mut archive = BufWriter::new(fs_err::File::create_new(path)?);
    let mut inode = 0;
    let mut add = |name: &str, mode: u32, contents: &[u8]| {
        inode += 1;
        let size = contents.len().try_into().map_err(io::Error::other)?;
        let mut entry = NewcBuilder::new(name).ino(inode).mode(mode).write(&mut archive, size);
        entry.write_all(contents)?;
        entry.finish().map(drop)
    };
    add("init", 0o100_755, AGENT)?;
    for entry in walkdir::WalkDir::new(kernel.path(MODULES)).sort_by_file_name() {
        let entry = entry.map_err(io::Error::from)?;
        let name =
            entry.path().strip_prefix(kernel.path("")).map_err(io::Error::other)?.to_string_lossy();
        match entry.file_type().is_dir() {
            true => add(&name, 0o040_755, &[])?,
            false => add(&name, 0o100_644, &fs_err::read(entry.path())?)?,
        }
    }
    cpio::newc::trailer(&mut archive)?;
    Ok(archive.flush()?)
}
