//! Which pages a restored guest has mapped, and which of them it has written to.
//!
//! A written page is a private copy. But KVM also gives a guest its own copy of each page that had to
//! be waited for, whatever the guest wanted it for. For those only the contents tell, which overlooks
//! a write that left a page as it was.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use quickthaw_prefetch::page_table::{Entry, PageTable};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, to_usize};
use quickthaw_vm::layout::Region;
use rustix::fs::{Advice, fadvise};

/// A VMM's guest memory. It can be looked at for as long as any thread of that process is left.
#[derive(Debug)]
pub struct GuestMemory {
    regions: Vec<Region>,
    table: PageTable,
    /// Opening it needs the permission to trace the process.
    contents: io::Result<File>,
}

impl GuestMemory {
    pub fn open(pid: u32, regions: Vec<Region>) -> io::Result<Self> {
        let contents = File::open(format!("/proc/{pid}/mem"));
        Ok(Self { regions, table: PageTable::of(pid)?, contents })
    }

    pub fn find(&self, wanted: fn(Entry) -> bool) -> io::Result<PageSet> {
        let mut found = Vec::new();
        for &Region { address, pages } in &self.regions {
            let relative = self.table.find(PageRange::covering(address, pages.bytes()), wanted)?;
            let absolute =
                |r: PageRange| PageRange::new(pages.start + r.start, pages.start + r.end);
            found.extend(relative.iter().map(absolute));
        }
        Ok(found.into())
    }

    /// `offset` is as in the memory file. The bytes must lie in one region.
    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let page = offset / PAGE_SIZE;
        let holds = |region: &&Region| (region.pages.start..region.pages.end).contains(&page);
        let region = self.regions.iter().find(holds).ok_or(io::ErrorKind::UnexpectedEof)?;
        let contents = self.contents.as_ref().map_err(io::Error::kind)?;
        contents.read_exact_at(bytes, region.address_of(page) + offset % PAGE_SIZE)
    }

    /// `memory` is the mapped file, and `cached` are its pages that nobody had to wait for.
    pub fn written(&self, memory: &File, cached: &PageSet) -> io::Result<PageSet> {
        let private = self.find(Entry::is_private)?;
        let changed = self.differing(memory, &private.difference(cached))?;
        Ok(changed.union(&private.intersection(cached)))
    }

    /// For a guest that has waited for every page, so that it shows whether this KVM copies them.
    pub(crate) fn written_after_cold_start(&self, memory: &File) -> io::Result<PageSet> {
        let private = self.find(Entry::is_private)?;
        let shared_pages = self.find(Entry::is_present)?.pages().saturating_sub(private.pages());
        if private.pages() <= shared_pages {
            return Ok(private);
        }
        let changed = self.differing(memory, &private)?;
        let reads_were_copied = private.difference(&changed).pages() > shared_pages;
        Ok(if reads_were_copied { changed } else { private })
    }

    fn differing(&self, memory: &File, pages: &PageSet) -> io::Result<PageSet> {
        let memory = File::open(quickthaw_sys::path_of(memory))?;
        // Readahead would end up in a recording.
        fadvise(&memory, 0, None, Advice::Random)?;
        let mut changed = PageSet::default();
        let parts = self.regions.iter().flat_map(|region| pages.within(region.pages));
        for part in parts.flat_map(|range| range.chunks(256)) {
            let [mut now, mut then] = [(); 2].map(|()| vec![0; to_usize(part.bytes())]);
            self.read(part.offset(), &mut now)?;
            memory.read_exact_at(&mut then, part.offset())?;
            let size = to_usize(PAGE_SIZE);
            for (page, (now, then)) in (part.start..).zip(now.chunks(size).zip(then.chunks(size))) {
                if now != then {
                    changed.insert(PageRange::single(page));
                }
            }
        }
        Ok(changed)
    }
}
