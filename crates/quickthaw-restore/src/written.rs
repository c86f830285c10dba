//! Which pages a restored guest has written to.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::{Duration, Instant};

use quickthaw_prefetch::page_table::{Entry, PageTable};
use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet, to_usize};
use quickthaw_sys::procfs::{self, Mapping};
use quickthaw_sys::{OrLog, Ticker};
use quickthaw_vm::layout::Region;
use rustix::fs::{Advice, fadvise};

/// The shortest pause between two looks at a VM that someone else runs.
const PERIOD: Duration = Duration::from_millis(2);

/// One look at a VMM.
#[derive(Debug, Default)]
pub struct Seen {
    pub written: PageSet,
    /// Known to differ from the file, so that a later look need not compare them.
    changed: PageSet,
}

/// `memory` is the file that `regions` map.
pub fn look(pid: u32, regions: &[Region], memory: &File, earlier: &Seen) -> io::Result<Seen> {
    let table = PageTable::of(pid)?;
    let find = |wanted: fn(Entry) -> bool| -> io::Result<PageSet> {
        let mut found = Vec::new();
        for &Region { address, pages } in regions {
            let relative = table.find(PageRange::covering(address, pages.bytes()), wanted)?;
            let absolute =
                |r: PageRange| PageRange::new(pages.start + r.start, pages.start + r.end);
            found.extend(relative.iter().map(absolute));
        }
        Ok(found.into())
    };
    let present = find(Entry::is_present)?;
    let private = find(Entry::is_private)?;
    // KVM with hardware support gives a guest its own copy of each page that had to be waited for,
    // whatever the guest wanted it for. Then only the contents tell. That overlooks a write which
    // left a page as it was, so it is done only if most of the unchanged pages are copies.
    let shared_pages = present.pages().saturating_sub(private.pages());
    let mut changed = earlier.changed.clone();
    if private.pages() > shared_pages {
        changed = changed.union(&differing(pid, regions, memory, &private.difference(&changed))?);
    }
    let reads_were_copied = private.difference(&changed).pages() > shared_pages;
    let written = if reads_were_copied { changed.clone() } else { private };
    Ok(Seen { written, changed })
}

fn differing(pid: u32, regions: &[Region], memory: &File, pages: &PageSet) -> io::Result<PageSet> {
    let memory = File::open(quickthaw_sys::path_of(memory))?;
    // Readahead would end up in a recording.
    fadvise(&memory, 0, None, Advice::Random)?;
    let theirs = File::open(format!("/proc/{pid}/mem"))?;
    let mut changed = PageSet::default();
    for region in regions {
        for part in pages.within(region.pages).flat_map(|range| range.chunks(256)) {
            let [mut now, mut then] = [(); 2].map(|()| vec![0; to_usize(part.bytes())]);
            theirs.read_exact_at(&mut now, region.address_of(part.start))?;
            memory.read_exact_at(&mut then, part.offset())?;
            let size = to_usize(PAGE_SIZE);
            for (page, (now, then)) in (part.start..).zip(now.chunks(size).zip(then.chunks(size))) {
                if now != then {
                    changed.insert(PageRange::single(page));
                }
            }
        }
    }
    Ok(changed)
}

/// Finds the first process that maps a memory file as a VMM does, and looks at it again and again.
///
/// It needs the permission to trace that process, and does not stop it.
#[derive(Debug)]
pub struct Watcher(Ticker<Watch>);

#[derive(Debug)]
struct Watch {
    memory: File,
    vmm: Option<u32>,
    seen: Seen,
}

impl Watcher {
    pub fn start(memory: File) -> io::Result<Self> {
        let watch = Watch { memory, vmm: None, seen: Seen::default() };
        let tick = |watch: &mut Watch| {
            let started = Instant::now();
            watch.look().then(|| started.elapsed().max(PERIOD))
        };
        Ticker::start("written", watch, tick).map(Self)
    }

    /// Those of the `touched` pages that were written, or none if no VMM was seen. If the VMM has
    /// ended, its last few milliseconds are missing.
    pub fn finish(self, touched: &PageSet) -> PageSet {
        let mut watch = self.0.finish();
        watch.look();
        let written = watch.seen.written;
        if written.is_empty() {
            tracing::debug!(
                "no VMM could be looked at, so it is not known which pages are written"
            );
        }
        written.intersection(touched)
    }
}

impl Watch {
    /// Returns whether it is worth looking again.
    fn look(&mut self) -> bool {
        let Some(pid) = self.vmm.or_else(|| self.find_vmm()) else { return true };
        self.vmm = Some(pid);
        let seen = look(pid, &self.regions_in(pid), &self.memory, &self.seen);
        // A process that is ending has given up some of its pages.
        match seen.or_log("see which pages were written") {
            Some(seen) if !self.regions_in(pid).is_empty() => self.seen = seen,
            _ => return false,
        }
        true
    }

    fn find_vmm(&self) -> Option<u32> {
        let entries = std::fs::read_dir("/proc").ok()?.flatten();
        let mut pids: Vec<u32> =
            entries.filter_map(|e| e.file_name().to_str()?.parse().ok()).collect();
        // It has most likely just been started.
        pids.reverse();
        pids.into_iter().find(|&pid| !self.regions_in(pid).is_empty())
    }

    fn regions_in(&self, pid: u32) -> Vec<Region> {
        let inode = self.memory.metadata().map_or(0, |metadata| metadata.ino());
        // Overlayfs may add its own high bits. A device's number differs there too, so it cannot help.
        let is_memory = |m: &Mapping| m.is_copy_on_write && (m.inode ^ inode) << 32 == 0;
        let region = |Mapping { addresses, offset, .. }| Region {
            address: addresses.start,
            pages: PageRange::covering(offset, addresses.end - addresses.start),
        };
        let mappings = procfs::file_mappings(pid).unwrap_or_default();
        let is_program = mappings.iter().any(|m| m.is_executable && m.inode == inode);
        mappings.into_iter().filter(|m| !is_program && is_memory(m)).map(region).collect()
    }
}
