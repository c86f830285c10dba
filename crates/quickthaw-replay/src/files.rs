//! Opening and reading recorded paths, which may since have become anything.

use alloc::vec::Vec;
use core::mem::MaybeUninit;
use core::num::NonZeroU64;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::fd::{AsFd, OwnedFd};
use rustix::fs::{self, Advice, AtFlags, CWD, FileType, Mode, OFlags, RawDir, ResolveFlags, Stat};
use rustix::io::{self, Errno, IoSliceMut, ReadWriteFlags};
use rustix::path::DecInt;
use rustix::time::{ClockId, clock_gettime};

use crate::{PAGE_BYTES, folios};

/// File systems with no disk behind them, where a read may have side effects: proc, sysfs, tmpfs,
/// debugfs, tracefs, securityfs, both cgroups, hugetlbfs and bpf.
const VIRTUAL: [i64; 10] = [
    0x9fa0, 0x62656572, 0x01021994, 0x64626720, 0x74726163, 0x73636673, 0x27e0eb, 0x63677270,
    0x958458f6, 0xcafe4a11,
];

/// The kernel cuts one readahead call to the device's limit, which is seldom below this.
const SAFE_READAHEAD_BYTES: u64 = 128 << 10;
/// A listing stops here, however large the folder has become.
const MAX_ENTRIES: usize = 1 << 16;
/// A read of one byte that takes this long did not come from the cache.
const SLOW_READ: Duration = Duration::from_micros(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Look {
    Resolve,
    Link,
    List,
}

/// A regular file that is on a disk.
#[derive(Debug)]
pub struct Opened {
    pub file: OwnedFd,
    pub size: u64,
    pub(crate) has_large_folios: bool,
}

/// Opens a path only once it is known what is there.
#[derive(Debug)]
pub struct Opener {
    descriptors: OwnedFd,
    /// The numbers of devices that are not virtual, each followed by a bit for large folios. Asking
    /// again may cost a trip to a server.
    devices: [AtomicU64; 8],
}

impl Opener {
    /// It serves the calling process only.
    pub fn new() -> Option<Self> {
        let descriptors = handle(b"/proc/self/fd")?.0;
        Some(Self { descriptors, devices: Default::default() })
    }

    pub fn stored(&self, path: &[u8]) -> Option<Opened> {
        let (handle, status) = handle(path)?;
        if !FileType::from_raw_mode(status.st_mode).is_file() {
            return None;
        }
        let slot = &self.devices[fs::minor(status.st_dev) as usize % 8];
        let mut known = slot.load(Relaxed);
        if known >> 1 != status.st_dev {
            let kind = fs::fstatfs(&handle).ok()?.f_type;
            if VIRTUAL.contains(&kind) {
                return None;
            }
            known = status.st_dev << 1 | u64::from(folios::are_large_on(kind));
            slot.store(known, Relaxed);
        }
        let size = status.st_size.unsigned_abs();
        Some(Opened { file: self.reopen(&handle)?, size, has_large_folios: known & 1 == 1 })
    }

    pub(crate) fn reopen(&self, handle: &OwnedFd) -> Option<OwnedFd> {
        // Without NONBLOCK, opening would wait for another process's lease.
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        fs::openat(&self.descriptors, DecInt::from_fd(handle), flags, Mode::empty()).ok()
    }
}

/// Names a file without opening it for I/O.
pub(crate) fn handle(path: &[u8]) -> Option<(OwnedFd, Stat)> {
    let handle = fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
    let status = fs::fstat(&handle).ok()?;
    Some((handle, status))
}

/// Fills the dentry and inode caches. A lookup that fails is cached too, and saves as much.
pub(crate) fn look_up(path: &[u8], kind: Look) -> io::Result<()> {
    match kind {
        Look::Resolve => fs::statat(CWD, path, AtFlags::NO_AUTOMOUNT).map(drop),
        Look::Link => match fs::readlinkat_raw(CWD, path, &mut [0u8; 1]) {
            Ok(_) | Err(Errno::INVAL) => Ok(()),
            Err(error) => Err(error),
        },
        Look::List => list(path),
    }
}

// Inlined, its buffer would be touched by every thread.
#[inline(never)]
fn list(path: &[u8]) -> io::Result<()> {
    // With DIRECTORY, a FIFO or device in its place is refused before it is opened.
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let mut buffer = [MaybeUninit::uninit(); 16 << 10];
    let mut entries = RawDir::new(fs::open(path, flags, Mode::empty())?, &mut buffer);
    (0..MAX_ENTRIES).map_while(|_| Some(entries.next()?.map(drop))).collect()
}

/// Whether resolving `path` would need the storage. Asking does not.
pub(crate) fn lookup_is_cold(path: &[u8]) -> bool {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED).err() == Some(Errno::AGAIN)
}

/// Unlike `mincore`, this works on other users' files. It starts reading a page that is missing.
pub fn is_cached(file: impl AsFd, page: u64) -> bool {
    _ = fs::fadvise(&file, 0, None, Advice::Random);
    let mut byte = [0];
    let buffers = &mut [IoSliceMut::new(&mut byte)];
    match io::preadv2(&file, buffers, page * PAGE_BYTES, ReadWriteFlags::NOWAIT) {
        Ok(_) => true,
        Err(Errno::AGAIN) => false,
        // FUSE and some others do not tell, so the clock has to.
        Err(_) => {
            let before = now();
            wait_for(&file, page);
            now() - before < SLOW_READ
        }
    }
}

pub fn bytes_of(pages: &Range<u32>) -> Range<u64> {
    u64::from(pages.start) * PAGE_BYTES..u64::from(pages.end) * PAGE_BYTES
}

/// Starts reading `bytes` into the page cache, and does not wait. Whoever needs them will meet any
/// error again.
pub fn start_reading(file: impl AsFd, bytes: Range<u64>) {
    // Each call takes as much as the device allows, and passes over what an earlier one took.
    let mut start = bytes.start;
    while let Some(rest) = NonZeroU64::new(bytes.end.saturating_sub(start)) {
        _ = fs::fadvise(&file, start, Some(rest), Advice::WillNeed);
        start += SAFE_READAHEAD_BYTES;
    }
}

pub(crate) fn wait_for(file: impl AsFd, page: u64) {
    _ = io::pread(file, &mut [0u8; 1], page * PAGE_BYTES);
}

pub(crate) fn read_exactly(file: impl AsFd, at: u64, length: usize) -> Option<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length);
    while bytes.len() < length {
        let at = at + bytes.len() as u64;
        io::pread(&file, spare_capacity(&mut bytes), at).ok().filter(|&count| count > 0)?;
    }
    bytes.truncate(length);
    Some(bytes)
}

/// The start of a file of the kernel's, whose path is `parts` joined.
pub(crate) fn read_text<'a>(parts: &[&str], buffer: &'a mut [u8]) -> Option<&'a str> {
    let mut length = 0;
    for part in parts {
        buffer.get_mut(length..length + part.len())?.copy_from_slice(part.as_bytes());
        length += part.len();
    }
    let file = fs::open(&buffer[..length], OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok()?;
    let length = io::read(file, &mut *buffer).ok()?;
    buffer[..length].utf8_chunks().next().map(|chunk| chunk.valid())
}

/// The number after `key` in `key value` lines.
pub(crate) fn field(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_ascii_whitespace();
        words.next().filter(|&first| first == key).and_then(|_| words.next()?.parse().ok())
    })
}

pub(crate) fn now() -> Duration {
    clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default()
}
