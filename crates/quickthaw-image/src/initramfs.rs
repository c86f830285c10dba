//! The archive that a guest starts from: the agent, the drivers for its devices, and an empty `/tmp`.

use std::io::{self, BufWriter, Write};
use std::path::Path;

use cpio::NewcBuilder;
use quickthaw_prefetch::seals::Seals;
use quickthaw_protocol::TMP_BLOCKS;
use quickthaw_sys::Observer;

use crate::kernel::{self, MODULES};
use crate::{INITRAMFS, KERNEL, Result, acpi};

static AGENT: &[u8] = include_bytes!(env!("QUICKTHAW_GUEST_AGENT"));

/// Adds it to `seals`, and Debian's kernel unless there is a `custom` one.
pub fn add_with_kernel(
    custom: Option<&Path>,
    cache: &Path,
    seals: &mut Seals,
    observer: &dyn Observer,
) -> Result<()> {
    if let Some(custom) = custom {
        kernel::unpack(custom, &seals.path(KERNEL))?;
        seals.add(KERNEL)?;
    }
    let debian_kernel = kernel::cached(cache, observer)?;
    if custom.is_none() {
        seals.link(&debian_kernel, KERNEL)?;
    }
    write(&debian_kernel, &seals.path(INITRAMFS))?;
    Ok(seals.add(INITRAMFS)?)
}

fn write(kernel: &Seals, path: &Path) -> Result<()> {
    let mut archive = BufWriter::new(fs_err::File::create_new(path)?);
    let mut inode = 0;
    let mut add = |name: &str, mode: u32, contents: &[u8]| {
        inode += 1;
        let size = contents.len().try_into().map_err(io::Error::other)?;
        let mut entry = NewcBuilder::new(name).ino(inode).mode(mode).write(&mut archive, size);
        entry.write_all(contents)?;
        entry.finish().map(drop)
    };
    for (name, table) in acpi::tables() {
        add(&format!("{}/{name}", acpi::DIRECTORY), 0o100_644, &table)?;
    }
    add("init", 0o100_755, AGENT)?;
    add(TMP_BLOCKS, 0o100_644, &fs_err::read(kernel.path(TMP_BLOCKS))?)?;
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
