//! Follows a Firecracker through its load, to the two moments at which its memory can be changed.

use std::io;
use std::os::fd::{OwnedFd, RawFd};

use quickthaw_prefetch::PageRange;
use quickthaw_sys::ptrace::Stop;
use rustix::fs::{Mode, OFlags};

use super::tracee::{Call, CallStop, Tracee};
use crate::layout::Region;

/// Between the state file and the memory file, a C library may open a few files for itself.
const OPENS_KEPT: usize = 6;

/// A private, writable mapping of a file that the tracee has just made and not yet touched.
#[derive(Clone, Copy, Debug)]
pub struct FileMapping {
    pub region: Region,
    pub descriptor: RawFd,
}

impl Tracee {
    /// Lets the tracee run until it has mapped a file as Firecracker maps guest memory.
    ///
    /// Returns `None` once it goes on to create a VM, after which no more memory is mapped.
    pub(super) fn run_to_memory_mapping(&mut self) -> io::Result<Option<FileMapping>> {
        self.run_to_mapping_noting(None)
    }

    /// The same, with path-only handles of the last files that it has opened, newest first.
    pub fn run_to_snapshot(&mut self) -> io::Result<Option<(FileMapping, Vec<OwnedFd>)>> {
        let mut opened = Vec::new();
        Ok(self.run_to_mapping_noting(Some(&mut opened))?.map(|mapping| (mapping, opened)))
    }

    /// The mapping after `last` in a memory file of `pages`. Firecracker may leave the file's end unused.
    pub(super) fn run_to_next_mapping(
        &mut self,
        last: FileMapping,
        pages: u64,
    ) -> io::Result<Option<FileMapping>> {
        if last.region.pages.end < pages { self.run_to_memory_mapping() } else { Ok(None) }
    }

    fn run_to_mapping_noting(
        &mut self,
        mut opened: Option<&mut Vec<OwnedFd>>,
    ) -> io::Result<Option<FileMapping>> {
        const KVM_CREATE_VM: u64 = 0xae01;
        let guest_flags = (libc::MAP_PRIVATE | libc::MAP_NORESERVE) as u64;
        let fixed = libc::MAP_FIXED as u64;
        loop {
            match self.next_stop()? {
                CallStop::Leaving(Call { number: libc::SYS_mmap, arguments }, Ok(address))
                    if arguments[3] & !fixed == guest_flags =>
                {
                    let [_, length, _, flags, descriptor, offset] = arguments;
                    if flags & fixed != 0 {
                        self.pass_advice(address)?;
                    }
                    let region = Region { address, pages: PageRange::covering(offset, length) };
                    let descriptor = descriptor.try_into().map_err(io::Error::other)?;
                    return Ok(Some(FileMapping { region, descriptor }));
                }
                CallStop::Leaving(
                    Call { number: libc::SYS_open | libc::SYS_openat, .. },
                    Ok(fd),
                ) => {
                    let Some(opened) = &mut opened else { continue };
                    let path = format!("/proc/{}/fd/{fd}", self.pid());
                    let handle =
                        rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
                    opened.splice(..0, handle.ok());
                    opened.truncate(OPENS_KEPT);
                }
                CallStop::Entering(Call { number: libc::SYS_ioctl, arguments })
                    if arguments[1] & 0xffff_ffff == KVM_CREATE_VM =>
                {
                    tracing::debug!("the VMM makes its VM, and maps no more of a memory file");
                    return Ok(None);
                }
                CallStop::Executed => self.skip_start_up()?,
                _ => {}
            }
        }
    }

    /// From 1.17 on, Firecracker maps over a reservation, and may then ask for transparent huge pages.
    /// That must come before our own advice, which it would undo.
    fn pass_advice(&mut self, address: u64) -> io::Result<()> {
        if let CallStop::Entering(Call { number: libc::SYS_madvise, arguments }) =
            self.next_stop()?
            && arguments[0] == address
        {
            self.next_stop()?;
        }
        Ok(())
    }

    /// Lets the tracee run at full speed until it has made a thread.
    pub fn run_to_new_thread(&mut self) -> io::Result<()> {
        match self.run_freely()? {
            Stop::Cloned => Ok(()),
            _ => Err(io::Error::other("it became another program in the middle of its load")),
        }
    }

    /// Spares a Firecracker, and its jailer, two stops for each of some hundred calls. It cannot be
    /// asked to load before it has made the thread that serves its API.
    fn skip_start_up(&mut self) -> io::Result<()> {
        let pid = self.pid();
        let will_serve_api = || {
            let arguments = std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
            let name = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
            (name.starts_with(b"firecracker") || name.starts_with(b"jailer"))
                && arguments.split(|&byte| byte == 0).all(|argument| argument != b"--no-api")
        };
        while will_serve_api() && self.run_freely()? == Stop::Executed {}
        Ok(())
    }
}
