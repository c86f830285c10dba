//! Recording a restore that someone else starts, at a moment of their choice.
//!
//! The memory file is evicted, and the restore gets `MADV_RANDOM`: from its own [`Attachment`], or
//! from ours, if a lease on the state file catches it. No neighbour of a touched page is then cached,
//! so fault-around maps none, and the [`recorder`] is exact on any kernel.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Duration;

use quickthaw_prefetch::PageSet;
use quickthaw_prefetch::cache::{self, Residency};
use quickthaw_prefetch::profile::Extent;
use quickthaw_restore::MEMORY;
use quickthaw_restore::written::GuestMemory;
use quickthaw_sys::{Lease, OrLog, Ticker, procfs};
use quickthaw_vm::foreign::{ForeignVmm, refuse_own_child};
use quickthaw_vm::monitor::API_THREAD;
use rustix::fs::OFlags;

use super::drives::regions_of;
use super::recorder::{self, Purpose, Run, Source};
use crate::error::During;
use crate::{Attachment, ErrorKind, Report, Result, Snapshot, Step};

/// Locked for as long as a recording runs. It grows by a byte for each restore that has no readahead.
const MARKER: &str = "recording";

/// Whoever opens the state file waits for up to this long.
const PERIOD: Duration = Duration::from_millis(1);

/// A recording in progress. Dropping it keeps nothing.
#[derive(Debug)]
#[must_use = "nothing is kept unless `finish` is called"]
pub struct Recording {
    snapshot: Snapshot,
    /// The recorder goes on while this lives. It drops before `run`, which waits for its thread.
    marker: Arc<File>,
    run: Ticker<Option<Run>>,
    /// The lease, and why a Firecracker that it caught kept its readahead.
    interceptor: Ticker<(Option<Lease>, Option<String>)>,
}

impl Snapshot {
    /// Evicts the snapshot from the page cache, and waits for VMs to restore it.
    ///
    /// Restore it next, and use the VM as its first request would. The profile is exact if the restore
    /// has an [`Attachment`], if this process can trace the Firecracker and is not its
    /// parent, or if [`serve_faults`](Self::serve_faults) serves it. Otherwise the report has a warning.
    ///
    /// # Errors
    /// If a VM still maps the memory file, or another recording of it is running.
    pub fn record(&self) -> Result<Recording> {
        let refuse = |cause: &dyn std::fmt::Display| {
            let message = format!("cannot record {}: {cause}", self.memory_path.display());
            Step::Record.error(ErrorKind::Other, message)
        };
        let lock = self.dir.lock().during(Step::Store)?;
        let marker = self.dir.open(MARKER, OFlags::WRONLY | OFlags::CREATE).during(Step::Store)?;
        marker.try_lock().map_err(|_| refuse(&"it is being recorded already"))?;
        marker.set_len(0).during(Step::Store)?;
        self.update_digest()?;
        drop(lock);
        cache::evict(&self.files.memory).map_err(|error| refuse(&error))?;

        let marker = Arc::new(marker);
        let (snapshot, alive) = (self.clone(), Arc::downgrade(&marker));
        let record = move |run: &mut Option<Run>| {
            *run =
                snapshot.record_first_vm(&|| alive.strong_count() > 0).or_log("record the VM")?;
            run.is_none().then_some(2 * PERIOD)
        };
        let snapshot = self.clone();
        let lease = Lease::take(self.files.state.clone()).or_log("intercept restores");
        let intercept = move |(lease, failure): &mut (_, _)| {
            snapshot.intercept(lease, failure).or_log("intercept a restore").map(|()| PERIOD)
        };
        Ok(Recording {
            run: Ticker::start("recorder", None, record).during(Step::Record)?,
            interceptor: Ticker::start("lease", (lease, None), intercept).during(Step::Record)?,
            snapshot: self.clone(),
            marker,
        })
    }

    /// Returns `None` at once if no process maps the memory file.
    fn record_first_vm(&self, goes_on: &(dyn Fn() -> bool + Sync)) -> io::Result<Option<Run>> {
        let inode = self.files.memory.metadata()?.ino();
        let names = std::fs::read_dir("/proc")?.flatten().map(|entry| entry.file_name());
        let pids: Vec<u32> = names.filter_map(|name| name.to_str()?.parse().ok()).collect();
        // It has most likely just been started.
        let found = pids.into_iter().rfind(|&pid| !regions_of(pid, inode, true).is_empty());
        let vmm = found.and_then(|pid| ForeignVmm::open(pid).ok());
        let Some(vmm) = vmm.filter(|vmm| vmm.wait_for_vcpus(&|| !goes_on())) else {
            return Ok(None);
        };
        let memory = GuestMemory::open(vmm.pid, regions_of(vmm.pid, inode, true))?;
        let purpose = Purpose::Record { reads_around: false, cached: &PageSet::default() };
        recorder::observe(&vmm, self, Source::PageTables(&memory), purpose, |_| goes_on()).map(Some)
    }

    /// Attaches to each plain Firecracker that waits in its `open` of the state file.
    fn intercept(&self, lease: &mut Option<Lease>, failure: &mut Option<String>) -> io::Result<()> {
        let Some(held) = lease else {
            // This fails for as long as anyone has the file open.
            *lease = Lease::take(self.files.state.clone()).ok();
            return Ok(());
        };
        let Some(waiting) = held.waiting()? else { return Ok(()) };
        let is_plain = |&pid: &u32| {
            procfs::thread_named(pid, API_THREAD).is_some() && procfs::tracer_of(pid).is_none()
        };
        let attach =
            |pid| refuse_own_child(pid).during(Step::Attach).and_then(|()| Attachment::new(pid));
        let attachments: Vec<_> = waiting.into_iter().filter(is_plain).map(attach).collect();
        *lease = None;
        for attachment in attachments {
            if let Err(error) = attachment.and_then(|attachment| attachment.finish(Some(self))) {
                *failure = Some(error.to_string());
            }
        }
        Ok(())
    }

    pub(crate) fn is_being_recorded(&self) -> bool {
        self.dir.open(MARKER, OFlags::RDONLY).is_ok_and(|marker| marker.try_lock_shared().is_err())
    }

    /// If this returns true, the caller must restore without the kernel's readahead, and load nothing.
    pub(crate) fn join_recording(&self) -> bool {
        let is_recorded = self.is_being_recorded();
        if is_recorded {
            let marker = self.dir.open(MARKER, OFlags::WRONLY | OFlags::APPEND);
            marker.and_then(|mut marker| marker.write_all(b".")).or_log("join the recording");
        }
        is_recorded
    }
}

impl Recording {
    /// Stops recording, and merges this run with the earlier ones.
    ///
    /// # Errors
    /// [`ErrorKind::Vmm`] if no VM used the memory file. The profile then stays as it was.
    pub fn finish(self) -> Result<Report> {
        let Self { snapshot, marker, run, interceptor } = self;
        let has_joined = marker.metadata().during(Step::Record)?.len() > 0;
        drop(marker);
        let mut run = run.finish().unwrap_or_default();
        if run.touches.is_empty() {
            run.recorder = "mincore";
        }
        // Further VMs, and one with the `Uffd` back end, show only in the page cache. So does what a
        // full snapshot has read, which is all of the file.
        let cached = Residency::of(&snapshot.files.memory).and_then(|file| file.all());
        let cached = cached.during(Step::Record)?;
        if !run.saw_snapshot && cached.bytes() < snapshot.stamp()?.size {
            let at_micros = run.touches.iter().map(|touch| touch.at_micros).max().unwrap_or(0);
            let last = |pages| Extent { at_micros, ..Extent::touch(MEMORY, pages, Duration::ZERO) };
            run.touches.extend(cached.iter().map(last));
        }
        let (_, failure) = interceptor.finish();
        if failure.is_some() || !has_joined {
            let reason = failure.unwrap_or("no restore could be intercepted".into());
            run.caveats.push(format!(
                "the profile also holds the kernel's readahead, because {reason}; \
                 restore through `quickthaw snapshot exec` to make it exact"
            ));
        }
        snapshot.save_run(&run)?;
        snapshot.dir.lock().during(Step::Store).and_then(|_lock| snapshot.decide(true))?;
        let mut report = snapshot.inspect()?;
        snapshot.release_small_pages();
        report.warnings.extend(run.caveats);
        Ok(report)
    }
}
