//! Takes page faults on behalf of another process, on our CPU time. No byte of it changes.
#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::sync::LazyLock;

use quickthaw_prefetch::to_usize;
use rustix::io::Errno;

/// The kernel pins at most this many pages before it starts to copy.
pub const MAX_PAGES_TO_UNSHARE: u64 = 512;

/// Enters the pages at `addresses`, and their cached neighbours, into the page tables of `pid`.
pub fn map(pid: u32, addresses: &[u64]) -> io::Result<()> {
    let mut sink = [0u8; 64];
    let local = libc::iovec { iov_base: sink.as_mut_ptr().cast(), iov_len: sink.len() };
    for batch in addresses.chunks(local.iov_len) {
        let bytes: Vec<_> = batch.iter().map(|&at| remote_span(at..at + 1)).collect();
        let count = bytes.len() as u64;
        // SAFETY: the kernel writes only to `sink`, and checks the remote addresses itself.
        let read = unsafe {
            libc::process_vm_readv(pid.cast_signed(), &local, 1, bytes.as_ptr(), count, 0)
        };
        if read == -1 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

/// Gives `pid` its private copies of these pages, as its own first write would.
///
/// No call does that for another process. But `process_vm_writev` makes its target writable before
/// it reads its source, so a write from an unreadable source does just that, and copies nothing.
pub fn unshare(pid: u32, addresses: Range<u64>) -> io::Result<()> {
    static FAILED_COPIES_CHANGE_NOTHING: LazyLock<bool> = LazyLock::new(|| {
        let mut canary = [u8::MAX; 8];
        let start = canary.as_mut_ptr().expose_provenance() as u64;
        let outcome = write_nothing(std::process::id(), start..start + 8);
        let is_harmless = outcome == Errno::FAULT && std::hint::black_box(canary) == [u8::MAX; 8];
        if !is_harmless {
            tracing::debug!(%outcome, "pages cannot be copied ahead of a guest's writes here");
        }
        is_harmless
    });
    if !*FAILED_COPIES_CHANGE_NOTHING {
        return Ok(());
    }
    match write_nothing(pid, addresses) {
        Errno::FAULT => Ok(()),
        errno => Err(errno.into()),
    }
}

fn write_nothing(pid: u32, addresses: Range<u64>) -> Errno {
    let source = libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 1 };
    let target = remote_span(addresses);
    // SAFETY: both vectors outlive the call. Address 0 is never mapped, so no byte is written.
    let written = unsafe { libc::process_vm_writev(pid.cast_signed(), &source, 1, &target, 1, 0) };
    let failure = (written == -1).then(io::Error::last_os_error);
    failure.as_ref().and_then(Errno::from_io_error).unwrap_or(Errno::IO)
}

fn remote_span(addresses: Range<u64>) -> libc::iovec {
    libc::iovec {
        iov_base: std::ptr::without_provenance_mut(to_usize(addresses.start)),
        iov_len: to_usize(addresses.end - addresses.start),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use quickthaw_prefetch::page_table::{Entry, PageTable};
    use quickthaw_prefetch::{PAGE_SIZE, PageRange};
    use rustix::mm::{MapFlags, ProtFlags, mmap};

    use super::*;

    #[test]
    fn unsharing_copies_exactly_the_named_pages_and_changes_none() {
        let image: Vec<u8> = (0..600 * PAGE_SIZE).map(|n| (n % 251) as u8 + 1).collect();
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&image).unwrap();
        let (access, null) = (ProtFlags::READ | ProtFlags::WRITE, std::ptr::null_mut());
        // SAFETY: a new mapping of a file that nobody changes, which is never removed.
        let mapped: &[u8] = unsafe {
            let address = mmap(null, image.len(), access, MapFlags::PRIVATE, &file, 0).unwrap();
            std::slice::from_raw_parts(address.cast(), image.len())
        };
        let (pid, base) = (std::process::id(), mapped.as_ptr().addr() as u64);
        let pages = PageRange::new(3, 3 + MAX_PAGES_TO_UNSHARE);
        unshare(pid, base + pages.offset()..base + pages.offset() + pages.bytes()).unwrap();
        let (table, all) =
            (PageTable::of(pid).unwrap(), PageRange::covering(base, image.len() as u64));
        assert_eq!(table.find(all, Entry::is_private).unwrap(), pages.into());
        assert!(mapped == image);
    }
}
