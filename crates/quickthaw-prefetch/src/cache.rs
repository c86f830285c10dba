//! Looking into the page cache, holding files in it, and emptying it.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use quickthaw_sys::OrLog;
use quickthaw_sys::limits::memory_budget;
use rustix::fs::{Advice, fadvise};

use crate::pages::PAGES_PER_HUGE;
use crate::sys::{AlignedBuffer, Mapping};
use crate::{PAGE_SIZE, PageRange, PageSet};

/// Tells which pages of one file are cached.
#[derive(Debug)]
pub struct Residency(Mapping);

impl Residency {
    /// Fails for other users' files, of which the kernel reports every page as cached.
    pub fn of(file: &File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let user = rustix::process::geteuid();
        if !user.is_root() && metadata.uid() != user.as_raw() {
            let reason = "only a file's owner can see which of its pages are cached";
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, reason));
        }
        Mapping::new(file, PageRange::covering(0, metadata.len().max(1))).map(Self)
    }

    pub fn all(&self) -> io::Result<PageSet> {
        self.within(self.0.pages())
    }

    pub fn within(&self, window: PageRange) -> io::Result<PageSet> {
        let mut resident = PageSet::default();
        for chunk in window.overlap(self.0.pages()).chunks(1 << 16) {
            let mut start = chunk.start;
            for run in self.0.mincore(chunk)?.chunk_by(|a, b| a & 1 == b & 1) {
                let end = start + run.len() as u64;
                if run[0] & 1 == 1 {
                    resident.insert(PageRange::new(start, end));
                }
                start = end;
            }
        }
        Ok(resident)
    }
}

/// Keeps all of a file in the page cache while it lives.
///
/// A host may reclaim pages that nobody maps within seconds of their reading, with memory to spare.
#[derive(Debug)]
pub struct Held {
    _mapping: Mapping,
}

impl Held {
    /// The file must not be empty.
    pub fn of(file: &File) -> io::Result<Self> {
        let mapping = Mapping::new(file, PageRange::covering(0, file.metadata()?.len()))?;
        mapping.populate(mapping.pages())?;
        Ok(Self { _mapping: mapping })
    }
}

/// Asks the kernel to drop the file's pages. It keeps those that a process has mapped.
pub fn release(file: &File) -> io::Result<()> {
    // Dirty pages cannot be dropped. A read-only file system has none, and may refuse the call.
    file.sync_data().or_log("write a file back before dropping its pages");
    Ok(fadvise(file, 0, None, Advice::DontNeed)?)
}

/// Drops the file's pages, and fails unless all of them are gone.
pub fn evict(file: &File) -> io::Result<()> {
    let residency = Residency::of(file)?;
    let mut left = 0;
    // Reads that are still in flight, and a process that is still exiting, hold pages briefly.
    for pause_ms in [0, 2, 10, 50, 200] {
        std::thread::sleep(Duration::from_millis(pause_ms));
        release(file)?;
        left = residency.all()?.pages();
        if left == 0 {
            return Ok(());
        }
    }
    Err(io::Error::other(format!(
        "{left} pages stay in the page cache: a running process maps them, or the file system \
         lives in memory"
    )))
}

/// Touches and frees `bytes` of memory, for a measurement that is about to need as much.
///
/// A virtual machine may hand free memory back to its host, every few seconds. Whoever touches that
/// memory next pays more for it than for the disk, and which run that is would be chance.
pub fn prime_free_memory(bytes: u64) {
    AlignedBuffer::new(bytes.min(memory_budget()) / PAGE_SIZE).fault_in();
}

/// Whether this is such a virtual machine: one with free page reporting, for huge pages or smaller.
pub fn host_takes_free_memory() -> bool {
    // Until a driver turns the reporting on, the order is -1, or beyond any that exists.
    std::fs::read_to_string("/sys/module/page_reporting/parameters/page_reporting_order")
        .is_ok_and(|order| order.trim().parse().is_ok_and(|it: u32| it <= PAGES_PER_HUGE.ilog2()))
}
