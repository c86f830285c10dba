//! Reading large folios, which only a page fault does.
#![allow(unsafe_code)]

use rustix::fd::AsFd;
use rustix::io;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, munmap};

const ONE_PAGE: usize = 4096;

/// Reads the 2 MiB at `offset`, or the rest of the file, unless the first page is cached. It waits for
/// the first folio.
pub fn read_folios(file: impl AsFd, offset: u64) -> io::Result<()> {
    let advice = [Advice::LinuxHugepage, Advice::Random, Advice::LinuxPopulateRead];
    // SAFETY: the mapping is new, only the kernel touches it, and it is gone on return.
    unsafe {
        let anywhere = core::ptr::null_mut();
        let page = mmap(anywhere, ONE_PAGE, ProtFlags::READ, MapFlags::SHARED, file, offset)?;
        let read = advice.into_iter().try_for_each(|advice| madvise(page, ONE_PAGE, advice));
        munmap(page, ONE_PAGE).and(read)
    }
}
