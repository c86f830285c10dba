//! The memory that all clones of a snapshot decode their frames into, and map.
//!
//! It is a memfd. Each VMM keeps it open, so it is freed when the last of them ends, however that ends.
//! A clone finds it through a lock that those VMMs hold, whose position spells a process and a descriptor.
//!
//! The memfd ends with one byte for each frame, which is set once the frame's pages are whole. Whoever
//! decodes a frame holds a write lock on that byte. If it dies, the next clone decodes the frame again.

use std::fs::{File, Permissions};
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::sync::Arc;
use std::time::{Duration, Instant};

use quickthaw_prefetch::sys::Mapping;
use quickthaw_prefetch::{PAGE_SIZE, PageRange};
use quickthaw_sys::{OrLog, path_of, range_locks};
use quickthaw_vm::claim::{Allowance, Claim};
use rustix::fs::{MemfdFlags, Mode, OFlags, SealFlags, fcntl_add_seals, memfd_create};

use crate::frames::Frames;

/// The locks that announce a memfd lie above the claims, in the same file.
const ANNOUNCEMENTS: i64 = 1 << 62;
const PID_BITS: u32 = 22;
const DESCRIPTOR_BITS: u32 = 16;

/// An announcement may be stale, or come from another PID namespace. So many are tried.
const MAX_CANDIDATES: usize = 8;

/// Clones take turns to look for the memfd, so that a burst makes only one. A turn takes microseconds,
/// and a clone waits no longer than this for a process that was stopped in its own.
const LONGEST_TURN: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct SharedMemory {
    /// This clone's own opening, which carries its locks on frames.
    file: File,
    /// The pages before the frames' bytes.
    pages: u64,
    /// The range of this snapshot's announcements.
    board: Range<i64>,
    pub claim: Claim,
    /// Whether no other clone had one.
    pub is_new: bool,
}

impl SharedMemory {
    /// Joins the other clones' memory, or makes it. It has room for `pages`, of which this clone fills
    /// `bytes`. `None` if the host's allowance does not have those.
    pub fn open(
        frames: &Frames,
        pages: u64,
        bytes: u64,
        allowance: &Allowance,
    ) -> io::Result<Option<Self>> {
        let digest = frames.digest();
        let name = format!("auto.set.{digest}");
        let size = pages * PAGE_SIZE + frames.list.frames.len() as u64;
        let [a, b, c, ..] = *digest.as_bytes();
        let first = i64::from(u32::from_le_bytes([a, b, c, 0])) << (PID_BITS + DESCRIPTOR_BITS);
        let first = ANNOUNCEMENTS + first;
        let board = first..first.saturating_add(1 << (PID_BITS + DESCRIPTOR_BITS));

        let _turn = Turn::take(&frames.file);
        let locks = allowance.open()?;
        let announced = range_locks::others(&locks, board.clone(), MAX_CANDIDATES)?;
        let found = announced.iter().find_map(|lock| {
            open_announced(lock.start - board.start, &name, size).or_log("join another clone")
        });
        let is_new = found.is_none();
        let file = found.map_or_else(|| create(&name, size), Ok)?;
        let Some(claim) = allowance.claim_shared(locks, file.metadata()?.ino(), bytes)? else {
            return Ok(None);
        };
        let this = Self { file, pages, board, claim, is_new };
        this.announce(std::process::id(), this.file.as_raw_fd())?;
        Ok(Some(this))
    }

    /// Tells later clones that process `pid` has the memfd as `descriptor`.
    pub fn announce(&self, pid: u32, descriptor: RawFd) -> io::Result<()> {
        range_locks::share(&self.claim.file, self.announcement(pid, descriptor)?)
    }

    fn announcement(&self, pid: u32, descriptor: RawFd) -> io::Result<Range<i64>> {
        let descriptor = u16::try_from(descriptor).map_err(io::Error::other)?;
        let position =
            self.board.start + (i64::from(pid) << DESCRIPTOR_BITS | i64::from(descriptor));
        Ok(position..position + 1)
    }

    /// The VMM must not be able to change what other guests see.
    pub fn open_for_vmm(&self) -> io::Result<Arc<File>> {
        // `O_NONBLOCK` tells it from a drive, for whoever lists the VMM's descriptors.
        let mut options = File::options();
        options.read(true).custom_flags(OFlags::NONBLOCK.bits().cast_signed());
        options.open(path_of(&self.file)).map(Arc::new)
    }

    pub fn has(&self, frame: usize) -> io::Result<bool> {
        let mut flag = [0];
        self.file.read_exact_at(&mut flag, self.flag_of(frame)).map(|()| flag != [0])
    }

    /// Has `decode` give the frame's pages, and stores them at `place`, unless another clone does that.
    pub fn ensure<'a>(
        &self,
        frame: usize,
        place: PageRange,
        is_huge: bool,
        decode: impl FnOnce() -> io::Result<&'a [u8]>,
    ) -> io::Result<()> {
        let flag = self.flag_of(frame);
        let lock = flag.cast_signed()..flag.cast_signed() + 1;
        range_locks::wait_for_exclusive(&self.file, lock.clone())?;
        let store = || {
            if self.has(frame)? {
                return Ok(());
            }
            let pages = decode()?;
            if is_huge {
                self.make_huge(place).or_log("put a shared 2 MiB into one huge page");
            }
            self.file.write_all_at(pages, place.offset())?;
            self.file.write_all_at(&[1], flag)
        };
        store().and(range_locks::release(&self.file, lock))
    }

    /// Most hosts give shared memory no huge pages, except through `MADV_COLLAPSE`.
    fn make_huge(&self, place: PageRange) -> io::Result<()> {
        // The kernel collapses no range that is all hole.
        self.file.write_all_at(&[0], place.offset())?;
        Mapping::aligned(&self.file, place)?.collapse()
    }

    fn flag_of(&self, frame: usize) -> u64 {
        self.pages * PAGE_SIZE + frame as u64
    }
}

impl Drop for SharedMemory {
    fn drop(&mut self) {
        // The claim's file lives on in the VMM, and our descriptor does not.
        let own = self.announcement(std::process::id(), self.file.as_raw_fd());
        own.and_then(|own| range_locks::release(&self.claim.file, own)).or_log("withdraw a memfd");
    }
}

fn create(name: &str, size: u64) -> io::Result<File> {
    // Growing a file beyond this limit raises `SIGXFSZ`, even if it takes no space.
    if rustix::process::getrlimit(rustix::process::Resource::Fsize)
        .current
        .is_some_and(|it| it < size)
    {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let file = File::from(memfd_create(name, MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
    file.set_permissions(Permissions::from_mode(0o600))?;
    file.set_len(size)?;
    fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
    Ok(file)
}

/// Anyone can make an announcement. Only a memfd that our own user has made for these frames is taken.
fn open_announced(position: i64, name: &str, size: u64) -> io::Result<File> {
    let (pid, descriptor) = (position >> DESCRIPTOR_BITS, position & ((1 << DESCRIPTOR_BITS) - 1));
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    let handle =
        File::from(rustix::fs::open(format!("/proc/{pid}/fd/{descriptor}"), flags, Mode::empty())?);
    let metadata = handle.metadata()?;
    let is_ours = metadata.is_file()
        && metadata.uid() == rustix::process::geteuid().as_raw()
        && (metadata.mode() & 0o777, metadata.len()) == (0o600, size)
        && path_of(&handle).read_link()?.as_os_str() == format!("/memfd:{name} (deleted)").as_str();
    if !is_ours {
        return Err(io::Error::other("the announced file is another"));
    }
    let file = File::options().read(true).write(true).open(path_of(&handle))?;
    // A file in another user's own mount can have any name and owner, but it cannot have seals.
    match rustix::fs::fcntl_get_seals(&file)?.contains(SealFlags::SHRINK) {
        true => Ok(file),
        false => Err(io::Error::other("the announced file is no memfd")),
    }
}

/// An exclusive `flock`, if that was to be had in time.
struct Turn<'a>(&'a File);

impl<'a> Turn<'a> {
    fn take(file: &'a File) -> Self {
        let began = Instant::now();
        while matches!(file.try_lock(), Err(std::fs::TryLockError::WouldBlock))
            && began.elapsed() < LONGEST_TURN
        {
            std::thread::sleep(Duration::from_micros(100));
        }
        Self(file)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.unlock().or_log("let the next clone look for shared memory");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_sealed_memfd_for_these_frames_is_joined() {
        let join = |file: &File| {
            let position =
                i64::from(std::process::id()) << DESCRIPTOR_BITS | i64::from(file.as_raw_fd());
            open_announced(position, "frames", 8192).is_ok()
        };
        assert!(join(&create("frames", 8192).unwrap()));
        assert!(!join(&create("others", 8192).unwrap()) && !join(&create("frames", 4096).unwrap()));

        let open_to_all = create("frames", 8192).unwrap();
        open_to_all.set_permissions(Permissions::from_mode(0o666)).unwrap();
        let unsealed = File::from(memfd_create("frames", MemfdFlags::CLOEXEC).unwrap());
        unsealed.set_permissions(Permissions::from_mode(0o600)).unwrap();
        unsealed.set_len(8192).unwrap();
        assert!(!join(&open_to_all) && !join(&unsealed));
    }
}
