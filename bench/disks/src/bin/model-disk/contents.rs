//! The disk's bytes, in one anonymous mapping, so that a read is answered with a single copy.
#![allow(unsafe_code)]

use std::io;
use std::ops::Range;

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous};

const PAGE: usize = 4096;

pub struct Contents(&'static mut [u8]);

impl Contents {
    pub fn new(bytes: usize) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: the kernel picks the address, the mapping is never removed, and nothing else uses it.
        unsafe {
            let address = mmap_anonymous(std::ptr::null_mut(), bytes, access, flags)?;
            Ok(Self(std::slice::from_raw_parts_mut(address.cast(), bytes)))
        }
    }

    /// The part of a request that lies on the disk.
    pub fn clip(&self, offset: u64, length: u64) -> Range<usize> {
        let clip = |at: u64| usize::try_from(at).map_or(self.0.len(), |at| at.min(self.0.len()));
        clip(offset)..clip(offset.saturating_add(length))
    }

    pub fn read(&self, range: Range<usize>) -> &[u8] {
        &self.0[range]
    }

    /// Pages that stay zero take no memory, and most of a guest's memory file is such pages.
    pub fn write(&mut self, range: Range<usize>, bytes: &[u8]) {
        for (stored, new) in self.0[range].chunks_mut(PAGE).zip(bytes.chunks(PAGE)) {
            let new = &new[..stored.len()];
            if new != &[0; PAGE][..new.len()] || stored != new {
                stored.copy_from_slice(new);
            }
        }
    }

    /// Makes `range` read as zeros, and gives its whole pages back to the kernel.
    pub fn discard(&mut self, range: Range<usize>) -> io::Result<()> {
        let start = range.start.next_multiple_of(PAGE).min(range.end);
        let end = (range.end / PAGE * PAGE).max(start);
        self.0[range.start..start].fill(0);
        self.0[end..range.end].fill(0);
        let pages = &mut self.0[start..end];
        if !pages.is_empty() {
            // SAFETY: for private anonymous memory this equals writing zeros, and the borrow is unique.
            unsafe { madvise(pages.as_mut_ptr().cast(), pages.len(), Advice::LinuxDontNeed) }?;
        }
        Ok(())
    }
}
