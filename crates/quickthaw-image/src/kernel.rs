//! The guest kernel: Debian's cloud kernel, or the user's, as the ELF file that both VMMs boot.

use std::collections::HashMap;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use quickthaw_prefetch::seals::Seals;
use quickthaw_sys::Observer;

use crate::{Error, KERNEL, Result, cache, debian, tool};

pub const MODULES: &str = "modules";

/// What the agent needs, unless it is built in. Their dependencies are found from the modules.
const DRIVERS: [&str; 5] =
    ["virtio_mmio", "virtio_blk", "virtio_console", "vmw_vsock_virtio_transport", "virtio_net"];

pub fn cached(cache: &Path, observer: &dyn Observer) -> Result<Seals> {
    cache::entry(cache, &format!("kernel-{}-1", debian::SUITE), |seals| {
        observer.step("Fetching Debian's kernel, which is done once");
        let tree = seals.path("tree");
        debian::extract(&["linux-image-cloud-amd64"], &tree)?;
        let modules = fs_err::read_dir(tree.join("usr/lib/modules"))?.next().transpose()?;
        let modules =
            modules.ok_or_else(|| io::Error::other("Debian's kernel package holds no modules"))?;
        let release = modules.file_name().to_string_lossy().into_owned();
        unpack(&tree.join(format!("boot/vmlinuz-{release}")), &seals.path(KERNEL))?;
        seals.add(KERNEL)?;

        fs_err::create_dir_all(seals.path(MODULES).join(&release))?;
        let (mut available, mut ordered) = (index(&modules.path()), Vec::new());
        DRIVERS.iter().try_for_each(|driver| resolve(driver, &mut available, &mut ordered))?;
        for (number, (name, contents)) in ordered.into_iter().enumerate() {
            let name = format!("{MODULES}/{release}/{number:02}-{name}.ko");
            fs_err::write(seals.path(&name), contents)?;
            seals.add(&name)?;
        }
        Ok(fs_err::remove_dir_all(tree)?)
    })
}

fn index(modules: &Path) -> HashMap<String, PathBuf> {
    let named = |entry: walkdir::DirEntry| {
        let name = entry.file_name().to_str()?.strip_suffix(".ko.xz")?.replace('-', "_");
        Some((name, entry.into_path()))
    };
    walkdir::WalkDir::new(modules).into_iter().flatten().filter_map(named).collect()
}

/// Appends the module `name`, unpacked, after those that it depends on.
fn resolve(
    name: &str,
    available: &mut HashMap<String, PathBuf>,
    ordered: &mut Vec<(String, Vec<u8>)>,
) -> Result<()> {
    let Some(path) = available.remove(&name.replace('-', "_")) else { return Ok(()) };
    tool::run("unpacking a kernel module", tool::XZ.command()?.arg("--decompress").arg(&path))?;
    let contents = fs_err::read(path.with_extension(""))?;
    let depends =
        contents.split(|&byte| byte == 0).find_map(|field| field.strip_prefix(b"depends="));
    for dependency in String::from_utf8_lossy(depends.unwrap_or_default()).split(',') {
        resolve(dependency, available, ordered)?;
    }
    ordered.push((name.to_owned(), contents));
    Ok(())
}

/// Copies an ELF kernel, or takes the one out of a bzImage.
pub fn unpack(source: &Path, target: &Path) -> Result<()> {
    let invalid = |cause: &dyn std::fmt::Display| {
        Error::Invalid(format!("cannot use the kernel {}: {cause}", source.display()))
    };
    let mut file = quickthaw_sys::open_regular(source).map_err(|error| invalid(&error))?;
    let mut output = fs_err::File::create_new(target)?.into_file();
    let mut header = [0; 0x250];
    let is_whole = file.read_exact_at(&mut header, 0).is_ok();
    if is_whole && header.starts_with(b"\x7fELF") {
        return Ok(io::copy(&mut file, &mut output).map(drop)?);
    }
    if !is_whole || &header[0x202..0x206] != b"HdrS" {
        return Err(invalid(&"it is neither an ELF vmlinux nor a bzImage"));
    }
    // The fields are those of the x86 boot protocol.
    let word = |at: usize| u64::from(u32::from_le_bytes(std::array::from_fn(|i| header[at + i])));
    let (start, length) = ((u64::from(header[0x1f1]) + 1) * 512 + word(0x248), word(0x24c));
    let mut magic = [0; 2];
    file.read_exact_at(&mut magic, start).map_err(|_| invalid(&"it is truncated"))?;
    // The build appends the unpacked size to every format that does not end with it already.
    let (decompressor, length) = match magic {
        [0x1f, 0x8b] => (tool::GZIP, length),
        [0x28, 0xb5] => (tool::ZSTD, length.saturating_sub(4)),
        [0xfd, 0x37] => (tool::XZ, length.saturating_sub(4)),
        [0x02, 0x21] => (tool::LZ4, length.saturating_sub(4)),
        _ => {
            return Err(invalid(
                &"it is compressed with something else than gzip, lz4, xz or zstd",
            ));
        }
    };
    let mut payload = tempfile::tempfile_in(target.parent().unwrap_or(target))?;
    file.seek(SeekFrom::Start(start))?;
    io::copy(&mut file.take(length), &mut payload)?;
    payload.rewind()?;
    tool::run_into(
        "unpacking the kernel",
        decompressor.command()?.arg("-dc").stdin(payload),
        Some(output),
    )
}
