//! Which pages of its mapped files a process has used, read from its page tables.
//!
//! Unlike the page cache, these hold only what this process touched, however warm the machine is.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use quickthaw_prefetch::{PAGE_SIZE, PageRange, to_usize};

use crate::files::is_worth_recording;
use crate::sys::ptrace::Tid;

const PRESENT: u64 = 1 << 63;
const FILE_BACKED: u64 = 1 << 61;
const PAGES_PER_READ: u64 = 1 << 15;
/// Only the first 4 GiB of a mapping are looked at. Some databases map terabytes.
const MAX_PAGES: u64 = 1 << 20;

/// Reports each run of used pages.
pub fn scan(tid: Tid, mut report: impl FnMut(&Path, PageRange)) -> Option<()> {
    let maps = fs::read(format!("/proc/{tid}/maps")).ok()?;
    let pagemap = File::open(format!("/proc/{tid}/pagemap")).ok()?;
    for mapping in maps.split(|&byte| byte == b'\n').filter_map(|line| parse(tid, line)) {
        for chunk in mapping.addresses.chunks(PAGES_PER_READ) {
            let mut start = mapping.first_page + (chunk.start - mapping.addresses.start);
            for run in entries(&pagemap, chunk)?.chunk_by(|a, b| a & PRESENT == b & PRESENT) {
                let end = start + run.len() as u64;
                if run[0] & PRESENT != 0 {
                    report(&mapping.path, PageRange::new(start, end));
                }
                start = end;
            }
        }
    }
    Some(())
}

/// Whether unmapping these addresses might lose the trace of a file's pages.
pub fn may_hold_file_pages(tid: Tid, address: u64, length: u64) -> bool {
    let look = || {
        address.checked_add(length).filter(|_| length / PAGE_SIZE <= PAGES_PER_READ)?;
        let pagemap = File::open(format!("/proc/{tid}/pagemap")).ok()?;
        let entries = entries(&pagemap, PageRange::covering(address, length))?;
        Some(entries.iter().any(|entry| entry & FILE_BACKED != 0))
    };
    look().unwrap_or(true)
}

fn entries(pagemap: &File, addresses: PageRange) -> Option<Vec<u64>> {
    let mut bytes = vec![0; to_usize(addresses.len() * 8)];
    pagemap.read_exact_at(&mut bytes, addresses.start * 8).ok()?;
    Some(bytes.as_chunks().0.iter().copied().map(u64::from_ne_bytes).collect())
}

struct Mapping {
    /// In pages.
    addresses: PageRange,
    first_page: u64,
    path: PathBuf,
}

/// Reads `start-end permissions offset device inode   path`.
fn parse(tid: Tid, line: &[u8]) -> Option<Mapping> {
    let (fields, name) = line.split_at(line.iter().position(|&byte| byte == b'/')?);
    let mut fields = str::from_utf8(fields).ok()?.split(' ');
    let (start, end) = fields.next()?.split_once('-')?;
    let hex = |digits| u64::from_str_radix(digits, 16).ok();
    let (start, end, offset) = (hex(start)?, hex(end)?, hex(fields.nth(1)?)?);
    // A newline is shown as "\012", and so are those four characters themselves.
    let path = if name.contains(&b'\\') {
        fs::read_link(format!("/proc/{tid}/map_files/{start:x}-{end:x}")).ok()?
    } else {
        OsStr::from_bytes(name).into()
    };
    let addresses = PageRange::covering(start, (end - start).min(MAX_PAGES * PAGE_SIZE));
    is_worth_recording(&path).then_some(Mapping { addresses, first_page: offset / PAGE_SIZE, path })
}
