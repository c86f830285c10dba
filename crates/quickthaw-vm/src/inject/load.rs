//! Follows a Firecracker through its load, to where it maps its memory, registers that, and starts vCPUs.

use std::io;
use std::ops::Range;
use std::os::fd::{OwnedFd, RawFd};

use kvm_bindings::KVM_MEM_LOG_DIRTY_PAGES;
use quickthaw_prefetch::PageRange;
use quickthaw_sys::ptrace::{self, Registers, Stop};
use quickthaw_sys::{OrLog, procfs};
use rustix::fs::{Mode, OFlags};

use super::fill::HUGE_BYTES;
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

/// A file that the tracee has just opened.
#[derive(Clone, Copy, Debug)]
pub struct Opened {
    pub descriptor: RawFd,
    pub(super) call: Call,
}

type OnOpen<'a> = dyn FnMut(&mut Tracee, Opened) -> io::Result<()> + 'a;

/// A region as KVM knows it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    pub region: Region,
    pub guest_address: u64,
    pub logs_dirty_pages: bool,
}

impl Slot {
    /// Where Firecracker puts the memory of a guest that has no hot-plug region.
    pub fn usual(regions: &[Region]) -> Vec<Self> {
        let slot =
            |(&region, guest_address)| Self { region, guest_address, logs_dirty_pages: false };
        regions.iter().zip([0, 1 << 32]).map(slot).collect()
    }
}

impl Tracee {
    /// Lets the tracee run until it has mapped a file as Firecracker maps guest memory.
    ///
    /// Returns `None` once it goes on to create a VM, after which no more memory is mapped.
    pub(super) fn run_to_memory_mapping(&mut self) -> io::Result<Option<FileMapping>> {
        self.run_to_mapping_noting(None, &mut |_, _| Ok(()))
    }

    /// The same, with path-only handles of the last files that it has opened, newest first.
    pub fn run_to_snapshot(
        &mut self,
        on_open: &mut OnOpen<'_>,
    ) -> io::Result<Option<(FileMapping, Vec<OwnedFd>)>> {
        let mut opened = Vec::new();
        Ok(self.run_to_mapping_noting(Some(&mut opened), on_open)?.map(|mapping| (mapping, opened)))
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
        on_open: &mut OnOpen<'_>,
    ) -> io::Result<Option<FileMapping>> {
        const KVM_CREATE_VM: u64 = 0xae01;
        let guest_flags = (libc::MAP_PRIVATE | libc::MAP_NORESERVE) as u64;
        let fixed = libc::MAP_FIXED as u64;
        loop {
            let mut stop = self.next_stop()?;
            if let CallStop::Entering(Call { number: libc::SYS_mmap, arguments }) = stop
                && let [0, length, _, flags, _, offset] = arguments
                && flags == guest_flags
            {
                stop = self.map_aligned(length, offset)?;
            }
            match stop {
                CallStop::Leaving(Call { number: libc::SYS_mmap, arguments }, Ok(address))
                    if arguments[3] & !fixed == guest_flags =>
                {
                    let [_, length, _, flags, descriptor, offset] = arguments;
                    if flags & fixed != 0 {
                        self.pass_advice(address)?;
                    }
                    let region = Region { address, pages: PageRange::covering(offset, length) };
                    let descriptor = descriptor.try_into().map_err(io::Error::other)?;
                    self.regions.push(region);
                    return Ok(Some(FileMapping { region, descriptor }));
                }
                CallStop::Leaving(
                    call @ Call { number: libc::SYS_open | libc::SYS_openat, .. },
                    Ok(fd),
                ) => {
                    let Some(opened) = &mut opened else { continue };
                    let path = format!("/proc/{}/fd/{fd}", self.pid());
                    let handle =
                        rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
                    opened.splice(..0, handle.ok());
                    opened.truncate(OPENS_KEPT);
                    on_open(
                        self,
                        Opened { descriptor: fd.try_into().map_err(io::Error::other)?, call },
                    )?;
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

    /// Lets an `mmap` that is being entered go on, with an address at which huge pages can form.
    ///
    /// Up to 1.16 Firecracker lets the kernel choose, which aligns a file's mapping only on some file
    /// systems, and only from Linux 5.18. The address is a hint, which the kernel drops if it is taken.
    fn map_aligned(&mut self, length: u64, offset: u64) -> io::Result<CallStop> {
        let pid = self.pid();
        let set_address =
            |rdi| ptrace::set_registers(pid, Registers { rdi, ..ptrace::registers(pid)? });
        let mapped = procfs::mapped_addresses(pid.cast_unsigned()).or_log("align guest memory");
        if let Some(address) = mapped.and_then(|mapped| aligned_gap(&mapped, length, offset)) {
            set_address(address)?;
        }
        let stop = self.next_stop()?;
        // A system call must leave its arguments' registers as they were.
        set_address(0).map(|()| stop)
    }

    /// Lets the tracee run until it is about to register the last of `regions` with KVM, or one with
    /// dirty logging. It may never register a hot-plug region, so its first new thread ends the wait too.
    pub(super) fn run_to_memory_slots(&mut self, regions: &[Region]) -> io::Result<Vec<Slot>> {
        /// The two versions of `KVM_SET_USER_MEMORY_REGION`, whose arguments start alike.
        const SET_MEMORY_REGION: [u64; 2] = [0x4020_ae46, 0x40a0_ae49];
        let mut slots = Vec::<Slot>::new();
        while slots.len() < regions.len() && !slots.iter().any(|slot| slot.logs_dirty_pages) {
            match self.next_stop()? {
                CallStop::Entering(Call { number: libc::SYS_ioctl, arguments })
                    if SET_MEMORY_REGION.contains(&(arguments[1] & 0xffff_ffff)) =>
                {
                    let mut words = [[0; 8]; 4];
                    ptrace::read_memory(self.pid(), arguments[2], words.as_flattened_mut())?;
                    let [number_and_flags, guest_address, _, address] =
                        words.map(u64::from_ne_bytes);
                    let logs_dirty_pages =
                        number_and_flags >> 32 & u64::from(KVM_MEM_LOG_DIRTY_PAGES) != 0;
                    let region = regions.iter().find(|region| region.address == address);
                    slots.extend(region.map(|&region| Slot {
                        region,
                        guest_address,
                        logs_dirty_pages,
                    }));
                }
                CallStop::Cloned => {
                    self.has_new_thread = true;
                    break;
                }
                _ => {}
            }
        }
        Ok(slots)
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
        if std::mem::take(&mut self.has_new_thread) {
            return Ok(());
        }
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

/// The highest address between `mapped` ranges that agrees with `offset` modulo 2 MiB. Kernels that
/// align by themselves take the hint only if another 2 MiB are free behind the mapping.
fn aligned_gap(mapped: &[Range<u64>], length: u64, offset: u64) -> Option<u64> {
    mapped.windows(2).rev().find_map(|pair| {
        let highest = pair[1].start.checked_sub(length + 2 * HUGE_BYTES)?;
        let address = highest - highest % HUGE_BYTES + offset % HUGE_BYTES;
        (address >= pair[0].end).then_some(address)
    })
}
