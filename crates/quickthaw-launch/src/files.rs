//! Opening recorded paths, which may since have become anything.

use std::ffi::{CStr, OsStr};
use std::fs::File;
use std::io::IoSliceMut;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use quickthaw_prefetch::PAGE_SIZE;
use quickthaw_sys::path_of;
use rustix::fs::{self, Advice, FileType, Mode, OFlags, ResolveFlags};
use rustix::io::{Errno, ReadWriteFlags};

/// File systems with no disk behind them, where a read may have side effects.
const VIRTUAL: [i64; 10] = [
    libc::PROC_SUPER_MAGIC,
    libc::SYSFS_MAGIC,
    libc::TMPFS_MAGIC,
    libc::DEBUGFS_MAGIC,
    libc::TRACEFS_MAGIC,
    libc::SECURITYFS_MAGIC,
    libc::CGROUP_SUPER_MAGIC,
    libc::CGROUP2_SUPER_MAGIC,
    libc::HUGETLBFS_MAGIC,
    libc::BPF_FS_MAGIC,
];

/// Whether looking `path` up can need a disk, and means the same in every process.
pub fn is_worth_recording(path: &Path) -> bool {
    path.is_absolute() && !["/proc", "/sys", "/dev"].iter().any(|tree| path.starts_with(tree))
}

/// Opens a regular file that is on a disk, and gives its size. Nothing else is opened for I/O.
pub fn open_stored(path: &Path) -> Option<(File, u64)> {
    let handle = fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
    let status = fs::fstat(&handle).ok()?;
    let has_device = fs::major(status.st_dev) != 0;
    if FileType::from_raw_mode(status.st_mode) != FileType::RegularFile
        || !has_device && VIRTUAL.contains(&fs::fstatfs(&handle).ok()?.f_type)
    {
        return None;
    }
    // Without NONBLOCK, opening would wait for another process's lease.
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = fs::open(path_of(&handle), flags, Mode::empty()).ok()?;
    Some((file.into(), status.st_size.unsigned_abs()))
}

/// Whether resolving `path` would need the disk. Asking does not.
pub fn lookup_is_cold(path: &Path) -> bool {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    fs::openat2(fs::CWD, path, flags, Mode::empty(), ResolveFlags::CACHED).err()
        == Some(Errno::AGAIN)
}

/// Whether a page is cached; `None` if the file system does not tell.
///
/// Unlike `mincore`, this works on other users' files. It starts reading a page that is missing.
pub fn is_cached(file: &File, page: u64) -> Option<bool> {
    fs::fadvise(file, 0, None, Advice::Random).ok()?;
    let mut byte = [0];
    let buffers = &mut [IoSliceMut::new(&mut byte)];
    match rustix::io::preadv2(file, buffers, page * PAGE_SIZE, ReadWriteFlags::NOWAIT) {
        Ok(_) => Some(true),
        Err(Errno::AGAIN) => Some(false),
        Err(_) => None,
    }
}

/// The loader or `#!` interpreter that the kernel opens, with no system call, to run `executable`.
pub fn interpreter_of(executable: &Path) -> Option<PathBuf> {
    const PT_INTERP: u64 = 3;
    let (file, _) = open_stored(executable)?;
    let read = |offset: u64| {
        let mut bytes = [0; 256];
        file.read_at(&mut bytes, offset).ok().map(|_| bytes)
    };
    let number = |bytes: &[u8]| bytes.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte));
    let head = read(0)?;
    if let Some(line) = head.strip_prefix(b"#!") {
        let name = line.split(|byte| b" \t\n\0".contains(byte)).find(|word| !word.is_empty())?;
        return Some(OsStr::from_bytes(name).into());
    }
    head.strip_prefix(b"\x7fELF\x02\x01")?;
    let (table, stride, count) = (number(&head[32..40]), number(&head[54..56]), head[56]);
    let mut segments = (0..count.into()).map_while(|n: u64| read(table.checked_add(n * stride)?));
    let name = read(number(&segments.find(|segment| number(&segment[..4]) == PT_INTERP)?[8..16]))?;
    Some(OsStr::from_bytes(CStr::from_bytes_until_nul(&name).ok()?.to_bytes()).into())
}
