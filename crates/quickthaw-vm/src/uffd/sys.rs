//! The userfaultfd calls. The `userfaultfd` crate would make every install need libclang.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use linux_raw_sys::general as abi;
use linux_raw_sys::ioctl::{UFFDIO_API, UFFDIO_COPY, UFFDIO_REGISTER, UFFDIO_WAKE};
use rustix::io::Errno;
use rustix::mm::UserfaultfdFlags;

use crate::layout::Region;

/// `USERFAULTFD_IOC_NEW`, on `/dev/userfaultfd`.
pub const IOCTL_NEW: u64 = 0xaa00;

/// How `/proc/PID/fd` shows a userfaultfd.
pub const LINK_TARGET: &str = "anon_inode:[userfaultfd]";

#[derive(Clone, Copy, Debug)]
pub enum Event {
    Fault {
        address: u64,
    },
    /// The process discarded these addresses, as a balloon does.
    Removed {
        start: u64,
        end: u64,
    },
}

/// A userfaultfd of another process, so that no call here can change our own memory.
#[derive(Debug)]
pub struct Userfaultfd(OwnedFd);

impl Userfaultfd {
    /// A userfaultfd of this process, on which nothing is registered.
    pub fn create() -> io::Result<OwnedFd> {
        Self::create_with(0)
    }

    pub(crate) fn create_with(flags: i32) -> io::Result<OwnedFd> {
        let flags = UserfaultfdFlags::from_bits_retain(flags.cast_unsigned());
        // SAFETY: creating the descriptor has no effect on memory.
        Ok(unsafe {
            rustix::mm::userfaultfd(flags | UserfaultfdFlags::CLOEXEC | UserfaultfdFlags::NONBLOCK)
        }?)
    }

    /// Takes over a descriptor that its process has set up.
    pub fn adopt(fd: OwnedFd) -> io::Result<Self> {
        let kind = std::fs::read_link(quickthaw_sys::path_of(&fd))?;
        if kind.as_os_str() != LINK_TARGET {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "the descriptor is not a userfaultfd",
            ));
        }
        rustix::io::ioctl_fionbio(&fd, true)?;
        Ok(Self(fd))
    }

    /// Sets a new descriptor up to report missing and discarded pages of `region`.
    pub fn register(fd: OwnedFd, region: Region) -> io::Result<Self> {
        let this = Self::with_features(fd, abi::UFFD_FEATURE_EVENT_REMOVE)?;
        this.register_for(abi::UFFDIO_REGISTER_MODE_MISSING.into(), region).map(|()| this)
    }

    /// Sets a new descriptor up for write protection that the kernel lifts by itself.
    pub(crate) fn for_write_protection(fd: OwnedFd) -> io::Result<Self> {
        Self::with_features(fd, abi::UFFD_FEATURE_WP_ASYNC)
    }

    pub(crate) fn register_unprotected(&self, region: Region) -> io::Result<()> {
        self.register_for(abi::UFFDIO_REGISTER_MODE_WP.into(), region)
    }

    fn with_features(fd: OwnedFd, features: u32) -> io::Result<Self> {
        let this = Self::adopt(fd)?;
        let mut api =
            abi::uffdio_api { api: abi::UFFD_API.into(), features: features.into(), ioctls: 0 };
        // SAFETY: the request's own argument type.
        unsafe { this.ioctl(UFFDIO_API, &mut api) }?;
        Ok(this)
    }

    fn register_for(&self, mode: u64, region: Region) -> io::Result<()> {
        let range = abi::uffdio_range { start: region.address, len: region.pages.bytes() };
        let mut request = abi::uffdio_register { range, mode, ioctls: 0 };
        // SAFETY: the request's own argument type.
        Ok(unsafe { self.ioctl(UFFDIO_REGISTER, &mut request) }?)
    }

    /// The events that are pending, without blocking.
    pub fn events(&self) -> io::Result<Vec<Event>> {
        let mut messages = [[0; size_of::<abi::uffd_msg>()]; 64];
        let length = match rustix::io::read(&self.0, messages.as_flattened_mut()) {
            Err(Errno::AGAIN | Errno::INTR) => 0,
            result => result?,
        };
        let parse = |message: &[u8; 32]| {
            let word = |index: usize| u64::from_ne_bytes(message.as_chunks().0[index]);
            match u32::from(message[0]) {
                abi::UFFD_EVENT_PAGEFAULT => Some(Event::Fault { address: word(2) }),
                abi::UFFD_EVENT_REMOVE => Some(Event::Removed { start: word(1), end: word(2) }),
                _ => None,
            }
        };
        Ok(messages[..length / messages[0].len()].iter().filter_map(parse).collect())
    }

    /// Installs `bytes` at `address`, and wakes who waits there. It may install only the start.
    pub fn copy(&self, address: u64, bytes: &[u8]) -> Result<u64, Errno> {
        self.copy_from(address, bytes.as_ptr().expose_provenance() as u64, bytes.len() as u64)
    }

    /// The same from an address of ours, which may be in a file's mapping.
    pub fn copy_from(&self, dst: u64, src: u64, len: u64) -> Result<u64, Errno> {
        let mut copy = abi::uffdio_copy { dst, src, len, mode: 0, copy: 0 };
        // SAFETY: the request's own argument type. The kernel only reads the source, and checks it.
        let result = unsafe { self.ioctl(UFFDIO_COPY, &mut copy) };
        match u64::try_from(copy.copy) {
            Ok(copied @ 1..) => Ok(copied),
            _ => result.map(|()| 0),
        }
    }

    pub fn wake(&self, start: u64, len: u64) -> Result<(), Errno> {
        // SAFETY: the request's own argument type.
        unsafe { self.ioctl(UFFDIO_WAKE, &mut abi::uffdio_range { start, len }) }
    }

    /// # Safety
    /// `T` must be the argument type of `request`.
    unsafe fn ioctl<T>(&self, request: u32, argument: &mut T) -> Result<(), Errno> {
        // SAFETY: by the caller's promise, the kernel stays within `argument`.
        match unsafe {
            libc::ioctl(self.0.as_raw_fd(), request.into(), std::ptr::from_mut(argument))
        } {
            0 => Ok(()),
            _ => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
        }
    }
}

impl AsFd for Userfaultfd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
