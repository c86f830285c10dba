//! Which pages of its mapped files a process has used, read from its page tables.
//!
//! Unlike the page cache, these hold only what this process touched, however warm the machine is.

use std::path::Path;

use quickthaw_prefetch::page_table::{Entry, PageTable};
use quickthaw_prefetch::{PAGE_SIZE, PageRange};
use quickthaw_sys::OrLog;
use quickthaw_sys::procfs::{Mapping, file_mappings};
use quickthaw_sys::ptrace::Tid;

use crate::files::is_worth_recording;

/// Looking through a larger range costs more than a scan.
const MAX_PAGES_TO_CHECK: u64 = 1 << 15;
/// Only the first 4 GiB of a mapping are looked at. Some databases map terabytes.
const MAX_PAGES: u64 = 1 << 20;

/// Reports each run of used pages.
pub fn scan(tid: Tid, mut report: impl FnMut(&Path, PageRange)) -> Option<()> {
    let mappings = file_mappings(tid.cast_unsigned()).or_log("list a process's mappings")?;
    let table = PageTable::of(tid.cast_unsigned()).or_log("read a process's page tables")?;
    for Mapping { addresses, offset, path, .. } in
        mappings.into_iter().filter(|mapping| is_worth_recording(&mapping.path))
    {
        let length = (addresses.end - addresses.start).min(MAX_PAGES * PAGE_SIZE);
        let first_page = offset / PAGE_SIZE;
        let present = table.find(PageRange::covering(addresses.start, length), Entry::is_present);
        for run in present.or_log("read a process's page tables")?.iter() {
            report(&path, PageRange::new(first_page + run.start, first_page + run.end));
        }
    }
    Some(())
}

/// Whether unmapping these addresses might lose the trace of a file's pages.
pub fn may_hold_file_pages(tid: Tid, address: u64, length: u64) -> bool {
    let check = || {
        address.checked_add(length).filter(|_| length / PAGE_SIZE <= MAX_PAGES_TO_CHECK)?;
        let table = PageTable::of(tid.cast_unsigned()).ok()?;
        let addresses = PageRange::covering(address, length);
        Some(!table.find(addresses, Entry::is_file_backed).ok()?.is_empty())
    };
    check().unwrap_or(true)
}
