//! Which pages a guest touches, from scans of its VMM's page tables.

use std::fs::File;
use std::io;
use std::time::{Duration, Instant};

use quickthaw_prefetch::loader::readahead;
use quickthaw_prefetch::page_table::Entry;
use quickthaw_prefetch::profile::Extent;
use quickthaw_prefetch::{PageRange, PageSet};
use quickthaw_restore::MEMORY;
use quickthaw_restore::written::GuestMemory;
use quickthaw_sys::{OrLog, procfs};

use crate::ending::Ending;

pub const RECORDER: &str = "page tables";

/// However long the pause between two scans is, this often it is asked whether to stop.
const LONGEST_WAIT: Duration = Duration::from_millis(50);

/// The kernel's usual readahead.
const AROUND_PAGES: u64 = 32;

#[derive(Clone, Copy, Debug)]
pub enum Pace<'a> {
    /// Often enough to tell the order of the touches, with at most a fifth of one core.
    ///
    /// The memory file is read around each touch. The kernel would give that up for a guest that reads at
    /// random, since it counts a fault as one hit when that maps no neighbours.
    Ordering(&'a File),
    /// Seldom, and not while the guest starts.
    Counting,
}

#[derive(Debug)]
pub struct Scans<'a> {
    pub memory: &'a GuestMemory,
    pub ending: &'a Ending,
    pub started: Instant,
    pub pace: Pace<'a>,
}

impl Scans<'_> {
    /// Scans until the VMM ends, or until `is_done` with the number of pages so far.
    pub fn run(&self, mut is_done: impl FnMut(u64) -> bool) -> Vec<Extent> {
        let mut known = PageSet::default();
        let mut read = PageSet::default();
        let mut touches = Vec::new();
        let mut next = Instant::now() + self.pause(Duration::ZERO);
        loop {
            let wait = next.saturating_duration_since(Instant::now()).min(LONGEST_WAIT);
            let is_last = self.ending.wait(wait) || is_done(known.pages());
            let began = Instant::now();
            if is_last || began >= next {
                let present = self.memory.find(Entry::is_present).or_log("scan the page tables");
                let new = present.unwrap_or_default().difference(&known);
                let at = began - self.started;
                touches.extend(new.iter().map(|pages| Extent::touch(MEMORY, pages, at)));
                known = known.union(&new);
                next = Instant::now() + self.pause(began.elapsed());
                if let (Pace::Ordering(file), false) = (self.pace, is_last) {
                    let around: PageSet =
                        new.iter().map(|pages| pages.widened(AROUND_PAGES)).collect();
                    around.difference(&read).iter().for_each(|pages| readahead(file, pages));
                    read = read.union(&around);
                }
            }
            if is_last {
                return touches;
            }
        }
    }

    fn pause(&self, last_scan: Duration) -> Duration {
        let elapsed = self.started.elapsed();
        match self.pace {
            Pace::Ordering(_) => {
                (elapsed / 64).clamp(Duration::from_millis(2), LONGEST_WAIT).max(last_scan * 4)
            }
            Pace::Counting => elapsed.max(Duration::from_millis(250)),
        }
    }
}

/// Where the contents cannot be compared, every private copy counts.
pub fn written_pages(memory: &GuestMemory, file: &File, cached: &PageSet) -> PageSet {
    let written = memory.written(file, cached).or_log("compare the guest's pages");
    let private = || memory.find(Entry::is_private).or_log("scan the page tables");
    written.or_else(private).unwrap_or_default()
}

/// To take a full snapshot, Firecracker reads all of memory from its start. That is not the guest's need.
pub fn drop_snapshot_sweep(touches: &mut Vec<Extent>, pid: u32, memory: &File) -> io::Result<()> {
    let all = PageRange::covering(0, memory.metadata()?.len());
    // Of the files that it opens, only those of a snapshot are for writing alone and may block.
    let is_writing = |descriptor: &procfs::Descriptor| {
        let wanted = libc::O_WRONLY | libc::O_CLOEXEC;
        descriptor.link.metadata().is_ok_and(|metadata| metadata.is_file())
            && descriptor.flags().is_some_and(|flags| flags & (wanted | libc::O_NONBLOCK) == wanted)
    };
    let is_under_way = procfs::descriptors(pid).unwrap_or_default().iter().any(is_writing);
    drop_sweep(touches, all, is_under_way);
    Ok(())
}

/// The same where the VMM is not known.
pub fn drop_sweep_of_all(touches: &mut Vec<Extent>, memory: &File) -> io::Result<()> {
    drop_sweep(touches, PageRange::covering(0, memory.metadata()?.len()), false);
    Ok(())
}

fn drop_sweep(touches: &mut Vec<Extent>, all: PageRange, is_under_way: bool) {
    let of_memory = || touches.iter().enumerate().filter(|(_, touch)| touch.file == MEMORY);
    let touched: PageSet = of_memory().map(|(_, touch)| touch.pages).collect();
    if !is_under_way && touched.gaps(all).next().is_some() {
        return;
    }
    let mut lowest = u64::MAX;
    let ascends = |(_, touch): &(usize, &Extent)| {
        touch.pages.end <= std::mem::replace(&mut lowest, touch.pages.start)
    };
    if let Some((first, _)) = of_memory().rev().take_while(ascends).last() {
        tracing::debug!("leaving out the pages that were read to take a snapshot");
        let reached = touches[first].pages.start;
        touches.truncate(first);
        // The scan before may have found the start of the sweep, below the guest's last touches.
        let scan = touches.iter().rfind(|touch| touch.file == MEMORY).map(|touch| touch.at_micros);
        touches.retain(|touch| {
            touch.file != MEMORY || Some(touch.at_micros) != scan || touch.pages.end > reached
        });
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use quickthaw_prefetch::cache::{self, Residency};
    use quickthaw_prefetch::sys::Mapping;
    use quickthaw_vm::layout::Region;

    use super::*;

    #[test]
    fn a_recording_reads_around_what_it_finds() {
        // The temporary directory may live in memory.
        let mut file =
            tempfile::tempfile_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap();
        let pages = PageRange::new(0, 256);
        file.write_all(&vec![1; 1 << 20]).unwrap();
        cache::evict(&file).unwrap();
        let mapping = Mapping::new(&file, pages).unwrap();
        mapping.forbid_readahead().unwrap();
        mapping.populate(PageRange::single(70)).unwrap();

        let pid = std::process::id();
        let region = Region { address: mapping.address_of(pages), pages };
        let memory = &GuestMemory::open(pid, vec![region]).unwrap();
        let ending = &Ending::of(pid).unwrap();
        let started = Instant::now();
        let cached = || Residency::of(&file).unwrap().all().unwrap();
        let is_done = |_| cached().pages() >= AROUND_PAGES || started.elapsed().as_secs() > 30;
        let touches = Scans { memory, ending, started, pace: Pace::Ordering(&file) }.run(is_done);
        assert_eq!(
            Vec::from_iter(touches.iter().map(|touch| touch.pages)),
            [PageRange::single(70)]
        );
        assert_eq!(cached(), PageRange::new(64, 96).into());
    }

    fn kept(ranges: &[(u64, u64)], is_under_way: bool) -> usize {
        let touch =
            |&(start, end)| Extent::touch(MEMORY, PageRange::new(start, end), Duration::ZERO);
        let mut touches = ranges.iter().map(touch).collect();
        drop_sweep(&mut touches, PageRange::new(0, 100), is_under_way);
        touches.len()
    }

    #[test]
    fn only_a_sweep_over_all_memory_or_one_that_is_under_way_is_dropped() {
        let touches = [(70, 80), (20, 30), (0, 20), (30, 70), (80, 100)];
        assert_eq!(kept(&touches, false), 2);
        assert_eq!(kept(&touches[..4], true), 2);
        assert_eq!(kept(&touches[..4], false), 4);
    }

    #[test]
    fn the_start_of_a_sweep_is_dropped_from_a_scan_that_also_found_touches() {
        let scans = [(1, 10, 12), (2, 0, 10), (2, 12, 40), (2, 70, 80), (3, 40, 70), (3, 80, 100)];
        let touch = |(scan, start, end)| {
            Extent::touch(MEMORY, PageRange::new(start, end), Duration::from_secs(scan))
        };
        let mut touches = scans.map(touch).to_vec();
        drop_sweep(&mut touches, PageRange::new(0, 100), false);
        assert_eq!(touches, [scans[0], scans[3]].map(touch));
    }
}
