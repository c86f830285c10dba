//! What a process's page tables hold, read from its `pagemap`.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::{PageRange, PageSet, to_usize};

const PAGES_PER_READ: u64 = 1 << 14;

#[derive(Debug)]
pub struct PageTable(File);

/// The state of one page.
#[derive(Clone, Copy, Debug)]
pub struct Entry(u64);

impl Entry {
    pub fn is_present(self) -> bool {
        self.0 & 1 << 63 != 0
    }

    pub fn is_file_backed(self) -> bool {
        self.0 & 1 << 61 != 0
    }

    /// Anonymous, whether in memory or in swap.
    pub fn may_be_written(self) -> bool {
        self.0 & 3 << 62 != 0 && !self.is_file_backed()
    }

    /// Anonymous, and mapped by this process alone.
    pub fn is_private(self) -> bool {
        self.is_present() && !self.is_file_backed() && self.0 & 1 << 56 != 0
    }
}

impl PageTable {
    pub fn of(pid: u32) -> io::Result<Self> {
        File::open(format!("/proc/{pid}/pagemap")).map(Self)
    }

    /// Those of the pages at `addresses` that are `wanted`, counted from the first of them.
    pub fn find(&self, addresses: PageRange, wanted: fn(Entry) -> bool) -> io::Result<PageSet> {
        let mut found = PageSet::default();
        for chunk in addresses.chunks(PAGES_PER_READ) {
            let mut entries = vec![[0; 8]; to_usize(chunk.len())];
            self.0.read_exact_at(entries.as_flattened_mut(), chunk.start * 8)?;
            for (page, entry) in (chunk.start - addresses.start..).zip(entries) {
                if wanted(Entry(u64::from_ne_bytes(entry))) {
                    found.insert(PageRange::single(page));
                }
            }
        }
        Ok(found)
    }
}
