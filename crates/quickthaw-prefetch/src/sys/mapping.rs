//! A read-only file mapping that is only ever handed to the kernel, never dereferenced.
//!
//! A file that shrinks under it therefore causes errors, not `SIGBUS`.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::ptr;

use quickthaw_sys::OrLog;
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::{PAGE_SIZE, PageRange, to_usize};

#[derive(Debug)]
pub struct Mapping {
    address: usize,
    pages: PageRange,
}

impl Mapping {
    pub fn new(file: &File, pages: PageRange) -> io::Result<Self> {
        let (length, offset) = (to_usize(pages.bytes()), pages.offset());
        // SAFETY: the kernel picks the address, so no existing memory is replaced.
        let address = unsafe {
            mm::mmap(ptr::null_mut(), length, ProtFlags::READ, MapFlags::SHARED, file, offset)
        }?;
        Ok(Self { address: address.expose_provenance(), pages })
    }

    /// Maps an aligned 2 MiB of `file` at an address where one huge page could map it.
    pub fn aligned(file: &File, chunk: PageRange) -> io::Result<Self> {
        let size = to_usize(chunk.bytes());
        let wide = Self::new(file, PageRange::new(chunk.start, chunk.end + chunk.len()))?;
        let address = wide.address.next_multiple_of(size);
        let flags = MapFlags::SHARED | MapFlags::FIXED;
        let at = ptr::with_exposed_provenance_mut;
        // SAFETY: all three ranges lie in `wide`, to which no reference exists. It is forgotten once
        // its middle has a new owner, and its two ends are unmapped.
        unsafe {
            mm::mmap(at(address), size, ProtFlags::READ, flags, file, chunk.offset())?;
            let (start, end) = (wide.address, wide.address + 2 * size);
            std::mem::forget(wide);
            for (from, to) in [(start, address), (address + size, end)] {
                if from < to {
                    mm::munmap(at(from), to - from).or_log("unmap a file");
                }
            }
        }
        Ok(Self { address, pages: chunk })
    }

    /// Has the kernel move the pages of shared memory into huge ones. It needs Linux 6.1.
    pub fn collapse(&self) -> io::Result<()> {
        const MADV_COLLAPSE: i32 = 25;
        let (address, length) = self.locate(self.pages);
        // SAFETY: this is the whole mapping, and the advice changes no byte of it.
        match unsafe { libc::madvise(address, length, MADV_COLLAPSE) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    pub fn pages(&self) -> PageRange {
        self.pages
    }

    /// One byte for each page of `window`; its lowest bit says whether the page is cached.
    pub fn mincore(&self, window: PageRange) -> io::Result<Vec<u8>> {
        let (address, length) = self.locate(window);
        let mut flags = vec![0; to_usize(window.len())];
        // SAFETY: the range lies in this mapping, and `flags` has a byte for each of its pages.
        match unsafe { libc::mincore(address, length, flags.as_mut_ptr()) } {
            0 => Ok(flags),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Makes a fault read its aligned 2 MiB, as one folio where possible.
    pub fn prefer_huge_folios(&self) -> io::Result<()> {
        self.advise(self.pages, Advice::LinuxHugepage)
    }

    pub fn forbid_readahead(&self) -> io::Result<()> {
        self.advise(self.pages, Advice::Random)
    }

    /// Faults `window` in, and waits for it.
    pub fn populate(&self, window: PageRange) -> io::Result<()> {
        self.advise(window, Advice::LinuxPopulateRead)
    }

    /// For a system call that copies from `window`.
    pub fn address_of(&self, window: PageRange) -> u64 {
        self.locate(window).0.addr() as u64
    }

    fn advise(&self, window: PageRange, advice: Advice) -> io::Result<()> {
        let (address, length) = self.locate(window);
        // SAFETY: the range lies in this mapping, to which no reference exists.
        Ok(unsafe { mm::madvise(address, length, advice) }?)
    }

    fn locate(&self, window: PageRange) -> (*mut c_void, usize) {
        assert_eq!(window.overlap(self.pages), window, "the window lies outside the mapping");
        let address = self.address + to_usize((window.start - self.pages.start) * PAGE_SIZE);
        (ptr::with_exposed_provenance_mut(address), to_usize(window.bytes()))
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        let (address, length) = self.locate(self.pages);
        // SAFETY: this is the whole mapping, and nothing refers to it any more.
        unsafe { mm::munmap(address, length) }.or_log("unmap a file");
    }
}
