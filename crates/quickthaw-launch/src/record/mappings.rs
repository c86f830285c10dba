//! Which pages of its mapped files a process has used, read from its page tables.
//!
//! Unlike the page cache, these hold only what this process touched, however warm the machine is.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use quickthaw_prefetch::page_table::{Entry, PageTable};
use quickthaw_prefetch::{PAGE_SIZE, PageRange};

use crate::files::is_worth_recording;
use crate::sys::ptrace::Tid;

/// Looking through a larger range costs more than a scan.
const MAX_PAGES_TO_CHECK: u64 = 1 << 15;
/// Only the first 4 GiB of a mapping are looked at. Some databases map terabytes.
const MAX_PAGES: u64 = 1 << 20;

/// Reports each run of used pages.
pub fn scan(tid: Tid, mut report: impl FnMut(&Path, PageRange)) -> Option<()> {
    let maps = fs::read(format!("/proc/{tid}/maps")).ok()?;
    let table = PageTable::of(tid.cast_unsigned()).ok()?;
    for Mapping { addresses, first_page, path } in
        maps.split(|&byte| byte == b'\n').filter_map(|line| parse(tid, line))
    {
        for run in table.find(addresses, Entry::is_present).ok()?.iter() {
            report(&path, PageRange::new(first_page + run.start, first_page + run.end));
        }
    }
    Some(())
}

/// Whether unmapping these addresses might lose the trace of a file's pages.
pub fn may_hold_file_pages(tid: Tid, address: u64, length: u64) -> bool {
    let look = || {
        address.checked_add(length).filter(|_| length / PAGE_SIZE <= MAX_PAGES_TO_CHECK)?;
        let (table, addresses) =
            (PageTable::of(tid.cast_unsigned()).ok()?, PageRange::covering(address, length));
        Some(!table.find(addresses, Entry::is_file_backed).ok()?.is_empty())
    };
    look().unwrap_or(true)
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
