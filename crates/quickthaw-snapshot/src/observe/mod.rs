//! Watches someone else's Firecracker for the first seconds of its guest.
//!
//! [`pages`] scans its page tables. A [`Monitor`] sees its reads of the drives, and holds it at its
//! end for the last scan. Neither looks at the page cache or changes it, so other VMs do not matter.

pub mod pages;

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use quickthaw_prefetch::cache::Residency;
use quickthaw_prefetch::pages::MAX_PAGE;
use quickthaw_prefetch::profile::{Extent, MAX_EXTENTS, Profile};
use quickthaw_prefetch::{FileId, PAGE_SIZE, PageRange, PageSet};
use quickthaw_restore::record::file_records;
use quickthaw_restore::{MEMORY, STATE};
use quickthaw_sys::procfs::{self, Descriptor};
use quickthaw_sys::{OrLog, join_scoped};
use quickthaw_vm::monitor::Monitor;

use crate::Snapshot;
use crate::drives::{self, FIRST_DRIVE};
use crate::ending::Ending;

/// The thread that serves Firecracker's API.
pub const API_THREAD: &str = "fc_api";

/// What one restore was seen to do.
#[derive(Debug, Default)]
pub struct Observed {
    pub touches: Vec<Extent>,
    pub written: PageSet,
    /// Their paths, as Firecracker sees them.
    pub drives: Vec<PathBuf>,
    /// Why it is not exact.
    pub caveats: Vec<String>,
}

impl Observed {
    pub fn pages_of(&self, file: FileId) -> PageSet {
        self.touches.iter().filter(|touch| touch.file == file).map(|touch| touch.pages).collect()
    }

    pub fn to_profile(&self, recorder: &str, state: &File) -> io::Result<Profile> {
        let mut files = file_records(FIRST_DRIVE + self.drives.len());
        // A drive may be resized between two restores, so the loader finds out where it ends.
        files[FIRST_DRIVE..]
            .iter_mut()
            .for_each(|drive| drive.identity.size = MAX_PAGE * PAGE_SIZE);
        files[MEMORY].written = self.written.intersection(&self.pages_of(MEMORY));
        let whole_state = PageRange::covering(0, state.metadata()?.len());
        let first = Extent::touch(STATE, whole_state, Duration::ZERO);
        let touches = [first].into_iter().chain(self.touches.iter().copied()).collect();
        Ok(Profile::from_run(recorder, files, touches))
    }
}

/// A Firecracker that loads a snapshot, or has loaded it.
#[derive(Debug)]
pub struct Subject<'a> {
    pub pid: u32,
    pub snapshot: &'a Snapshot,
    /// What the times of touches are counted from.
    pub started: Instant,
}

#[derive(Clone, Copy, Debug)]
pub struct Needs {
    pub drives: bool,
    /// Its page tables must outlast it until the work is done.
    pub last_look: bool,
}

impl Subject<'_> {
    /// Runs `work` on another thread, and adds the drives' reads until then to what that has seen.
    ///
    /// The Firecracker must have started its vCPUs.
    pub fn beside(
        &self,
        ending: &Ending,
        needs: Needs,
        work: impl FnOnce() -> io::Result<Observed> + Send,
    ) -> io::Result<Observed> {
        let Snapshot { files, dir, .. } = self.snapshot;
        let listed = needs.drives.then(|| drives::list(self.pid, &files.memory, dir));
        let (drives, mut caveats) = match listed.unwrap_or(Ok(Vec::new())) {
            Ok(drives) => (drives, Vec::new()),
            Err(error) => (Vec::new(), vec![format!("the drives cannot be found: {error}")]),
        };
        let paths = drives.iter().map(|drive| drive.link.read_link().unwrap_or_default()).collect();
        let tracing_reads = (!drives.is_empty()).then(|| self.trace_reads()).transpose();
        let (monitor, fills) = match tracing_reads {
            Ok(monitor) => (monitor, Vec::new()),
            Err(error) => {
                caveats.push(format!(
                    "of the drives, all that entered the page cache is recorded, and no more: {error}"
                ));
                (None, drives.iter().map(CacheFills::start).collect())
            }
        };
        let traces_reads = monitor.is_some();
        let mut monitor = monitor.or_else(|| {
            needs.last_look.then(|| self.trap_exit().or_log("hold the VMM at its end"))?
        });

        let mut reads = Vec::new();
        let mut observed = std::thread::scope(|scope| {
            let waker = monitor.as_ref().map(Monitor::waker);
            let worker = std::thread::Builder::new().spawn_scoped(scope, move || {
                let _waker = waker;
                work()
            })?;
            if let Some(monitor) = &mut monitor {
                let note = |descriptor, pages| {
                    let index = drives.iter().position(|drive| drive.number == descriptor);
                    if let Some(index) = index.filter(|_| reads.len() < MAX_EXTENTS) {
                        reads.push(self.touch_of_drive(index, pages));
                    }
                };
                monitor.run(note).or_log("monitor the VMM");
                // Its thread is stopped now, so the work has to end.
                ending.announce();
            }
            join_scoped(worker)
        })?;
        if traces_reads && monitor.is_some_and(|monitor| !monitor.sees_reads()) {
            caveats.push(
                "later reads of the drives are missing: Firecracker was too busy to trace".into(),
            );
        }
        for (index, fills) in fills.iter().enumerate() {
            let filled = fills.as_ref().and_then(CacheFills::so_far).unwrap_or_default();
            reads.extend(filled.iter().map(|pages| self.touch_of_drive(index, pages)));
        }
        observed.touches.extend(reads);
        observed.caveats.extend(caveats);
        Ok(Observed { drives: paths, ..observed })
    }

    fn touch_of_drive(&self, index: usize, pages: PageRange) -> Extent {
        let pages = pages.overlap(PageRange::new(0, MAX_PAGE));
        Extent::touch(FileId::new(FIRST_DRIVE + index), pages, self.started.elapsed())
    }

    /// Firecracker's main thread serves the drives.
    fn trace_reads(&self) -> io::Result<Monitor> {
        if procfs::descriptors(self.pid)?.iter().any(|fd| fd.is("anon_inode:[io_uring]")) {
            return Err(io::Error::other("the reads of the Async engine cannot be traced"));
        }
        refuse_own_child(self.pid)?;
        Monitor::attach(self.pid, self.pid, true)
            .map_err(|error| io::Error::other(format!("Firecracker cannot be traced: {error}")))
    }

    fn trap_exit(&self) -> io::Result<Monitor> {
        let thread = procfs::thread_named(self.pid, API_THREAD).ok_or(io::ErrorKind::NotFound)?;
        Monitor::attach(self.pid, thread, false)
    }
}

/// Whoever waits for a child is told of its main thread's stops, in place of the tracer.
pub fn refuse_own_child(pid: u32) -> io::Result<()> {
    match procfs::is_own_child(pid) {
        true => Err(io::Error::other("Firecracker's parent cannot trace it")),
        false => Ok(()),
    }
}

/// What enters the page cache of one drive, the kernel's readahead and other VMs' reads included.
struct CacheFills {
    residency: Residency,
    before: PageSet,
}

impl CacheFills {
    fn start(drive: &Descriptor) -> Option<Self> {
        let residency = drives::open(&drive.link).and_then(|file| Residency::of(&file));
        let started =
            residency.and_then(|residency| Ok(Self { before: residency.all()?, residency }));
        started.or_log("see which pages of a drive are cached")
    }

    fn so_far(&self) -> Option<PageSet> {
        let now = self.residency.all().or_log("see which pages of a drive are cached")?;
        Some(now.difference(&self.before))
    }
}
