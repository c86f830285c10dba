//! The guest kernel: Debian's cloud kernel, or the user's, as the ELF file that both VMMs boot.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use quickthaw_prefetch::seals::Seals;
use quickthaw_protocol::TMP_BLOCKS;
use quickthaw_sys::Observer;

use crate::tool::{self, Tool};
use crate::{Error, KERNEL, KernelError, Result, cache, debian, ext4};

pub const MODULES: &str = "modules";

/// What the agent needs, unless it is built in. Their dependencies are found from the modules.
const DRIVERS: [&str; 9] = [
    "virtio_mmio",
    "virtio_blk",
    "virtio_console",
    "vmw_vsock_virtio_transport",
    "virtio_net",
    "nd_pmem",
    "nfit",
    "overlay",
    "msr",
];

pub fn cached(cache: &Path, observer: &dyn Observer) -> Result<Seals> {
    cache::entry(cache, &format!("kernel-{}-4", debian::SUITE), |seals| {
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
        let mut available = index(&modules.path())?;
        let mut ordered = Vec::new();
        DRIVERS.iter().try_for_each(|driver| resolve(driver, &mut available, &mut ordered))?;
        for (number, (name, contents)) in ordered.into_iter().enumerate() {
            let name = format!("{MODULES}/{release}/{number:02}-{name}.ko");
            fs_err::write(seals.path(&name), contents)?;
            seals.add(&name)?;
        }
        fs_err::write(seals.path(TMP_BLOCKS), ext4::empty_tmp(&tree.join("tmp.img"))?)?;
        seals.add(TMP_BLOCKS)?;
        Ok(fs_err::remove_dir_all(tree)?)
    })
}

/// The file of each module. One that is missed here would be taken for built in, and that be cached.
fn index(modules: &Path) -> io::Result<HashMap<String, PathBuf>> {
    let mut files = HashMap::new();
    for entry in walkdir::WalkDir::new(modules) {
        let entry = entry?;
        if let Some(name) = entry.file_name().to_string_lossy().strip_suffix(".ko.xz") {
            files.insert(name.replace('-', "_"), entry.path().to_owned());
        }
    }
    Ok(files)
}

/// Appends the module `name`, unpacked, after those that it depends on.
fn resolve(
    name: &str,
    available: &mut HashMap<String, PathBuf>,
    ordered: &mut Vec<(String, Vec<u8>)>,
) -> Result<()> {
    let Some(path) = available.remove(&name.replace('-', "_")) else { return Ok(()) };
    let unpacked = path.with_extension("");
    decompress(tool::XZ, fs_err::File::open(path)?.into_file(), &unpacked)?;
    let contents = fs_err::read(unpacked)?;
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
    let unusable = |cause| Error::Kernel { path: source.to_owned(), source: cause };
    let mut file = quickthaw_sys::open_regular(source).map_err(|error| unusable(error.into()))?;
    let Some(payload) = find_payload(&file).map_err(unusable)? else {
        io::copy(&mut file, &mut fs_err::File::create_new(target)?.into_file())?;
        return Ok(());
    };
    let mut compressed = tempfile::tempfile_in(target.parent().unwrap_or(target))?;
    file.seek(SeekFrom::Start(payload.start))?;
    io::copy(&mut file.take(payload.length), &mut compressed)?;
    compressed.rewind()?;
    decompress(payload.decompressor, compressed, target)
}

/// The compressed kernel within a bzImage.
pub struct Payload {
    start: u64,
    length: u64,
    decompressor: Tool,
}

/// `None` if `file` is an ELF kernel already.
pub fn find_payload(file: &File) -> std::result::Result<Option<Payload>, KernelError> {
    let read = |buffer: &mut [u8], at, if_short| {
        file.read_exact_at(buffer, at).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => if_short,
            _ => KernelError::Unreadable(error),
        })
    };
    let mut header = [0; 0x250];
    read(&mut header, 0, KernelError::Format)?;
    if header.starts_with(b"\x7fELF") {
        return Ok(None);
    }
    if &header[0x202..0x206] != b"HdrS" {
        return Err(KernelError::Format);
    }
    // The fields are those of the x86 boot protocol.
    let word = |at: usize| u64::from(u32::from_le_bytes(std::array::from_fn(|i| header[at + i])));
    let start = (u64::from(header[0x1f1]) + 1) * 512 + word(0x248);
    let mut magic = [0; 2];
    read(&mut magic, start, KernelError::Truncated)?;
    // The build appends the unpacked size to every format that does not end with it already.
    let (decompressor, appended) = match magic {
        [0x1f, 0x8b] => (tool::GZIP, 0),
        [0x28, 0xb5] => (tool::ZSTD, 4),
        [0xfd, 0x37] => (tool::XZ, 4),
        [0x02, 0x21] => (tool::LZ4, 4),
        _ => return Err(KernelError::Compression),
    };
    Ok(Some(Payload { start, length: word(0x24c).saturating_sub(appended), decompressor }))
}

/// The program gets two descriptors, and can open no file.
fn decompress(decompressor: Tool, input: File, target: &Path) -> Result<()> {
    let mut job = decompressor.job("unpacking the kernel")?;
    job.command.arg("-dc").stdin(input);
    job.output = Some(fs_err::File::create_new(target)?.into_file());
    job.run()
}
