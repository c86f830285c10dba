//! Zeroed whole pages in a mapping of their own, as direct I/O and userfaultfd need them.
#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut};
use std::{ptr, slice};

use quickthaw_sys::OrLog;
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::{PAGE_SIZE, to_usize};

#[derive(Debug)]
pub struct AlignedBuffer {
    address: usize,
    length: usize,
}

impl AlignedBuffer {
    /// At least one page. Like a `Vec`, it aborts if there is no memory.
    pub fn new(pages: u64) -> Self {
        let length = to_usize(pages.max(1) * PAGE_SIZE);
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks the address, so no existing memory is replaced.
        let mapped =
            unsafe { mm::mmap_anonymous(ptr::null_mut(), length, access, MapFlags::PRIVATE) };
        let start = mapped.unwrap_or_else(|_| handle_alloc_error(Layout::new::<[u8; 4096]>()));
        // A disk fills a few huge pages several times faster than many small ones.
        // SAFETY: this advice changes no byte.
        unsafe { mm::madvise(start, length, Advice::LinuxHugepage) }
            .or_log("use huge pages for a buffer");
        Self { address: start.expose_provenance(), length }
    }

    /// Has the kernel allocate every page now.
    pub(crate) fn fault_in(&mut self) {
        self.iter_mut().step_by(to_usize(PAGE_SIZE)).for_each(|byte| *byte = 1);
        std::hint::black_box(self);
    }

    fn start(&self) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.address)
    }
}

impl Deref for AlignedBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the mapping is initialized, belongs to this value alone, and lives as long as it.
        unsafe { slice::from_raw_parts(self.start(), self.length) }
    }
}

impl DerefMut for AlignedBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and this borrow is exclusive.
        unsafe { slice::from_raw_parts_mut(self.start(), self.length) }
    }
}

impl Drop for AlignedBuffer {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing borrows it any more.
        unsafe { mm::munmap(self.start().cast(), self.length) }.or_log("unmap a buffer");
    }
}
