//! The one recorder: what a guest touches of its memory and its drives, and in which order.
//!
//! Memory is seen in the VMM's page tables, or in the faults that reach a userfaultfd. A [`Monitor`]
//! sees the reads of the drives, and holds the VMM at `PTRACE_EVENT_EXIT` for the last scan. None of
//! that looks at the page cache, so other VMs do not matter.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{PoisonError, RwLock, RwLockReadGuard};
use std::time::{Duration, Instant};

use quickthaw_prefetch::loader::readahead;
use quickthaw_prefetch::page_table::Entry;
use quickthaw_prefetch::pages::MAX_PAGE;
use quickthaw_prefetch::profile::{Extent, MAX_EXTENTS, Profile};
use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, PageSet};
use quickthaw_restore::record::file_records;
use quickthaw_restore::written::GuestMemory;
use quickthaw_restore::{MEMORY, STATE};
use quickthaw_sys::{OrLog, join_scoped};
use quickthaw_vm::foreign::ForeignVmm;
use quickthaw_vm::monitor::{Monitor, SnapshotWatch};
use quickthaw_vm::uffd::Pager;

use super::drives::{self, FIRST_DRIVE};
use crate::Snapshot;

/// However long the pause between two scans is, this often it is asked whether to stop.
const LONGEST_WAIT: Duration = Duration::from_millis(20);

/// The kernel's usual readahead.
const AROUND_PAGES: u64 = 32;

/// Like the kernel, we stop reading around once misses outnumber hits by this many. Whatever is read
/// goes into a diff snapshot that is taken without dirty tracking.
const MAX_MISSES: u64 = 100;

static IS_SHUTTING_DOWN: AtomicBool = AtomicBool::new(false);
static UNSAVED: RwLock<()> = RwLock::new(());

/// Ends the recordings that this process makes beside VMs, and returns once they are saved.
///
/// Call it before the process exits, as on `SIGTERM`. It is for [`FaultMode`](crate::FaultMode) and
/// [`Attachment::learn`](crate::Attachment::learn), and later recordings by those end at once.
pub fn finish_recordings() {
    IS_SHUTTING_DOWN.store(true, Ordering::Relaxed);
    drop(UNSAVED.write());
}

pub fn is_shutting_down() -> bool {
    IS_SHUTTING_DOWN.load(Ordering::Relaxed)
}

/// [`finish_recordings`] waits for as long as this is held.
pub fn hold_shutdown() -> RwLockReadGuard<'static, ()> {
    UNSAVED.read().unwrap_or_else(PoisonError::into_inner)
}

/// Where the touches of memory are seen.
pub enum Source<'a> {
    PageTables(&'a GuestMemory),
    Faults(&'a mut Pager),
}

#[derive(Clone, Copy, Debug)]
pub enum Purpose<'a> {
    /// Scans often enough to tell the order of the touches, with at most a fifth of one core. The
    /// `cached` pages were in the page cache at the start.
    ///
    /// With `reads_around`, the memory file is read around each touch. The kernel would stop its own
    /// readahead, since `mmap_miss` grows while faults map no neighbours.
    Record { reads_around: bool, cached: &'a PageSet },
    /// Scans seldom, and not while the guest starts. Leaves the drives alone.
    Count,
}

/// What one restore was seen to do.
#[derive(Debug, Default)]
pub struct Run {
    pub recorder: &'static str,
    pub touches: Vec<Extent>,
    pub written: PageSet,
    /// Their paths, as Firecracker sees them.
    pub drives: Vec<PathBuf>,
    /// What the VMM had fetched from storage by the last scan that counted.
    pub read_bytes: u64,
    /// Whether it ended because Firecracker took a snapshot.
    pub saw_snapshot: bool,
    /// Why it is not exact.
    pub caveats: Vec<String>,
}

impl Run {
    pub fn pages_of(&self, file: FileId) -> PageSet {
        self.touches.iter().filter(|touch| touch.file == file).map(|touch| touch.pages).collect()
    }

    pub fn to_profile(&self, state: &File) -> io::Result<Profile> {
        let mut files = file_records(FIRST_DRIVE + self.drives.len());
        // A drive may be resized between two restores, so the loader finds out where it ends.
        for drive in &mut files[FIRST_DRIVE..] {
            drive.identity.size = MAX_PAGE * PAGE_SIZE;
        }
        files[MEMORY].written = self.written.intersection(&self.pages_of(MEMORY));
        let whole_state = PageRange::covering(0, state.metadata()?.len());
        let first = Extent::touch(STATE, whole_state, Duration::ZERO);
        let touches = [first].into_iter().chain(self.touches.iter().copied()).collect();
        Ok(Profile::from_run(self.recorder, files, touches))
    }
}

/// Watches a Firecracker that has started its vCPUs, until it ends or takes a snapshot, or until
/// `goes_on` returns false for the number of pages that were touched so far.
pub fn observe(
    vmm: &ForeignVmm,
    snapshot: &Snapshot,
    source: Source<'_>,
    purpose: Purpose<'_>,
    goes_on: impl FnMut(u64) -> bool + Send,
) -> io::Result<Run> {
    let mut caveats = Vec::new();
    let drives = match purpose {
        Purpose::Record { .. } => drives::list(vmm.pid, &snapshot.files.memory, &snapshot.dir)
            .map_err(|error| caveats.push(format!("the drives cannot be found: {error}")))
            .unwrap_or_default(),
        Purpose::Count => Vec::new(),
    };
    let paths = drives.iter().map(|drive| drive.link.read_link().unwrap_or_default()).collect();
    let mut untraced: Vec<_> =
        drives.iter().map(|drive| drives::page_tables(vmm.pid, drive)).collect();
    let mut monitor = None;
    if untraced.iter().any(Option::is_none) {
        match vmm.trace_reads() {
            Ok(tracing_reads) => monitor = Some(tracing_reads),
            Err(error) => {
                let caveat =
                    "of the drives, all that entered the page cache is recorded, and no more";
                caveats.push(format!("{caveat}: {error}"));
                for (usage, drive) in untraced.iter_mut().zip(&drives).filter(|it| it.0.is_none()) {
                    *usage = drives::cache_fills(drive).or_log("see what is cached of a drive");
                }
            }
        }
    }
    let traces_reads = monitor.is_some();
    if !traces_reads && matches!(source, Source::PageTables(_)) {
        monitor = vmm.hold_at_exit().or_log("hold the VMM at its end");
    }

    let touch_of_drive = |index, pages: PageRange| {
        let pages = pages.overlap(PageRange::new(0, MAX_PAGE));
        Extent::touch(FileId::new(FIRST_DRIVE + index), pages, vmm.opened_at.elapsed())
    };
    let mut reads = Vec::new();
    // A tracee belongs to the thread that seized it, so the scans get another thread.
    let mut run = std::thread::scope(|scope| {
        let waker = monitor.as_ref().map(Monitor::waker);
        let scanner = std::thread::Builder::new().spawn_scoped(scope, move || {
            let _waker = waker;
            scan(vmm, &snapshot.files.memory, source, purpose, goes_on)
        })?;
        if let Some(monitor) = &mut monitor {
            let note = |descriptor, pages| {
                let index = drives.iter().position(|drive| drive.number == descriptor);
                if let Some(index) = index.filter(|_| reads.len() < MAX_EXTENTS) {
                    reads.push(touch_of_drive(index, pages));
                }
            };
            monitor.run(note).or_log("monitor the VMM");
            // The VMM's thread is stopped now, so the scans have to end.
            vmm.announce_exit();
        }
        io::Result::Ok(join_scoped(scanner))
    })?;
    for (index, usage) in untraced.iter().enumerate() {
        let pages = usage.as_ref().and_then(|usage| usage().or_log("look at a drive"));
        reads.extend(pages.unwrap_or_default().iter().map(|pages| touch_of_drive(index, pages)));
    }
    if traces_reads && monitor.is_some_and(|monitor| !monitor.sees_reads()) {
        let caveat = "later reads of the drives are missing: Firecracker was too busy to trace";
        caveats.push(caveat.into());
    }
    run.touches.extend(reads);
    Ok(Run { drives: paths, caveats, ..run })
}

fn scan(
    vmm: &ForeignVmm,
    file: &File,
    mut source: Source<'_>,
    purpose: Purpose<'_>,
    mut goes_on: impl FnMut(u64) -> bool,
) -> Run {
    let pause = |last_scan: Duration| match (purpose, vmm.opened_at.elapsed()) {
        (Purpose::Record { .. }, age) => {
            (age / 64).clamp(Duration::from_millis(2), Duration::from_millis(50)).max(last_scan * 4)
        }
        (Purpose::Count, age) => age.max(Duration::from_millis(250)),
    };
    let find = |memory: &GuestMemory, wanted| {
        memory.find(wanted).or_log("scan the page tables").unwrap_or_default()
    };
    let mut snapshots = SnapshotWatch::start(vmm.pid);
    let mut run = Run { recorder: "userfaultfd", ..Run::default() };
    let (mut known, mut read) = (PageSet::default(), PageSet::default());
    let mut next = Instant::now() + pause(Duration::ZERO);
    let mut misses = 0;
    let mut is_last = false;
    while !is_last {
        let wait = next.saturating_duration_since(Instant::now()).min(LONGEST_WAIT);
        is_last = vmm.wait_for_exit(wait) || !goes_on(known.pages());
        let began = Instant::now();
        if !is_last && began < next {
            continue;
        }
        let since = |pages: PageSet| -> Vec<_> {
            let at = began - vmm.opened_at;
            pages.difference(&known).iter().map(|new| Extent::touch(MEMORY, new, at)).collect()
        };
        let mut touches = match &mut source {
            Source::PageTables(memory) => since(find(memory, Entry::is_present)),
            Source::Faults(pager) => pager.take_faults(),
        };
        let new: PageSet = touches.iter().map(|touch| touch.pages).collect();
        if snapshots.may_have_read(new.bytes()) {
            tracing::debug!("leaving out the pages that Firecracker read to take a snapshot");
            (is_last, run.saw_snapshot) = (true, true);
            // A snapshot only reads, so the private copies are still the guest's doing.
            touches = match &source {
                Source::PageTables(memory) => since(find(memory, Entry::is_private)),
                Source::Faults(_) => Vec::new(),
            };
        } else {
            run.read_bytes = snapshots.read_bytes();
        }
        run.touches.extend(touches);
        known = known.union(&new);
        next = Instant::now() + pause(began.elapsed());
        if !is_last && matches!(purpose, Purpose::Record { reads_around: true, .. }) {
            let mut around = Vec::new();
            for pages in new.iter() {
                let missed =
                    read.gaps(pages.widened(AROUND_PAGES)).map(PageRange::len).sum::<u64>();
                let missed = missed.div_ceil(AROUND_PAGES).min(pages.len());
                misses = (misses + missed).saturating_sub(pages.len() - missed);
                if misses <= MAX_MISSES {
                    around.push(pages.widened(AROUND_PAGES));
                }
            }
            let around = PageSet::from(around);
            around.difference(&read).iter().for_each(|pages| readahead(file, pages));
            read = read.union(&around);
        }
    }
    if let (Source::PageTables(memory), Purpose::Record { cached, .. }) = (source, purpose) {
        run.recorder = "page tables";
        // Where the contents cannot be compared, every private copy counts.
        let written = memory.written(file, cached).or_log("compare the guest's pages");
        run.written = written.unwrap_or_else(|| find(memory, Entry::is_private));
    }
    run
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
        let started = Instant::now();
        let cached = || Residency::of(&file).unwrap().all().unwrap();
        let goes_on = |_| cached().pages() < AROUND_PAGES && started.elapsed().as_secs() < 30;
        let source = Source::PageTables(memory);
        let purpose = Purpose::Record { reads_around: true, cached: &PageSet::default() };
        let touches =
            scan(&ForeignVmm::open(pid).unwrap(), &file, source, purpose, goes_on).touches;
        assert_eq!(
            Vec::from_iter(touches.iter().map(|touch| touch.pages)),
            [PageRange::single(70)]
        );
        assert_eq!(cached(), PageRange::new(64, 96).into());
    }
}
