//! Reading huge folios, which only a page fault does.

use std::fs::File;
use std::io;
use std::sync::{Arc, Mutex};

use quickthaw_sys::{OrLog, lock, path_of};

use crate::PageRange;
use crate::sys::Mapping;

/// Newer kernels read single pages once an open file has had a hundred misses, whatever the advice.
const MISSES_PER_OPENING: u32 = 64;

/// Faults a file's folios in, and opens the file anew before the kernel stops heeding that.
#[derive(Debug)]
pub struct FolioReader(Mutex<Opening>);

#[derive(Debug)]
struct Opening {
    file: Arc<File>,
    misses: u32,
}

impl FolioReader {
    pub fn new(file: Arc<File>) -> Self {
        Self(Mutex::new(Opening { file, misses: 0 }))
    }

    /// Reads the aligned 2 MiB around `page`, and waits for it.
    pub fn read(&self, page: u64) -> io::Result<()> {
        let mapping = self.map(page)?;
        mapping.forbid_readahead()?;
        mapping.populate(mapping.pages())
    }

    /// The same, and the kernel reads on ahead.
    pub fn stream(&self, page: u64) -> io::Result<()> {
        let mapping = self.map(page)?;
        mapping.populate(mapping.pages())
    }

    /// A fault on one page reads the whole folio, so the rest need not be mapped.
    fn map(&self, page: u64) -> io::Result<Mapping> {
        let mapping = Mapping::new(&self.next_file(), PageRange::single(page))?;
        mapping.prefer_huge_folios().map(|()| mapping)
    }

    fn next_file(&self) -> Arc<File> {
        let mut opening = lock(&self.0);
        opening.misses += 1;
        if opening.misses.is_multiple_of(MISSES_PER_OPENING)
            && let Some(file) = File::open(path_of(&opening.file)).or_log("open a file anew")
        {
            opening.file = Arc::new(file);
        }
        opening.file.clone()
    }
}
